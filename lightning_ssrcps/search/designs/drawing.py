"""Drawing rows that are i.i.d. from the service, out of a sample that is not. Any search can take those.

A table says how it was sampled in its part "sampling": each row's "unit", its "weight" as a share of the
bound, and its "class". docs/proofs.md has the proofs.
"""

from bisect import bisect_left
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.search.base import Design, Goal

RUNS_OUT = (
    0.1  # the chance that a draw of classes asks for more rows than one has. It costs as much of delta.
)
MOST_RESAMPLED = 20_000


def is_designed(*tables: Table) -> bool:
    return any(len(table.part("sampling")) for table in tables)


def count(table: Table) -> int:
    """The things that were drawn: units, or else rows."""
    return int(unit_numbers(table).max(initial=-1)) + 1 if "sampling/unit" in table else len(table)


def unit_numbers(table: Table) -> Column:
    """Each row's unit, numbered from 0. Without units, each row is one."""
    if "sampling/unit" not in table:
        return np.arange(len(table))
    return np.unique(table["sampling/unit"], return_inverse=True)[1]


def one_row_each(table: Table, rng: np.random.Generator) -> Column:
    """A random row of each unit, in ascending order."""
    if "sampling/unit" not in table:
        return np.arange(len(table))
    shuffled = rng.permutation(len(table))
    return np.sort(shuffled[np.unique(table["sampling/unit"][shuffled], return_index=True)[1]])


def iid_rows(table: Table, design: Design, rng: np.random.Generator) -> Column:
    """In ascending order. With class shares they are i.i.d. given an event of probability 1 - RUNS_OUT."""
    rows = one_row_each(table, rng)
    if "sampling/weight" in table:
        rows = rows[rng.random(len(rows)) < table["sampling/weight"][rows]]
    if "sampling/class" in table and design.class_shares:
        rows = rows[draw_classes(table["sampling/class"][rows], np.array(design.class_shares), rng)]
    return rows


def iid_evidence(
    task: Any, evidence: Evidence, goal: Goal, rng: np.random.Generator
) -> tuple[Evidence, Goal]:
    """Evidence with no design left in it, and the goal to test it at."""
    design = goal.design
    if design.class_shares and task.loss_kind.within_a_class:
        design = Design()  # a risk within a class is the same at any shares
    if design.class_shares:
        goal = replace(goal, delta=goal.delta * (1 - RUNS_OUT))
    drawn = evidence.rows(iid_rows(evidence.true, design, rng), iid_rows(evidence.unlabeled, design, rng))
    return Evidence(*(table.without("sampling") for table in drawn.tables)), goal


def draw_classes(classes: Column, chances: Array, rng: np.random.Generator) -> Column:
    """Draw classes with these chances, and for each take a row of that class that is not yet taken.

    The number of draws is fixed by the classes' counts alone. If a class runs out, all are drawn anew.
    """
    have = np.bincount(classes, minlength=len(chances))

    def may_run_out(draws: int) -> bool:
        return bool(scipy.special.bdtrc(np.minimum(have, draws), draws, chances).sum() > RUNS_OUT)

    draws = bisect_left(range(1, len(classes) + 1), True, key=may_run_out)
    wanted = rng.multinomial(draws, chances)
    while (wanted > have).any():
        wanted = rng.multinomial(draws, chances)
    shuffled = rng.permutation(len(classes))
    by_class = shuffled[np.argsort(classes[shuffled], kind="stable")]
    place = np.arange(len(classes)) - (have.cumsum() - have)[classes[by_class]]
    return np.sort(by_class[place < wanted[classes[by_class]]])


def row_weights(table: Table) -> Array:
    """What each row counts for within its unit. A unit's weights add up to 1 at most."""
    units = unit_numbers(table)
    weights = 1 / np.bincount(units)[units]
    return weights * table["sampling/weight"] if "sampling/weight" in table else weights


def like_service(table: Table, design: Design) -> Table:
    """Rows repeated in proportion to how much of the service they stand for. It is for estimates alone."""
    if not is_designed(table):
        return table
    weights = row_weights(table)
    if "sampling/class" in table and design.class_shares:
        classes = table["sampling/class"]
        weights = weights * np.array(design.class_shares)[classes] / np.bincount(classes, weights)[classes]
    if not weights.any():
        return table
    size = min(8 * len(table), MOST_RESAMPLED)
    order = np.random.default_rng(0).permutation(len(table))  # so that the steps meet no pattern
    steps = (np.arange(size) + 0.5) / size * weights.sum()
    return table.rows(order[np.searchsorted(weights[order].cumsum(), steps)])


def bootstrap(evidence: Evidence, sizes: tuple[int, int], rng: np.random.Generator) -> Evidence:
    """So many labeled and unlabeled units, drawn with replacement from the labeled ones."""
    picks = [rng.integers(count(evidence.true), size=size) for size in sizes]
    if "sampling/unit" not in evidence.true:
        return evidence.rows(*picks)
    units = unit_numbers(evidence.true)
    by_unit, lengths = np.argsort(units, kind="stable"), np.bincount(units)

    def resampled(table: Table, picked: Column) -> Table:
        new = np.repeat(np.arange(len(picked)), lengths[picked])
        place = np.arange(len(new)) - np.searchsorted(new, new)
        rows = by_unit[(lengths.cumsum() - lengths)[picked][new] + place]
        return Table(table.rows(rows).columns | {"sampling/unit": new}) if len(table) else table

    return Evidence(*map(resampled, evidence.tables, [picks[0], *picks]))
