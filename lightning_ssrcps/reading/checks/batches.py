"""Checks of what a batch holds, and of what the model computes its outputs with."""

from collections.abc import Iterator

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.inference.batches import IMPUTED, count_examples, fields_of
from lightning_ssrcps.inference.cascade import cascades_in
from lightning_ssrcps.inference.layouts import HOOK, UnclearBatchError
from lightning_ssrcps.reading.records import Batch, Examples, Findings, Readout

FLATTENED = Caveat(
    "flattened",
    "The outputs have more rows than the batch has examples. Rows of one example are not independent, which "
    "voids the guarantee. For tokens or pixels, keep the outputs' shape and use DenseSets or MultiLabel. "
    "Or give each row its example's id, and name that as `unit_key`.",
)
UNBOUND = Caveat(
    "unbound",
    "The cascade's last stage is a function, and its weights are not bound to this certificate. "
    "The guarantee holds while it answers as in calibration. Certify again if the model behind it changes.",
)
ROUNDING = Caveat(
    "rounding",
    "The model is quantized, so its outputs can depend on the kind of CPU and on the other rows of a batch. "
    "Serve on hardware, and in batches, like those of calibration.",
)


def labels_are_named(batch: Batch, found: Findings) -> None:
    """A labeled batch may hold them under a name of its own. Early exit can do without."""
    if not batch.labeled or batch.result.labels is not None or batch.task.stepwise:
        return
    layout = batch.pipeline.caller.layout
    if layout is None or HOOK in batch.pipeline.hooks or layout.passing == "whole" or layout.size is not None:
        return
    unused = [
        key
        for key in fields_of(batch.prepared)
        if key not in (*layout.inputs, *batch.pipeline.caller.keys.aside, IMPUTED)
    ]
    if unused:
        raise UnclearBatchError(
            batch.prepared, "No key has a usual name for labels.", f"label_key={unused[0]!r}"
        )


def one_row_an_example(batch: Batch, found: Findings) -> None:
    if batch.pipeline.caller.keys.unit is not None:
        return
    if batch.rows > (batch.loaded.examples or count_examples(batch.prepared) or batch.rows):
        found.caveats[FLATTENED.code] = FLATTENED


def found_on_any_rank(read: Readout, training: Examples) -> Iterator[Caveat]:
    """The caveats that the checks of single batches left."""
    yield from {code: caveat for found in read.findings for code, caveat in found.caveats.items()}.values()


def every_stage_is_bound(read: Readout, training: Examples) -> Iterator[Caveat]:
    if any(cascade.ends_in_function for cascade in cascades_in(read.pipeline.model)):
        yield UNBOUND


def not_quantized(read: Readout, training: Examples) -> Iterator[Caveat]:
    for module in read.pipeline.model.modules():
        if ".quantized." in type(module).__module__ or getattr(module, "is_quantized", False) is True:
            yield ROUNDING
            return
