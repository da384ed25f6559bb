"""Calling a model in the same way for calibration and for serving."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lightning_ssrcps.inference.batches import count_examples
from lightning_ssrcps.inference.stepwise import all_logits, mask_ended
from lightning_ssrcps.route import Form

DTYPES = {"16": torch.float16, "bf16": torch.bfloat16, "32": torch.float32, "64": torch.float64}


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


def logits_of(outputs: Any) -> Any:
    if isinstance(outputs, Mapping):
        # "out" is torchvision's name for a segmentation's logits.
        return next((outputs[key] for key in ("logits", "out") if key in outputs), outputs)
    return getattr(outputs, "logits", outputs)


def has_forward(model: nn.Module) -> bool:
    """Lightning's base classes define a `forward` that only raises."""
    return not str(getattr(model.forward, "__module__", "")).endswith((".core.module", ".modules.module"))


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Each submodule gets its own mode back."""
    training = {module for module in model.modules() if module.training}
    if training:
        model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        if training:
            model.train(model in training)
            for module in model.modules():
                module.training = module in training


@contextmanager
def in_precision(model: nn.Module, precision: str | None) -> Iterator[None]:
    """Autocast as the Trainer did while it certified."""
    bits, _, kind = (precision or "").partition("-")
    device = next(model.parameters(), torch.empty(0)).device
    if kind != "mixed" or bits not in DTYPES:
        yield
        return
    with torch.autocast(device.type, dtype=DTYPES[bits]):
        yield


def true_dtype(precision: str | None) -> torch.dtype | None:
    """The dtype that a Trainer casts the model and its inputs to, if it does."""
    bits, _, kind = (precision or "").partition("-")
    return DTYPES.get(bits) if kind == "true" and bits != "32" else None


@contextmanager
def default_dtype(precision: str | None) -> Iterator[None]:
    """Make new tensors in the Trainer's true precision, as it does."""
    dtype, before = true_dtype(precision), torch.get_default_dtype()
    if dtype is None:
        yield
        return
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def cast_inputs(value: Any, precision: str | None) -> Any:
    dtype = true_dtype(precision)
    return value if dtype is None else cast_floats(value, dtype)


def cast_floats(value: Any, dtype: torch.dtype) -> Any:
    return apply_to_collection(value, Tensor, lambda x: x.to(dtype) if x.is_floating_point() else x)


def model_device(model: nn.Module) -> torch.device | None:
    """Where the model takes its inputs, or None if it holds no tensor that tells."""
    devices = (tensor.device for tensor in chain(model.parameters(), model.buffers()))
    return next((device for device in devices if device.type != "meta"), None)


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


def _is_ragged(outputs: list[Any]) -> bool:
    """Early exit takes a list with a tensor [steps, classes] for each row."""
    return bool(outputs) and all(getattr(item, "ndim", 0) == 2 for item in outputs)
