"""A threshold for each class, under one joint guarantee.

A table has points, each with a "class", a "score" and a "weight". Those of one class are a table as
`ShareTask` reads it, so each class is a search of its own.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, cast

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.search.thresholds import as_tuple
from lightning_ssrcps.tasks import sketches
from lightning_ssrcps.tasks.base import Finding, Goal, Promise, Task, Threshold
from lightning_ssrcps.tasks.dense import DenseSets
from lightning_ssrcps.tasks.missed_share import ShareTask, mean_size
from lightning_ssrcps.tasks.multilabel import MultiLabel
from lightning_ssrcps.tasks.outputs.checks import class_labels, class_probabilities, softmax
from lightning_ssrcps.tasks.prediction_sets import PredictionSets

# With unlabeled data, each class's test reads every example and not just its own. Beyond so many classes
# that would be slow, and a class's own examples are so few among the rest that little is gained.
MAX_IMPUTED_CLASSES = 32
MAX_NAMED = 50
SIZED = 32  # classes of an example from which the mean size of a set is estimated


@dataclass(frozen=True)
class SetsByClass:
    """`PredictionSets` as `PerClass` needs it. Scores are negated, so that a higher one is found first."""

    task: PredictionSets

    def level(self, threshold: float) -> float:
        return -self.task.exact_level(threshold)

    def cutoff(self, level: float) -> float:
        return self.task.cutoff(-level)

    def scores(self, outputs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        low, width = self.task.class_scores(outputs)
        if not self.task.is_randomized:
            return -low
        if generator is None:
            return -low - torch.rand_like(low[:, :1]) * width
        draws = torch.rand(len(low), 1, dtype=low.dtype, device=generator.device, generator=generator)
        return -low - draws.to(low.device) * width

    def reduce_by_class(self, outputs: Tensor, labels: Tensor) -> Table:
        labels = class_labels(labels, *outputs.shape)[:, None]
        low, width = self.task.class_scores(outputs)
        points = _points(low, width, labels, torch.ones_like(labels))
        # A rare class is in many sets that rank it low, so the sample is even over the classes.
        classes = outputs.shape[1]
        count = min(classes, SIZED)
        even = torch.arange(len(low), device=low.device)[:, None] * sketches.GOLDEN % 1
        sampled = (
            (even * classes).long() + torch.arange(count, device=low.device) * classes // count
        ) % classes
        sizes = _points(
            low + width * (even * classes % 1), width, sampled, torch.full_like(sampled, classes) / count
        )
        return Table({**points.columns, "sizes": sizes})

    def surrogate_by_class(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        belief = softmax(outputs) if imputed is None else class_probabilities(imputed, *outputs.shape)
        every = torch.arange(outputs.shape[1], device=outputs.device).expand_as(outputs)
        return _points(*self.task.class_scores(outputs), every, belief)

    def losses_by_class(self, sets: Tensor, labels: Tensor) -> Array:
        own = torch.nn.functional.one_hot(class_labels(labels.to(sets.device), *sets.shape), sets.shape[1])
        return np.where(own.numpy(force=True), ~sets.numpy(force=True), np.nan)


@dataclass(frozen=True)
class PerClass(Task):
    """`task` with a threshold for each class. All the classes' risks are at most alpha together.

    A class's risk is the mean share of its labels that are missed, among the examples that have it. A class
    with too few labels is always included, and is named in the caveats.

    Args:
        task: `PredictionSets`, `DenseSets`, or `MultiLabel("fnr")` with the classes in dimension 1.
        names: the classes' names, for caveats and plots.

    >>> logits = torch.tensor([[0.9, 0.08, 0.02]]).log()
    >>> PerClass(PredictionSets()).predict(logits, threshold=(0.5, 0.5, 0.99))
    tensor([[ True, False,  True]])
    """

    task: PredictionSets | DenseSets | MultiLabel
    names: Sequence[str] | None = None

    always_draws: ClassVar[bool] = True  # losses of 0 or 1 allow the exact test, which a rare class needs

    def __post_init__(self) -> None:
        is_recall = isinstance(self.task, MultiLabel) and self.task.control == "fnr"
        if not is_recall and not isinstance(self.task, PredictionSets | DenseSets):
            raise TypeError(
                f'PerClass wraps PredictionSets(), DenseSets() or MultiLabel("fnr"), got {self.task!r:.80}.'
            )
        if self.names is not None:
            if isinstance(self.names, str | int):
                raise ValueError(
                    f"`names` must be a list with a name for each class, got {self.names!r:.80}."
                )
            object.__setattr__(self, "names", tuple(map(str, self.names)))

    def describe(self) -> str:
        if isinstance(self.task, PredictionSets):
            return "for every class, the share of its examples whose set misses it"
        return "for every class, the mean share of it that is missed in the examples that have it"

    @property
    def is_binary(self) -> bool:
        return self.task.is_binary

    def check(self, method: Method, alpha: float) -> None:
        super().check(method, alpha)
        if method.needs_binary:
            raise ValueError(
                f"method={method.name!r} needs a loss that is 0 or 1 on examples that the input selects, but "
                'for PerClass the label selects them. Use method="auto".'
            )

    def safest(self, threshold: Threshold) -> Threshold:
        return (self.task.safe_threshold,) * len(as_tuple(threshold))

    def check_threshold(self, threshold: Threshold) -> None:
        if not isinstance(threshold, tuple) or not threshold:
            raise ValueError(f"PerClass takes a threshold for each class, got {threshold}.")

    def parse(self, outputs: Any) -> Tensor:
        logits = self.task.parse(outputs)
        if self.names is not None and len(self.names) != self.classes(logits):
            raise ValueError(f"There are {len(self.names)} `names` for {self.classes(logits)} classes.")
        return logits

    def classes(self, outputs: Tensor) -> int:
        return outputs.shape[self._class_dim]

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return self.task.looks_like_probabilities(outputs)

    def features(self, outputs: Tensor) -> Tensor:
        return self.task.features(outputs)

    def predict(self, outputs: Tensor, threshold: Sequence[float], generator: Any = None) -> Tensor:
        scores = self._inner.scores(outputs, generator)
        levels = torch.tensor(
            [self._inner.level(q) for q in threshold], dtype=torch.float64, device=scores.device
        )
        later_dims = scores.ndim - 1 - self._class_dim % scores.ndim
        return scores >= levels.reshape(-1, *[1] * later_dims)

    def measure(self, outputs: Tensor, threshold: Sequence[float]) -> dict[str, Tensor]:
        sets = self.predict(outputs, threshold)
        if isinstance(self.task, DenseSets):
            return {"set_size": self.task.set_sizes(outputs, sets)}
        return {"set_size": sets.flatten(1).sum(dim=1)}

    def delivers(self, evidence: Evidence, threshold: Sequence[float]) -> dict[str, float]:
        sizes, levels = evidence.true.part("sizes"), np.array([self._inner.level(q) for q in threshold])
        return {"set_size": mean_size(sizes, levels[sizes["class"]])}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        # Whether an example can hold a class more than once depends on the task and the shapes alone.
        once = isinstance(self.task, PredictionSets) or outputs.ndim == 2
        facts = {"classes": np.full(len(outputs), self.classes(outputs)), "once": np.full(len(outputs), once)}
        return Table({**self._inner.reduce_by_class(outputs, labels).columns, **facts})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self.task.impute(outputs, imputed)

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        if self.classes(outputs) > MAX_IMPUTED_CLASSES:
            return Table()
        return self._inner.surrogate_by_class(outputs, imputed)

    def realize(self, table: Table, draws: Array) -> Table:
        if "width" not in table:
            return table
        return Table({**table.columns, "score": table["score"] - draws[:, None] * table["width"]})

    def review(self, evidence: Evidence) -> list[Caveat]:
        return self.task.review(evidence)

    def search(self, evidence: Evidence, goal: Goal) -> Finding:
        classes = int(evidence.true["classes"][0])
        shared = replace(goal, delta=goal.delta / classes, traced=False)
        if classes > MAX_IMPUTED_CLASSES and goal.method.imputation == "label":
            shared = replace(shared, method=get_method("labeled"))
        # With fewer labels than this, a class whose risk is alpha shows no miss too often for any test.
        needed = math.ceil(math.log(shared.delta) / math.log1p(-goal.alpha))
        one = _OneClass(bool(evidence.true["once"][0]), grid=self._grid_levels)
        thresholds, passed, short = [self.task.safe_threshold] * classes, [], {}
        for index, own in enumerate(_each_class(evidence, classes)):
            count = int(np.count_nonzero(own.true["total"]))
            finding = one.search(own, shared) if count >= needed else None
            if finding is None or finding.test is None:
                short[index] = count
                continue
            thresholds[index] = self._threshold(cast(float, finding.threshold))
            passed.append(finding)
            if goal.first_pass:
                break
        # Every class is served by the same labels, so their worth is not to be added up.
        worths = [finding.worth for finding in passed if finding.worth is not None]
        return Finding(
            tuple(thresholds),
            "; ".join(sorted({str(finding.test) for finding in passed})) or None,
            float(np.mean(worths)) if worths else None,
            (self._caveat(short, needed),) if short else (),
        )

    def risk(self, table: Table, threshold: Sequence[float]) -> float:
        """The risk of the worst class."""
        drawn = self.realize(table, np.random.default_rng(0).random(len(table)))
        each = zip(_each_class(Evidence(drawn), len(threshold)), threshold, strict=True)
        risks = [_OneClass().risk(own.true, self._inner.level(q)) for own, q in each]
        return max((risk for risk in risks if not math.isnan(risk)), default=math.nan)

    def example_losses(self, outputs: Tensor, labels: Tensor, threshold: Sequence[float]) -> Array:
        """The served rule's losses, [examples, classes], with NaN where an example lacks the class."""
        return self._inner.losses_by_class(self.predict(outputs, threshold), labels)

    def promise(self, index: int, alpha: float) -> Promise:
        return Promise(f"the share of class {self._called(index)} that is missed", alpha)

    @cached_property
    def _inner(self) -> SetsByClass | DenseSets | MultiLabel:
        return SetsByClass(self.task) if isinstance(self.task, PredictionSets) else self.task

    @property
    def _class_dim(self) -> int:
        return self.task.class_dim if isinstance(self.task, DenseSets) else 1

    @cached_property
    def _grid_levels(self) -> list[float] | None:
        return list(dict.fromkeys(map(self._inner.level, self.task.grid))) if self.task.grid else None

    def _threshold(self, level: float) -> float:
        if self.task.grid:
            return next(q for q in self.task.grid if self._inner.level(q) == level)
        return self._inner.cutoff(level)

    def _called(self, index: int) -> str:
        return repr(self.names[index]) if self.names else str(index)

    def _caveat(self, counts: dict[int, int], needed: int) -> Caveat:
        shown = [f"{self._called(index)} ({count:,} labeled)" for index, count in counts.items()][:MAX_NAMED]
        if len(counts) > MAX_NAMED:
            shown.append(f"and {len(counts) - MAX_NAMED:,} more, which have the safe threshold too")
        subject = "One class is" if len(counts) == 1 else f"{len(counts):,} classes are"
        return Caveat(
            "safe_class",
            f"{subject} always included, for want of labels: {', '.join(shown)}. A class needs at least "
            f"{needed:,} labeled examples. Label more, or merge rare classes.",
        )


