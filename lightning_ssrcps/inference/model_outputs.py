"""Getting the logits out of a model, in the same way for calibration and for serving."""

from typing import Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.certificate.route import Form
from lightning_ssrcps.inference.batches import count_examples, named_tensor
from lightning_ssrcps.inference.lightning_internals import is_lightnings_own
from lightning_ssrcps.inference.stepwise import all_logits, mask_ended
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.names import logits_of

# Tolerances as shares of the largest output, in full and in half precision.
SAME_CODE = 1e-4, 0.02
SAME_FUNCTION = 2e-3, 0.1  # reading by steps, or another runtime, adds its numbers up in another order


def model_outputs(model: Any, /, *inputs: Any, **named: Any) -> Any:
    """The model's logits, from `forward`, or from the step protocol if it has no `forward`."""
    model = network_of(model)
    if not has_forward(model):
        return all_logits(model, *inputs, **named)
    outputs = logits_of(model(*inputs, **named))
    if hasattr(model, "step_counts") and isinstance(outputs, Tensor) and outputs.ndim == 3:
        return mask_ended(outputs, torch.as_tensor(model.step_counts(*inputs, **named)))
    return outputs


def network_of(model: nn.Module) -> Any:
    """The model, or if it cannot be called, the child that holds all its parameters."""
    if has_forward(model) or hasattr(model, "read_step"):
        return model
    count = len(list(model.parameters()))
    for child in model.children():
        if len(list(child.parameters())) == count:
            return network_of(child)
    raise TypeError(f"{type(model).__name__} has no `forward`. Give it one that returns logits.")


def has_forward(model: nn.Module) -> bool:
    """Lightning's base classes define a `forward` that only raises."""
    return (
        not is_lightnings_own(model.forward)
        and getattr(model.forward, "__func__", None) is not nn.Module.forward
    )


def form_of(outputs: Any) -> Form:
    """The shape of one example's part in each output tensor."""
    if isinstance(outputs, tuple) or (isinstance(outputs, list) and not _is_ragged(outputs)):
        return tuple(shape for item in outputs for shape in form_of(item))
    if isinstance(outputs, list):
        return (tuple(outputs[0].shape),)
    shape = tuple(getattr(outputs, "shape", ()))
    return (shape[1:],) if shape else ()


def unsqueezed(outputs: Any, form: Form, batch: Any) -> Any:
    """A `forward` that ends in `.squeeze()` drops the rows' dimension too, for a batch of one example."""
    is_one_row = isinstance(outputs, Tensor) and len(form) == 1 and outputs.ndim == len(form[0])
    if not is_one_row or outputs.shape != form[0]:
        return outputs
    parts = tuple(batch) if isinstance(batch, list) else batch  # a loader's [x, y] is not two examples
    return outputs[None] if count_examples(parts) == 1 else outputs


def agree(a: Any, b: Any, tolerance: float) -> bool:
    """Whether two outputs differ by at most that share of the largest."""
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(agree(x, y, tolerance) for x, y in zip(a, b, strict=True))
    if not (isinstance(a, Tensor) and isinstance(b, Tensor) and a.squeeze().shape == b.squeeze().shape):
        return False
    a, b = a.squeeze().float(), b.squeeze().float()
    scale = float(b.nan_to_num(0, 0, 0).abs().max()) if b.numel() else 0.0
    return torch.allclose(a.to(b.device), b, rtol=0, atol=tolerance * scale)


def with_padding_marked(task: Task, model: nn.Module, batch: Any, outputs: Any) -> Any:
    """The outputs, marked by the batch's attention mask if the task has a use for it."""
    mask = named_tensor(batch, "attention_mask")
    marked = outputs if mask is None else task.outputs.with_padding_marked(outputs, mask)
    return outputs if marked is outputs or _has_a_decoder(model) else marked


def _has_a_decoder(model: nn.Module) -> bool:
    """Then the attention mask is the encoder's, and says nothing about the logits."""
    return any(
        getattr(getattr(part, "config", None), "is_encoder_decoder", False) for part in model.modules()
    )


def _is_ragged(outputs: list[Any]) -> bool:
    """Early exit takes a list with a tensor [steps, classes] for each row."""
    return bool(outputs) and all(getattr(item, "ndim", 0) == 2 for item in outputs)
