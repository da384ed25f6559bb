"""Checks of outputs and labels that tasks share."""

from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.errors import RowError
from lightning_ssrcps.search.thresholds import LARGE
from lightning_ssrcps.tasks.outputs.arrays import as_float, as_tensor

# While a rule is recorded as a graph, the last list here collects the checks' masks.
REFUSED: list[list[Tensor]] = []


def refuse_rows(bad: Tensor, message: str) -> None:
    """Raise if any entry of `bad` is set, naming its row."""
    if not _left_to_the_graph(bad) and bad.any():
        raise RowError(message, int(bad.nonzero()[0, 0]))


def _left_to_the_graph(bad: Tensor) -> bool:
    if not (REFUSED and is_captured()):
        return False
    REFUSED[-1].append(bad)
    return True


def check_finite(peak: Tensor, what: str) -> None:
    """`peak` is a maximum over the outputs, which NaN and +inf both survive."""
    refuse_rows(
        ~(peak < torch.inf),
        f"The {what} contain NaN or +inf. Check the model for divergence or half-precision overflow.",
    )


def class_logits(values: Any, what: str = "logits") -> Tensor:
    logits = as_float(values, what)
    if logits.ndim > 2:
        raise ValueError(
            f"The {what} must have shape [examples, classes], got {list(logits.shape)}. For a class at each "
            "token or pixel, use DenseSets. Do not flatten them: positions are not independent examples."
        )
    if logits.ndim != 2 or logits.shape[1] < 2:
        raise ValueError(
            f"The {what} must have shape [examples, classes] with two classes or more, got "
            f"{list(logits.shape)}. For a single logit z, stack [0, z]."
        )
    peak = logits.amax(dim=1)
    check_finite(peak, what)
    refuse_rows(peak == -torch.inf, f"Some {what} are -inf for every class. Leave one class unmasked.")
    return logits


def class_labels(labels: Tensor, rows: int, classes: int, what: str = "labels") -> Tensor:
    if labels.shape not in ((rows,), (rows, 1)):
        message = (
            f"The {what} must have shape [{rows}], one class index an example, got {list(labels.shape)}."
        )
        if labels.shape == (rows, classes):
            message += (
                " Use argmax on one-hot labels. If an example can have several classes, use MultiLabel."
            )
        raise ValueError(message)
    labels = as_tensor(labels, what).reshape(rows)
    indices = labels.long()
    bad = (indices != labels) | (indices < 0) | (indices >= classes)
    if _left_to_the_graph(bad):
        return indices.masked_fill(bad, 0)
    if bad.any():
        raise RowError(
            f"The {what} must be whole numbers from 0 to {classes - 1}, got {labels[bad][0].item()}. "
            "Number them from 0, and pass examples that have none as unlabeled data.",
            int(bad.nonzero()[0, 0]),
        )
    return indices


def class_probabilities(imputed: Tensor, rows: int, classes: int) -> Tensor:
    """[rows, classes] probabilities from an imputer's logits, or from its labels."""
    if imputed.shape[1:] in ((), (1,)):
        labels = class_labels(imputed, rows, classes, "imputed labels")
        return torch.nn.functional.one_hot(labels, classes).double()
    logits = class_logits(imputed, "imputer's logits")
    if logits.shape != (rows, classes):
        raise ValueError(
            f"The imputer's logits must have shape [{rows}, {classes}], got {list(logits.shape)}. "
            "The imputer needs the model's classes."
        )
    return softmax(logits)


def softmax(logits: Tensor) -> Tensor:
    """In float64, since overconfident models differ from 1 by less than float32 can hold."""
    return logits.softmax(dim=-1, dtype=torch.float64)


def top_class(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The top probability and its class, over the last dimension."""
    confidence, label = softmax(logits).max(dim=-1)
    return confidence, label


def sums_to_one(outputs: Tensor) -> bool:
    return bool(((outputs.sum(dim=-1) - 1).abs() < 1e-2).all() and (outputs >= 0).all())


def in_unit_range(outputs: Tensor) -> bool:
    return bool(((outputs >= 0) & (outputs <= 1)).all())


def top_log_odds(logits: Tensor) -> tuple[Tensor, Tensor]:
    """log(p / (1 - p)) for the top probability p, and its class, over the last dimension."""
    if logits.shape[-1] == 2:
        margin = logits[..., 1].double() - logits[..., 0].double()
        return margin.abs().clamp(max=LARGE), (margin > 0).long()
    top, label = logits.max(dim=-1, keepdim=True)
    others = logits.scatter(-1, label, -LARGE)
    # The log of the others' sum, through a softmax, which is faster than logsumexp.
    rest = others.amax(dim=-1).double() - others.log_softmax(dim=-1, dtype=torch.float64).amax(dim=-1)
    return top.squeeze(-1).double() - rest, label.squeeze(-1)


def is_captured() -> bool:
    """Whether torch is recording a graph, which can hold neither NumPy nor a loop over the batch."""
    return torch.jit.is_tracing() or torch.compiler.is_compiling()
