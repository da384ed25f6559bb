"""Early exit whose steps are whole models."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.answer_cache import Inputs, Memory
from lightning_ssrcps.inference.batches import is_text
from lightning_ssrcps.inference.shortcut import StepModule
from lightning_ssrcps.inference.stepwise import READING_IN_FULL
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.checks import class_labels, refuse_rows
from lightning_ssrcps.tasks.outputs.names import logits_of

RULED_OUT = -30.0  # the logit of the other classes, where a stage gives only a label
NO_ANSWER = (
    "Stage {} of the cascade gave None or NaN in place of an answer. Let it try again, or fall back on a "
    "class of your choice, alike in calibration and in serving."
)


class Cascade(StepModule):
    """Models from cheap to costly. Under `EarlyExitModule`, a row reaches one only if it has not halted.

    Calling it runs every stage, and gives the logits [rows, stages, classes] that `EarlyExit` calibrates on.
    Its inputs are tensors, arrays or lists with one entry a row. A module that holds it may change those
    first. One that changes its logits, or calls two cascades, is served in full with a warning, so put a
    temperature inside its stage.

    Calibration remembers a function's answers by the content of each row, for up to about a million rows.
    Each process has its own memory, which neither checkpoints nor serving use. Random augmentation or
    padding makes a row a new one. Equal rows share one answer, so if rows often repeat, the function must
    be deterministic.

    Args:
        stages: two or more modules that give logits for the same classes. The last may be any function, such
            as a call to a hosted model, and may give class numbers instead, whose `confidence` is 1. None
            for a row is an error.
        preprocess: for each stage, None or a function from the cascade's inputs to that stage's. It may
            return one input, a tuple of them, or a dict of keyword arguments. It runs only on the rows that
            reach its stage.

    >>> cascade = Cascade(nn.Linear(4, 3), nn.Linear(2, 3), preprocess=[None, lambda x: x[:, :2]])
    >>> cascade(torch.zeros(5, 4)).shape
    torch.Size([5, 2, 3])
    """

    def __init__(
        self, *stages: Callable[..., Any], preprocess: Sequence[Callable[..., Any] | None] | None = None
    ) -> None:
        super().__init__()
        if len(stages) < 2:
            raise ValueError(f"A Cascade takes two stages or more, as arguments, got {len(stages)}.")
        for number, stage in enumerate(stages):
            if not isinstance(stage, nn.Module) and not (number == len(stages) - 1 and callable(stage)):
                raise TypeError(
                    f"Stage {number} must be an nn.Module, got {stage!r:.60}. Only the last need not be."
                )
        preprocess = [None] * len(stages) if preprocess is None else preprocess
        if not isinstance(preprocess, list | tuple) or len(preprocess) != len(stages):
            raise ValueError(f"`preprocess` must be a list with an entry for each of {len(stages)} stages.")
        if not all(prepare is None or callable(prepare) for prepare in preprocess):
            raise TypeError("Each entry of `preprocess` must be a function, a module or None.")
        self.stages = nn.ModuleList(map(_Stage, stages, preprocess))
        self._memory = Memory()

    @property
    def models(self) -> list[Any]:
        """The stages as they were given, without their preprocessing."""
        return [stage.model for stage in self.stages]

    @property
    def ends_in_function(self) -> bool:
        """Whether the last stage is a function, whose weights no certificate can be bound to."""
        return not isinstance(self.models[-1], nn.Module)

    def forget(self) -> None:
        """Drop the function's remembered answers, as after a change to the model behind it."""
        self._memory = Memory()

    def split_steps(self, *inputs: Any, **named: Any) -> list[Inputs]:
        """The inputs, once for each stage. Each is a tensor, an array or a list with one entry a row."""
        # A loader collates texts into a tuple, which would be taken for several inputs.
        inputs = tuple(list(value) if is_text(value) else value for value in inputs)
        named = {name: list(value) if is_text(value) else value for name, value in named.items()}
        return [Inputs(inputs, named)] * len(self.stages)

    def read_step(self, state: Tensor | None, chunk: Inputs, step: int) -> Tensor:
        """Run stage `step` on `chunk`. The state is the latest stage's logits [rows, classes], or None."""
        stage = self.stages[step]
        assert isinstance(stage, _Stage)
        inputs = stage.prepared(chunk)
        if state is None:
            return _first_logits(stage.run(inputs))
        rows, classes = state.shape

        def answer(part: Inputs, count: int) -> Tensor:
            return _as_logits(stage.run(part), count, classes, step)

        if READING_IN_FULL.get() and not isinstance(stage.model, nn.Module):
            logits = self._memory.recall(inputs, rows, answer)
        else:
            logits = answer(inputs, rows)
        if not isinstance(stage.model, nn.Module):
            refuse_rows(logits.isnan().any(dim=1), NO_ANSWER.format(step))
        return logits.to(state.device)

    def step_logits(self, state: Tensor, step: int) -> Tensor:
        """The logits [rows, classes] of the stage that was read last."""
        return state


class _Stage(nn.Module):
    def __init__(self, model: Callable[..., Any], preprocess: Callable[..., Any] | None) -> None:
        super().__init__()
        self.model, self.preprocess = model, preprocess

    def prepared(self, inputs: Inputs) -> Inputs:
        if self.preprocess is None:
            return inputs
        return Inputs.of(self.preprocess(*inputs.positional, **inputs.named))

    def run(self, inputs: Inputs) -> Any:
        return logits_of(self.model(*inputs.positional, **inputs.named))


def _first_logits(outputs: Any) -> Tensor:
    if not isinstance(outputs, Tensor) or outputs.ndim != 2 or outputs.shape[1] < 2:
        found = f"shape {list(outputs.shape)}" if hasattr(outputs, "shape") else type(outputs).__name__
        raise ValueError(
            f"Stage 0 must give a tensor of logits [rows, classes] with two classes or more, got {found}. "
            "For a single logit z, stack [0, z]."
        )
    return outputs


def _as_logits(outputs: Any, rows: int, classes: int, step: int) -> Tensor:
    """With NaN in the rows that got no answer."""
    what = f"answers of stage {step}"
    if outputs is None:
        outputs = [None] * rows
    if isinstance(outputs, list | tuple) and any(item is None for item in outputs):
        given = next((item for item in outputs if item is not None), 0)
        outputs = [np.full(np.shape(given), np.nan) if item is None else item for item in outputs]
    values = outputs if isinstance(outputs, Tensor) else as_tensor(outputs, what)
    if values.shape == (rows, classes):
        return values if values.is_floating_point() else values.float()
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(
            f"Stage {step} must give logits of shape [{rows}, {classes}] as stage 0 does, or {rows} class "
            f"numbers, got shape {list(values.shape)}."
        )
    missing = values.isnan().reshape(rows, 1)
    labels = class_labels(values.masked_fill(values.isnan(), 0), rows, classes, what)
    logits = torch.full((rows, classes), RULED_OUT, device=labels.device).scatter(1, labels[:, None], 0.0)
    return logits.masked_fill(missing, math.nan)


def cascades_in(model: nn.Module) -> list[Cascade]:
    return [module for module in model.modules() if isinstance(module, Cascade)]
