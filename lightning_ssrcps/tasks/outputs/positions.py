"""Labels for each token or pixel: their shape, those that are ignored, and padding."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import scipy
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.errors import RowError
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.tasks.outputs.arrays import as_tensor

IgnoreIndex = int | Sequence[int] | None

PADDING = -100  # the label that torch's losses ignore
VOID = 255  # the label that segmentation datasets give to pixels of no class
GLANCE = 16  # positions of an example that are enough for a check or an estimate
UNMARKED_PADDING = Caveat(
    "padding",
    "The unlabeled data was not used. Examples seem to be padded to different sizes, and without labels "
    "their padding cannot be told from their content. Set the logits of padded positions to -inf in both "
    "samples, or pad all examples to one size.",
)


def checked_ignore_index(value: IgnoreIndex) -> int | tuple[int, ...] | None:
    if value is None:
        return None
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, list | tuple) and value and all(isinstance(item, Integral) for item in value):
        return tuple(map(int, value))
    raise ValueError(
        f"`ignore_index` must be a whole number, a list of them or None, got {value!r:.60}. Labels that are "
        "NaN are always ignored."
    )


def class_dims_that_fit(logits: Sequence[int], labels: Sequence[int]) -> list[int]:
    """Which of 1 and -1 could be the dimension of the classes, given the shapes."""
    if len(logits) < 3:
        return []
    return [dim for dim in (1, -1) if logits[dim] > 1 and tuple(labels) in _label_shapes(logits, dim)]


def dense_labels(
    labels: Tensor, shape: Sequence[int], class_dim: int, ignore_index: IgnoreIndex, what: str = "labels"
) -> tuple[Tensor, Tensor]:
    """Class indices for logits of this shape, and which of them count. Both are [examples, positions]."""
    classes, expected = shape[class_dim], _label_shapes(shape, class_dim)
    if labels.shape not in expected:
        if others := class_dims_that_fit(shape, labels.shape):
            advice = f"They would fit with class_dim={others[0]}."
        elif labels.shape == tuple(shape):
            advice = "Use argmax on one-hot labels. If classes can overlap, use MultiLabel."
        else:
            advice = "If the model predicts at another resolution, resize its logits to the labels' size."
        raise ValueError(
            f"With the classes in dimension {class_dim} of logits {list(shape[1:])}, each example's {what} "
            f"must have shape {list(expected[0][1:])}, got {list(labels.shape[1:])}. {advice}"
        )
    labels = as_tensor(labels, what).flatten(1)
    counted = not_ignored(labels, ignore_index)
    labels = labels.masked_fill(~counted, 0)
    indices = labels.long()
    fractional = labels.is_floating_point() and not torch.equal(indices.to(labels.dtype), labels)
    if fractional or (indices.numel() and (indices.min() < 0 or indices.max() >= classes)):
        bad = (indices != labels) | (indices < 0) | (indices >= classes)
        value = labels[bad][0].item()
        if value % 1:
            advice = "Resize masks by nearest neighbour, and do not scale them to [0, 1]."
        else:
            advice = f"If it marks positions that have no class, pass `ignore_index={value:g}`."
        raise RowError(
            f"The {what} must be whole numbers from 0 to {classes - 1}, got {value:g}. {advice}",
            int(bad.nonzero()[0, 0]),
        )
    return indices, counted


def binary_labels(
    labels: Tensor, shape: Sequence[int], ignore_index: IgnoreIndex, what: str = "labels"
) -> tuple[Tensor, Tensor]:
    """Where the labels for logits of this shape are positive, and where they count."""
    labels = shaped_like(as_tensor(labels, what), shape, what)
    counted, positive = not_ignored(labels, ignore_index), labels == 1
    bad = counted & ~positive & (labels != 0)
    if bad.any():
        value = labels[bad][0].item()
        if value % 1:
            advice = "Round soft labels, and resize masks by nearest neighbour."
        elif value == VOID:
            advice = "Pass `ignore_index=255` if it marks void, or divide by it if it marks a positive."
        else:
            advice = f"Pass `ignore_index={value:g}` if it marks no label. For class indices, use DenseSets."
        raise RowError(f"The {what} must be 0 or 1, got {value:g}. {advice}", int(bad.nonzero()[0, 0]))
    return positive & counted, counted


def shaped_like(values: Tensor, shape: Sequence[int], what: str) -> Tensor:
    """A mask may lack the logits' channel of one, or have one that they lack."""
    if [size for size in values.shape if size != 1] == [size for size in shape if size != 1]:
        return values.reshape(*shape)
    message = (
        f"Each example's {what} must have the shape of its logits, {list(shape[1:])}, got "
        f"{list(values.shape[1:])}."
    )
    if class_dims := class_dims_that_fit(shape, values.shape):
        message += f" For a class index at each position, use DenseSets(class_dim={class_dims[0]})."
    raise ValueError(message)


