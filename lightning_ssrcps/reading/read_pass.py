"""One pass of a model over the calibration data, in which each batch is reduced as it comes."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.errors import RowError
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.inference.batches import fields_of, is_positional, named_tensor
from lightning_ssrcps.inference.exits import INPUTS_SEEN
from lightning_ssrcps.inference.hooks import copied
from lightning_ssrcps.inference.layouts import HOOK, UnclearBatchError
from lightning_ssrcps.inference.model_outputs import form_of, unsqueezed, with_padding_marked
from lightning_ssrcps.inference.modes import cast_floats, evaluating
from lightning_ssrcps.inference.pipeline import Caller, Pipeline, Result
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.reading.checks import BATCH_CHECKS
from lightning_ssrcps.reading.example_hashes import UNKNOWN, call_hashes, content_hashes, is_copied
from lightning_ssrcps.reading.isolation import saved_rng
from lightning_ssrcps.reading.loaders import REPEATS, CalibrationData, Indexed, OpenLoader, Streamed
from lightning_ssrcps.reading.ranks import exchange, world
from lightning_ssrcps.reading.records import Batch, Findings, Loaded, Readout
from lightning_ssrcps.reading.sampling_parts import SamplingParts
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.default_task import infer_task

MERGE_EVERY = 64  # batches. Many small arrays among large temporaries would fragment the heap.


class ReadPass:
    """Reads the labeled loaders and then the unlabeled ones. Use it once, and on every rank.

    Args:
        binds: a certificate will come of this pass, which is so unless it only tries a few batches.
        keeps_outputs: keep each example's outputs whole, as a part "kept", for labels that come later.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        settings: Settings,
        *,
        progress: bool = False,
        binds: bool = True,
        keeps_outputs: bool = False,
    ) -> None:
        self.pipeline, self.settings = pipeline, settings
        self.progress, self.keeps_outputs = progress, keeps_outputs
        self.task, self.found = settings.task, Findings(binds)
        self.imputer = Caller(settings.imputer, settings.keys) if settings.imputer else None
        self.first: Result | None = None  # kept only in a pass that tries a few batches
        self._batches: Counter[bool] = Counter()  # by whether they were labeled
        self._sampling = SamplingParts(pipeline.caller, settings)

    def run(
        self, data: CalibrationData, max_labeled: int | None = None, max_unlabeled: int | None = None
    ) -> Readout:
        """The limits count batches."""
        if isinstance(self.settings.imputer, nn.Module):
            self.settings.imputer.to(self.pipeline.device)
        if data.labeled and self.settings.design.class_shares is not None:
            data = replace(data, unlabeled=[])  # nothing shows that it follows the shares
        self._sampling.has_labeled = bool(data.labeled)
        read = partial(self._read_batch, imputes=bool(data.unlabeled))

        labeled = collect(data.labeled, partial(read, labeled=True), "labeled", self.progress, max_labeled)
        if data.labeled and not len(labeled):
            raise ValueError("The labeled loader is empty. Give it examples, or leave it out.")
        unlabeled = collect(
            data.unlabeled, partial(read, labeled=False), "unlabeled", self.progress, max_unlabeled
        )
        if not len(unlabeled) and any(isinstance(loader, Streamed) for loader in data.unlabeled):
            raise ValueError("The unlabeled loader is empty. Give it examples, or leave it out.")
        if len(labeled) and not len(labeled.part("true")):  # early exit may validate on unlabeled data
            labeled, unlabeled = Table(), Table.join([labeled, unlabeled])

        findings = [found for found in exchange(lambda: self.found if self._batches else None) if found]
        if not findings:
            raise ValueError("There is nothing to calibrate on. Add a validation loader, or pass `labeled=`.")
        task = self.settings.task or findings[0].inferred_task
        assert task is not None
        return Readout(self.pipeline, data, task, self.settings.design, labeled, unlabeled, findings)

    def _read_batch(self, loaded: Loaded, labeled: bool, imputes: bool) -> Table:
        pipeline, is_first = self.pipeline, not self._batches
        rewind_rng = saved_rng(pipeline.device or torch.device("cpu"))

        pristine = copied(loaded.batch) if is_first and self.found.binds else None

        # Run the model, as serving will.
        prepared = pipeline.prepare(loaded.batch, loaded.loader_index)
        with self._noting_exit_inputs(labeled):
            outputs, labels, imputed = pipeline.run(prepared, labeled)
        if is_first:
            self.found.form, self.found.layout = form_of(outputs), pipeline.caller.layout
            self.found.size = len(fields_of(prepared)) if is_positional(prepared) else None
        else:
            outputs = unsqueezed(outputs, self.found.form, prepared)
        result = Result(outputs, labels if labeled else None, imputed)
        if is_first and not self.found.binds:
            self.first = result

        # Keep a few numbers an example.
        if self.task is None:
            self.task = self.found.inferred_task = _infer_task(prepared, result)
        table = self._summarize(self.task, prepared, result, imputes or result.labels is None)

        if self.settings.keys.aside or self.settings.design.class_shares is not None:
            sampling = self._sampling.read(loaded.batch, prepared, result.labels, len(table))
            table = Table(table.columns | {"sampling": sampling})

        # Check the batch.
        number = self._batches[labeled]
        batch = Batch(
            pipeline,
            self.task,
            loaded,
            pristine,
            prepared,
            result,
            len(table),
            labeled,
            number,
            is_first,
            rewind_rng,
        )
        for check in BATCH_CHECKS:
            check(batch, self.found)
        self._batches[labeled] += 1
        return table

    @contextmanager
    def _noting_exit_inputs(self, labeled: bool) -> Iterator[None]:
        """Exits know their fitting data in the form that reached them, which the batch may not have."""
        seen: list[Any] = []
        token = INPUTS_SEEN.set(seen)
        try:
            yield
        finally:
            INPUTS_SEEN.reset(token)
        for module, inputs in seen:
            name = next((name for name, part in self.pipeline.model.named_modules() if part is module), None)
            if name is not None and (hashes := call_hashes(inputs)) is not None:
                key = name, "labeled" if labeled else "unlabeled"
                self.found.exit_inputs.setdefault(key, []).append(hashes.numpy(force=True))

    def _summarize(self, task: Task, prepared: Any, result: Result, imputes: bool) -> Table:
        method, imputed = get_method(self.settings.method) if imputes else None, result.imputed
        if self.imputer is not None and method is not None and method.imputation != "none":
            imputed = self._impute(self.imputer, prepared)
        outputs = with_padding_marked(task, self.pipeline.model, prepared, result.outputs)
        table = summarize(task, method, outputs, result.labels, imputed)

        hashes = content_hashes(prepared, self.pipeline.caller.layout)
        recognized = hashes is not None and len(hashes) == len(table)
        columns: dict[str, Any] = {"hash": hashes if recognized else np.full(len(table), UNKNOWN)}
        if self.keeps_outputs:
            columns["kept"] = _as_rows(task, outputs)
        return Table(table.columns | columns)

    def _impute(self, imputer: Caller, prepared: Any) -> Any:
        layout = self.pipeline.caller.layout
        if imputer.layout is None and layout and layout.size and layout.passing == "positional":
            imputer.layout = layout  # it must get the model's inputs, and never the labels
        with ExitStack() as stack:
            stack.enter_context(self.pipeline.computing())
            if isinstance(imputer.model, nn.Module):
                stack.enter_context(evaluating(imputer.model))
                if (weight := next(imputer.model.parameters(), None)) is not None:
                    prepared = cast_floats(prepared, weight.dtype)  # the Trainer's precision is the model's
            try:
                return imputer(prepared).outputs
            except UnclearBatchError as error:
                raise TypeError(
                    f"`imputer` cannot read this batch. Return its logits as a third item from `{HOOK}`."
                ) from error


