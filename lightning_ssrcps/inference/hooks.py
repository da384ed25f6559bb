"""The batch-transfer hooks of a module and its DataModule, run as Lightning runs them in validation."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Protocol, runtime_checkable

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lightning_ssrcps.inference.layouts import HOOK

TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_LIGHTNINGS_OWN = ("lightning.pytorch.core.hooks", "pytorch_lightning.core.hooks")
_STAND_IN_LOCK = threading.RLock()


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


def datamodule_of(model: nn.Module) -> Any:
    """That of the Trainer which last ran the model, if any."""
    return getattr(getattr(model, "_trainer", None), "datamodule", None)


def allow_tracing(model: nn.Module) -> None:
    """torch.jit reads every attribute, and `trainer` raises in a LightningModule that has none. Lightning's
    own `to_torchscript` sets this flag, which makes it None instead."""
    for module in model.modules():
        if hasattr(module, "_jit_is_scripting"):
            vars(module)["_jit_is_scripting"] = True


@contextmanager
def as_in_validation(model: nn.Module, datamodule: Any) -> Iterator[None]:
    """Hooks ask `self.trainer` whether to augment or how to scale. They get the answers of calibration."""
    slots = [(model, "_trainer"), (datamodule, "trainer")]
    with _STAND_IN_LOCK:
        before = [(owner, name, vars(owner)[name]) for owner, name in slots if name in _attributes(owner)]
        for owner, name, trainer in before:
            vars(owner)[name] = _ValidatingTrainer(trainer, model, datamodule)
        try:
            yield
        finally:
            for owner, name, trainer in before:
                vars(owner)[name] = trainer


class _ValidatingTrainer:
    validating = evaluating = True
    training = testing = predicting = sanity_checking = False
    barebones = True  # which makes `self.log` do nothing

    def __init__(self, real: Any, model: nn.Module, datamodule: Any) -> None:
        self._real, self.lightning_module, self.datamodule = real, model, datamodule

    @property
    def state(self) -> Any:
        from lightning.pytorch.trainer import states  # here, since a plain module serves without Lightning

        running = states.TrainerStatus.RUNNING
        return states.TrainerState(running, states.TrainerFn.VALIDATING, states.RunningStage.VALIDATING)

    def __getattr__(self, name: str) -> Any:
        if self._real is not None:
            return getattr(self._real, name)
        if name in ("current_epoch", "global_step", "global_rank", "local_rank"):
            return 0  # what a module with no Trainer says
        raise AttributeError(f"A hook reads `trainer.{name}`, but there is no Trainer at serving.")


def _attributes(owner: Any) -> dict[str, Any]:
    return getattr(owner, "__dict__", {})


def _defines(owner: Any, hook: str) -> bool:
    method = getattr(owner, hook, None)
    return method is not None and getattr(method, "__module__", None) not in _LIGHTNINGS_OWN
