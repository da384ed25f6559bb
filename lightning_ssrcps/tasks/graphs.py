"""Applying a rule inside an exported, compiled or traced graph, where nothing can raise an error."""

from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.tasks.base import Task, Threshold
from lightning_ssrcps.tasks.inputs import REFUSED


def parse_in_graph(task: Task, outputs: Any) -> tuple[Any, Tensor]:
    """The parsed outputs, and the rows that `task.parse` would have refused."""
    REFUSED.append([])
    try:
        parsed = task.parse(outputs)
    finally:
        masks = REFUSED.pop()
    # A maximum lets NaN through in torch, but may drop it in another runtime.
    masks.append(task.main_output(parsed).isnan())
    rows = [mask if mask.ndim == 1 else mask.flatten(1).any(dim=1) for mask in masks]
    return parsed, torch.stack(rows).any(dim=0)


def predict_in_graph(task: Task, parsed: Any, refused: Tensor, threshold: Threshold) -> Tensor:
    """The rule's prediction, with the safe answer in the refused rows."""
    prediction = task.predict(parsed, threshold)
    safe = task.predict(_harmless_row(parsed), task.safest(threshold))
    refused = refused.reshape(-1, *[1] * (prediction.ndim - 1))
    if prediction.dtype == torch.bool:  # ONNX Runtime has no `where` for booleans
        return (refused & safe) | (~refused & prediction)
    return torch.where(refused, safe, prediction)


def _harmless_row(parsed: Any) -> Any:
    if isinstance(parsed, tuple):
        return tuple(_harmless_row(part) for part in parsed)
    return parsed.new_full((1, *parsed.shape[1:]), 1 if parsed.is_floating_point() else 0)
