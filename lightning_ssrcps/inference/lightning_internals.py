"""Every use of Lightning's private parts, so that an upgrade has one place to check.

Lightning itself is not imported, since a plain module serves without it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

_STAND_IN_LOCK = threading.RLock()
_LIGHTNINGS_OWN = (".core.hooks", ".core.module")  # the modules that define its base classes
# A LightningModule keeps here what it was built from or runs under, and not what it computes with.
LIGHTNINGS_ATTRIBUTES = {"_hparams", "_hparams_initial", "_trainer", "_example_input_array"}


def is_a(value: object, *class_names: str) -> bool:
    """`isinstance` by name, since `lightning.pytorch` and `pytorch_lightning` have separate classes."""
    return any(cls.__name__ in class_names for cls in type(value).__mro__)


def is_lightnings_own(method: Any) -> bool:
    return str(getattr(method, "__module__", "")).endswith(_LIGHTNINGS_OWN)


def validation_loaders(trainer: Any) -> Any:
    """Those of the present or last run. `trainer.val_dataloaders` keeps giving fit's during `validate`."""
    loop = trainer.validate_loop if trainer.state.fn == "validate" else trainer.fit_loop.epoch_loop.val_loop
    if loop._combined_loader is not None:
        return loop._combined_loader
    source = loop._data_source  # which has no instance before the first run
    return source.dataloader() if source.instance is not None and source.is_defined() else None


def users_sampler(sampler: Any) -> Any:
    """The sampler that Lightning wrapped in order to shard it."""
    return sampler.dataset._sampler if is_a(sampler, "DistributedSamplerWrapper") else sampler


def connect(trainer: Any, module: Any) -> None:
    """Give a module to a Trainer that has not run, in the dtype that a run would give it."""
    trainer.strategy.precision_plugin.convert_module(module)  # in place
    trainer.strategy.connect(module)
    module.trainer = trainer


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


class SkipsTransferHooks:
    """For a LightningModule that runs the transfer hooks itself. There is no public way to say so."""

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        return batch

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        return batch