def collect(
    sources: Sequence[OpenLoader],
    summarize: Callable[[Loaded], Table],
    role: str,
    progress: bool,
    max_batches: int | None = None,
    first_index: int = 0,
) -> Table:
    """Every rank's summaries, in the order that one process would make them."""
    tables = []
    for index, source in enumerate(sources, first_index):
        loader_index = 0 if role == "unlabeled" else index  # the hooks know of no unlabeled loaders
        parts = exchange(partial(_read_share, source, loader_index, summarize, role, progress, max_batches))
        table = Table.join(parts)
        if len(parts) > 1 and len(table):
            table = table.rows(np.argsort(table["place"], kind="stable"))
        if isinstance(source, Streamed) and "hash" in table and is_copied(table["hash"]):
            raise ValueError(f"The {role} stream {REPEATS} On several ranks, keep its order the same on all.")
        tables.append(table)
    return Table.join(tables)


def _read_share(
    source: OpenLoader,
    loader_index: int,
    summarize: Callable[[Loaded], Table],
    role: str,
    progress: bool,
    max_batches: int | None,
) -> Table:
    """This rank's batches of one loader."""
    rank, ranks = world()
    shown = progress and rank == 0
    batches = islice(source.batches(), max_batches)
    merged: list[Table] = []
    recent: list[Table] = []
    count = 0
    for place, batch in tqdm(
        batches, f"Reading {role} data", source.length, leave=False, delay=1, disable=not shown
    ):
        indices = source.indices_at(place) if isinstance(source, Indexed) else None
        try:
            table = summarize(Loaded(batch, loader_index, None if indices is None else len(indices)))
        except RowError as error:  # the user knows an example by its index in the dataset
            if indices is not None and error.row < len(indices):
                error.row = int(indices[error.row])
            else:
                error.row += count
            error.sample = role
            raise
        rows = len(table)
        # Shards interleave row by row, which is how a stream is usually split.
        places = (count + np.arange(rows)) * ranks + rank if place is None else np.full(rows, place)
        recent.append(Table({**table.columns, "place": places}))
        count += rows
        if len(recent) == MERGE_EVERY:
            merged, recent = [*merged, Table.join(recent)], []
    return Table.join(merged + recent)


def _infer_task(batch: Any, result: Result) -> Task:
    # A language model's labels are its inputs, which it shifts inside its own loss.
    tokens, labels = named_tensor(batch, "input_ids"), result.labels
    if tokens is not None and isinstance(labels, Tensor) and labels.shape == tokens.shape:
        given = labels >= 0
        if labels[0].numel() > 1 and given.any() and (labels == tokens)[given].all():
            raise ValueError(
                "Cannot tell the task: the labels are the input tokens, so the logits may be for each token "
                "or for the next. Pass `task=DenseSets(class_dim=-1)`, and for the next token give the "
                "module an `ssrcps_step(batch)` that returns (logits[:, :-1], labels[:, 1:])."
            )
    return infer_task(result.outputs, labels)


def _as_rows(task: Task, outputs: Any) -> Table:
    """Columns of arrays, one an example, since batches may differ in their number of steps."""
    parsed, columns = task.outputs.parse(outputs), {}
    for index, part in enumerate(parsed if isinstance(parsed, tuple) else [parsed]):
        rows = part.numpy(force=True).copy()
        columns[str(index)] = np.fromiter(rows, dtype=object, count=len(rows))
    return Table(columns)
