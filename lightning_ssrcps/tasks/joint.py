"""Several risks for one threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array, check_between
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.search.base import Goal, LossKind
from lightning_ssrcps.search.candidates import easiest_first
from lightning_ssrcps.search.losses import difficulty
from lightning_ssrcps.search.several import AllRisks
from lightning_ssrcps.tasks.base import Promise
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.threshold import TabulatedTask, ThresholdTask


@dataclass(frozen=True)
class Joint(ThresholdTask):
    """The boldest threshold for `task` at which other risks of the same rule are controlled too.

    Every risk must pass, each at the whole of delta. They may pull in opposite ways, so a fifth of the
    labels is spent on finding where to start, unless you give a `grid`. If nothing passes, the threshold
    is safe for `task` alone.

    Args:
        task: the rule to serve, and the risk that `alpha` limits.
        also: pairs of another task and its own alpha.
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> from lightning_ssrcps import BinaryDecision
    >>> Joint(BinaryDecision("recall"), also=[(BinaryDecision("fpr"), 0.2)]).describe()
    'the false-positive rate is at most 0.2 and the share of positives that are missed (1 - recall)'
    """

    task: ThresholdTask
    also: Sequence[tuple[ThresholdTask, float]]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "also", tuple((task, float(alpha)) for task, alpha in self.also))
        if not self.also or not all(isinstance(task, ThresholdTask) for task in self._tasks):
            raise TypeError("Joint needs tasks with one threshold, and at least one (task, alpha) in `also`.")
        for task, alpha in self.also:
            check_between("alpha", alpha, *task.loss_kind.bounds)
            if task.rule_key() != self.task.rule_key():
                raise ValueError(
                    f"{task} and {self.task} predict by different rules, so one threshold cannot serve both. "
                    "Use tasks that differ only in `control`, or CustomRisks with the same `rule`."
                )
        tested = set(self.grid or self.task.grid or getattr(self.task, "levels", ()))
        if any(isinstance(task, TabulatedTask) and not tested <= set(task.levels) for task in self._tasks):
            raise ValueError("The tasks of a Joint must have the same `grid`.")

    @property
    def outputs(self) -> Outputs:
        return self.task.outputs

    @property
    def loss_kind(self) -> LossKind:
        within = all(task.loss_kind.within_a_class for task in self._tasks)
        return LossKind(self.task.loss_kind.bounds, safe_is_lossless=False, within_a_class=within)

    @property
    def search(self) -> AllRisks:
        return AllRisks(first=self.task, others=self.also)

    def describe(self) -> str:
        others = [f"{task.describe()} is at most {alpha:g}" for task, alpha in self.also]
        return " and ".join([*others, self.task.describe()])

    @property
    def safe_threshold(self) -> float:
        return self.task.safe_threshold

    def review(self, evidence: Evidence) -> list[Caveat]:
        return self.task.review(evidence.part("0"))

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Any:
        return self.task.predict(outputs, threshold, generator)

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return self.task.measure(outputs, threshold)

    def delivers(self, evidence: Evidence, threshold: float) -> dict[str, float]:
        return self.task.delivers(evidence.part("0"), threshold)

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return self._each(lambda task, part: task.reduce(outputs, labels))

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self.task.impute(outputs, imputed)

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        return self._each(lambda task, part: task.surrogate(outputs, imputed))

    def realize(self, table: Table, draws: Array) -> Table:
        return self._each(lambda task, part: task.realize(table.part(part), draws))

    def loss(self, table: Table, threshold: float) -> Array:
        return self.task.loss(table.part("0"), threshold)

    def example_losses(self, outputs: Any, labels: Tensor, threshold: float) -> Array:
        """A column for each risk, `task`'s first. Each has its own alpha and bounds."""
        return np.hstack([task.example_losses(outputs, labels, threshold) for task in self._tasks])

    def promise(self, index: int, alpha: float) -> Promise:
        task, limit = [(self.task, alpha), *self.also][index]
        return task.promise(0, limit)

    def scope(self, table: Table, threshold: float) -> Column | None:
        return self.task.scope(table.part("0"), threshold)

    def cutoff(self, value: float) -> float:
        return value if self.task.grid else self.task.cutoff(value)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        grid = np.array(self.task.grid) if self.task.grid else self.task.candidates(pilot.part("0"), n, goal)
        parts = [
            (task, pilot.part(str(i)), alpha)
            for i, (task, alpha) in enumerate(self.search.limits(goal.alpha))
        ]
        thresholds = map(self.cutoff, grid.tolist())
        hardest = [max(difficulty(task, part, q, alpha) for task, part, alpha in parts) for q in thresholds]
        return easiest_first(grid, np.array(hardest))

    @property
    def _tasks(self) -> list[ThresholdTask]:
        return [self.task, *(task for task, _ in self.also)]

    def _each(self, make: Callable[[ThresholdTask, str], Table]) -> Table:
        return Table({str(i): make(task, str(i)) for i, task in enumerate(self._tasks)})
