"""Early exit inside the `forward` of a module that has no step methods of its own."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.stepwise import Reader, all_logits, read_all


class StepModule(nn.Module):
    """A module whose `forward` is its steps. Subclasses follow `StepModel`."""

    def forward(self: Any, *inputs: Any, **named: Any) -> Tensor:
        """The logits of every step, [rows, steps, classes]."""
        shortcut = _SHORTCUT.get()
        if shortcut is None or shortcut.module is not self:
            return all_logits(self, *inputs, **named)
        return shortcut.read(*inputs, **named)


@dataclass
class Shortcut:
    """Makes a module halt its rows by `cutoff`, and give -inf for the steps that they never reached."""

    module: Any
    cutoff: Sequence[float]
    returned: list[tuple[Tensor, Tensor]] = field(default_factory=list)  # each result, and a copy of it

    def read(self, /, *inputs: Any, **named: Any) -> Tensor:
        reader = Reader(self.module, self.cutoff, probes=[])
        steps = read_all(reader, *inputs, **named).step
        assert reader.probes
        first = reader.probes[0][2]
        # A step that was not probed is one at which no row may halt, whatever its logits.
        logits = first.new_zeros(len(steps), max(len(self.cutoff), reader.step), first.shape[1])
        for step, rows, values in reader.probes:
            logits[rows.to(logits.device), step] = values.to(logits)
        logits[torch.arange(logits.shape[1], device=steps.device) > steps[:, None]] = -math.inf
        self.returned.append((logits, logits.clone()))
        return logits

    def gave(self, outputs: Any) -> bool:
        """Whether `outputs` are the module's own, untouched. Only then did its rows halt by the rule."""
        if len(self.returned) != 1:
            return False
        logits, copy = self.returned[0]
        return outputs is logits and torch.equal(logits, copy)

    @contextmanager
    def taken(self) -> Iterator[None]:
        token = _SHORTCUT.set(self)
        try:
            yield
        finally:
            _SHORTCUT.reset(token)


_SHORTCUT: ContextVar[Shortcut | None] = ContextVar("shortcut", default=None)


def step_modules_in(model: nn.Module) -> list[StepModule]:
    return [module for module in model.modules() if isinstance(module, StepModule)]
