"""Tasks with one number for a threshold: what they declare, and the losses that a method sees of them."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.base import Counted, Losses, Verdict
from lightning_ssrcps.search.candidates import checked_grid
from lightning_ssrcps.search.fixed_sequence import Candidate
from lightning_ssrcps.search.thresholds import exact
from lightning_ssrcps.tasks.base import Finding, Goal, Support, Task, Threshold, mean_or_nan
from lightning_ssrcps.tasks.threshold_search import search_threshold

Values = TypeVar("Values", float, Array)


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

    @property
    def is_monotone(self) -> bool:
        """Whether the same examples count all along `candidates`, and no example's loss ever falls."""
        return False

    def safest(self, threshold: Threshold) -> Threshold:
        return self.safe_threshold

    def rule_key(self) -> object:
        """Equal for tasks that predict alike at every threshold, whatever their losses."""
        return self

    def cutoff(self, value: float) -> float:
        """The threshold for a value of `candidates`: a `Cutoff`, if those are on a scale of their own."""
        return value

    @abstractmethod
    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        """The default grid for a test on n labels, safest first."""

    def jumps(self, table: Table) -> Array | None:
        """Where each example's loss jumps from 0 to 1, on the scale of `candidates`, if that is all it does.

        `auto` and `labeled` then walk every float, which needs no pilot and suits any scale. The grid must be
        sorted and hold two values or more. It gives the direction, and the places to take the surrogate at.
        """
        return None

    def ranking(self, table: Table) -> Array | None:
        """For a fixed loss of 0 or 1 among the examples whose score reaches the threshold: those scores."""
        return None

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
        return mean_or_nan(self._in_scope(self.loss(table, threshold), table, threshold))

    def example_losses(self, outputs: Any, labels: Tensor, threshold: Any) -> Array:
        """The served rule's losses, [examples, promises], with NaN where an example does not count."""
        table = self.reduce(outputs, labels)
        losses, counts = self.loss(table, threshold), self.scope(table, threshold)
        return (losses if counts is None else np.where(counts, losses, np.nan))[:, None]

    def difficulty(self, table: Table, threshold: float, alpha: float) -> float:
        """The z-score of the risk against alpha: the lower, the likelier to pass."""
        losses = self.scaled(self._in_scope(self.loss(table, threshold), table, threshold))
        level = self.scaled(alpha)
        return float((losses - level).sum() / math.sqrt(max(len(losses), 1) * level * (1 - level)))

    def scaled(self, losses: Values) -> Values:
        """Losses or alpha on the scale from 0 to 1, which methods work on."""
        low, high = self.bounds
        return losses if (low, high) == (0, 1) else (losses - low) / (high - low)

    def search(self, evidence: Evidence, goal: Goal) -> Finding:
        return search_threshold(self, evidence, goal)

    def support(self, table: Table) -> Support:
        if (weight := self.weight(table)) is not None:
            return Support(int(weight.sum()), "examples that count toward this risk")
        if (ranking := self.ranking(table)) is not None:
            errors = ranking[self.loss(table, self.safe_threshold) > 0]
            return Support(int(np.sum(ranking > errors.max(initial=-math.inf))))
        return super().support(table)

    def verdicts(self, candidates: Iterable[Candidate], evidence: Evidence, goal: Goal) -> Iterator[Verdict]:
        alpha = self.scaled(goal.alpha)
        previous = None
        for losses in self.losses(candidates, evidence, goal):
            if previous is None or not _same(losses, previous):  # on a fine grid, most steps change nothing
                verdict = goal.method.test(losses, alpha, goal.delta)
            previous = losses
            yield verdict

    def losses(self, candidates: Iterable[Candidate], evidence: Evidence, goal: Goal) -> Iterator[Losses]:
        """What the method sees of each candidate in turn."""
        # `auto` averages over a rule's own draw, which leaves fractions.
        binary = self.is_binary and not (goal.method.imputation == "expected" and self.is_randomized)
        samples, weight = (evidence.imputed, evidence.unlabeled), self.weight(evidence.true)
        counted, fill = None, None
        if weight is not None and len(evidence.unlabeled):
            # Unlabeled examples cannot be selected by their label. But E[loss | counts] < alpha exactly when
            # the mean over all examples is below alpha, once those who do not count have a loss of alpha.
            counted = Counted(weight == 1, binary, np.asarray(self.weight(evidence.unlabeled)))
            fill, binary = self.scaled(goal.alpha), False

        def select(values: Array, table: Table, threshold: float) -> Array:
            if fill is None:
                return self._in_scope(values, table, threshold)
            counts = np.asarray(self.weight(table))
            return np.where(counts > 0, counts * values, 0) + (1 - counts) * fill

        taken_at = None
        for threshold, anchor in candidates:
            if is_new := anchor != taken_at:
                # Weights can add up to just over 1.
                taken_at, surrogates = (
                    anchor,
                    [self._losses_of(table, anchor).clip(0, 1) for table in samples],
                )
            if is_new or weight is None:
                imputed, unlabeled = map(select, surrogates, samples, (threshold, threshold))
            labeled = select(self._losses_of(evidence.true, threshold), evidence.true, threshold)
            yield Losses(labeled, imputed, unlabeled, binary, counted)

    def _losses_of(self, table: Table, threshold: float) -> Array:
        return self.scaled(self.loss(table, threshold)) if len(table) else np.empty(0)

    def _in_scope(self, values: Array, table: Table, threshold: float) -> Array:
        rows = self.scope(table, threshold) if len(table) else None
        return values if rows is None else values[rows]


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


def _same(a: Losses, b: Losses) -> bool:
    pairs = [(a.labeled, b.labeled), (a.imputed, b.imputed), (a.unlabeled, b.unlabeled)]
    return all(x is y or np.array_equal(x, y) for x, y in pairs)
