"""Reading an input one step at a time, and dropping each row once it halts."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.errors import RowError
from lightning_ssrcps.search.steps.halting import halts, threshold_at
from lightning_ssrcps.tasks.early_exit.outputs import Exit, read_logits
from lightning_ssrcps.tasks.outputs.arrays import device_of, on_device
from lightning_ssrcps.tasks.outputs.checks import class_logits

# True while every step is computed for every row, as in calibration. A Cascade then remembers its answers.
READING_IN_FULL = ContextVar("reading_in_full", default=False)


class StepModel(Protocol):
    """What a model offers so that early exit saves work. A step may be a time step, a text chunk or a layer.

    Two more methods are optional. `step_counts(*inputs)` gives each row's own number of steps.
    `select_rows(state, rows)` shrinks a state that is not made of batch-first tensors.
    """

    def split_steps(self, *inputs: Any, **named: Any) -> Sequence[Any]:
        """One chunk a step: None, a batch-first tensor, a list of rows, or a tuple or dict of these."""

    def read_step(self, state: Any, chunk: Any, step: int) -> Any:
        """The state after this chunk. At step 0 the state is None."""

    def step_logits(self, state: Any, step: int) -> Tensor:
        """Logits [rows, classes]. It is not called at steps where no row can halt."""


def has_steps(model: object) -> bool:
    return all(hasattr(model, name) for name in ("split_steps", "read_step", "step_logits"))


class Reader:
    """The state of a batch that is being read. Rows keep their positions in `result` as the batch shrinks."""

    def __init__(
        self,
        model: StepModel,
        threshold: Sequence[float],
        check: Callable[[int], None] | None = None,
        probes: list[tuple[int, Tensor, Tensor]] | None = None,
    ) -> None:
        self.model, self.threshold, self.check = model, threshold, check
        self.probes = probes  # a list collects the step, the rows and the logits of each probe
        self.step = 0
        self.state: Any = None
        self.live: Tensor | None = None  # the rows still being read; None while that is all of them
        self.result: Exit | None = None
        self.device: torch.device | None = None  # the model's, which `result` may not be on

    @property
    def done(self) -> bool:
        return self.live is not None and not len(self.live)

    def feed(self, chunk: Any, last: bool | Tensor) -> None:
        """Read the next chunk of every row. `last` says which rows, or whether all, end with it."""
        step, level = self.step, threshold_at(self.threshold, self.step)
        ends = torch.as_tensor(last, dtype=torch.bool)
        if self.live is not None:
            chunk = select_rows(chunk, self.live, self._size, lists_are_rows=True)
            ends = ends[self.live.to(ends.device)] if ends.ndim else ends
        with rows_among(self.live):
            self.state = self.model.read_step(self.state, chunk, step)
            self.step += 1
            if level < math.inf or ends.any():
                self._probe(step, level, ends)

    @property
    def _size(self) -> int:
        return len(self.result.label) if self.result else 0

    def _probe(self, step: int, level: float, ends: Tensor) -> None:
        outputs = self.model.step_logits(self.state, step)
        logits = class_logits(outputs, f"logits of step {step}")
        score, confidence, label = read_logits(logits, self.threshold)
        self.device = device_of(outputs)
        if self.result is None:
            if self.check:
                self.check(logits.shape[1])
            unknown = torch.full_like(label, -1)
            self.result = Exit(unknown, unknown.clone(), torch.full_like(confidence, math.nan))
        stop = halts(score, level, ends.to(label.device))
        live = torch.arange(len(label), device=label.device) if self.live is None else self.live
        if self.probes is not None:
            self.probes.append((step, live, outputs))
        if len(label) and not stop.any():
            return
        rows, keep = live[stop], (~stop).nonzero()[:, 0]
        self.result.label[rows], self.result.confidence[rows] = label[stop], confidence[stop]
        self.result.step[rows] = step
        self.live = live[keep]
        if not len(keep):
            self.state = None
        elif hasattr(self.model, "select_rows"):
            self.state = self.model.select_rows(self.state, on_device(keep, self.device))
        else:
            self.state = select_rows(self.state, keep, len(label), lists_are_rows=False)


@contextmanager
def rows_among(rows: Tensor | None) -> Iterator[None]:
    """Number a bad row as in the whole batch, where only `rows` of it were computed."""
    try:
        yield
    except RowError as error:
        if rows is not None and error.row < len(rows):
            error.row = int(rows[error.row])
        raise


def read_all(reader: Reader, /, *inputs: Any, **named: Any) -> Exit:
    chunks, counts = _split(reader.model, inputs, named)
    for step, chunk in enumerate(chunks):
        reader.feed(chunk, counts == step + 1)
        if reader.done:
            break
    assert reader.result is not None  # every row ends by the last chunk
    return on_device(reader.result, reader.device)


def all_logits(model: StepModel, /, *inputs: Any, **named: Any) -> Tensor:
    """Logits [rows, steps, classes] through the protocol, with -inf past each row's end."""
    chunks, counts = _split(model, inputs, named)
    state, steps = None, []
    token = READING_IN_FULL.set(True)
    try:
        for step, chunk in enumerate(chunks):
            state = model.read_step(state, chunk, step)
            steps.append(model.step_logits(state, step))
    finally:
        READING_IN_FULL.reset(token)
    return mask_ended(torch.stack(steps, dim=1), counts)


def mask_ended(logits: Tensor, counts: Tensor) -> Tensor:
    ended = torch.arange(logits.shape[1], device=logits.device) >= counts.to(logits.device).reshape(-1, 1)
    return logits.masked_fill(ended[..., None], -math.inf)


def _split(model: StepModel, inputs: Sequence[Any], named: Mapping[str, Any]) -> tuple[Sequence[Any], Tensor]:
    chunks = model.split_steps(*inputs, **named)
    counts = torch.as_tensor(
        model.step_counts(*inputs, **named) if hasattr(model, "step_counts") else len(chunks)
    )
    if not len(chunks) or ((counts < 1) | (counts > len(chunks))).any():
        raise ValueError(
            f"Every row needs 1 to {len(chunks)} steps, as many as `split_steps` gave, got {counts}."
        )
    return chunks, counts


def select_rows(value: Any, rows: Tensor, size: int, lists_are_rows: bool) -> Any:
    if (
        value is None
        or isinstance(value, int | float | str)
        or (isinstance(value, Tensor) and not value.ndim)
    ):
        return value
    if isinstance(value, Tensor) and len(value) == size:
        return value.index_select(0, rows.to(value.device))
    if isinstance(value, np.ndarray) and value.shape[:1] == (size,):
        return value[rows.tolist()]
    if isinstance(value, list) and lists_are_rows and len(value) == size:
        return [value[row] for row in rows.tolist()]
    if isinstance(value, Mapping):
        return {key: select_rows(item, rows, size, lists_are_rows) for key, item in value.items()}
    if isinstance(value, tuple) or (isinstance(value, list) and not lists_are_rows):
        items = [select_rows(item, rows, size, lists_are_rows) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"
    raise ValueError(
        f"Cannot drop halted rows from {found} in a batch of {size}. Keep chunks and states batch-first, "
        "or give the model a `select_rows(state, rows)` method."
    )
