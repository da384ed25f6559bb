"""`UnitMeans`: in place of drawing one row of each unit, average over that draw.

A unit's value is alpha + the mean of weight * counts * (L - alpha) over its rows. The values are i.i.d. and
within the loss's bounds, and their mean is below alpha exactly when the risk is. docs/proofs.md has the
proof.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Family, Finding, Goal, LossKind, Search
from lightning_ssrcps.search.designs import drawing
from lightning_ssrcps.search.grid import Grid, enough_unlabeled
from lightning_ssrcps.search.jumps import Jumps
from lightning_ssrcps.search.losses import empirical_risk
from lightning_ssrcps.search.top_scores import TopScores

# These choose between averaging and drawing. With few errors the exact test on drawn rows goes further than a
# bet, and with many units a bet is slow and gains next to nothing.
FEWEST_ERRORS = 3  # n * alpha, in multiples of ln(1 / delta)
MOST_UNITS = 50_000
ALIKE = 0.75  # where averaging leaves more than this share of the variance, a unit's rows are as good as one
MAX_PILOT = 200  # units
SPREAD = 0.2  # averaged losses usually have about this share of the variance of single ones
GRID_LABELS = 50  # the grid is as fine as for so many labels. Each candidate costs a pass over all rows.


def suits(task: Any, evidence: Evidence, goal: Goal) -> bool:
    """The choice sees the number of units, but not their sizes, since those may go with the loss."""
    table = evidence.true
    if "sampling/unit" not in table or goal.design.class_shares or goal.method.imputation != "expected":
        return False
    n = drawing.count(table)
    has_enough = n * task.loss_kind.scaled(goal.alpha) >= FEWEST_ERRORS * math.log(1 / goal.delta)
    return has_enough and n <= MOST_UNITS and task.search.is_one_walk(task, table)


def run(task: Family, evidence: Evidence, goal: Goal, rng: np.random.Generator) -> Finding | Evidence:
    """The finding, or if a pilot shows that averaging would not pay, the other units to draw rows from."""
    # With weights the two samples may follow different designs, so their values cannot be compared.
    usable = Evidence(evidence.true) if "sampling/weight" in evidence.true else evidence
    family, n = UnitMeans(task, usable, goal.alpha), drawing.count(evidence.true)
    order, other_order = rng.permutation(n), rng.permutation(drawing.count(usable.unlabeled))
    units = Evidence(
        _units(0, order), _units(1, order[: n if len(other_order) else 0]), _units(2, other_order)
    )

    pilot, rest = pilots.labeled(units, min(math.ceil(n / 10), MAX_PILOT))
    pilot_rows = evidence.true.rows(family.members(pilot))
    grid = np.array(task.grid) if task.grid else task.candidates(pilot_rows, min(n, GRID_LABELS), goal)
    gains, variance_left = UnitMeans(task, Evidence(pilot_rows), goal.alpha).outlook(grid)
    if variance_left > ALIKE:
        return evidence.rows(family.members(rest.true), slice(None))
    if isinstance(task.search, TopScores) and not task.grid:
        grid = grid[_start(gains, len(rest.true), goal) :]

    finding = Grid().walk(replace(family, values=grid), Table(), enough_unlabeled(rest, goal), goal)
    trace = (
        _retraced(task, drawing.like_service(evidence.true, goal.design), finding.trace)
        if goal.traced
        else {}
    )
    return replace(finding, test=finding.test and f"{finding.test}, averaged over each unit", trace=trace)


@dataclass(frozen=True)
class UnitMeans:
    """The family of `inner`'s rules, with a unit for an example. Its tables hold the numbers of units."""

    inner: Family
    evidence: Evidence  # of rows
    alpha: float
    values: Array = field(default_factory=lambda: np.empty(0))  # the candidates

    search: ClassVar[Search] = Grid()

    @property
    def grid(self) -> Sequence[float] | None:
        return self.inner.grid

    @property
    def safe_threshold(self) -> float:
        return self.inner.safe_threshold

    @property
    def loss_kind(self) -> LossKind:
        kind = self.inner.loss_kind
        return LossKind(
            kind.bounds,
            binary=False,
            spread=SPREAD,
            monotone=kind.monotone or isinstance(self.inner.search, Jumps),
        )

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        return self.values

    def cutoff(self, value: float) -> float:
        return self.inner.cutoff(value)

    def loss(self, table: Table, threshold: float) -> Array:
        sample = int(table["sample"][0])
        units, weights = self._layouts[sample]
        means = self.alpha + np.bincount(units, weights * self._excess(sample, threshold))
        return means[table["unit"]].clip(*self.inner.loss_kind.bounds)

    def weight(self, table: Table) -> None:
        return None

    def scope(self, table: Table, threshold: float) -> None:
        return None

    def members(self, labeled_units: Table) -> Column:
        return np.flatnonzero(np.isin(self._layouts[0][0], labeled_units["unit"]))

    def outlook(self, grid: Array) -> tuple[Array, float]:
        """How far below alpha each candidate's mean value is, and the share of the variance that averaging
        leaves near the limit.
        """
        units, weights = self._layouts[0]
        gains, averaged, drawn = np.zeros((3, len(grid)))
        for place, value in enumerate(grid.tolist()):
            excess = self._excess(0, value if self.grid else self.cutoff(value))
            means = np.bincount(units, weights * excess)
            gains[place], averaged[place], drawn[place] = -means.mean(), means @ means, weights @ excess**2
        # The first candidate after the best whose risk reaches alpha, or else the last.
        beyond = np.flatnonzero((gains <= 0) & (np.arange(len(grid)) > gains.argmax()))
        limit = beyond[0] if len(beyond) else -1
        low, high = self.inner.loss_kind.bounds
        return gains / (high - low), averaged[limit] / drawn[limit] if drawn[limit] else 1.0

    def _excess(self, sample: int, threshold: float) -> Array:
        """counts * (L - alpha) for each row. In a surrogate's table, `counts` may be a probability."""
        table = self.evidence.tables[sample]
        counts = self.inner.weight(table)
        if counts is None:
            scope = self.inner.scope(table, threshold)
            counts = np.ones(len(table)) if scope is None else scope
        return np.where(counts > 0, counts * (self.inner.loss(table, threshold) - self.alpha), 0)

    @cached_property
    def _layouts(self) -> list[tuple[Column, Array]]:
        return [(drawing.unit_numbers(table), drawing.row_weights(table)) for table in self.evidence.tables]


def _units(sample: int, numbers: Column) -> Table:
    """`sample` is the place in `Evidence.tables` of the table that has their rows."""
    return Table({"unit": numbers, "sample": np.full(len(numbers), sample)})


def _start(gains: Array, n: int, goal: Goal) -> int:
    """Where to start among top scores. A bet grows by a unit's gain at most, so the very top cannot pass, and
    the pilot's best place is likely to be too bold.
    """
    enough = 1.8 * math.log(1 / goal.delta) / n
    return int(np.argmax(gains >= np.clip(enough, 0.5 * gains.max(), 0.95 * gains.max())))


def _retraced(task: Family, table: Table, trace: Mapping[str, Sequence[float]]) -> dict[str, list[float]]:
    """A plot should show the risk, and not the units' values."""
    risks = {q: empirical_risk(task, table, q) for q in trace.get("thresholds", ())}
    known = {q: risk for q, risk in risks.items() if math.isfinite(risk)}
    return {"thresholds": list(known), "risks": list(known.values())} if known else {}
