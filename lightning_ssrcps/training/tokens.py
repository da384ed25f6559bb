"""What a batch of tokens says about its logits: where it is padded, and what its labels are."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from lightning_ssrcps.inference.batches import fields_of
from lightning_ssrcps.tasks import DenseSets, PerClass
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.positions import class_dims_that_fit, mark_padding


def with_padding_marked(task: Task, model: nn.Module, batch: Any, outputs: Any) -> Any:
    """The outputs, marked by the batch's attention mask: unlabeled examples have no label to ignore."""
    dense = task.task if isinstance(task, PerClass) else task
    if not isinstance(dense, DenseSets) or not isinstance(outputs, Tensor) or outputs.ndim != 3:
        return outputs
    mask = _named(batch, "attention_mask")
    if mask is None or mask.ndim != 2 or not outputs.is_floating_point() or _has_a_decoder(model):
        return outputs
    if dense.class_dim % 3 not in [dim % 3 for dim in class_dims_that_fit(outputs.shape, mask.shape)]:
        return outputs
    return mark_padding(outputs, mask.to(outputs.device), dense.class_dim)


def refuse_unshifted_labels(task: Task, batch: Any, labels: Any) -> None:
    """A language model's labels are its inputs, which it shifts inside its own loss."""
    tokens = _named(batch, "input_ids")
    if not isinstance(task, DenseSets) or tokens is None or not isinstance(labels, Tensor):
        return
    if labels.shape == tokens.shape and (labels >= 0).any() and (labels == tokens)[labels >= 0].all():
        raise ValueError(
            "Cannot tell the task: the labels are the input tokens, so the logits may be for each token or "
            "for the next. Pass `task=DenseSets(class_dim=-1)`, and for the next token give the module an "
            "`ssrcps_step(batch)` that returns (logits[:, :-1], labels[:, 1:])."
        )


def _named(batch: Any, name: str) -> Tensor | None:
    """The tensor of that name in the batch, or in a dict that is one of its parts."""
    fields = fields_of(batch)
    for part in (fields, *fields.values()):
        if isinstance(part, Mapping) and isinstance(part.get(name), Tensor):
            return part[name]
    return None


def _has_a_decoder(model: nn.Module) -> bool:
    """Then the attention mask is the encoder's, and says nothing about the logits."""
    return any(
        getattr(getattr(part, "config", None), "is_encoder_decoder", False) for part in model.modules()
    )
