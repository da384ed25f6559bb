"""The batch-transfer hooks of a module and its DataModule, run as Lightning runs them in validation."""

from typing import Any, Protocol, runtime_checkable

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lightning_ssrcps.inference.layouts import HOOK
from lightning_ssrcps.inference.lightning_internals import is_lightnings_own

TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def users_hooks(model: nn.Module, datamodule: Any) -> tuple[str, ...]:
    """The hooks that a batch goes through. Where both have one, the DataModule's wins, as in Lightning."""
    names = []
    for hook in TRANSFER_HOOKS:
        if _defines(datamodule, hook):
            names.append(f"datamodule.{hook}")
        elif _defines(model, hook):
            names.append(hook)
    return (*names, HOOK) if hasattr(model, HOOK) else tuple(names)


def transfer(
    batch: Any, model: nn.Module, datamodule: Any, device: torch.device | None, loader_index: int
) -> Any:
    """The batch as `validation_step` would get it."""
    owners = [datamodule if _defines(datamodule, hook) else model for hook in TRANSFER_HOOKS]
    before, move, after = (
        getattr(owner, hook) if _defines(owner, hook) else None
        for owner, hook in zip(owners, TRANSFER_HOOKS, strict=True)
    )
    if before:
        batch = before(batch, loader_index)
    batch = move(batch, device or torch.device("cpu"), loader_index) if move else to_device(batch, device)
    return after(batch, loader_index) if after else batch


@runtime_checkable
class _Movable(Protocol):
    def to(self, *args: Any, **named: Any) -> Any: ...


def to_device(batch: Any, device: torch.device | None) -> Any:
    def move(value: Any) -> Any:
        moved = value.to(device)
        return value if moved is None else moved  # some batch classes move themselves in place

    return (
        batch if device is None else apply_to_collection(batch, (Tensor, _Movable), move, allow_frozen=True)
    )


def copied(batch: Any) -> Any:
    """Hooks often work in place, and the batch is still the caller's, or even the dataset's."""
    if not isinstance(batch, Tensor) and callable(getattr(batch, "clone", None)):
        return batch.clone()
    return apply_to_collection(batch, Tensor, Tensor.clone, allow_frozen=True)


def _defines(owner: Any, hook: str) -> bool:
    method = getattr(owner, hook, None)
    return method is not None and not is_lightnings_own(method)
