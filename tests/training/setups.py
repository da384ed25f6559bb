"""A tiny module, its data, and a quiet Trainer."""

import logging
from contextlib import contextmanager

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

QUIET = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def examples(n, seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 4, generator=generator)
    return x, (2 * x[:, :3] + torch.randn(n, 3, generator=generator)).argmax(dim=1)


def loader(*tensors, batch_size=32, **options):
    return DataLoader(TensorDataset(*tensors), batch_size=batch_size, **options)


TRAIN, VAL, TEST, UNLABELED = examples(96, 0), examples(101, 1), examples(200, 2), examples(403, 3)[0]


class Steps:
    """Works with the base class of either Lightning package."""

    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 3))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, index):
        loss = nn.functional.cross_entropy(self.net(batch[0]), batch[1])
        self.log("train_loss", loss)
        return loss

    def validation_step(self, batch, index, dataloader_idx=0):
        self.log(
            "val_loss",
            nn.functional.cross_entropy(self.net(batch[0]), batch[1]),
            add_dataloader_idx=dataloader_idx > 0,
        )

    def test_step(self, batch, index, dataloader_idx=0):
        pass

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.3)


class Model(Steps, pl.LightningModule):
    pass


class Passive(pl.LightningModule):
    """Its inputs are its logits, and it takes any batch."""

    def forward(self, x):
        return x

    def validation_step(self, batch, index, dataloader_idx=0):
        pass

    test_step = validation_step


class Data(pl.LightningDataModule):
    batch_size = 32

    def train_dataloader(self):
        return loader(*TRAIN, batch_size=self.batch_size, shuffle=True)

    def val_dataloader(self):
        return loader(*VAL)

    def test_dataloader(self):
        return loader(*TEST)

    def unlabeled_dataloader(self):
        return loader(UNLABELED)


class Stream(IterableDataset):
    def __init__(self, *tensors):
        self.tensors = tensors

    def __iter__(self):
        return zip(*self.tensors, strict=True)


def trainer(*callbacks, **options):
    has_checkpoint = any(isinstance(callback, pl.callbacks.Checkpoint) for callback in callbacks)
    return pl.Trainer(
        callbacks=list(callbacks),
        **QUIET | {"max_epochs": 2, "enable_checkpointing": has_checkpoint} | options,
    )


def fit(*callbacks, model=None, **options):
    run = trainer(*callbacks, **options)
    run.fit(Model() if model is None else model, datamodule=Data())
    return run


@contextmanager
def notes():
    """Collects what is logged through Lightning."""
    logger, handler, messages = logging.getLogger("lightning.pytorch"), logging.Handler(), []
    handler.emit, level = lambda record: messages.append(record.getMessage()), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
