"""Trainer settings under which no certificate can be issued."""

import lightning.pytorch as pl

from lightning_ssrcps.training.lightning_api import connect, is_a
from lightning_ssrcps.training.ranks import share_buffers, world


def refuse_sharding(trainer: pl.Trainer) -> None:
    if is_a(trainer.strategy, "FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAStrategy"):
        raise ValueError(
            f"SSRCPSCallback does not support {type(trainer.strategy).__name__}. Train without the callback, "
            "save a full checkpoint, and certify it with Trainer.validate on one device or with DDP."
        )


def partial_run(trainer: pl.Trainer) -> str | None:
    """The setting that keeps this run from issuing certificates, if any."""
    if trainer.fast_dev_run:  # type: ignore[attr-defined]
        return "fast_dev_run"
    if trainer.overfit_batches:  # type: ignore[attr-defined]
        return "overfit_batches"
    return "limit_val_batches=0" if trainer.limit_val_batches == 0 else None


def ready_outside_a_run(trainer: pl.Trainer, model: pl.LightningModule | None) -> None:
    """Put the module as a validation would find it, or say why it cannot be certified."""
    if model is not None and model is not trainer.lightning_module:
        if trainer.world_size > 1 or trainer.lightning_module is not None:
            raise RuntimeError("`model` is for a Trainer on one device that has not run another module.")
        connect(trainer, model)
    if trainer.lightning_module is None:
        raise RuntimeError(
            "This Trainer has not run yet. Pass `model=`, or use trainer.validate(model) with this callback."
        )
    if setting := partial_run(trainer):
        raise RuntimeError(f"A Trainer with {setting} issues no certificate. Use one without it.")
    if trainer.world_size > world()[1]:
        raise RuntimeError(
            "The spawned workers have ended, and took the loaders along. Use trainer.validate."
        )
    trainer.strategy.model_to_device()
    share_buffers(trainer.lightning_module)
