"""The arrays that a user gives for one sample, matched by their names."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.calibration.sampling import sampling_columns
from lightning_ssrcps.calibration.summaries import beside, summarize
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.search.base import Design, Goal
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.names import (
    Names,
    class_indices,
    columns_to_follow,
    counts_from_zero,
    logits_of,
    ordered,
    reorders_positions,
    row_names,
)

CLEARLY = 3  # standard errors


def matched(task: Task, outputs: Any, columns: Names, **others: Any) -> tuple[Any, ...]:
    """The outputs and then the `others`, such as labels, without names and with their rows in one order."""
    outputs = logits_of(outputs)
    rows = None if isinstance(outputs, Mapping) else row_names(outputs)
    outputs = ordered(outputs, "outputs", rows, columns)
    if rows is None:
        rows = _rows_of_plain_outputs(task, outputs, others, columns)
    found = {name: ordered(logits_of(values), name, rows, columns) for name, values in others.items()}
    return outputs, *(
        class_indices(x, columns) if name in ("labels", "imputed") else x for name, x in found.items()
    )


def _rows_of_plain_outputs(task: Task, outputs: Any, others: dict[str, Any], columns: Names) -> Names:
    """Outputs with no index are in the order of the labels, unless those were sorted after the model ran."""
    indexed = [values for values in others.values() if hasattr(values, "iloc")]
    rows = row_names(tuple(indexed))
    if rows is None or outputs is None or not reorders_positions(rows):
        return rows
    if any(counts_from_zero(values.index.to_numpy()) for values in indexed):
        return np.arange(len(rows))
    if others.get("labels") is not indexed[0]:
        return rows
    # A whole frame that was shuffled has such an index too. Only the outputs can tell the two apart.
    parsed = task.outputs.parse(outputs)
    labels = class_indices(ordered(others["labels"], "labels", columns=columns), columns)
    labels = beside(task.outputs.main_output(parsed), labels, "labels")
    assert labels is not None
    by_index = labels[np.argsort(rows)]
    if torch.equal(labels, by_index):
        return rows
    gain = _misfit(task, parsed, labels) - _misfit(task, parsed, by_index)
    if abs(gain.mean()) > CLEARLY * gain.std() / math.sqrt(len(gain)):
        return np.arange(len(rows)) if gain.mean() > 0 else rows
    raise ValueError(
        "The labels' index holds the row numbers in another order, and the outputs have no index, so either "
        "order could be meant. Pass `labels.sort_index()` if the index numbers the rows of the outputs, or "
        "`labels.to_numpy()` if they are in the same order."
    )


def _misfit(task: Task, parsed: Any, labels: Tensor) -> Array:
    """How far each example's labels are from the model's own guess."""
    try:
        guess = task.impute(parsed, None).double().reshape(labels.shape)
    except (ValueError, RuntimeError):  # the task cannot guess from these outputs
        return np.zeros(len(labels))
    distance = (guess - labels.double()).abs().nan_to_num().reshape(len(labels), -1)
    if task.outputs.has_class_labels:
        distance = distance.clamp(max=1)
    return distance.mean(dim=1).numpy(force=True)


@dataclass(frozen=True)
class Arrays:
    """One sample, as `certify` and `plan` take it."""

    outputs: Any = None
    labels: Any = None
    imputed: Any = None
    units: Any = None
    weights: Any = None

    def summary(self, task: Task, method: Method | None, design: Design, columns: Names) -> Table:
        if self.outputs is None:
            if self.units is not None or self.weights is not None:
                raise ValueError(
                    "There are units or weights for a sample that has no outputs. Those of "
                    "`unlabeled_logits` go in `unlabeled_units` and `unlabeled_weights`."
                )
            return Table()
        outputs, labels, imputed, units, weights = matched(
            task,
            self.outputs,
            columns,
            labels=self.labels,
            imputed=self.imputed,
            units=self.units,
            weights=self.weights,
        )
        table = summarize(task, method, outputs, labels, imputed)
        return Table(
            {**table.columns, "sampling": sampling_columns(design, len(table), units, weights, labels)}
        )


def summarize_arrays(
    task: Task, goal: Goal, labeled: Arrays, unlabeled: Arrays
) -> tuple[Table, Table, Names]:
    """The summaries of both samples, and the names of the outputs' columns."""
    if labeled.outputs is None and unlabeled.outputs is None and task.outputs.optional:
        labeled = replace(labeled, outputs=labeled.labels)
    if (labeled.outputs is None) != (labeled.labels is None):
        raise ValueError("Pass both `logits` and `labels`, or neither. The rest goes in `unlabeled_logits`.")
    columns = columns_to_follow(labeled.outputs, unlabeled.outputs)
    second = unlabeled.summary(task, goal.method, goal.design, columns)
    return labeled.summary(task, goal.method if len(second) else None, goal.design, columns), second, columns


def make_design(class_shares: Any, max_weight: float | None, *outputs: Any) -> Design:
    """Shares may go by the names of the outputs' columns."""
    columns = columns_to_follow(*outputs)
    if columns is not None and hasattr(class_shares, "items") and set(columns) == set(class_shares.keys()):
        class_shares = [class_shares[name] for name in columns]
    return Design(class_shares, max_weight)
