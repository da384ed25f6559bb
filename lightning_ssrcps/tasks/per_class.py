"""A threshold for each class, under one joint guarantee."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import LossKind, Search
from lightning_ssrcps.search.each_class import MAX_IMPUTED_CLASSES, EachClass, class_evidence
from lightning_ssrcps.search.jumps import Jumps
from lightning_ssrcps.search.thresholds import Threshold
from lightning_ssrcps.tasks.base import Promise, Task
from lightning_ssrcps.tasks.missed_share import ShareTask, mean_size
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.threshold import ThresholdTask


class ByClass(Protocol):
    """What `PerClass` asks of the task that it wraps. A label is found if its score reaches a level."""

    class_dim: int
    one_label: bool  # an example has exactly one label

    def level(self, threshold: float) -> float: ...
    def cutoff(self, level: float) -> float: ...
    def scores(self, outputs: Tensor, generator: Any = None) -> Tensor: ...
    def set_sizes(self, outputs: Tensor, sets: Tensor) -> Tensor: ...
    def reduce_by_class(self, outputs: Tensor, labels: Tensor) -> Table: ...
    def surrogate_by_class(self, outputs: Tensor, imputed: Tensor | None) -> Table: ...
    def losses_by_class(self, sets: Tensor, labels: Tensor) -> Array: ...


@dataclass(frozen=True)
class NamedClasses(Outputs):
    """What `inner` reads, with a class for each of the names."""

    inner: Outputs
    class_dim: int
    names: Sequence[str] | None

    def parse(self, outputs: Any) -> Tensor:
        logits = self.inner.parse(outputs)
        if self.names is not None and len(self.names) != self.classes(logits):
            raise ValueError(f"There are {len(self.names)} `names` for {self.classes(logits)} classes.")
        return logits

    def classes(self, outputs: Tensor) -> int:
        return outputs.shape[self.class_dim]

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return self.inner.looks_like_probabilities(outputs)

    def features(self, outputs: Tensor) -> Tensor:
        return self.inner.features(outputs)

    def with_padding_marked(self, outputs: Any, mask: Tensor) -> Any:
        return self.inner.with_padding_marked(outputs, mask)


@dataclass(frozen=True)
class PerClass(Task):
    """`task` with a threshold for each class. All the classes' risks are at most alpha together.

    A class's risk is the mean share of its labels that are missed, among the examples that have it. A class
    with too few labels is always included, and is named in the caveats.

    Args:
        task: `PredictionSets`, `DenseSets`, or `MultiLabel("fnr")` with the classes in dimension 1.
        names: the classes' names, for caveats and plots.

    >>> from lightning_ssrcps import PredictionSets
    >>> logits = torch.tensor([[0.9, 0.08, 0.02]]).log()
    >>> PerClass(PredictionSets()).predict(logits, threshold=(0.5, 0.5, 0.99))
    tensor([[ True, False,  True]])
    """

    task: ThresholdTask
    names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.task, ThresholdTask) or self.task.by_class() is None:
            raise TypeError(
                f'PerClass wraps PredictionSets(), DenseSets() or MultiLabel("fnr"), got {self.task!r:.80}.'
            )
        if self.names is not None:
            if isinstance(self.names, str | int):
                raise ValueError(
                    f"`names` must be a list with a name for each class, got {self.names!r:.80}."
                )
            object.__setattr__(self, "names", tuple(map(str, self.names)))

    @property
    def outputs(self) -> NamedClasses:
        return NamedClasses(self.task.outputs, self._inner.class_dim, self.names)

    @property
    def loss_kind(self) -> LossKind:
        return LossKind(binary=self.task.loss_kind.binary, within_a_class=True, sketched=True)

    @property
    def search(self) -> Search:
        return EachClass(partial(_OneClass, grid=self._grid_levels), self._threshold, self._called)

    @property
    def safe_threshold(self) -> float:
        return self.task.safe_threshold

    def describe(self) -> str:
        if self._inner.one_label:
            return "for every class, the share of its examples whose set misses it"
        return "for every class, the mean share of it that is missed in the examples that have it"

    def name_thresholds(self, threshold: Threshold) -> list[str]:
        if not isinstance(threshold, tuple) or not threshold:
            raise ValueError(f"PerClass takes a threshold for each class, got {threshold}.")
        return list(self.names or [f"class {index}" for index in range(len(threshold))])

    def predict(self, outputs: Tensor, threshold: Sequence[float], generator: Any = None) -> Tensor:
        scores = self._inner.scores(outputs, generator)
        levels = torch.tensor(
            [self._inner.level(q) for q in threshold], dtype=torch.float64, device=scores.device
        )
        later_dims = scores.ndim - 1 - self._inner.class_dim % scores.ndim
        return scores >= levels.reshape(-1, *[1] * later_dims)

    def measure(self, outputs: Tensor, threshold: Sequence[float]) -> dict[str, Tensor]:
        return {"set_size": self._inner.set_sizes(outputs, self.predict(outputs, threshold))}

    def delivers(self, evidence: Evidence, threshold: Sequence[float]) -> dict[str, float]:
        sizes, levels = evidence.true.part("sizes"), np.array([self._inner.level(q) for q in threshold])
        return {"set_size": mean_size(sizes, levels[sizes["class"]])}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        # Whether an example can hold a class more than once depends on the task and the shapes alone.
        once = self._inner.one_label or outputs.ndim == 2
        facts = {
            "classes": np.full(len(outputs), self.outputs.classes(outputs)),
            "once": np.full(len(outputs), once),
        }
        return Table({**self._inner.reduce_by_class(outputs, labels).columns, **facts})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self.task.impute(outputs, imputed)

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        if self.outputs.classes(outputs) > MAX_IMPUTED_CLASSES:
            return Table()
        return self._inner.surrogate_by_class(outputs, imputed)

    def realize(self, table: Table, draws: Array) -> Table:
        if "width" not in table:
            return table
        return Table({**table.columns, "score": table["score"] - draws[:, None] * table["width"]})

    def review(self, evidence: Evidence) -> list[Caveat]:
        return self.task.review(evidence)

    def risk(self, table: Table, threshold: Sequence[float]) -> float:
        """The risk of the worst class."""
        drawn = self.realize(table, np.random.default_rng(0).random(len(table)))
        each = zip(class_evidence(Evidence(drawn), len(threshold)), threshold, strict=True)
        risks = [_OneClass().risk(own.true, self._inner.level(q)) for own, q in each]
        return max((risk for risk in risks if not math.isnan(risk)), default=math.nan)

    def example_losses(self, outputs: Tensor, labels: Tensor, threshold: Sequence[float]) -> Array:
        """The served rule's losses, [examples, classes], with NaN where an example lacks the class."""
        return self._inner.losses_by_class(self.predict(outputs, threshold), labels)

    def promise(self, index: int, alpha: float) -> Promise:
        return Promise(f"the share of class {self._called(index)} that is missed", alpha)

    @property
    def _inner(self) -> ByClass:
        return self.task.by_class()

    @property
    def _grid_levels(self) -> list[float] | None:
        return list(dict.fromkeys(map(self._inner.level, self.task.grid))) if self.task.grid else None

    def _threshold(self, level: float) -> float:
        if self.task.grid:
            return next(q for q in self.task.grid if self._inner.level(q) == level)
        return self._inner.cutoff(level)

    def _called(self, index: int) -> str:
        return repr(self.names[index]) if self.names else str(index)


@dataclass(frozen=True)
class _OneClass(ShareTask):
    """The search for one class. Its thresholds are levels of the score."""

    once: bool = False  # an example has the class once at most, so its loss is 0 or 1

    @property
    def loss_kind(self) -> LossKind:
        return replace(super().loss_kind, binary=self.once)

    @property
    def search(self) -> Search:
        if not self.once:
            return super().search
        return Jumps(at=_first_score, pilot=pilots.inputs, border_pilot=pilots.spare_inputs)

    def describe(self) -> str:
        return "the mean share of one class that is missed"

    def cutoff(self, value: float) -> float:
        return value

    def level(self, threshold: float) -> float:
        return threshold

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        raise TypeError("PerClass predicts for all classes at once.")

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        raise TypeError("PerClass reduces all classes at once.")


def _first_score(table: Table) -> Array:
    return table["score"][table["total"] > 0, 0].astype(np.float64)
