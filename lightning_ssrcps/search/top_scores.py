"""`TopScores`: for a risk among the examples whose score reaches the threshold, such as 1 - precision.

The highest thresholds select too few examples for any test to pass. So a walk starts where a sample with no
errors first can, and others start later, in case the top scores hold errors. docs/proofs.md has the proofs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.auto import EXACT
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.methods.exact import p_value
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Family, Finding, Goal, Support
from lightning_ssrcps.search.candidates import quantile_grid, resolution
from lightning_ssrcps.search.fixed_sequence import NUDGE, walk_from
from lightning_ssrcps.search.grid import Course, Grid, is_free, risk_curve


class Ladder(NamedTuple):
    """How starts are spaced, and their shares of delta. Those after the second share what is left."""

    growth: float  # each start selects so many times the examples of the one before
    first: float
    second: float

    def starts(self, lowest: int, n: int) -> dict[int, float]:
        """Counts from `lowest` up to all n examples, with shares that add up to 1."""
        counts = [min(lowest, n)]
        while counts[-1] < n and self.first < 1:
            counts.append(min(math.ceil(self.growth * counts[-1]), n))
        shares = np.full(len(counts), (1 - self.first - self.second) / max(len(counts) - 2, 1))
        shares[:2] = [self.first, self.second][: len(counts)]
        return dict(zip(counts, (shares / shares.sum()).tolist(), strict=True))


# Later starts insure against errors among the very top scores. Few labels cannot afford that, so the ladder
# goes by their number, in multiples of the fewest that can pass.
BY_COUNT = {
    0: Ladder(growth=4, first=1.0, second=0.0),
    4: Ladder(growth=3, first=0.75, second=0.2),
    10: Ladder(growth=4, first=0.5, second=0.4),
}
# A pilot tells only the count to expect. Its first start often falls short, so the second is close behind.
BY_PILOT = Ladder(growth=2.5, first=0.3, second=0.6)
MARGIN = 1.2  # a pilot's first start aims this far above the count that it needs
MANY_ERRORS = 50  # a walk that can take so many ends far from its starts, so their places matter little
WORTH_A_PILOT = 0.3  # the share of the variance that must go, to make up for starts that a pilot only guesses


@dataclass(frozen=True, kw_only=True)
class TopScores(Grid):
    """For a loss of 0 or 1 that the threshold does not change. It walks by count, or as a pilot lays out.

    Args:
        column: the column of a table that holds the scores, on the scale of `candidates`.
        flags_positives: the loss is 1 exactly for class 0 of two, as for precision.
    """

    column: str
    flags_positives: bool = False
    pilot: pilots.Pilot = pilots.inputs

    can_choose_labels: ClassVar[bool] = True

    def run(self, task: Family, evidence: Evidence, goal: Goal) -> Finding:
        if not len(evidence.true) or not is_free(task, goal):
            return super().run(task, evidence, goal)
        pilot, rest = self.set_aside(task, evidence, goal)
        costs_no_labels = len(rest.true) == len(evidence.true)
        if costs_no_labels and _imputer_pays(task, pilot, pilot[self.column], rest, goal):
            return self.walk(task, pilot, rest, goal)
        return _by_count(task, evidence.true, evidence.true[self.column], goal)

    def lay_out(self, task: Family, pilot: Table, evidence: Evidence, goal: Goal) -> Course:
        course = super().lay_out(task, pilot, evidence, goal)
        if not len(pilot):
            return course
        sizes = len(evidence.true), len(evidence.unlabeled)
        return course._replace(starts=_starts_by_pilot(pilot[self.column], course.values, *sizes, goal))

    def support(self, task: Family, table: Table) -> Support:
        scores, wrong = table[self.column], task.loss(table, task.safe_threshold) > 0
        if self.flags_positives:
            return Support(int(np.sum(~wrong)), "positives")
        return Support(int(np.sum(scores > scores[wrong].max(initial=-math.inf))))


def _imputer_pays(task: Family, pilot: Table, scores: Array, rest: Evidence, goal: Goal) -> bool:
    """Whether the pilot's surrogate varies enough among the top examples, down to where it expects alpha."""
    expected = task.loss(pilot, task.safe_threshold)[np.argsort(-scores)]
    fits = np.flatnonzero(expected.cumsum() <= goal.alpha * np.arange(1, len(expected) + 1))
    if not len(fits):
        return False
    # An imputer that only restates the score may just be overconfident, which would look like a perfect one.
    errors = goal.alpha * len(rest.true) * (fits[-1] + 1) / len(expected)
    if errors < MANY_ERRORS and np.all(np.diff(expected) > -1e-9):
        return False
    variance = expected[: fits[-1] + 1].var()
    usable = len(rest.unlabeled) / (len(rest.unlabeled) + len(rest.true))
    return bool(usable * variance >= WORTH_A_PILOT * goal.alpha * (1 - goal.alpha))


