"""torchmetrics for certified rules. Their states are sums, so uneven and empty ranks are safe.

Examples that a `DistributedSampler` repeats as padding count twice, as in any metric. The callback's own test
figures avoid that.
"""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_ssrcps.tasks.outputs.checks import class_labels
from lightning_ssrcps.tasks.outputs.positions import (
    PADDING,
    IgnoreIndex,
    binary_labels,
    checked_ignore_index,
    dense_labels,
)

__all__ = [
    "AccuracyGap",
    "AccuracyGapByStep",
    "ClassCoverage",
    "Coverage",
    "ExampleRecall",
    "IntervalCoverage",
    "IntervalWidth",
    "SetSize",
    "ShareRead",
]


class _Mean(Metric):
    full_state_update = False
    is_differentiable = False
    total: Tensor
    count: Tensor

    def __init__(
        self,
        shape: tuple[int, ...] = (),
        dtype: torch.dtype = torch.long,
        settings: object = (),
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        # A MetricCollection merges metrics whose states have the same names and first values.
        self.add_state(f"is {type(self).__name__}{settings}", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("total", torch.zeros(shape, dtype=dtype), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros(shape, dtype=torch.long), dist_reduce_fx="sum")

    def _add(self, values: Tensor) -> None:
        self.total += values.sum()
        self.count += len(values)

    def compute(self) -> Tensor:
        return self.total / self.count


class _MeanShare(_Mean):
    """The mean of each example's share, among the examples that have something to take a share of."""

    def __init__(self, shape: tuple[int, ...] = (), **kwargs: Any) -> None:
        super().__init__(shape, torch.float32, **kwargs)

    def _add_shares(self, part: Tensor, whole: Tensor) -> None:
        self.total += (part / whole.clamp(min=1)).sum(dim=0)
        self.count += (whole > 0).sum(dim=0)


class _OfSets(_MeanShare):
    """Sets are boolean: [examples, classes], or with a set for each position as `DenseSets` gives them."""

    def __init__(self, class_dim: int = 1, ignore_index: IgnoreIndex = PADDING, **kwargs: Any) -> None:
        super().__init__(settings=(class_dim, ignore_index), **kwargs)
        self.class_dim, self.ignore_index = class_dim, checked_ignore_index(ignore_index)

    def _by_position(self, sets: Tensor) -> Tensor:
        """[examples, classes, positions]"""
        if sets.dtype != torch.bool or sets.ndim < 2:
            raise ValueError(
                f"`sets` must be boolean [examples, classes, ...], got {sets.dtype} {list(sets.shape)}."
            )
        return sets.movedim(self.class_dim, 1).unsqueeze(-1).flatten(2)

    def _labels(self, sets: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """The labels [examples, positions], and which of them count."""
        if sets.ndim > 2:
            return dense_labels(target, sets.shape, self.class_dim, self.ignore_index)
        labels = class_labels(target, *sets.shape)[:, None]
        return labels, torch.ones_like(labels, dtype=torch.bool)

    def _hits(self, sets: Tensor, target: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Whether each position's set holds its label, the labels, and which of them count."""
        flat = self._by_position(sets)
        labels, counted = self._labels(sets, target)
        return flat.gather(1, labels[:, None])[:, 0] & counted, labels, counted


class Coverage(_OfSets):
    """The share of sets that hold their label. With a set for each position, each example weighs the same.

    `update` takes boolean `sets` [examples, classes, ...] and the class indices `target` [examples, ...].

    Args:
        class_dim: the dimension of the classes in the sets.
        ignore_index: the label, or labels, of positions that do not count.

    >>> Coverage()(torch.tensor([[True, False], [True, False]]), torch.tensor([0, 1]))
    tensor(0.5000)
    """

    higher_is_better = True

    def update(self, sets: Tensor, target: Tensor) -> None:
        hits, _, counted = self._hits(sets, target)
        self._add_shares(hits.sum(dim=1), counted.sum(dim=1))


class ClassCoverage(_OfSets):
    """The coverage of each class, among the examples that have it: [classes], with NaN if none does.

    A `target` in the shape of the sets holds a 0 or 1 for each class, as for `MultiLabel`.

    Args:
        classes: how many there are.
        class_dim: the dimension of the classes in the sets.
        ignore_index: the label, or labels, of positions that do not count.

    >>> ClassCoverage(3)(torch.tensor([[True, False, False]] * 2), torch.tensor([0, 1]))
    tensor([1., 0., nan])
    """

    higher_is_better = True

    def __init__(
        self, classes: int, class_dim: int = 1, ignore_index: IgnoreIndex = PADDING, **kwargs: Any
    ) -> None:
        super().__init__(class_dim, ignore_index, shape=(classes,), **kwargs)

    def update(self, sets: Tensor, target: Tensor) -> None:
        flat = self._by_position(sets)
        if flat.shape[1] != len(self.count):
            raise ValueError(f"Expected sets of {len(self.count)} classes, got {flat.shape[1]}.")
        if target.shape == sets.shape:
            positive = self._by_position(binary_labels(target, sets.shape, self.ignore_index)[0])
            self._add_shares((flat & positive).sum(dim=2), positive.sum(dim=2))
        else:
            hits, labels, counted = self._hits(sets, target)
            zeros = labels.new_zeros(flat.shape[:2])
            self._add_shares(
                zeros.scatter_add(1, labels, hits.long()), zeros.scatter_add(1, labels, counted.long())
            )


class SetSize(_OfSets):
    """The mean size of a set. Give the `target` too, to leave out the positions that it ignores.

    Args:
        class_dim: the dimension of the classes in the sets.
        ignore_index: the label, or labels, of positions that do not count.

    >>> SetSize()(torch.tensor([[True, True], [True, False]]))
    tensor(1.5000)
    """

    higher_is_better = False

    def update(self, sets: Tensor, target: Tensor | None = None) -> None:
        sizes = self._by_position(sets).sum(dim=1)
        counted = torch.ones_like(sizes) if target is None else self._labels(sets, target)[1]
        self._add_shares((sizes * counted).sum(dim=1), counted.sum(dim=1))


class ExampleRecall(_MeanShare):
    """The mean share of an example's positives that are predicted, among the examples that have any.

    `update` takes boolean `predicted` [examples, ...], and a `target` of 0s and 1s in the same shape.

    Args:
        ignore_index: the label, or labels, of positions that do not count.

    >>> ExampleRecall()(torch.tensor([[True, False], [True, False]]), torch.tensor([[1, 1], [0, 0]]))
    tensor(0.5000)
    """

    higher_is_better = True

    def __init__(self, ignore_index: IgnoreIndex = None, **kwargs: Any) -> None:
        super().__init__(settings=(ignore_index,), **kwargs)
        self.ignore_index = checked_ignore_index(ignore_index)

    def update(self, predicted: Tensor, target: Tensor) -> None:
        if predicted.dtype != torch.bool or predicted.ndim < 2:
            raise ValueError(
                f"`predicted` must be boolean [examples, ...], got {predicted.dtype} {list(predicted.shape)}."
            )
        positive = binary_labels(target, predicted.shape, self.ignore_index)[0]
        self._add_shares((predicted & positive).flatten(1).sum(dim=1), positive.flatten(1).sum(dim=1))


class IntervalCoverage(_Mean):
    """The share of examples whose intervals [examples, ..., 2] hold all of their targets that are not NaN.

    >>> IntervalCoverage()(torch.tensor([[0.0, 1.0], [0.0, 1.0]]), torch.tensor([0.5, 2.0]))
    tensor(0.5000)
    """

    higher_is_better = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)

    def update(self, intervals: Tensor, target: Tensor) -> None:
        low, high = _ends(intervals)
        target = target.unsqueeze(-1).flatten(1)
        if target.shape != low.shape:
            raise ValueError(
                f"Intervals {list(intervals.shape)} need one target each, got {list(target.shape)}."
            )
        missing = target.isnan()
        covered = (missing | ((low <= target) & (target <= high))).all(dim=1)
        self._add(covered[~missing.all(dim=1)])


class IntervalWidth(_Mean):
    """The mean width of intervals [examples, 2], or of each target's for [examples, targets, 2].

    Args:
        targets: how many each example has.

    >>> IntervalWidth(targets=2)(torch.tensor([[[0.0, 1.0], [10.0, 30.0]]]))
    tensor([ 1., 20.])
    """

    higher_is_better = False

    def __init__(self, targets: int = 1, **kwargs: Any) -> None:
        super().__init__((targets,) if targets > 1 else (), torch.float32, **kwargs)

    def update(self, intervals: Tensor) -> None:
        low, high = _ends(intervals)
        if low.shape[1] != self.total.numel():
            raise ValueError(f"The intervals are for {low.shape[1]} targets. Pass `targets={low.shape[1]}`.")
        self.total += (high - low).sum(dim=0).reshape_as(self.total)
        self.count += len(low)


class AccuracyGap(_Mean):
    """The share of examples whose `full` prediction is right and whose `early` one is wrong.

    `update` takes `early`, `full` and `target`, each class indices [examples].

    >>> AccuracyGap()(torch.tensor([0, 0]), torch.tensor([1, 1]), torch.tensor([1, 0]))
    tensor(0.5000)
    """

    higher_is_better = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)

    def update(self, early: Tensor, full: Tensor, target: Tensor) -> None:
        self._add(_lost(early, full, target))


class AccuracyGapByStep(_Mean):
    """The accuracy gap among the examples halted by each step: [steps], with NaN where there are none.

    `update` takes `early`, `full`, `target` and the `step` of halting, each [examples].

    Args:
        steps: how many there are.

    >>> early, full, step = torch.tensor([[0, 1], [1, 1], [1, 2]])
    >>> AccuracyGapByStep(steps=3)(early, full, target=full, step=step)
    tensor([   nan, 1.0000, 0.5000])
    """

    higher_is_better = False

    def __init__(self, steps: int, **kwargs: Any) -> None:
        super().__init__((steps,), **kwargs)

    def update(self, early: Tensor, full: Tensor, target: Tensor, step: Tensor) -> None:
        lost, steps = _lost(early, full, target), len(self.count)
        step = class_labels(step, len(lost), steps, "steps")
        self.total += step[lost].bincount(minlength=steps).cumsum(dim=0)
        self.count += step.bincount(minlength=steps).cumsum(dim=0)


class ShareRead(_Mean):
    """The mean share of its `steps` that an example used, given the `step` at which it halted, from 0.

    >>> ShareRead()(torch.tensor([0, 4]), 10)
    tensor(0.3000)
    """

    higher_is_better = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(dtype=torch.float32, **kwargs)

    def update(self, step: Tensor, steps: Tensor | int) -> None:
        if step.ndim != 1 or ((step < 0) | (step >= steps)).any():
            raise ValueError(
                f"`step` must have shape [examples] and count from 0 to below `steps`, got {step}."
            )
        self._add((step + 1) / steps)


def _ends(intervals: Tensor) -> tuple[Tensor, ...]:
    """The low and the high ends, each [examples, targets]."""
    if intervals.ndim < 2 or intervals.shape[-1] != 2 or not intervals.is_floating_point():
        raise ValueError(
            f"`intervals` must be floats [examples, ..., 2], got {intervals.dtype} {list(intervals.shape)}."
        )
    return intervals.unsqueeze(1).flatten(1, -2).unbind(dim=-1)


def _lost(early: Tensor, full: Tensor, target: Tensor) -> Tensor:
    if not early.shape == full.shape == target.shape or early.ndim != 1:
        shapes = [list(x.shape) for x in (early, full, target)]
        raise ValueError(
            f"`early`, `full` and `target` must be labels of one shape [examples], got {shapes}."
        )
    return (full == target) & (early != target)
