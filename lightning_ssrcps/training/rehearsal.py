"""Telling a module that cannot predict yet from a mistake in the set-up. Only a mistake may stop `fit`."""

from itertools import islice
from typing import Any

import lightning.pytorch as pl
from torch import Tensor

from lightning_ssrcps.inference.layouts import Signature
from lightning_ssrcps.inference.pipeline import Pipeline
from lightning_ssrcps.reading.loaders import OpenLoader, open_source
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.training.lightning_api import flatten, validation_loaders


class NotReadyError(ValueError):
    """The outputs are not numbers, which training may yet cure."""


def check_ready(outputs: Any) -> None:
    """An untrained module may divide by statistics that it has yet to gather. Bad data spoils fewer rows."""
    if isinstance(outputs, Tensor) and outputs.numel() and not outputs.isfinite().any():
        raise NotReadyError("All its outputs are NaN or infinite.")


def is_not_ready(trainer: pl.Trainer, pipeline: Pipeline, error: Exception) -> bool:
    """Whether `error` comes of the module's present state. Every rank must call it."""
    if any(exchange(lambda: isinstance(error, NotReadyError))):
        return True
    try:
        source = open_source(flatten(validation_loaders(trainer))[0], "validation")
        return any(exchange(lambda: _fails_alike(pipeline, source, error)))
    except Exception:  # without a validation batch, nothing speaks for the module
        return False


def _fails_alike(pipeline: Pipeline, source: OpenLoader, error: Exception) -> bool:
    """Whether the user's own `validation_step` fails too, as it does if a later hook sets it up."""
    step: Any = pipeline.model.validation_step
    indices = [0] * (len(Signature(step).required) - 1)  # of the batch and of the loader
    for _, batch in islice(source.batches(), 1):
        try:
            with pipeline.computing():
                step(pipeline.prepare(batch), *indices)
        except Exception as own:
            return type(own) in (type(error), type(error.__cause__))
    return False
