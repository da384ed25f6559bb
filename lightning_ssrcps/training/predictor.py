"""Certified predictions from `Trainer.predict`."""

from typing import Any

from lightning_ssrcps.inference.lightning_internals import SkipsTransferHooks, datamodule_in_use
from lightning_ssrcps.inference.modules import Wrapper
from lightning_ssrcps.training.base_classes import LightningModule


class CertifiedPredictor(SkipsTransferHooks, LightningModule):
    """A LightningModule whose `predict_step` is `served.predict_batch`.

    Args:
        served: a `CertifiedModule` or an `EarlyExitModule`. If it has no DataModule, it gets the Trainer's.
    """

    def __init__(self, served: Wrapper) -> None:
        super().__init__()
        if not isinstance(served, Wrapper):
            raise TypeError(f"`served` must be a CertifiedModule or an EarlyExitModule, got {served!r:.80}.")
        self.served = served

    def setup(self, stage: str) -> None:
        """Refuse a Trainer whose precision is not the certified one."""
        trainer = self.trainer
        certified = self.served.certificate and self.served.certificate.precision
        # The wrapper repeats the certified precision by itself. Another would cast its weights or inputs.
        if str(trainer.precision) not in ("32-true", certified):
            raise ValueError(
                f"The Trainer's precision is {trainer.precision}, but the certificate's is {certified}. "
                "Leave `precision` out."
            )
        if self.served.datamodule is None:
            self.served.datamodule = datamodule_in_use(trainer)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        """The certified prediction for a batch as its loader gave it, with a row for each example."""
        return self.served.predict_batch(batch, dataloader_idx)
