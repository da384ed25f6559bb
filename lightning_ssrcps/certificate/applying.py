"""Applying a rule: warning of outputs in another form, and doing without errors inside a graph."""

from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.errors import warn
from lightning_ssrcps.search.thresholds import Threshold
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.checks import REFUSED, sums_to_one

FEW_VALUES = 8  # fewer logits than this may all lie between 0 and 1 by chance
SAMPLE_VALUES = 4096  # looking at more would slow down serving
GIVEN_PROBABILITIES = (
    "These outputs look like probabilities, but the rule reads logits. The guarantee holds only for outputs "
    "of the form that it was calibrated on. Pass the logits, from before the softmax or sigmoid."
)
GIVEN_LOGITS = (
    "The rule was calibrated on probabilities, and these outputs are not probabilities. The guarantee holds "
    "only for outputs of the form that it was calibrated on. Pass probabilities, or calibrate on logits."
)


def check_form(task: Task, outputs: Any, calibrated_on_probabilities: bool | None) -> None:
    """Warn if parsed outputs are not of the form that was calibrated on. None is taken for logits."""
    main = task.outputs.main_output(outputs)
    if not len(main):
        return
    rows = slice(max(SAMPLE_VALUES // max(main[0].numel(), 1), 1))
    sample = tuple(part[rows] for part in outputs) if isinstance(outputs, tuple) else outputs[rows]
    given_probabilities = task.outputs.looks_like_probabilities(sample)
    if calibrated_on_probabilities:
        if not given_probabilities:
            warn(GIVEN_LOGITS)
    elif given_probabilities and (main.numel() >= FEW_VALUES or (main.numel() > 2 and sums_to_one(main))):
        warn(GIVEN_PROBABILITIES)


def parse_in_graph(task: Task, outputs: Any) -> tuple[Any, Tensor]:
    """The parsed outputs, and the rows that `task.parse` would have refused."""
    REFUSED.append([])
    try:
        parsed = task.outputs.parse(outputs)
    finally:
        masks = REFUSED.pop()
    # A maximum lets NaN through in torch, but may drop it in another runtime.
    masks.append(task.outputs.main_output(parsed).isnan())
    rows = [mask if mask.ndim == 1 else mask.flatten(1).any(dim=1) for mask in masks]
    return parsed, torch.stack(rows).any(dim=0)


def predict_in_graph(task: Task, parsed: Any, refused: Tensor, threshold: Threshold) -> Tensor:
    """The rule's prediction, with the safe answer in the refused rows."""
    prediction = task.predict(parsed, threshold)
    safe = task.predict(_harmless_row(parsed), safest(task, threshold))
    refused = refused.reshape(-1, *[1] * (prediction.ndim - 1))
    if prediction.dtype == torch.bool:  # ONNX Runtime has no `where` for booleans
        return (refused & safe) | (~refused & prediction)
    return torch.where(refused, safe, prediction)


def safest(task: Task, threshold: Threshold) -> Threshold:
    """The threshold of the same shape that gives the safe answer, such as the set of all classes."""
    return (task.safe_threshold,) * len(threshold) if isinstance(threshold, tuple) else task.safe_threshold


def _harmless_row(parsed: Any) -> Any:
    if isinstance(parsed, tuple):
        return tuple(_harmless_row(part) for part in parsed)
    return parsed.new_full((1, *parsed.shape[1:]), 1 if parsed.is_floating_point() else 0)
