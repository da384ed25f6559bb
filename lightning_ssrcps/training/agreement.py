"""Checks, on one batch, that what will be served computes the outputs that are being certified."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.calling import has_forward, logits_of, model_outputs, network_of
from lightning_ssrcps.inference.modules import Wrapper
from lightning_ssrcps.inference.stepwise import all_logits, has_steps
from lightning_ssrcps.training.batches import HOOK, arguments, unpack


@contextmanager
def recording(module: nn.Module) -> Iterator[dict[str, Any]]:
    """For each wrapper inside `module`, by name, the arguments that its model was last called with."""
    calls: dict[str, Any] = {
        name: None for name, child in module.named_modules() if isinstance(child, Wrapper)
    }
    handles = [
        module.get_submodule(f"{name}.model").register_forward_pre_hook(
            lambda _, args, named, name=name: calls.update({name: (args, named)}), with_kwargs=True
        )
        for name in calls
    ]
    try:
        yield calls
    finally:
        for handle in handles:
            handle.remove()


def matching_wrappers(module: nn.Module, batch: Any, outputs: Any, calls: dict[str, Any]) -> list[str]:
    """The wrappers whose model gives `outputs`. Another head, or logits before a temperature, would not."""
    names = []
    for name, call in calls.items():
        model = module.get_submodule(f"{name}.model")
        with suppress(Exception):  # a model that cannot take the batch is not the one being certified
            args, named = call or arguments(model, unpack(batch).inputs)
            if _agree(model_outputs(model, *args, **named), outputs, model) and _steps_agree(
                model, args, named, outputs
            ):
                names.append(name)
    return names


def check_steps(module: nn.Module, batch: Any, outputs: Any) -> None:
    """Calibration reads `forward` and serving reads the step protocol, so the two must be one function."""
    if hasattr(module, HOOK) and not has_steps(module):
        return
    try:
        args, named = arguments(module, unpack(batch).inputs)
    except TypeError:
        return  # only the user's hook can read this batch
    if not _steps_agree(module, args, named, outputs):
        raise ValueError(
            "The logits from `read_step` and `step_logits` differ from those being calibrated, so the "
            "certificate would not cover what is served. Make the two agree, or remove `forward`."
        )


def hook_differs(module: nn.Module, batch: Any, outputs: Any) -> bool:
    """Whether the module, called on the batch's inputs as a wrapper would, is seen to give other outputs."""
    if hasattr(module, HOOK):
        with suppress(Exception):  # only the hook may be able to read this batch
            args, named = arguments(module, unpack(batch).inputs)
            return not _agree(model_outputs(module, *args, **named), outputs, module)
    return False


def _steps_agree(model: nn.Module, args: Any, named: Any, outputs: Any) -> bool:
    network = network_of(model)
    if not has_steps(network) or not (has_forward(network) or hasattr(network, HOOK)):
        return True
    return _agree(all_logits(network, *args, **named), outputs, model)


def _agree(a: Any, b: Any, model: nn.Module) -> bool:
    a, b = logits_of(a), logits_of(b)
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(_agree(x, y, model) for x, y in zip(a, b, strict=True))
    if not (isinstance(a, Tensor) and isinstance(b, Tensor) and a.shape == b.shape):
        return False
    dtypes = {a.dtype, b.dtype, *(parameter.dtype for parameter in model.parameters())}
    half = torch.is_autocast_enabled(a.device.type) or dtypes & {torch.float16, torch.bfloat16}
    scale = float(b[b.isfinite()].abs().max()) if b.isfinite().any() else 0.0
    return torch.allclose(a.float(), b.float(), rtol=0, atol=(0.1 if half else 2e-3) * max(scale, 1))
