"""Tasks with one number for a threshold."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.search.base import Goal, Search
from lightning_ssrcps.search.candidates import checked_grid
from lightning_ssrcps.search.grid import Grid
from lightning_ssrcps.search.losses import empirical_risk
from lightning_ssrcps.search.thresholds import exact
from lightning_ssrcps.tasks.base import Task


@dataclass(frozen=True)
class ThresholdTask(Task):
    """A subclass gives `describe`, `predict`, `safe_threshold`, `reduce`, `loss` and `candidates`.

    Args:
        grid: replaces the default candidates. They are tested in the order given, so put the safest first.
    """

    grid: Sequence[float] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", checked_grid(self.grid))

    @property
    def search(self) -> Search:
        return Grid()

    def rule_key(self) -> object:
        """Equal for tasks that predict alike at every threshold, whatever their losses."""
        return self

    def by_class(self) -> Any:
        """The `ByClass` that `PerClass` needs, if this risk can be split by class."""
        return None

    def cutoff(self, value: float) -> float:
        """The threshold for a value of `candidates`: a `Cutoff`, if those are on a scale of their own."""
        return value

    @abstractmethod
    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        """The default grid for a test on n labels, safest first."""

    @abstractmethod
    def loss(self, table: Table, threshold: float) -> Array:
        """Each example's loss, from a table that `reduce` or `surrogate` made."""

    def weight(self, table: Table) -> Array | None:
        """Where the label decides who counts: 1 or 0, or in a surrogate's table the probability of 1."""
        return None

    def scope(self, table: Table, threshold: float) -> Column | None:
        """For a conditional risk, the examples that count. Override it where the input decides that."""
        weight = self.weight(table)
        return None if weight is None else weight == 1

    def risk(self, table: Table, threshold: float) -> float:
        return empirical_risk(self, table, threshold)

    def example_losses(self, outputs: Any, labels: Tensor, threshold: Any) -> Array:
        """The served rule's losses, [examples, promises], with NaN where an example does not count."""
        table = self.reduce(outputs, labels)
        losses, counts = self.loss(table, threshold), self.scope(table, threshold)
        return (losses if counts is None else np.where(counts, losses, np.nan))[:, None]


class TabulatedTask(ThresholdTask):
    """A task that reduces each example to a column "losses", with one entry for each of its `levels`."""

    @property
    @abstractmethod
    def levels(self) -> Sequence[float]:
        """Every threshold that may be tested, known before any data is seen. They may come from `cutoff`."""

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        return np.array([exact(level) for level in self.levels])

    def loss(self, table: Table, threshold: float) -> Array:
        if threshold not in self._positions:  # the safe threshold, when it is off the grid
            return np.full(len(table), math.nan)
        return table["losses"][:, self._positions[threshold]].astype(np.float64)

    @cached_property
    def _positions(self) -> dict[float, int]:
        return {level: position for position, level in enumerate(self.levels)}