def not_ignored(labels: Tensor, ignore_index: IgnoreIndex) -> Tensor:
    counted = ~labels.isnan() if labels.is_floating_point() else torch.ones_like(labels, dtype=torch.bool)
    if ignore_index is None:
        return counted
    for value in ignore_index if isinstance(ignore_index, Sequence) else [ignore_index]:
        # Torch would wrap -100 around to the uint8 156, which may be a class.
        if labels.is_floating_point() or torch.tensor(value).to(labels.dtype).item() == value:
            counted &= labels != value
    return counted


def shares(part: Tensor, whole: Tensor) -> Array:
    """NaN where there is nothing to take a share of."""
    return (part.double() / whole).numpy(force=True)


def padding_table(live: Tensor, counted: Tensor) -> Table:
    """What `label_caveats` reads, from the positions not marked as padding and those that count."""
    columns = {
        "size": torch.full((len(live),), live.shape[1]),
        "marked": ~(live[:, 0] & live[:, -1]),
        "may_be_padded": ~(counted[:, 0] & counted[:, -1]),
    }
    return Table(columns)


def _padding_caveats(evidence: Evidence) -> list[Caveat]:
    """A surrogate must be one function of the input in both samples. Padding that is not marked enters it,
    so it must be alike in both.
    """
    true, unlabeled = evidence.true, evidence.unlabeled
    if not len(true) or not len(unlabeled):
        return []
    marked = [bool(table["marked"].any()) for table in (true, unlabeled)]
    one_size = len(np.union1d(true["size"], unlabeled["size"])) == 1
    if true["may_be_padded"].any():
        is_alike = all(marked) or (one_size and not any(marked))
    else:  # labeled examples that come one at a time need no padding, though the unlabeled ones may have it
        is_alike = one_size or marked[1] or not _are_larger(unlabeled["size"], true["size"])
    return [] if is_alike else [UNMARKED_PADDING]


def _are_larger(sizes: Array, others: Array) -> bool:
    """Whether they are, by more than two samples of one population would be once in 10,000 runs."""
    return bool(scipy.stats.mannwhitneyu(sizes, others, alternative="greater").pvalue < 1e-4)


def _label_shapes(logits: Sequence[int], class_dim: int) -> list[tuple[int, ...]]:
    """Labels have the logits' shape without the classes, or with 1 in their place."""
    dim = class_dim % len(logits)
    return [(*logits[:dim], *logits[dim + 1 :]), (*logits[:dim], 1, *logits[dim + 1 :])]


def blank_shares(labels: Tensor, live: Tensor) -> Tensor:
    """The share of each example's positions, padding aside, whose label is NaN."""
    if not labels.is_floating_point():
        return torch.zeros(len(labels))
    blank = labels.to(live.device).isnan().reshape(live.shape) & live
    return blank.sum(dim=1) / live.sum(dim=1).clamp(min=1)


def label_caveats(evidence: Evidence) -> list[Caveat]:
    """For tables with a part "padding", and among the labeled a column "blank"."""
    caveats = _padding_caveats(evidence.part("padding"))
    if len(evidence.true) and (blank := float(evidence.true["blank"].mean())):
        text = (
            f"{100 * blank:.3g}% of the labels are blank, as NaN. The promise is about the "
            f"{100 * (1 - blank):.3g}% that are filled in, and the risk among all may be far higher. If a "
            "blank means no, fill in 0."
        )
        caveats.append(Caveat("blank_labels", text))
    return caveats
