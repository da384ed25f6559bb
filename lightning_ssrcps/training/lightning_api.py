"""Everything that rests on Lightning's internals, so that an upgrade has one place to check."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import lightning.pytorch as pl

from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.inference.modules import raw_outputs
from lightning_ssrcps.reading.isolation import isolated_rng, without_logging

if TYPE_CHECKING:
    Callback = pl.Callback
    LightningModule = pl.LightningModule
else:
    import pytorch_lightning  # installed by lightning

    class Callback(pl.Callback, pytorch_lightning.Callback):
        """Each package's Trainer accepts only its own base class."""

    class LightningModule(pl.LightningModule, pytorch_lightning.LightningModule):
        """The same holds for modules."""

        configure_sharded_model = None  # one package would take the other's default for an override


def is_a(value: object, *class_names: str) -> bool:
    """`isinstance` by name, since `lightning.pytorch` and `pytorch_lightning` have separate classes."""
    return any(cls.__name__ in class_names for cls in type(value).__mro__)


def flatten(loaders: Any) -> list[Any]:
    """The single loaders in a list, dict or CombinedLoader, whose modes repeat or drop examples."""
    if is_a(loaders, "CombinedLoader"):
        return list(loaders.flattened)
    items = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if isinstance(items, list | tuple) and items and all(_is_loader(item) for item in items):
        return [loader for item in items for loader in flatten(item)]
    return [] if loaders is None else [loaders]


def _is_loader(value: Any) -> bool:
    """A list may also be a loader itself, holding batches."""
    if isinstance(value, list | tuple | Mapping):
        items = list(value.values() if isinstance(value, Mapping) else value)
        return bool(items) and all(_is_loader(item) for item in items)
    return hasattr(value, "__iter__") and not hasattr(value, "shape") and not isinstance(value, str)


def validation_loaders(trainer: pl.Trainer) -> Any:
    """Those of the present or last run. `trainer.val_dataloaders` keeps giving fit's during `validate`."""
    loop = trainer.validate_loop if trainer.state.fn == "validate" else trainer.fit_loop.epoch_loop.val_loop
    if loop._combined_loader is not None:
        return loop._combined_loader
    source = loop._data_source  # which has no instance before the first run
    return source.dataloader() if source.instance is not None and source.is_defined() else None


def users_sampler(sampler: Any) -> Any:
    """The sampler that Lightning wrapped in order to shard it."""
    return sampler.dataset._sampler if is_a(sampler, "DistributedSamplerWrapper") else sampler


def connect(trainer: pl.Trainer, module: pl.LightningModule) -> None:
    """Give a module to a Trainer that has not run, in the dtype that a run would give it."""
    trainer.strategy.precision_plugin.convert_module(module)  # in place
    trainer.strategy.connect(module)
    module.trainer = trainer


@contextmanager
def side_pass(trainer: pl.Trainer) -> Iterator[None]:
    """Run the module as validation would, and leave no trace on training, not even in the random state."""
    module, stage = trainer.lightning_module, trainer.state.stage
    trainer.validating = True  # batch hooks ask this before they augment
    try:
        with isolated_rng(trainer.strategy.root_device), evaluating(module), raw_outputs(module):  # noqa: SIM117
            with without_logging(module):
                yield
    finally:
        trainer.state.stage = stage
