"""The one path from a loader's batch to outputs. Calibration, testing and serving all take it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import nn

from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.inference import hooks
from lightning_ssrcps.inference.batches import (
    IMPUTED,
    adapted,
    arguments,
    count_examples,
    describe,
    fields_of,
    is_positional,
    named_tensor,
    with_depth,
)
from lightning_ssrcps.inference.layouts import HOOK, HOOK_ADVICE, Keys, Signature, candidates
from lightning_ssrcps.inference.model_outputs import form_of, model_outputs
from lightning_ssrcps.inference.modes import cast_inputs, default_dtype, in_precision
from lightning_ssrcps.tasks.outputs.names import logits_of


class Result(NamedTuple):
    outputs: Any
    labels: Any = None
    imputed: Any = None


@dataclass
class Caller:
    """Hands a batch's inputs to a model or a function.

    Attributes:
        layout: the first that worked, or the one that was certified.
        certified: refuse a batch that cannot give the model the inputs of that layout.
        compute: takes the model's arguments, to run something other than the model on them.
    """

    model: Callable[..., Any]
    keys: Keys = field(default_factory=Keys)
    layout: Layout | None = None
    certified: bool = False
    compute: Callable[..., Any] | None = None

    def __call__(self, batch: Any, labeled: bool = False) -> Result:
        """`labeled` says that the labels will be used, and so must be told apart from all else."""
        layout = self.known_layout(batch)
        if layout is not None and (layout.label is not None or not labeled):
            return self._call(layout, batch)
        options = candidates(batch, Signature(self.model), self.keys, labeled)
        if self.certified and layout is None:
            options = self._like_the_certified(options, batch)
        return self._try_in_turn(options, batch)

    def known_layout(self, batch: Any) -> Layout | None:
        layout = self.layout and adapted(self.layout, batch)
        if layout and layout.passing == "keywords" and layout.size is None and not layout.chosen:
            unused = fields_of(batch).keys() - {
                *layout.inputs,
                *layout.aside,
                layout.label,
                IMPUTED,
                "label",
                "labels",
            }
            if unused and not unused.isdisjoint(Signature(self.model).named):
                return None  # this batch has one more input
        return layout

    def _like_the_certified(self, options: list[Layout | Exception], batch: Any) -> list[Layout | Exception]:
        """A dict may stand in for a tuple, or the reverse, but no other key for a certified one."""
        assert self.layout is not None
        inputs = self.layout.inputs
        if lacking := [name for name in self.layout.inner if named_tensor(batch, name) is None]:
            raise ValueError(f"The model was certified with the inputs {lacking}, which this batch lacks.")
        same_kind = is_positional(batch) == (self.layout.size is not None)
        by_names = [x for x in options if isinstance(x, Layout) and x.passing == "keywords"]
        if by_names and self.layout.passing == "keywords" and not is_positional(batch) and not same_kind:
            return [*by_names]  # the dict that calibration's tuples held
        if not same_kind or inputs == tuple(range(len(inputs) or 1)):
            options = [x for x in options if isinstance(x, Layout) and len(x.inputs) == len(inputs)]
            if options:
                return options
        raise ValueError(
            f"The model was certified on batches with the inputs {list(inputs) or 'in a dict or an object'}, "
            f"got {describe(batch)}. Pass a batch of the form that calibration read."
        )

    def _try_in_turn(self, options: list[Layout | Exception], batch: Any) -> Result:
        failure = None
        for option in options:
            if isinstance(option, Exception):
                raise option from failure
            try:
                result = self._call(option, batch)
                if len(options) > 1 and not form_of(result.outputs):
                    raise TypeError(f"It returned a {type(result.outputs).__name__} with no logits.")
            except Exception as error:
                if len(options) == 1:
                    raise
                failure = error
            else:
                self.layout = self.layout or with_depth(option, batch, count_examples(result.outputs) or 0)
                return result
        raise TypeError(
            f"The model fails on a batch of {describe(batch)}, however it is called. The last error was "
            f"{failure!r}. Name its inputs with SSRCPSCallback(input_key=...), or {HOOK_ADVICE}."
        ) from failure

    def _call(self, layout: Layout, batch: Any) -> Result:
        inputs, named = arguments(layout, batch)
        if self.compute is not None:
            outputs = self.compute(*inputs, **named)
        elif isinstance(self.model, nn.Module):
            outputs = model_outputs(self.model, *inputs, **named)
        else:
            outputs = logits_of(self.model(*inputs, **named))
        fields = fields_of(batch)
        labels = None if layout.label is None else fields[layout.label]
        return Result(outputs, labels, logits_of(fields.get(IMPUTED)))


class Pipeline:
    """The Trainer's cast, the transfer hooks, and then `ssrcps_step` or else the model itself."""

    def __init__(
        self, caller: Caller, datamodule: Any, precision: str | None, device: torch.device | None
    ) -> None:
        assert isinstance(caller.model, nn.Module)
        self.model, self.caller = caller.model, caller
        self.datamodule, self.precision, self.device = datamodule, precision, device
        self.hooks = hooks.users_hooks(self.model, datamodule)
        self.left_training: list[str] = []  # the submodules that a validation runs in training mode

    def prepare(self, batch: Any, loader_index: int = 0) -> Any:
        """The batch as `validation_step` would get it."""
        batch = cast_inputs(batch, self.precision)
        if not self.hooks:
            return hooks.to_device(batch, self.device)
        return hooks.transfer(hooks.copied(batch), self.model, self.datamodule, self.device, loader_index)

    def run(self, prepared: Any, labeled: bool = False) -> Result:
        """The outputs for a prepared batch. `labeled` says that its labels will be used."""
        with self.computing():
            if HOOK not in self.hooks:
                return self.caller(prepared, labeled)
            try:
                result = getattr(self.model, HOOK)(prepared)
            except (LookupError, ValueError) as error:
                if not labeled:
                    error.add_note(f"`{HOOK}` also gets batches with no labels, and returns None for those.")
                raise
        if not isinstance(result, tuple) or len(result) not in (2, 3):
            raise TypeError(f"`{HOOK}` must return (logits, labels) or (logits, labels, imputed).")
        return Result(logits_of(result[0]), result[1], *map(logits_of, result[2:]))

    @contextmanager
    def computing(self) -> Iterator[None]:
        with in_precision(self.model, self.precision), default_dtype(self.precision):
            yield
