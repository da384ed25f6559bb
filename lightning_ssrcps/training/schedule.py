"""Which validations get a certificate, and how many validations a run will have."""

import math
from dataclasses import dataclass

import lightning.pytorch as pl

from lightning_ssrcps.training.modes import partial_run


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