def _by_count(task: Family, table: Table, scores: Array, goal: Goal) -> Finding:
    value = walk_by_count(scores, task.loss(table, task.safe_threshold), goal)
    selected = len(table) if value is None else int(np.sum(scores >= value))
    trace = risk_curve(task, table, np.sort(scores)[::-1], selected) if goal.traced else {}
    if value is None:
        return Finding(task.safe_threshold, trace=trace)
    test = EXACT if goal.method.imputation == "expected" else "Clopper-Pearson on the labels"
    return Finding(task.cutoff(value), test, 0.0, trace=trace)


def starts_by_count(n: int, goal: Goal) -> dict[int, float]:
    """How many of n examples each start selects, and its share of delta."""
    multiple = n / fewest_to_pass(goal.alpha, goal.delta)
    ladder = BY_COUNT[max(least for least in BY_COUNT if least <= multiple)]
    return ladder.starts(fewest_to_pass(goal.alpha, ladder.first * goal.delta), n)


def walk_by_count(scores: Array, errors: Column, goal: Goal) -> float | None:
    """The boldest score that can be certified by exact tests of the top 1, 2, 3... labeled examples.

    It needs no pilot. The examples must be in random order.
    """
    n = len(scores)
    scores, p_values = _top_p_values(scores, errors > 0, goal)
    starts = starts_by_count(n, goal)
    # A start lies at the very end of the thresholds that select its count, so that count comes twice.
    counts = np.sort(np.append(np.arange(n + 1), list(starts)))
    places = {int(np.searchsorted(counts, count)) + 1: share for count, share in starts.items()}

    def verdicts(tested: range, share: float) -> Iterator[Verdict]:
        return (Verdict(passed, "") for passed in (p_values[counts[tested]] < share * goal.delta).tolist())

    passed = [place for place, _ in walk_from(places, len(counts), verdicts)]
    if passed and counts[passed[-1]] == n:
        return -math.inf
    ends = counts[[place for place in passed if place not in places]]
    ends = ends[scores[ends - 1] > scores[ends]]  # a threshold cannot split a tie
    if not len(ends):
        return None
    lowest_in, highest_out = scores[ends[-1] - 1], scores[ends[-1]]
    nudged = highest_out + NUDGE * min(lowest_in - highest_out, max(abs(highest_out), 1))
    return float(nudged if nudged > highest_out else lowest_in)


def top_score_grid(scores: Array, n: int) -> Array:
    """Descending thresholds that follow a pilot's scores. The last selects every example."""
    grid = quantile_grid(scores, resolution(n))[::-1]
    return np.append(grid[grid > scores.min()], -math.inf)


def _starts_by_pilot(scores: Array, grid: Array, n: int, big_n: int, goal: Goal) -> dict[int, float]:
    """Places in `grid` to walk from, by a pilot's scores, each with its share of delta."""
    expected = n * (1 - np.searchsorted(np.sort(scores), grid) / len(scores))
    starts: dict[int, float] = {}
    first = math.ceil(MARGIN * _needed_by_method(n, big_n, goal))
    for count, share in BY_PILOT.starts(first, n).items():
        place = len(grid) - 1 if count == n else int(np.argmax(expected >= count))
        starts[place] = starts.get(place, 0) + share
    return starts


def _needed_by_method(n: int, big_n: int, goal: Goal) -> int:
    """How many of n labeled examples the method needs at the first start, if it sees no loss at all."""
    count = 1
    while count < n:
        clean = Losses(np.zeros(count), np.zeros(count), np.zeros(count * big_n // n), binary=True)
        if goal.method.test(clean, goal.alpha, BY_PILOT.first * goal.delta).passed:
            break
        count = math.ceil(1.1 * count)
    # A normal bound passes any clean sample, though one error would then end its walk.
    return max(count, fewest_to_pass(goal.alpha, goal.delta))


def _top_p_values(scores: Array, errors: Column, goal: Goal) -> tuple[Array, Array]:
    """The scores in descending order, and for k from 0 to n the p-value of the top k examples."""
    rows = np.arange(len(scores))
    # The random order can be used once: to settle ties between errors and others, or else for clean runs.
    has_mixed_ties = len(np.intersect1d(scores[errors], scores[~errors])) > 0
    if has_mixed_ties or goal.method.imputation != "expected":
        order, clean = np.lexsort((rows, -scores)), np.zeros(len(rows) + 1, dtype=np.int64)
    else:
        order = np.lexsort((np.where(errors, rows, -rows), -scores))  # ties fall so that runs are shortest
        clean = clean_runs(order, errors[order])
    found = np.append(0, errors[order].cumsum())
    return scores[order], p_value(found, np.arange(len(found)), clean, goal.alpha)


def clean_runs(order: Column, errors: Column) -> Column:
    """For each k, how many of the top k examples come before their first error in the random order."""
    first_error = np.minimum.accumulate(np.where(errors, order, len(order)))
    clean = np.zeros(len(order) + 1, dtype=np.int64)
    for position in np.unique(first_error):  # it takes about log(errors) values
        rows = first_error == position
        clean[1:][rows] = np.cumsum(order < position)[rows]
    return clean
