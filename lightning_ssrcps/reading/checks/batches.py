"""Checks of what a batch holds, and of what the model computes its outputs with."""

from collections.abc import Iterator

from torch import Tensor

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.inference.batches import IMPUTED, count_examples, fields_of, named_tensor
from lightning_ssrcps.inference.cascade import cascades_in
from lightning_ssrcps.inference.hooks import copied
from lightning_ssrcps.inference.layouts import HOOK, UnclearBatchError
from lightning_ssrcps.inference.weights.inventory import names_in_use
from lightning_ssrcps.reading.records import Batch, Examples, Findings, Readout

FLATTENED = Caveat(
    "flattened",
    "The outputs have more rows than the batch has examples. Rows of one example are not independent, which "
    "voids the guarantee. For tokens or pixels, keep the outputs' shape and use DenseSets or MultiLabel.",
)
UNBOUND = Caveat(
    "unbound",
    "The cascade's last stage is a function, and its weights are not bound to this certificate. "
    "The guarantee holds while it answers as in calibration. Certify again if the model behind it changes.",
)


def labels_are_named(batch: Batch, found: Findings) -> None:
    """A labeled batch may hold them under a name of its own. Early exit can do without."""
    if not batch.labeled or batch.result.labels is not None or batch.task.stepwise:
        return
    layout = batch.pipeline.caller.layout
    if layout is None or HOOK in batch.pipeline.hooks or layout.passing == "whole" or layout.size is not None:
        return
    unused = [key for key in fields_of(batch.prepared) if key not in (*layout.inputs, IMPUTED)]
    if unused:
        raise UnclearBatchError(
            batch.prepared, "No key has a usual name for labels.", f"label_key={unused[0]!r}"
        )


def labels_are_not_the_tokens(batch: Batch, found: Findings) -> None:
    """A language model's labels are its inputs, which it shifts inside its own loss."""
    if not batch.is_first or found.inferred_task is None:
        return
    tokens, labels = named_tensor(batch.prepared, "input_ids"), batch.result.labels
    if tokens is None or not isinstance(labels, Tensor) or labels[0].numel() == 1:
        return
    if labels.shape == tokens.shape and (labels >= 0).any() and (labels == tokens)[labels >= 0].all():
        raise ValueError(
            "Cannot tell the task: the labels are the input tokens, so the logits may be for each token or "
            "for the next. Pass `task=DenseSets(class_dim=-1)`, and for the next token give the module an "
            "`ssrcps_step(batch)` that returns (logits[:, :-1], labels[:, 1:])."
        )


def find_tensors_in_use(batch: Batch, found: Findings) -> None:
    if batch.is_first and found.binds:
        pipeline = batch.pipeline
        inputs = copied(batch.loaded.batch)  # the model may have kept the original, which is no part of it
        found.in_use = names_in_use(pipeline.model, lambda: pipeline.run(pipeline.prepare(inputs)))


def one_row_an_example(batch: Batch, found: Findings) -> None:
    if batch.rows > (batch.loaded.examples or count_examples(batch.prepared) or batch.rows):
        found.caveats[FLATTENED.code] = FLATTENED


def found_on_any_rank(read: Readout, training: Examples) -> Iterator[Caveat]:
    """The caveats that the checks of single batches left."""
    yield from {code: caveat for found in read.findings for code, caveat in found.caveats.items()}.values()


def every_stage_is_bound(read: Readout, training: Examples) -> Iterator[Caveat]:
    if any(cascade.ends_in_function for cascade in cascades_in(read.pipeline.model)):
        yield UNBOUND
