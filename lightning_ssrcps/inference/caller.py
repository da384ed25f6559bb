"""Calling a model on batches whose layout is found on the first of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import nn

from lightning_ssrcps.inference.batches import IMPUTED, adapted, arguments, describe, fields_of, is_positional
from lightning_ssrcps.inference.calling import form_of, logits_of, model_outputs
from lightning_ssrcps.inference.layouts import HOOK_ADVICE, Keys, Signature, candidates
from lightning_ssrcps.route import Layout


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
            unused = fields_of(batch).keys() - {*layout.inputs, layout.label, IMPUTED, "label", "labels"}
            if unused and not unused.isdisjoint(Signature(self.model).named):
                return None  # this batch has one more input
        return layout

    def _like_the_certified(self, options: list[Layout | Exception], batch: Any) -> list[Layout | Exception]:
        """A dict may stand in for a tuple, or the reverse, but no other key for a certified one."""
        assert self.layout is not None
        inputs = self.layout.inputs
        same_kind = is_positional(batch) == (self.layout.size is not None)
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
                self.layout = self.layout or option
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
        return Result(outputs, None if layout.label is None else fields[layout.label], fields.get(IMPUTED))
