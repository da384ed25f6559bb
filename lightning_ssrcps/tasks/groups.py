"""A threshold for each group, under one joint guarantee."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.sample_checks.dependence import group_caveats
from lightning_ssrcps.search.base import LossKind, Search
from lightning_ssrcps.search.several import EachGroup, group_evidence, group_rows
from lightning_ssrcps.search.thresholds import Threshold
from lightning_ssrcps.tasks.base import Promise, Task
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import class_labels, is_captured
from lightning_ssrcps.tasks.threshold import ThresholdTask

Grouped = tuple[Any, Tensor]


@dataclass(frozen=True)
class WithGroups(Outputs):
    """A pair of what `inner` reads and each example's group."""

    inner: Outputs
    count: int

    has_class_labels: ClassVar[bool] = False

    def parse(self, outputs: Any) -> Grouped:
        if not isinstance(outputs, tuple | list) or len(outputs) != 2:
            raise ValueError("PerGroup takes outputs as a pair: (logits, group indices).")
        inner = self.inner.parse(outputs[0])
        groups = as_tensor(outputs[1], "groups").to(inner.device)
        return inner, class_labels(groups, inner.shape[0], self.count, "group indices")

    def main_output(self, outputs: Grouped) -> Tensor:
        return outputs[0]

    def classes(self, outputs: Grouped) -> int | None:
        return self.inner.classes(outputs[0])

    def looks_like_probabilities(self, outputs: Grouped) -> bool:
        return self.inner.looks_like_probabilities(outputs[0])

    def features(self, outputs: Grouped) -> Tensor:
        return self.inner.features(outputs[0])


