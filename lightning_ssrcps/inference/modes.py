"""The mode, precision and device in which a model runs, alike in calibration and in serving."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

DTYPES = {"16": torch.float16, "bf16": torch.bfloat16, "32": torch.float32, "64": torch.float64}
PRECISIONS = ("32-true", "64-true", "16-true", "bf16-true", "16-mixed", "bf16-mixed")


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Eval mode without gradients. Each submodule gets its own mode back."""
    # An `eval` of the user's own may turn something on, whatever modes the model is in now.
    is_ready = type(model).eval.__module__.startswith(("torch.", "transformers.")) and not any(
        module.training for module in model.modules()
    )
    with nullcontext() if is_ready else modes_restored(model), torch.no_grad():
        if not is_ready:
            model.eval()
        yield


@contextmanager
def modes_restored(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    try:
        yield
    finally:
        if any(module.training != mode for module, mode in modes.items()):
            model.train(modes[model])
            for module in model.modules():
                module.training = modes.get(module, modes[model])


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


def is_half(model: nn.Module, precision: str | None, *outputs: Any) -> bool:
    """Whether the model computes with 16 bits anywhere."""
    dtypes = {tensor.dtype for tensor in (*model.parameters(), *outputs) if isinstance(tensor, Tensor)}
    return str(precision).endswith("mixed") or not dtypes.isdisjoint({torch.float16, torch.bfloat16})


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