@dataclass(frozen=True)
class _OneClass(ShareTask):
    """The search for one class. Its thresholds are levels of the score."""

    once: bool = False  # an example has the class once at most, so its loss is 0 or 1

    def describe(self) -> str:
        return "the mean share of one class that is missed"

    @property
    def is_binary(self) -> bool:
        return self.once

    @property
    def pilot(self) -> Literal["inputs"] | None:
        return "inputs" if self.once else None

    def cutoff(self, value: float) -> float:
        return value

    def level(self, threshold: float) -> float:
        return threshold

    def jumps(self, table: Table) -> Array | None:
        return table["score"][table["total"] > 0, 0].astype(np.float64) if self.once else None

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        raise TypeError("PerClass predicts for all classes at once.")

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        raise TypeError("PerClass reduces all classes at once.")


def _each_class(evidence: Evidence, classes: int) -> Iterator[Evidence]:
    if classes > MAX_IMPUTED_CLASSES or not len(evidence.unlabeled):
        return map(Evidence, _split(evidence.true, classes, every_row=False))
    tables = evidence.true, evidence.imputed, evidence.unlabeled
    return map(Evidence, *(_split(table, classes, every_row=True) for table in tables))


def _split(table: Table, classes: int, every_row: bool) -> Iterator[Table]:
    """A table for each class, with its rows in the same order: all, or those that have the class."""
    rows, columns = np.nonzero(table["weight"])
    owners = table["class"][rows, columns]
    order = np.argsort(owners, kind="stable")
    for points in np.split(order, np.searchsorted(owners[order], np.arange(1, classes))):
        present, first, row = np.unique(rows[points], return_index=True, return_inverse=True)
        place = np.arange(len(points)) - first[row]
        shape = len(table) if every_row else len(present), place.max(initial=0) + 1
        own = {name: np.zeros(shape, table[name].dtype) for name in ("score", "weight")}
        for name, column in own.items():
            column[present[row] if every_row else row, place] = table[name][rows[points], columns[points]]
        yield Table({**own, "total": own["weight"].sum(axis=1, dtype=np.float64)})


def _points(low: Tensor, width: Tensor, classes: Tensor, weight: Tensor) -> Table:
    """A point's score is "score" - U * "width", for the example's draw U."""
    columns = {"score": -low.gather(1, classes), "width": width.gather(1, classes)}
    return Table({**columns, "class": classes.int(), "weight": weight.float()})
