"""Every use of Lightning's private parts, so that an upgrade has one place to check.

Lightning itself is not imported, since a plain module serves without it.
"""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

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


class RunData(NamedTuple):
    """What a run of a Trainer was given."""

    datamodule: Any
    loaders: Any  # those that were passed to `validate` itself, or None


def datamodule_in_use(trainer: Any) -> Any:
    """That of the present or last run. `trainer.datamodule` outlives a later run on plain loaders."""
    return getattr(trainer._data_connector._datahook_selector, "datamodule", None)


def calibration_run(trainer: Any) -> RunData:
    """The data of the latest `fit` or `validate`. It is kept on the Trainer, since `test` would erase it."""
    if trainer.state.fn in ("fit", "validate"):
        source = trainer.validate_loop._data_source
        given = trainer.state.fn == "validate" and not source.is_module()
        trainer._ssrcps_run = RunData(datamodule_in_use(trainer), source.instance if given else None)
    return getattr(trainer, "_ssrcps_run", RunData(trainer.datamodule, None))


def validation_loaders(trainer: Any) -> Any:
    """Those of the present or last run. `trainer.val_dataloaders` keeps giving fit's during `validate`."""
    loop = trainer.validate_loop if trainer.state.fn == "validate" else trainer.fit_loop.epoch_loop.val_loop
    if loop._combined_loader is not None:
        return loop._combined_loader
    if (given := calibration_run(trainer).loaders) is not None:
        return given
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
    """That with which a Trainer last fitted or validated the model, if any."""
    trainer = getattr(model, "_trainer", None)
    return calibration_run(trainer).datamodule if is_a(trainer, "Trainer") else None


def trace_is_starting() -> bool:
    """Whether `torch.jit.trace` is at work. It reads a module's attributes before it records anything."""
    return torch.jit._trace._trace_module_map is not None


def allow_no_trainer(modules: Iterable[nn.Module], allowed: bool) -> None:
    """Make `trainer` None in a LightningModule that has none, as `to_torchscript` does, or raise again."""
    for module in modules:
        if getattr(type(module), "_jit_is_scripting", None) is False:
            if allowed:
                vars(module)["_jit_is_scripting"] = True
            else:
                vars(module).pop("_jit_is_scripting", None)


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
