"""Walks for a risk among the examples whose score reaches the threshold, such as 1 - precision.

The highest thresholds select too few examples for any test to pass. So a walk starts where a sample with no
errors first can, and others start later, in case the top scores hold errors. docs/methods.md has the proofs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.methods.exact import p_value
from lightning_ssrcps.search.candidates import quantile_grid, resolution
from lightning_ssrcps.search.fixed_sequence import NUDGE, walk_from
from lightning_ssrcps.tasks.base import Goal


class Ladder(NamedTuple):
    """How starts are spaced, and their shares of delta. Those after the second share what is left."""

    growth: float  # each start selects so many times the examples of the one before
    first: float
    second: float

    def starts(self, lowest: int, n: int) -> dict[int, float]:
        """Counts from `lowest` up to all n examples, with shares that add up to 1."""
        counts = [min(lowest, n)]
        while counts[-1] < n:
            counts.append(min(math.ceil(self.growth * counts[-1]), n))
        shares = np.full(len(counts), (1 - self.first - self.second) / max(len(counts) - 2, 1))
        shares[:2] = [self.first, self.second][: len(counts)]
        return dict(zip(counts, (shares / shares.sum()).tolist(), strict=True))


BY_COUNT = Ladder(growth=4, first=0.5, second=0.4)
# A pilot tells only the count to expect. Its first start often falls short, so the second is close behind.
BY_PILOT = Ladder(growth=2.5, first=0.3, second=0.6)
MARGIN = 1.2  # a pilot's first start aims this far above the count that it needs


def walk_by_count(scores: Array, errors: Column, goal: Goal) -> float | None:
    """The boldest score that can be certified by exact tests of the top 1, 2, 3... labeled examples.

    It needs no pilot. The examples must be in random order.
    """
    n = len(scores)
    scores, p_values = _top_p_values(scores, errors > 0, goal)
    first = math.floor(math.log(BY_COUNT.first * goal.delta) / math.log1p(-goal.alpha)) + 1
    starts = BY_COUNT.starts(first, n)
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


def conditional_grid(scores: Array, n: int) -> Array:
    """Descending thresholds that follow a pilot's scores. The last selects every example."""
    grid = quantile_grid(scores, resolution(n))[::-1]
    return np.append(grid[grid > scores.min()], -math.inf)


def conditional_starts(scores: Array, grid: Array, n: int, big_n: int, goal: Goal) -> dict[int, float]:
    """Places in `grid` to walk from, by a pilot's scores, each with its share of delta."""
    expected = n * (1 - np.searchsorted(np.sort(scores), grid) / len(scores))
    starts: dict[int, float] = {}
    first = math.ceil(MARGIN * _fewest_to_pass(n, big_n, goal))
    for count, share in BY_PILOT.starts(first, n).items():
        place = len(grid) - 1 if count == n else int(np.argmax(expected >= count))
        starts[place] = starts.get(place, 0) + share
    return starts


def _fewest_to_pass(n: int, big_n: int, goal: Goal) -> int:
    """How many of n labeled examples the method needs at the first start, if it sees no loss at all."""
    count = 1
    while count < n:
        clean = Losses(np.zeros(count), np.zeros(count), np.zeros(count * big_n // n), binary=True)
        if goal.method.test(clean, goal.alpha, BY_PILOT.first * goal.delta).passed:
            break
        count = math.ceil(1.1 * count)
    # A normal bound passes any clean sample, though one error would then end its walk.
    return max(count, math.ceil(math.log(goal.delta) / math.log1p(-goal.alpha)))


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
