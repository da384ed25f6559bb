"""Base classes that suit the Trainers of both `lightning.pytorch` and `pytorch_lightning`."""

from typing import TYPE_CHECKING

import lightning.pytorch as pl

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
