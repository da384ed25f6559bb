"""Recognizing a run's training and validation examples, which the calibration data is checked against."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import lightning.pytorch as pl
from torch import Tensor

from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.inference.lightning_internals import validation_loaders
from lightning_ssrcps.inference.pipeline import Pipeline
from lightning_ssrcps.reading.example_hashes import content_hashes, shares_content
from lightning_ssrcps.reading.loaders import OpenLoader, distinct, flatten, joined, known_keys, open_source
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.reading.records import Examples, Readout

MAX_HASHES = 200_000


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

    def is_validation(self, trainer: pl.Trainer, read: Readout) -> bool:
        """Whether a sample holds copies of validation examples, or the validation data copies of a sample."""
        if self._validation is None or trainer.state.fn != "fit":
            try:
                self._validation = _validation_hashes(trainer, read.pipeline)
            except Exception:  # on every rank alike
                self._validation, self._missed = joined([]), True
        validation = self._validation
        return any(
            shares_content(s.hashes, validation) or shares_content(validation, s.hashes)
            for s in read.examples.values()
        )

    def training(self, trainer: pl.Trainer) -> Examples:
        """Those that any rank has seen."""
        keys = distinct(joined(known_keys(loader) for loader in flatten(trainer.train_dataloader)))
        views = exchange(lambda: (joined(part.cpu().numpy() for part in self._hashes), self._missed))
        return Examples(keys, joined(part for part, _ in views), not any(missed for _, missed in views))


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
