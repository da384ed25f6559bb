"""Which runs and validations get a certificate, and how many validations a run will have."""

import math
from dataclasses import dataclass

import lightning.pytorch as pl

from lightning_ssrcps.inference.lightning_internals import connect, is_a
from lightning_ssrcps.reading.ranks import share_buffers, world


@dataclass
class Schedule:
    every: int
    validations: int = 0  # during `fit`, over all resumed parts of a run
    _pending: bool = False

    def start_validation(self, trainer: pl.Trainer) -> None:
        self._pending = not (trainer.sanity_checking or partial_run(trainer))
        if self._pending and trainer.state.fn == "fit":
            self.validations += 1

    def take_turn(self) -> bool:
        """True once in each real validation, however many hooks ask."""
        pending, self._pending = self._pending, False
        return pending

    def is_due(self, trainer: pl.Trainer) -> bool:
        if trainer.state.fn != "fit" or self.validations % self.every == 0:
            return True
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs and trainer.is_last_batch
        return last_epoch or trainer.should_stop or trainer.global_step == trainer.max_steps


def validations_ahead(trainer: pl.Trainer) -> int | None:
    """About how many validations the Trainer's limits leave in this run, or None if they do not tell."""
    batches = trainer.num_training_batches  # infinite for a stream
    epochs = math.inf
    if trainer.max_epochs not in (None, -1):
        epochs = (trainer.max_epochs or 0) - trainer.current_epoch
    if trainer.max_steps > 0 and 0 < batches < math.inf:
        steps_an_epoch = math.ceil(batches / trainer.accumulate_grad_batches)
        epochs = min(epochs, (trainer.max_steps - trainer.global_step) / steps_an_epoch)

    interval = trainer.val_check_batch  # None if validations go by the clock
    if interval is None:
        return None
    an_epoch = 1 if interval == batches else batches / interval
    count = epochs * an_epoch / (trainer.check_val_every_n_epoch or 1)
    return max(math.ceil(count), 1) if math.isfinite(count) else None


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
