"""Checks that the examples are new to the model, distinct, and one whole random sample."""

from collections.abc import Iterator

import numpy as np

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.reading.example_hashes import is_copied, shares_content
from lightning_ssrcps.reading.loaders import Streamed, joined
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.reading.records import Examples, Readout
from lightning_ssrcps.sample_checks.copies import COPIES, OVERLAP

UNITS_UNREAD = Caveat(
    "unchecked",
    "The training or validation batches hold no `unit_key` where the calibration batches do, so their units "
    "could not be compared. The guarantee needs calibration units that neither trained nor picked the model.",
)
UNREAD = Caveat(
    "unchecked",
    "Copies of training, validation or calibration examples could not be looked for by their content, since "
    "no part of a batch has one row for each example or a loader could not be read. Keep the data apart.",
)
POOLED = Caveat(
    "pooled",
    "Several labeled loaders are pooled. The guarantee needs them to be parts of one random sample, and "
    "covers none of them alone. To certify on one, pass it as `labeled`.",
)
CUT_SHORT = Caveat(
    "cut_short",
    "limit_val_batches cut the labeled stream short, which voids the guarantee unless its order is random.",
)


def held_out(read: Readout, training: Examples) -> Iterator[Caveat]:
    for role, sample in read.examples.items():
        same_places = np.isin(sample.keys, training.keys, assume_unique=True).any()
        if same_places or shares_content(sample.hashes, training.hashes):
            yield Caveat(
                "training_data",
                f"The {role} calibration data includes training examples, which voids the guarantee. "
                "Calibrate on data that the model was not trained on.",
            )


def units_are_held_out(read: Readout, training: Examples) -> Iterator[Caveat]:
    if training.units is None:
        yield UNITS_UNREAD
        return
    for role, sample in read.examples.items():
        if sample.units is not None and (shared := len(np.intersect1d(sample.units, training.units))):
            yield Caveat(
                "training_data",
                f"The model was trained on rows of {shared:,} of the units in the {role} calibration data, "
                "which voids the guarantee. Split the data by units, and give different units different ids.",
            )


def not_fitted_on(read: Readout, training: Examples) -> Iterator[Caveat]:
    for name, role in sorted({key for found in read.findings for key in found.exit_inputs}):
        hashes = joined(part for found in read.findings for part in found.exit_inputs.get((name, role), ()))
        fitted_on = read.pipeline.model.get_submodule(name).get_buffer("fitted_on").numpy(force=True)
        if shares_content(hashes, fitted_on):
            yield Caveat(
                "training_data",
                f"The {role} calibration data includes examples that the exits were fitted on, which voids "
                "the guarantee. Give `add_exits` and calibration different examples.",
            )


def samples_are_apart(read: Readout, training: Examples) -> Iterator[Caveat]:
    if shares_content(read.examples["labeled"].hashes, read.examples["unlabeled"].hashes):
        yield OVERLAP


def no_copies(read: Readout, training: Examples) -> Iterator[Caveat]:
    if any(is_copied(sample.hashes) for sample in read.examples.values()):
        yield COPIES


def all_were_recognized(read: Readout, training: Examples) -> Iterator[Caveat]:
    if not all(sample.complete for sample in (training, *read.examples.values())):
        yield UNREAD


def one_labeled_loader(read: Readout, training: Examples) -> Iterator[Caveat]:
    if len(read.data.labeled) > 1:
        yield POOLED


def read_to_the_end(read: Readout, training: Examples) -> Iterator[Caveat]:
    streams = [loader for loader in read.data.labeled if isinstance(loader, Streamed)]
    if any(exchange(lambda: any(stream.was_cut for stream in streams))):
        yield CUT_SHORT
