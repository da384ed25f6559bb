"""Whether the calibration examples are training or validation examples, or repeat one another."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import lightning.pytorch as pl
import numpy as np
from torch import Tensor

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.inference.pipeline import Pipeline
from lightning_ssrcps.reading.example_hashes import UNKNOWN, content_hashes, is_copied, shares_content
from lightning_ssrcps.reading.loaders import OpenLoader, distinct, joined, known_keys, open_source
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.training.lightning_api import flatten, validation_loaders

MAX_HASHES = 200_000
OVERLAP = Caveat(
    "overlap",
    "The labeled and unlabeled data share examples, which voids the guarantee. Remove them from one.",
)
COPIES = Caveat(
    "copies",
    "Every example of a calibration loader comes several times, which voids the guarantee if copied.",
)
UNREAD = Caveat(
    "unchecked",
    "Copies of training, validation or calibration examples could not be looked for by their content, since "
    "no part of a batch has one row for each example or a loader could not be read. Keep the data apart.",
)


@dataclass
class Sample:
    """The labeled or the unlabeled examples, by their places in their datasets and by their content."""

    role: str
    keys: Column
    hashes: Column

    def __post_init__(self) -> None:
        self.complete = bool(np.all(self.hashes != UNKNOWN))
        self.hashes = self.hashes[self.hashes != UNKNOWN]


@dataclass
class OtherData:
    """The run's training and validation examples, against which the calibration examples are checked."""

    layout: Layout | None = None
    _hashes: list[Tensor] = field(default_factory=list)
    _count: int = 0
    _closed: bool = False
    _missed: bool = False
    _validation: Column | None = None

    def see_training_batch(self, batch: Any) -> None:
        """Note the first epoch's examples as they pass."""
        if self._closed or self._count >= MAX_HASHES:
            return
        hashes = content_hashes(batch, self.layout)
        if hashes is None:
            self._missed = True
        else:
            self._hashes.append(hashes)
            self._count += len(hashes)

    def end_epoch(self) -> None:
        self._closed = True

    def is_validation(self, trainer: pl.Trainer, pipeline: Pipeline, *samples: Sample) -> bool:
        """Whether a sample holds copies of validation examples, or the validation data copies of a sample."""
        if self._validation is None or trainer.state.fn != "fit":
            try:
                self._validation = _validation_hashes(trainer, pipeline)
            except Exception:  # on every rank alike
                self._validation, self._missed = joined([]), True
        validation = self._validation
        return any(
            shares_content(s.hashes, validation) or shares_content(validation, s.hashes) for s in samples
        )

    def caveats(self, trainer: pl.Trainer, labeled: Sample, unlabeled: Sample) -> list[Caveat]:
        keys = distinct(joined(known_keys(loader) for loader in flatten(trainer.train_dataloader)))
        views = exchange(lambda: (joined(part.cpu().numpy() for part in self._hashes), self._missed))
        hashes = joined(part for part, _ in views)
        caveats = []
        for sample in (labeled, unlabeled):
            if np.isin(sample.keys, keys, assume_unique=True).any() or shares_content(sample.hashes, hashes):
                text = (
                    f"The {sample.role} calibration data includes training examples, which voids the "
                    "guarantee. Calibrate on data that the model was not trained on."
                )
                caveats.append(Caveat("training_data", text))
        if shares_content(labeled.hashes, unlabeled.hashes):
            caveats.append(OVERLAP)
        if is_copied(labeled.hashes) or is_copied(unlabeled.hashes):
            caveats.append(COPIES)
        if any(missed for _, missed in views) or not (labeled.complete and unlabeled.complete):
            caveats.append(UNREAD)
        return caveats


def _validation_hashes(trainer: pl.Trainer, pipeline: Pipeline) -> Column:
    """One pass over the validation loaders, in which the model is not run."""

    def read(source: OpenLoader, index: int) -> Column:
        parts, count = [], 0
        for _, batch in source.batches():
            hashes = content_hashes(pipeline.prepare(batch, index), pipeline.caller.layout)
            if hashes is None:
                raise ValueError("The batch has no input to hash.")
            parts.append(hashes.cpu().numpy())
            count += len(hashes)
            if count >= MAX_HASHES:
                break
        return joined(parts)

    limit = trainer.limit_val_batches if isinstance(trainer.limit_val_batches, int) else None
    found = []
    for index, loader in enumerate(flatten(validation_loaders(trainer))):
        found += exchange(partial(read, open_source(loader, "validation", limit), index))
    return joined(found)
