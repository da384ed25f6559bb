"""The callback's own passes over the data: the read pass, as a Trainer's validation would run the module."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import lightning.pytorch as pl

from lightning_ssrcps.certificate.origin import Origin
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.inference.lightning_internals import calibration_run
from lightning_ssrcps.inference.modes import modes_restored
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.labeling.session import Labeling, check_options
from lightning_ssrcps.reading.certifier import Note, Outcome, certify_readout, origin_of
from lightning_ssrcps.reading.isolation import as_a_side_pass
from lightning_ssrcps.reading.labeling_pool import read_pool
from lightning_ssrcps.reading.read_pass import ReadPass
from lightning_ssrcps.reading.records import Readout
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.training.data import find_data
from lightning_ssrcps.training.other_data import OtherData
from lightning_ssrcps.training.selection import Terms

# From whether the calibration data is validation data, and the checksums of the module's tensors.
TermsFor = Callable[[bool, Mapping[str, str]], Terms]


def certify_module(
    trainer: pl.Trainer, settings: Settings, others: OtherData, terms_for: TermsFor
) -> Outcome:
    pipeline = pipeline_of(trainer, settings.keys)
    with side_pass(trainer):
        data, is_validation = find_data(trainer, settings.labeled, settings.unlabeled)
        read = ReadPass(pipeline, settings, progress=shows_progress(trainer)).run(data)
        origin, notes = _origin(trainer, read, is_validation, others, terms_for)
        outcome = certify_readout(read, origin, settings)
    return outcome._replace(warnings=[*notes, *outcome.warnings])


def begin_labeling(
    trainer: pl.Trainer, settings: Settings, budget: int, others: OtherData, terms_for: TermsFor
) -> tuple[Labeling, list[str]]:
    """A labeling of the unlabeled loader's rows, and what the user should be warned of."""
    if settings.task is None or settings.method != "auto":
        raise ValueError('For a labeling, give the callback a `task`, and leave its method at "auto".')
    options = check_options(settings.task, budget, settings.alpha, settings.delta, settings.seed)
    pipeline = pipeline_of(trainer, settings.keys)
    with side_pass(trainer):
        data, is_validation = find_data(trainer, None, settings.unlabeled, pool_only=True)
        pool = read_pool(pipeline, settings, data, shows_progress(trainer))
        origin, notes = _origin(trainer, pool.readout, is_validation, others, terms_for)
    origin = replace(origin, caveats=(*origin.caveats, *pool.caveats))
    labeling = Labeling.of_model(settings.task, pool.outputs, options, pool.ids, origin)
    return labeling, [*notes, *origin.caveats]


def pipeline_of(trainer: pl.Trainer, keys: Keys) -> Pipeline:
    """Call it outside a side pass, which would hide the modes that the present validation has set."""
    module = trainer.lightning_module
    datamodule = calibration_run(trainer).datamodule
    pipeline = Pipeline(
        Caller(module, keys), datamodule, str(trainer.precision), trainer.strategy.root_device
    )
    with modes_restored(module):
        if not trainer.validating:
            module.on_validation_model_eval()
        pipeline.left_training = [name for name, part in module.named_modules() if part.training]
    return pipeline


def shows_progress(trainer: pl.Trainer) -> bool:
    bar = trainer.progress_bar_callback
    return bar is not None and getattr(bar, "is_enabled", True)


@contextmanager
def side_pass(trainer: pl.Trainer) -> Iterator[None]:
    stage = trainer.state.stage
    trainer.validating = True  # batch hooks ask this before they augment
    try:
        with as_a_side_pass(trainer.lightning_module, trainer.strategy.root_device):
            yield
    finally:
        trainer.state.stage = stage


def _origin(
    trainer: pl.Trainer, read: Readout, is_validation: bool, others: OtherData, terms_for: TermsFor
) -> tuple[Origin, list[str]]:
    """With what the certificate must pay or say if its data helps to choose the weights."""
    terms, as_validation = (terms_for(answer, read.bond[1]) for answer in (is_validation, True))
    # A copy of the validation data is worth looking for only where it would change the terms.
    if terms != as_validation and others.is_validation(trainer, read):
        terms = as_validation
    origin = origin_of(read, others.training(trainer))
    origin = replace(origin, shared_over=terms.divisor, caveats=(*origin.caveats, *terms.caveats))
    return origin, [*map(Note, read.data.notes), *terms.notes]