@dataclass(frozen=True)
class PerGroup(Task):
    """`task` with a threshold for each group. All the groups' risks are at most alpha together.

    Outputs are a pair `(task's outputs, group indices)`. The input must decide the group, not the label.
    A group that cannot be certified gets the safe threshold, and is named in the caveats. With a
    `Joint` or your own loss, that threshold is not known to meet alpha, so every group must pass.

    Args:
        task: any task but `EarlyExit` and `PerClass`.
        groups: the groups' names, in the order of their indices.

    >>> from lightning_ssrcps import SelectiveClassification
    >>> task = PerGroup(SelectiveClassification(), groups=["day", "night"])
    >>> task.predict((torch.tensor([[0.0, 2.0], [0.0, 2.0]]), torch.tensor([0, 1])), threshold=(0.8, 0.95))
    tensor([ 1, -1])
    """

    task: ThresholdTask
    groups: Sequence[str]

    def __post_init__(self) -> None:
        if not isinstance(self.task, ThresholdTask):
            raise TypeError(f"PerGroup needs a task with one threshold, got {self.task!r:.80}.")
        names = () if isinstance(self.groups, str | int) else tuple(map(str, self.groups))
        if not names or len(set(names)) < len(names):
            raise ValueError(f"`groups` must be a list of distinct names, got {self.groups!r:.80}.")
        object.__setattr__(self, "groups", names)

    @property
    def outputs(self) -> Outputs:
        return WithGroups(self.task.outputs, len(self.groups))

    @property
    def loss_kind(self) -> LossKind:
        return LossKind(self.task.loss_kind.bounds, within_a_class=self.task.loss_kind.within_a_class)

    @property
    def search(self) -> Search:
        return EachGroup(self.task, self.groups)

    @property
    def safe_threshold(self) -> float:
        return self.task.safe_threshold

    def describe(self) -> str:
        return f"{self.task.describe()}, in every group,"

    def name_thresholds(self, threshold: Threshold) -> list[str]:
        if not isinstance(threshold, tuple) or not threshold or len(threshold) % len(self.groups):
            raise ValueError(f"PerGroup takes {len(self.groups)} thresholds, got {threshold}.")
        names = self.task.name_thresholds(self._each(threshold)[0])
        if len(names) == 1:
            return list(self.groups)
        return [f"{group}, {name}" for group in self.groups for name in names]

    def predict(self, outputs: Grouped, threshold: Sequence[float], generator: Any = None) -> Tensor:
        if is_captured():  # a graph cannot branch on who is present, so it applies every group's rule
            values, groups = outputs
            each = torch.stack([self.task.predict(values, q) for q in self._each(threshold)], dim=1)
            return each[torch.arange(values.shape[0], device=groups.device), groups]
        members, order = _by_group(outputs, self._each(threshold))
        return torch.cat([self.task.predict(rows, q, generator) for rows, q in members])[order]

    def measure(self, outputs: Grouped, threshold: Sequence[float]) -> dict[str, Tensor]:
        members, order = _by_group(outputs, self._each(threshold))
        parts = [self.task.measure(rows, q) for rows, q in members]
        return {
            name: torch.cat([part[name] for part in parts])[order.to(parts[0][name].device)]
            for name in parts[0]
        }

    def delivers(self, evidence: Evidence, threshold: Sequence[float]) -> dict[str, float]:
        totals: dict[str, float] = {}
        shares = np.bincount(evidence.inputs["group"], minlength=len(self.groups)) / len(evidence.inputs)
        for index, q in enumerate(self._each(threshold)):
            own = group_evidence(evidence, index)
            if shares[index] and not len(own.true):  # some tasks can tell only from labeled examples
                return {}
            if shares[index]:
                for name, value in self.task.delivers(own, q).items():
                    totals[name] = totals.get(name, 0.0) + float(shares[index] * value)
        return totals

    def reduce(self, outputs: Grouped, labels: Tensor) -> Table:
        columns: dict[str, Table | Tensor] = {
            "task": self.task.reduce(outputs[0], labels),
            "group": outputs[1],
        }
        if labels.shape[1:] in ((), (1,)) and outputs[0].ndim == 2:  # for `review`
            columns["label"] = labels.flatten().cpu().double()
            columns["predicted"] = outputs[0].argmax(dim=1)
        return Table(columns)

    def impute(self, outputs: Grouped, imputed: Tensor | None) -> Tensor:
        return self.task.impute(outputs[0], imputed)

    def surrogate(self, outputs: Grouped, imputed: Tensor | None) -> Table:
        return Table({"task": self.task.surrogate(outputs[0], imputed), "group": outputs[1]})

    def realize(self, table: Table, draws: Array) -> Table:
        return Table({"task": self.task.realize(table.part("task"), draws), "group": table["group"]})

    def review(self, evidence: Evidence) -> list[Caveat]:
        by_group = [self.task.review(group_evidence(evidence, index)) for index in range(len(self.groups))]
        caveats = list({caveat.code: caveat for found in by_group for caveat in found}.values())
        true = evidence.true
        if "label" in true:
            caveats += group_caveats(true["group"], true["label"], true["predicted"])
        return caveats

    def example_losses(self, outputs: Grouped, labels: Tensor, threshold: Sequence[float]) -> Array:
        """The served rule's losses, [examples, groups], with NaN where an example does not count."""
        (values, groups), each = outputs, self._each(threshold)
        losses = np.full((len(values), len(self.groups)), np.nan)
        for group in groups.unique().tolist():
            rows = groups == group
            own = self.task.example_losses(values[rows], labels[rows.to(labels.device)], each[group])
            losses[rows.numpy(force=True), group] = own[:, 0]
        return losses

    def promise(self, index: int, alpha: float) -> Promise:
        return Promise(
            f"in group {self.groups[index]!r}, {self.task.describe()}", alpha, self.loss_kind.bounds
        )

    def risk(self, table: Table, threshold: Sequence[float]) -> float:
        risks = [self.task.risk(group_rows(table, index), q) for index, q in enumerate(self._each(threshold))]
        return max((risk for risk in risks if not math.isnan(risk)), default=math.nan)

    def _each(self, threshold: Sequence[float]) -> list[Any]:
        """Each group's threshold. With several regression targets, that is a run of as many."""
        size = len(threshold) // len(self.groups)
        if size == 1:
            return list(threshold)
        return [tuple(threshold[start : start + size]) for start in range(0, len(threshold), size)]


def _by_group(outputs: Grouped, threshold: Sequence[float]) -> tuple[list[tuple[Tensor, float]], Tensor]:
    """Each present group's rows and threshold, and the order that puts their results back in place."""
    values, groups = outputs
    members = [(values[groups == group], threshold[group]) for group in groups.unique().tolist() or [0]]
    return members, groups.argsort(stable=True).argsort()
