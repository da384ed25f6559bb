"""Seeing through what `torch.compile`, PEFT and accelerate put around a model."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.weights.fingerprint import Deferred

if TYPE_CHECKING:
    from transformers import PreTrainedModel


def uncompiled(model: Any) -> Any:
    return model._modules.get("_orig_mod", model)


def bare_model(model: nn.Module) -> PreTrainedModel:
    """The transformers model inside any wrappers. The layers of its adapters are still in it."""
    from transformers import PreTrainedModel

    for module in model.modules():
        if isinstance(module, PreTrainedModel):
            return module
    raise ValueError(f"Expected a transformers model, a name or a path, got a {type(model).__name__}.")


def has_head(model: PreTrainedModel) -> bool:
    """Whether it is a sequence classifier."""
    return any(kind.__name__.endswith("ForSequenceClassification") for kind in type(model).__mro__)


def input_device(model: nn.Module) -> torch.device:
    """Where to put the tokens. The weights of an offloaded layer are on no real device between calls."""
    device = next(model.parameters()).device
    if device.type != "meta":
        return device
    for module in model.modules():
        for hook in _hooks(module):
            if getattr(hook, "execution_device", None) is not None:
                return torch.device(hook.execution_device)
    raise ValueError("The model's weights are on the meta device, so it has not been loaded.")


def offloaded(model: nn.Module) -> dict[str, Deferred]:
    """The weights that accelerate keeps elsewhere, under their keys in `state_dict()`."""
    state = {}
    for prefix, module in model.named_modules(remove_duplicate=False):
        for hook in _hooks(module):
            if not getattr(hook, "offload", False):
                continue
            for name, tensor in module.state_dict().items():
                if isinstance(tensor, Tensor) and tensor.is_meta:
                    load = partial(_load_offloaded, hook.weights_map, name, tensor.dtype)
                    state[f"{prefix}.{name}".removeprefix(".")] = Deferred(load)
    return state


def _load_offloaded(weights: Any, name: str, dtype: torch.dtype) -> Tensor:
    return weights[name].to(dtype)  # the file may hold another type than the model computes in


def _hooks(module: nn.Module) -> list[Any]:
    hook = vars(module).get("_hf_hook")
    return [] if hook is None else list(getattr(hook, "hooks", [hook]))
