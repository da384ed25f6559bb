"""Recognizing a run's training and validation examples, which the calibration data is checked against."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import lightning.pytorch as pl
import numpy as np
from torch import Tensor

from lightning_ssrcps.calibration.sampling import unit_keys
from lightning_ssrcps.certificate.route import Key, Layout
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.inference.batches import fields_of, part_of
from lightning_ssrcps.inference.lightning_internals import validation_loaders
from lightning_ssrcps.reading.example_hashes import content_hashes, shares_content
from lightning_ssrcps.reading.loaders import OpenLoader, distinct, flatten, joined, known_keys, open_source
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.reading.records import Examples, Readout

MAX_HASHES = 200_000
RECENT_BATCHES = 256


@dataclass
class OtherData:
    """The run's training and validation examples, against which the calibration examples are checked."""

    unit_key: Key | None = None
    layout: Layout | None = None
    size: int | None = None  # of a calibration batch that is a tuple
    _hashes: list[Tensor] = field(default_factory=list)
    _count: int = 0
    _closed: bool = False
    _missed: bool = False
    _validation: Examples | None = None
    _units: set[int] = field(default_factory=set)
    _recent_units: list[Any] = field(default_factory=list)  # still on the device, so that no step waits
    _missed_units: bool = False

    def see_training_batch(self, batch: Any) -> None:
        """Note the first epoch's examples as they pass, and every epoch's units."""
        if self.unit_key is not None:
            self._recent_units.append(_units_in(batch, self.unit_key, self.size))
            if len(self._recent_units) >= RECENT_BATCHES:
                self._note_units()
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
        """Whether a sample and the validation data share examples or units."""
        if not isinstance(self._validation, Examples) or trainer.state.fn != "fit":
            try:
                self._validation = _validation_examples(trainer, read)
            except Exception:  # on every rank alike
                self._validation, self._missed = Examples(joined([]), joined([])), True
        _, hashes, _, units = self._validation
        self._missed_units |= units is None
        return any(
            shares_content(sample.hashes, hashes)
            or shares_content(hashes, sample.hashes)
            or (units is not None and sample.units is not None and np.isin(sample.units, units).any())
            for sample in read.examples.values()
        )

    def training(self, trainer: pl.Trainer) -> Examples:
        """Those that any rank has seen."""
        keys = distinct(joined(known_keys(loader) for loader in flatten(trainer.train_dataloader)))
        views = exchange(lambda: (joined(part.cpu().numpy() for part in self._hashes), self._missed))
        found = Examples(keys, joined(part for part, _ in views), not any(missed for _, missed in views))
        return found if self.unit_key is None else found._replace(units=_all_of(exchange(self._all_units)))

    def _note_units(self) -> None:
        for ids in self._recent_units:
            keys = _as_keys(ids)
            self._missed_units |= keys is None
            self._units.update([] if keys is None else keys.tolist())
        self._recent_units = []

    def _all_units(self) -> Column | None:
        self._note_units()
        return None if self._missed_units else np.fromiter(self._units, np.int64, len(self._units))


def _units_in(batch: Any, key: Key, size: int | None) -> Any:
    """In a tuple of another size than calibration's, that position may hold the labels."""
    with suppress(Exception):  # a check must never stop training
        return None if isinstance(key, int) and len(fields_of(batch)) != size else part_of(batch, key)
    return None


def _as_keys(ids: Any) -> Column | None:
    with suppress(Exception):
        return None if ids is None else unit_keys(ids)
    return None


def _all_of(parts: list[Column | None]) -> Column | None:
    known = [part for part in parts if part is not None]
    return joined(known) if len(known) == len(parts) else None


def _validation_examples(trainer: pl.Trainer, calibration: Readout) -> Examples:
    """One pass over the validation loaders, in which the model is not run."""
    pipeline, unit_key = calibration.pipeline, calibration.pipeline.caller.keys.unit

    def read(source: OpenLoader, index: int) -> tuple[Column, Column | None]:
        parts, units, count = [], [], 0
        for _, batch in source.batches():
            batch = pipeline.prepare(batch, index)
            hashes = content_hashes(batch, pipeline.caller.layout)
            if hashes is None:
                raise ValueError("The batch has no input to hash.")
            parts.append(hashes.cpu().numpy())
            if unit_key is not None:
                units.append(_as_keys(_units_in(batch, unit_key, calibration.findings[0].size)))
            count += len(hashes)
            if count >= MAX_HASHES:
                break
        return joined(parts), _all_of(units)

    limit = trainer.limit_val_batches if isinstance(trainer.limit_val_batches, int) else None
    found = []
    for index, loader in enumerate(flatten(validation_loaders(trainer))):
        found += exchange(partial(read, open_source(loader, "validation", limit), index))
    return Examples(
        joined([]), joined(hashes for hashes, _ in found), units=_all_of([ids for _, ids in found])
    )
