"""A path of rules from cautious to bold, each with a threshold for every step, from an unlabeled pilot.

A rule on the path minimizes cost + price * disagreement on the pilot, and the price falls along it. Nothing
here bears on validity, as long as the pilot is never tested on.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.search.candidates import geometric, quantile_grid

PRICE_RATIO = 1.25  # between neighbouring prices. Rules between theirs are filled in.
SWEEPS = 3  # over the steps, at one price. It starts from the last price's rule, so few are needed.
FINENESS = 60  # neighbours on the path differ by about alpha / FINENESS in disagreement
ERRORS_A_STEP = 2  # the pilot's own disagreements weigh as much as a smooth fit once it has so many a step


class Stop(NamedTuple):
    """A rule on the path, and how it does on the pilot."""

    rule: list[float]
    cost: float  # the mean over examples, as a share of reading each in full
    disagreement: float


def pilot_parts(steps: int, marginal: bool) -> int:
    """The pilot takes a third of the examples to fit many thresholds, and a tenth for one."""
    return 10 if marginal and steps <= 2 else 3


def pilot_levels(pilot: Table, given: Array | None) -> Array:
    """The values that a threshold may take: the user's, or else some that follow the pilot's early scores."""
    if given is not None:
        return given
    early = np.arange(pilot["score"].shape[1]) < pilot["last"][:, None]
    return quantile_grid(pilot["score"][early], 1500)


def rule_path(pilot: Table, levels: Array, alpha: float, costs: Array | None = None) -> Iterator[Stop]:
    """Rules made of ascending `levels`, lazily and without repeats.

    `costs` is what each step adds to the cost of an example that reaches it. By default all are equal.
    """
    descent = Descent(pilot, levels, alpha, costs)
    if not descent.steps:
        return
    previous = descent.rule.copy()
    # Only examples whose chance of differing is below 1 / price halt: first alpha / 100, and at last all.
    for price in geometric(100 / alpha, 0.01, PRICE_RATIO).tolist():
        before = descent.disagreements()
        descent.settle(price)
        count = math.ceil(abs(descent.disagreements() - before) / len(pilot) * FINENESS / alpha)
        start = previous
        for part in np.linspace(0, 1, min(max(count, 1), FINENESS) + 1)[1:]:
            rule = np.rint(start + part * (descent.rule - start)).astype(np.int64)
            if not np.array_equal(rule, previous):
                previous = rule
                yield descent.describe(rule)


class Descent:
    """Coordinate descent: one step's threshold at a time moves to its best level, given all the others.

    A rule is an index into the levels for each step but the last. The index after them means never.
    """

    def __init__(self, pilot: Table, levels: Array, alpha: float, costs: Array | None) -> None:
        self.levels, self.last = np.append(levels, math.inf), pilot["last"]
        self.steps = int(self.last.max())
        spent = np.cumsum(np.ones(self.steps + 1) if costs is None else costs[: self.steps + 1])
        # These are [steps, examples]. An example halts at every level whose index is below its bin.
        self.cost = spent[:, None] / np.maximum(spent[self.last], 1e-12 * spent[-1])
        self.differs = np.ascontiguousarray(pilot["differs"][:, : self.steps + 1].T)
        self.bins = np.searchsorted(levels, pilot["score"][:, : self.steps + 1].T, side="right")
        self.bins[np.arange(self.steps + 1)[:, None] >= self.last] = len(self.levels)
        # Thresholds fitted to a few disagreements would just dodge them, and fail on other examples.
        own = alpha * len(pilot) / (alpha * len(pilot) + ERRORS_A_STEP * self.steps)
        self.risk = own * self.differs + (1 - own) * _smoothed(self.differs, self.bins, self.last)
        self.rule = np.full(self.steps, len(levels))

    def settle(self, price: float) -> None:
        for _ in range(SWEEPS):
            before = self.rule.copy()
            self._sweep(price)
            if np.array_equal(before, self.rule):
                return

    def disagreements(self) -> float:
        return float(_at(self.risk, self._halts(self.rule)).sum())

    def describe(self, rule: Column) -> Stop:
        step = self._halts(rule)
        cost, differs = _at(self.cost, step).mean(), _at(self.differs, step).mean()
        return Stop(self.levels[rule].tolist(), float(cost), float(differs))

    def _halts(self, rule: Column) -> Column:
        return (self.bins > np.append(rule, 0)[:, None]).argmax(axis=0)

    def _sweep(self, price: float) -> None:
        """From the last step to the first, so that what an example costs if it reads on is always known."""
        reaches = self._halts(self.rule)
        onward = self.cost[-1].copy()
        for step in reversed(range(self.steps)):
            here = self.cost[step] + price * self.risk[step]
            rows = (reaches >= step) & (self.last > step)
            saved = np.bincount(self.bins[step, rows], (onward - here)[rows], len(self.levels) + 1)
            # Entry k is the saving from halting every bin above k. Among equals, the highest level wins.
            totals = saved[:0:-1].cumsum()
            self.rule[step] = len(self.levels) - 1 - int(totals.argmax())
            onward = np.where(self.bins[step] > self.rule[step], here, onward)


def _smoothed(differs: Column, bins: Column, last: Column) -> Array:
    """The chance that each early answer differs, by logistic regression on its score's rank at that step."""
    chance = np.zeros(differs.shape)
    for step in range(len(differs) - 1):
        rows = last > step
        rank = scipy.stats.rankdata(bins[step, rows]) / (rows.sum() + 1)
        x = np.stack([np.ones(len(rank)), scipy.special.ndtri(rank)], axis=1)
        slope = prior = np.array([-2.0, -1.0])  # confident answers differ less
        for _ in range(8):
            p = scipy.special.expit(x @ slope)
            gradient = x.T @ (differs[step, rows] - p) - (slope - prior)
            slope = slope + np.linalg.solve((x.T * p * (1 - p)) @ x + np.eye(2), gradient).clip(-1, 1)
        chance[step, rows] = scipy.special.expit(x @ slope)
    return chance


def _at(values: Column, step: Column) -> Column:
    return values[step, np.arange(len(step))]
