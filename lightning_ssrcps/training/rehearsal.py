"""Reading a few batches before the first training step, so that a mistake in the set-up shows at once."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import lightning.pytorch as pl
from torch import Tensor, nn

from lightning_ssrcps.calibration.finding import gather_evidence
from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.inference.layouts import HOOK, Signature
from lightning_ssrcps.inference.lightning_internals import validation_loaders
from lightning_ssrcps.inference.pipeline import Pipeline
from lightning_ssrcps.reading.loaders import CalibrationData, OpenLoader, flatten, open_source
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.reading.read_pass import ReadPass, collect
from lightning_ssrcps.reading.records import Loaded
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.training.data import find_data
from lightning_ssrcps.training.passes import pipeline_of, side_pass

REHEARSAL_BATCHES = 2  # labeled ones that the model runs on. The second shows whether batches can be joined.
LABEL_BATCHES = 16  # those whose labels are checked


class Rehearsal(NamedTuple):
    uses_validation: bool
    layout: Layout | None
    size: int | None  # of a batch that is a tuple
    notes: list[str]


def rehearse(trainer: pl.Trainer, settings: Settings) -> Rehearsal:
    """Only a mistake may stop `fit`. A module that cannot predict yet gets a note."""
    pipeline, notes = pipeline_of(trainer, settings.keys), []
    reader = ReadPass(pipeline, settings, binds=False)
    with side_pass(trainer):
        data, uses_validation = find_data(trainer, settings.labeled, settings.unlabeled)
        # A forward pass would initialize lazy layers, out of turn in the random stream.
        if any(map(nn.parameter.is_lazy, trainer.lightning_module.parameters())):
            return Rehearsal(uses_validation, None, None, [])
        try:
            read = reader.run(data, REHEARSAL_BATCHES, 1)
            collect(data.labeled, partial(_check_labels, reader), "labeled", False, LABEL_BATCHES)
            gather_evidence(read.task, settings.goal(read.task), read.labeled, read.unlabeled)
        except Exception as error:
            if not _is_not_ready(trainer, pipeline, data, error):
                raise
            notes.append(
                "The module cannot predict before it trains, so a mistake in the set-up will show only at "
                f"the first validation: {error}"
            )
    return Rehearsal(uses_validation, pipeline.caller.layout, reader.found.size, notes)


def _check_labels(reader: ReadPass, loaded: Loaded) -> Table:
    """The task reads a batch's labels beside the first batch's outputs, which spares a call of the model."""
    pipeline, first = reader.pipeline, reader.first
    if first is None or reader.task is None or HOOK in pipeline.hooks:
        return Table()
    caller = replace(pipeline.caller, compute=lambda *inputs, **named: first.outputs)
    labels = caller(pipeline.prepare(loaded.batch, loaded.loader_index), labeled=True).labels
    if not all(isinstance(value, Tensor) and value.ndim for value in (labels, first.outputs)):
        return Table()
    if labels.ndim > 1 or len(labels) > len(first.outputs):  # dense labels need outputs of their own shape
        return Table()
    return summarize(reader.task, None, first.outputs[: len(labels)], labels)


def _is_not_ready(trainer: pl.Trainer, pipeline: Pipeline, data: CalibrationData, error: Exception) -> bool:
    """Whether `error` comes of the module's present state. Every rank must call it."""
    with suppress(Exception):
        if any(exchange(lambda: _gives_no_numbers(pipeline, [*data.labeled, *data.unlabeled][0]))):
            return True
    try:
        source = open_source(flatten(validation_loaders(trainer))[0], "validation")
        return any(exchange(lambda: _fails_alike(pipeline, source, error)))
    except Exception:  # without a validation batch, nothing speaks for the module
        return False


def _gives_no_numbers(pipeline: Pipeline, source: OpenLoader) -> bool:
    """An untrained module may divide by statistics that it has yet to gather. Bad data spoils fewer rows."""
    for _, batch in islice(source.batches(), 1):
        outputs = pipeline.run(pipeline.prepare(batch)).outputs
        return isinstance(outputs, Tensor) and outputs.numel() > 0 and not outputs.isfinite().any()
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
