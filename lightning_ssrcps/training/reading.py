"""Reducing each calibration batch, and noting on the way what the certificate must know of the model."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import nn

from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.certificate.route import Route
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.inference.batches import IMPUTED, count_examples, fields_of
from lightning_ssrcps.inference.hooks import copied
from lightning_ssrcps.inference.layouts import HOOK, UnclearBatchError
from lightning_ssrcps.inference.model_outputs import form_of, unsqueezed
from lightning_ssrcps.inference.modes import cast_floats, evaluating
from lightning_ssrcps.inference.pipeline import Caller, Pipeline, Result
from lightning_ssrcps.inference.weights.inventory import names_in_use
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.reading.example_hashes import UNKNOWN, content_hashes
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.tasks import infer_task
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.training import equivalence
from lightning_ssrcps.training.collection import Loaded
from lightning_ssrcps.training.keeping import as_rows
from lightning_ssrcps.training.rehearsal import check_ready
from lightning_ssrcps.training.tokens import refuse_unshifted_labels, with_padding_marked

# The batches of each sample on which a bare call is compared, from 0. They are few, since each costs a pass.
COMPARED = {0, 7, 63, 511}


class Findings(NamedTuple):
    """What one rank has learned. It is sent to the others, so it holds no task with a user's functions."""

    inferred_task: Task | None
    route: Route
    wrappers: list[str]  # the submodules that serve the certified outputs
    in_use: set[str]  # the tensors outside `state_dict` that the model reads
    bare_call: str
    flattens: bool  # a batch gave more rows than it has examples


@dataclass
class BatchReader:
    pipeline: Pipeline
    settings: Settings
    has_unlabeled: bool
    binds: bool  # whether a certificate will come of this pass
    keeps_outputs: bool = False  # as a part "kept", for labels that come later
    _task: Task | None = None
    _first: Findings | None = None
    _flattens: bool = False
    _seen: Counter[bool] = field(default_factory=Counter)  # batches, by whether they were labeled

    def __post_init__(self) -> None:
        self._task = self.settings.task
        self._bare = equivalence.BareCall(self.pipeline, Caller(self.pipeline.model, self.settings.keys))
        self._imputer = Caller(self.settings.imputer, self.settings.keys) if self.settings.imputer else None

    def findings(self) -> Findings | None:
        """None if this rank has had no batch."""
        return self._first and self._first._replace(bare_call=self._bare.verdict, flattens=self._flattens)

    def read(self, labeled: bool, loaded: Loaded) -> Table:
        """The batch's summary, with a column "hash"."""
        pipeline = self.pipeline
        compares = pipeline.hooks and self._seen[labeled] in COMPARED and self._bare.verdict == "same"
        self._seen[labeled] += 1
        with ExitStack() as stack:
            certified = stack.enter_context(self._bare.comparing(loaded.batch, labeled)) if compares else []
            calls = {} if self._first else stack.enter_context(equivalence.recording(pipeline.model))
            prepared = pipeline.prepare(loaded.batch, loaded.loader_index)
            result = pipeline.run(prepared, labeled)
            certified.append(result.outputs)
        if self._first:
            result = result._replace(outputs=unsqueezed(result.outputs, self._first.route.form, prepared))
        elif not self.binds:
            check_ready(result.outputs)
        if not labeled:
            result = result._replace(labels=None)
        if self._task is None:
            self._task = infer_task(result.outputs, result.labels)
            refuse_unshifted_labels(self._task, prepared, result.labels)
        if labeled and result.labels is None and not self._task.stepwise and HOOK not in pipeline.hooks:
            self._ask_for_labels(prepared)
        self._first = self._first or self._inspect(loaded, prepared, result.outputs, calls)

        table = self._summarize(prepared, result)
        self._flattens |= len(table) > (loaded.examples or count_examples(prepared) or len(table))
        hashes = content_hashes(prepared, pipeline.caller.layout)
        if hashes is None or len(hashes) != len(table):
            return Table({**table.columns, "hash": np.full(len(table), UNKNOWN)})
        return Table({**table.columns, "hash": hashes})

    def _ask_for_labels(self, prepared: Any) -> None:
        """A labeled batch may hold them under a name of its own. Early exit can do without."""
        layout, fields = self.pipeline.caller.layout, fields_of(prepared)
        assert layout is not None
        unused = [key for key in fields if key not in (*layout.inputs, IMPUTED)]
        if unused and layout.passing != "whole" and layout.size is None:
            raise UnclearBatchError(
                prepared, "No key has a usual name for labels.", f"label_key={unused[0]!r}"
            )

    def _inspect(self, loaded: Loaded, prepared: Any, outputs: Any, calls: dict[str, Any]) -> Findings:
        pipeline, task = self.pipeline, self._task
        assert task is not None
        if task.stepwise:
            equivalence.check_steps(pipeline, prepared, outputs)
        caller = self._bare.caller if HOOK in pipeline.hooks else pipeline.caller
        in_use: set[str] = set()
        if self.binds:
            batch = copied(loaded.batch)  # the model may have kept the original, which is no part of it
            in_use = names_in_use(pipeline.model, lambda: pipeline.run(pipeline.prepare(batch)))
        return Findings(
            None if self.settings.task else task,
            Route(caller.layout, pipeline.hooks, form_of(outputs)),
            equivalence.matching_wrappers(pipeline, prepared, outputs, calls),
            in_use,
            self._bare.verdict,
            flattens=False,
        )

    def _summarize(self, prepared: Any, result: Result) -> Table:
        assert self._task is not None
        method = get_method(self.settings.method) if self.has_unlabeled or result.labels is None else None
        imputed = result.imputed
        if self._imputer is not None and method is not None and method.imputation != "none":
            imputed = self._impute(self._imputer, prepared)
        outputs = with_padding_marked(self._task, self.pipeline.model, prepared, result.outputs)
        table = summarize(self._task, method, outputs, result.labels, imputed)
        return Table({**table.columns, "kept": as_rows(self._task, outputs)}) if self.keeps_outputs else table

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
