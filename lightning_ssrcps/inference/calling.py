"""Calling a model in the same way for calibration and for serving."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.stepwise import all_logits, mask_ended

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
    if isinstance(outputs, Mapping) and "logits" in outputs:
        return outputs["logits"]
    return getattr(outputs, "logits", outputs)


def has_forward(model: nn.Module) -> bool:
    """Lightning's base classes define a `forward` that only raises."""
    return not getattr(model.forward, "__module__", "").endswith((".core.module", ".modules.module"))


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


def cast_inputs(value: Any, precision: str | None) -> Any:
    """Cast floating-point inputs as the Trainer does under a true precision other than 32 bits."""
    bits, _, kind = (precision or "").partition("-")
    return cast_floats(value, DTYPES[bits]) if kind == "true" and bits in DTYPES.keys() - {"32"} else value


def cast_floats(value: Any, dtype: torch.dtype) -> Any:
    if isinstance(value, Tensor):
        return value.to(dtype) if value.is_floating_point() else value
    if isinstance(value, dict):
        return {key: cast_floats(item, dtype) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(cast_floats(item, dtype) for item in value)
    return value
