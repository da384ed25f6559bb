"""What stands in for a skipped row: an example whose risk is no lower, at any threshold."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.tasks import (
    BinaryDecision,
    EarlyExit,
    PredictionSets,
    RegressionIntervals,
    SelectiveClassification,
)
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.early_exit.outputs import last_steps
from lightning_ssrcps.tasks.outputs.checks import top_log_odds

WITH_CLASSES = (BinaryDecision, EarlyExit, PredictionSets, SelectiveClassification)
FAR_AWAY = 1e30  # a target that no finite interval holds


def skipped_rows(task: Task, labels: Tensor) -> Tensor:
    """The rows that hold NaN, as None becomes, or -1 for a class."""
    marks = labels.isnan()
    if type(task) in WITH_CLASSES and labels[0].numel() == 1:
        marks |= labels.double() == -1
    return marks.reshape(len(labels), -1).any(dim=1)


def with_worst_cases(task: Task, outputs: Any, labels: Tensor) -> tuple[Any, Tensor]:
    """Parsed outputs and labels, with the worst case in each skipped row."""
    skipped = skipped_rows(task, labels)
    if not skipped.any():
        return outputs, labels
    if type(task) is RegressionIntervals:
        return outputs, torch.where(labels.isnan(), FAR_AWAY, labels.double())
    if type(task) not in WITH_CLASSES or labels[0].numel() != 1:
        raise ValueError(
            f"A row was skipped, with None or NaN, but {type(task).__name__} has no worst case for labels of "
            "this shape, and leaving the row out would bias the result. Give it a label."
        )
    outputs, labels = outputs.clone(), labels.flatten().clone()
    outputs[skipped], worst = _worst_case(task, outputs[skipped])
    labels[skipped] = worst.to(labels.dtype)
    return outputs, labels


def _worst_case(task: Task, outputs: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(task, EarlyExit):  # the full answer is right, so every early one that differs is lost
        return outputs, top_log_odds(outputs[torch.arange(len(outputs)), last_steps(outputs)])[1]
    if isinstance(task, SelectiveClassification):
        return outputs, (outputs.argmax(dim=1) + 1) % outputs.shape[1]
    if isinstance(task, BinaryDecision):
        labels = torch.full((len(outputs),), int(task.control == "recall"))
        if task.control != "precision":  # a positive that is always missed, or a negative always flagged
            outputs = torch.zeros_like(outputs)
            outputs[:, -1] = -math.inf if task.control == "recall" else math.inf
        return outputs, labels
    assert isinstance(task, PredictionSets)
    low, width = task.class_scores(outputs)
    return outputs, (low + width / 2).argmax(dim=1)  # the class that a set takes in last
