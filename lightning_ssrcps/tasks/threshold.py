"""Tasks with one number for a threshold: the walk along a grid that they all share."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any, ClassVar, Literal

import numpy as np
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.base import Losses, Verdict, walk
from lightning_ssrcps.tasks.base import Finding, Goal, Task, mean_or_nan
from lightning_ssrcps.tasks.grids import checked_grid

TRACE_POINTS = 60
UNLABELED_PER_LABEL = 1000  # more would cost `auto` time, and remove under 0.1% of the variance
SPARE_DELTA = 0.05  # the share of delta for walks from `restarts`


@dataclass(frozen=True)
class ThresholdTask(Task):
    """`grid` replaces the default candidates. They are tested in the order given, so put the safest first."""

    grid: Sequence[float] | None = field(default=None, kw_only=True, repr=False)

    safe_is_lossless: ClassVar[bool] = True  # known to be, so that the safe threshold needs no test

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", checked_grid(self.grid))

    @property
    @abstractmethod
    def safe_threshold(self) -> float:
        """The threshold for when nothing can be certified."""

    @property
    def pilot(self) -> Literal["inputs", "labels"] | None:
        """What `candidates` needs to see. It is set aside, and never tested on."""
        return None

    @property
    def is_randomized(self) -> bool:
        return False

    def rule_key(self) -> object:
        """Equal for tasks that predict alike at every threshold, whatever their losses."""
        return self

    @abstractmethod
    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        """The default grid for a test on n labels, safest first."""

    def restarts(self, pilot: Table, grid: Array) -> list[int]:
        """Later places in `candidates` to walk from, in case the first have too few examples to pass."""
        return []

    @abstractmethod
    def loss(self, table: Table, threshold: float) -> Array:
        """Each example's loss, from a table that `reduce` or `surrogate` made."""

    def scope(self, table: Table, threshold: float) -> Column | None:
        """For a conditional risk, the examples that count."""
        return None

    def risk(self, table: Table, threshold: float) -> float:
        return mean_or_nan(self._in_scope(self.loss(table, threshold), table, threshold))

    def example_losses(self, outputs: Any, labels: Tensor, threshold: Any) -> Array:
        """The served rule's losses, [examples, promises], with NaN where an example does not count."""
        table = self.reduce(outputs, labels)
        losses, counts = self.loss(table, threshold), self.scope(table, threshold)
        return (losses if counts is None else np.where(counts, losses, np.nan))[:, None]

    def difficulty(self, table: Table, threshold: float, alpha: float) -> float:
        """The z-score of the risk against alpha: the lower, the likelier to pass."""
        losses = self._scaled(self._in_scope(self.loss(table, threshold), table, threshold))
        level = float(self._scaled(np.float64(alpha)))
        return float((losses - level).sum() / math.sqrt(max(len(losses), 1) * level * (1 - level)))

    def search(self, evidence: Evidence, goal: Goal) -> Finding:
        if goal.method.imputation == "expected":
            evidence = evidence.rows(
                slice(None), slice(max(100_000, UNLABELED_PER_LABEL * len(evidence.true)))
            )
        pilot, evidence = self._set_aside(evidence)
        if not len(evidence.true):
            return Finding(self.safe_threshold)
        grid = np.array(self.grid) if self.grid else self.candidates(pilot, len(evidence.true), goal)
        # Each start is a walk of its own, with its own part of delta. The boldest end wins.
        spares = self.restarts(pilot, grid) if len(pilot) else []
        shares = {index: SPARE_DELTA / len(spares) for index in spares} | {0: 1 - SPARE_DELTA * bool(spares)}
        end, verdict = -1, None
        for start, share in sorted(shares.items()):
            if start > end and not (goal.first_pass and verdict):
                verdicts = self.verdicts(grid[start:], evidence, replace(goal, delta=share * goal.delta))
                passed = walk(islice(enumerate(verdicts, start), 1 if goal.first_pass else None))
                end, verdict = passed[-1] if passed else (end, verdict)
        trace = self._trace(evidence.true, grid[: int(1.3 * end) + 10])
        if verdict is None:
            return Finding(self.safe_threshold, trace=trace)
        return Finding(float(grid[end]), verdict.test, verdict.worth, trace=trace)

    def verdicts(self, grid: Array, evidence: Evidence, goal: Goal) -> Iterator[Verdict]:
        alpha = float(self._scaled(np.float64(goal.alpha)))
        previous = None
        for losses in self.losses(grid, evidence, goal):
            if previous is None or not _same(losses, previous):  # on a fine grid, most steps change nothing
                verdict = goal.method.test(losses, alpha, goal.delta)
            previous = losses
            yield verdict

    def losses(self, grid: Array, evidence: Evidence, goal: Goal) -> Iterator[Losses]:
        """What the method sees of each candidate in turn."""
        expected = goal.method.imputation == "expected"
        binary = self.is_binary and not (expected and self.is_randomized)
        # A surrogate need not be exact, so neighbours on a fine grid share one.
        stride = min(math.ceil(len(grid) / 128), 8) if expected else 1
        for start in range(0, len(grid), stride):
            group = grid[start : start + stride].tolist()
            middle = group[len(group) // 2]
            imputed, unlabeled = (
                self._losses_of(table, middle).clip(0, 1)  # weights can add up to just over 1
                for table in (evidence.imputed, evidence.unlabeled)
            )
            for q in group:
                yield Losses(
                    self._in_scope(self._losses_of(evidence.true, q), evidence.true, q),
                    self._in_scope(imputed, evidence.imputed, q),
                    self._in_scope(unlabeled, evidence.unlabeled, q),
                    binary,
                )

    def _set_aside(self, evidence: Evidence) -> tuple[Table, Evidence]:
        if self.grid or self.pilot is None:
            return Table(), evidence
        n, big_n = len(evidence.true), len(evidence.unlabeled)
        if self.pilot == "inputs" and big_n >= n:
            head, rest = evidence.split(0, min(math.ceil(big_n / 10), 5000))
            return head.unlabeled, rest
        head, rest = evidence.split(math.ceil(n / (5 if self.pilot == "labels" else 10)), 0)
        return head.true, rest

    def _trace(self, table: Table, grid: Array) -> dict[str, list[float]]:
        shown = np.unique(grid[np.linspace(0, len(grid) - 1, TRACE_POINTS).astype(int)])
        risks = np.array([self.risk(table, q) for q in shown.tolist()])
        known = np.isfinite(risks) & np.isfinite(shown)
        return {"thresholds": shown[known].tolist(), "risks": risks[known].tolist()}

    def _losses_of(self, table: Table, threshold: float) -> Array:
        return self._scaled(self.loss(table, threshold)) if len(table) else np.empty(0)

    def _scaled(self, losses: Array | np.float64) -> Array:
        low, high = self.bounds
        return np.asarray(losses if (low, high) == (0, 1) else (losses - low) / (high - low))

    def _in_scope(self, values: Array, table: Table, threshold: float) -> Array:
        rows = self.scope(table, threshold) if len(table) else None
        return values if rows is None else values[rows]


class TabulatedTask(ThresholdTask):
    """A task that reduces each example to a column "losses", with one entry for each of its `levels`."""

    @property
    @abstractmethod
    def levels(self) -> Sequence[float]:
        """Every threshold that may be tested, known before any data is seen."""

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        return np.array(self.levels)

    def loss(self, table: Table, threshold: float) -> Array:
        if threshold not in self._positions:  # the safe threshold, when it is off the grid
            return np.full(len(table), math.nan)
        return table["losses"][:, self._positions[threshold]].astype(np.float64)

    @cached_property
    def _positions(self) -> dict[float, int]:
        return {level: position for position, level in enumerate(self.levels)}


def _same(a: Losses, b: Losses) -> bool:
    pairs = [(a.labeled, b.labeled), (a.imputed, b.imputed), (a.unlabeled, b.unlabeled)]
    return a.share == b.share and all(x is y or np.array_equal(x, y) for x, y in pairs)
