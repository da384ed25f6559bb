"""`Grid`: fixed-sequence testing of a list of candidates, on which the other strategies build.

The list comes from the user, the sizes of the samples or a pilot, and so owes nothing to the examples that
are tested. To return a bad candidate, the search must pass the first bad one in the list. That has
probability at most delta. docs/proofs.md has the proof in full.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.search import losses, pilots
from lightning_ssrcps.search.base import Family, Finding, Goal, Search, Support
from lightning_ssrcps.search.fixed_sequence import walk_from
from lightning_ssrcps.search.losses import Candidate

TRACE_POINTS = 60
UNLABELED_PER_LABEL = 1000  # more would cost `auto` time, and remove under 0.1% of the variance


class Course(NamedTuple):
    """What a walk will test, safest first, on the scale of the task's `candidates`."""

    values: Array
    anchors: Array  # where each value's surrogate is taken
    starts: dict[int, float]  # places to walk from, and their shares of delta


@dataclass(frozen=True)
class Grid(Search):
    """Tests the task's `candidates` from the safest on, and returns the last before a failure.

    Args:
        pilot: sets aside the examples that `candidates` is shown. A user's own grid needs none.
    """

    pilot: pilots.Pilot = pilots.nothing

    def run(self, task: Family, evidence: Evidence, goal: Goal) -> Finding:
        if not len(evidence.true):
            return Finding(task.safe_threshold)
        pilot, rest = self.set_aside(task, evidence, goal)
        return self.walk(task, pilot, rest, goal)

    def set_aside(self, task: Family, evidence: Evidence, goal: Goal) -> tuple[Table, Evidence]:
        return (pilots.nothing if task.grid else self.pilot)(enough_unlabeled(evidence, goal))

    def lay_out(self, task: Family, pilot: Table, evidence: Evidence, goal: Goal) -> Course:
        grid = np.array(task.grid) if task.grid else task.candidates(pilot, len(evidence.true), goal)
        start = 0
        if task.loss_kind.monotone and is_free(task, goal):
            start = last_clear(task, grid, evidence.true, goal)
        cells = np.arange(len(grid)) // cell_size(grid, goal)
        return Course(grid, anchors(grid, cells, goal), {start: 1.0})

    def walk(self, task: Family, pilot: Table, evidence: Evidence, goal: Goal) -> Finding:
        if not len(evidence.true):
            return Finding(task.safe_threshold)
        course = self.lay_out(task, pilot, evidence, goal)

        def test(places: range, share: float) -> Iterator[Verdict]:
            candidates = (
                Candidate(_at(task, course.values[i]), _at(task, course.anchors[i])) for i in places
            )
            return self.verdicts(task, candidates, evidence, replace(goal, delta=share * goal.delta))

        end, verdict = 0, None
        for passed in walk_from(course.starts, len(course.values), test):
            end, verdict = passed
            if goal.first_pass:
                break
        trace = risk_curve(task, evidence.true, course.values, end) if goal.traced else {}
        if verdict is None:
            return Finding(task.safe_threshold, trace=trace)
        return Finding(_at(task, course.values[end]), verdict.test, verdict.worth, trace=trace)

    def verdicts(
        self, task: Family, candidates: Iterable[Candidate], evidence: Evidence, goal: Goal
    ) -> Iterator[Verdict]:
        return losses.verdicts(task, candidates, evidence, goal)

    def is_one_walk(self, task: Family, table: Table) -> bool:
        return True

    def support(self, task: Family, table: Table) -> Support:
        weight = task.weight(table)
        if weight is None:
            return Support(len(table))
        return Support(int(weight.sum()), task.loss_kind.counted or "examples that count toward this risk")


def is_free(task: Family, goal: Goal) -> bool:
    """Whether the search may do better than walk a list. The paper's methods, and a user's grid, are kept."""
    return goal.method.shortcut is not None and not task.grid


def enough_unlabeled(evidence: Evidence, goal: Goal) -> Evidence:
    if goal.method.imputation != "expected":
        return evidence
    return evidence.rows(slice(None), slice(max(100_000, UNLABELED_PER_LABEL * len(evidence.true))))


def cell_size(grid: Array, goal: Goal) -> int:
    """How many neighbouring candidates share one surrogate. Only `auto` takes it at fewer places."""
    return min(math.ceil(len(grid) / 128), 8) if goal.method.imputation == "expected" else 1


def anchors(grid: Array, cells: Column, goal: Goal) -> Array:
    """The candidate in the middle of each of these cells."""
    size = cell_size(grid, goal)
    return grid[np.minimum(cells * size + size // 2, len(grid) - 1)]


def last_clear(task: Family, values: Array, table: Table, goal: Goal) -> int:
    """The last place that the method's shortcut passes. Losses only grow, so it passes all before it too."""
    alpha, shortcut = task.loss_kind.scaled(goal.alpha), goal.method.shortcut
    assert shortcut is not None

    def is_unclear(place: int) -> bool:
        threshold = task.cutoff(float(values[place]))
        (seen,) = losses.losses_along(task, [Candidate(threshold, threshold)], Evidence(table), goal)
        return not shortcut(seen, alpha, goal.delta)

    return max(bisect_left(range(len(values)), True, key=is_unclear) - 1, 0)


def risk_curve(task: Family, table: Table, values: Array, end: int) -> dict[str, list[float]]:
    """The empirical risk up to a little past the walk's end, for plots."""
    values = values[: int(1.3 * end) + 10]
    places = np.linspace(0, len(values) - 1, min(len(values), TRACE_POINTS)).astype(int)
    shown = sorted((_at(task, value) for value in np.unique(values[places])), key=float)
    thresholds, risks = np.array(shown), np.array([losses.empirical_risk(task, table, q) for q in shown])
    known = np.isfinite(risks) & np.isfinite(thresholds)
    return {"thresholds": thresholds[known].tolist(), "risks": risks[known].tolist()}


def _at(task: Family, value: float) -> float:
    """A user's grid holds thresholds as they are."""
    return float(value) if task.grid else task.cutoff(float(value))
