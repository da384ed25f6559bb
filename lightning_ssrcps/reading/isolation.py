"""Keeping a pass over the data from leaving a trace on the model or on its training."""

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.inference.modules import raw_outputs
from lightning_ssrcps.inference.weights.inventory import same_values

LARGEST_BUFFER = 2**20  # elements. Larger ones are frozen weights or tables, and too costly to copy.


@contextmanager
def as_a_side_pass(model: nn.Module, device: torch.device) -> Iterator[None]:
    """Run the model as a validation would, and leave no trace, not even in the random state."""
    with isolated_rng(device), evaluating(model), raw_outputs(model), without_logging(model):
        yield


def saved_rng(device: torch.device) -> Callable[[], None]:
    """A function that puts the random generators back as they are now."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    backend: Any = getattr(torch, device.type, None)  # such as torch.cuda or torch.mps
    on_device = backend.get_rng_state(device) if hasattr(backend, "get_rng_state") else None

    def rewind() -> None:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])
        if on_device is not None:
            backend.set_rng_state(on_device, device)

    return rewind


@contextmanager
def isolated_rng(device: torch.device) -> Iterator[None]:
    """Lightning's own helper does not put the generators back if an error is raised."""
    rewind = saved_rng(device)
    try:
        yield
    finally:
        rewind()


@contextmanager
def without_logging(module: nn.Module) -> Iterator[None]:
    """What a `forward` or a hook logs of the calibration data would enter the user's validation metrics."""
    own = vars(module).get("log")
    vars(module)["log"] = _ignore
    try:
        yield
    finally:
        del vars(module)["log"]
        if own is not None:
            vars(module)["log"] = own


@contextmanager
def buffers_restored(model: nn.Module) -> Iterator[list[str]]:
    """Undo what a forward pass writes into buffers, as observers do. The list then names those."""
    changed: list[str] = []
    with ExitStack() as restore:
        for path, module in model.named_modules():
            # A flag such as `initialized` goes back together with the buffer that it speaks of.
            flags = {name: value for name, value in vars(module).items() if isinstance(value, bool)}
            for name, buffer in module.named_buffers(path, recurse=False):
                if _can_copy(buffer):
                    restore.callback(_restore, module, flags, name, buffer, buffer.detach().clone(), changed)
        yield changed


def _can_copy(buffer: Tensor) -> bool:
    if nn.parameter.is_lazy(buffer) or buffer.is_meta or buffer.is_quantized:
        return False
    return buffer.layout == torch.strided and buffer.numel() <= LARGEST_BUFFER


def _restore(
    module: nn.Module, flags: dict[str, bool], name: str, buffer: Tensor, saved: Tensor, changed: list[str]
) -> None:
    if same_values(buffer, saved):
        return
    with torch.no_grad():
        buffer.resize_(saved.shape).copy_(saved)
    vars(module).update(flags)
    changed.append(name)


def _ignore(*args: object, **kwargs: object) -> None:
    pass
