"""Telling the task from the shapes of a batch's outputs and labels, for a callback that was given none."""

from typing import Any

from torch import Tensor

from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.dense import DenseSets
from lightning_ssrcps.tasks.early_exit import EarlyExit
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.positions import PADDING, VOID, class_dims_that_fit
from lightning_ssrcps.tasks.prediction_sets import PredictionSets


def infer_task(outputs: Any, labels: Any) -> Task:
    """The one task that fits a batch. Where none or several do, the error asks for it.

    >>> import torch
    >>> infer_task(torch.zeros(8, 50, 9), torch.zeros(8, 50, dtype=torch.long))
    DenseSets(class_dim=-1, ignore_index=-100)
    """
    if not isinstance(outputs, Tensor):
        raise _unknown(outputs, labels)
    labels = None if labels is None else as_tensor(labels, "labels")
    if labels is None or labels.shape[1:] in ((), (1,)):
        if outputs.ndim == 2 and outputs.shape[1] > 1:
            return PredictionSets()
        if outputs.ndim == 3 and outputs.shape[2] > 1:
            return EarlyExit()
    elif _are_whole(labels):
        class_dims = class_dims_that_fit(outputs.shape, labels.shape)
        if len(class_dims) == 1:
            return DenseSets(class_dims[0], _void_labels(outputs, labels, class_dims[0]))
        if class_dims:
            raise ValueError(
                f"Outputs {list(outputs.shape)} with labels {list(labels.shape)} could mean two things. Pass "
                "`task=DenseSets(class_dim=1)` if the classes come first, as in segmentation, or "
                "`task=DenseSets(class_dim=-1)` if they come last, as for tokens."
            )
    raise _unknown(outputs, labels)


def _are_whole(labels: Tensor) -> bool:
    return not labels.is_floating_point() or not labels.nan_to_num().frac().any()


def _void_labels(outputs: Tensor, labels: Tensor, class_dim: int) -> int | tuple[int, ...]:
    """Masks mark void with 255, which the first batch need not hold. But masks of two classes are also
    saved as 0 and 255, and to ignore 255 there would certify the background alone.
    """
    classes = outputs.shape[class_dim]
    if outputs.ndim < 4 or classes > VOID or (classes == 2 and not (labels == 1).any()):
        return PADDING
    return PADDING, VOID


def _unknown(outputs: Any, labels: Any) -> ValueError:
    found = [list(x.shape) if hasattr(x, "shape") else type(x).__name__ for x in (outputs, labels)]
    if isinstance(outputs, Tensor) and isinstance(labels, Tensor) and outputs.numel() == labels.numel():
        advice = (
            "One output for each label could mean several things. Pass `task=MultiLabel()` for tags or "
            "binary masks, `task=BinaryDecision()` for one yes or no, or `task=RegressionIntervals()` for "
            "real targets. If the labels are one-hot, give class indices instead."
        )
    else:
        advice = (
            "Expected logits [batch, classes] or [batch, steps, classes] with labels [batch], or logits with "
            "a class index for each token or pixel. Pass `task=`, or give the module an "
            "`ssrcps_step(batch)` that returns (logits, labels)."
        )
    return ValueError(f"Cannot tell the task from outputs {found[0]} and labels {found[1]}. {advice}")
