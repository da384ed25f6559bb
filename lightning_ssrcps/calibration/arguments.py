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
from lightning_ssrcps.errors import rows_of
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.search.base import Design, Goal
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.names import (
    Names,
    class_indices,
    columns_to_follow,
    could_mean_either,
    counts_from_zero,
    logits_of,
    ordered,
    row_names,
)

CLEARLY = 3  # standard errors


def matched(task: Task, outputs: Any, columns: Names, **others: Any) -> tuple[Any, ...]:
    """The outputs and then the `others`, such as labels, without names and with their rows in one order."""
    outputs = logits_of(outputs)
    rows = None if isinstance(outputs, Mapping) else row_names(outputs)
    outputs = ordered(outputs, "outputs", rows, columns)
    indexes = {name: values.index.to_numpy() for name, values in others.items() if hasattr(values, "iloc")}
    doubtful = [name for name, index in indexes.items() if could_mean_either(rows, index)]
    if rows is None and not doubtful:  # the outputs are in the order of whatever has an index of its own
        rows = next((index for index in indexes.values() if not counts_from_zero(index)), None)

    def read(name: str, order: Names) -> Any:
        values = ordered(logits_of(others[name]), name, order, columns)
        return class_indices(values, columns) if name in ("labels", "imputed") else values

    order_of_doubtful = None
    if doubtful:
        if "labels" not in doubtful or not all(
            np.array_equal(indexes[x], indexes["labels"]) for x in doubtful
        ):
            raise _either(next(name for name in doubtful if name != "labels"))
        by_index = np.arange(len(others["labels"])) if rows is None else rows
        if _second_fits(task, outputs, read("labels", None), read("labels", by_index)):
            order_of_doubtful = by_index
    return outputs, *(read(name, order_of_doubtful if name in doubtful else rows) for name in others)


def _second_fits(task: Task, outputs: Any, first: Any, second: Any) -> bool:
    """Which of two orders of the labels goes with the outputs. It raises an error unless that is clear."""
    parsed = task.outputs.parse(outputs)
    first, second = (beside(task.outputs.main_output(parsed), labels, "labels") for labels in (first, second))
    if torch.equal(first, second):
        return False
    gain = _misfit(task, parsed, first) - _misfit(task, parsed, second)
    if abs(gain.mean()) <= CLEARLY * gain.std() / math.sqrt(len(gain)):
        raise _either("labels")
    return bool(gain.mean() > 0)


def _either(name: str) -> ValueError:
    return ValueError(
        f"The {name} and the outputs are numbered in different orders, but one side has no index of its "
        f"own, so either order could be meant. Pass `{name}.to_numpy()` if their rows are in the same "
        "order. If the index is right, first sort by it, with `.sort_index()`."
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
    with rows_of("unlabeled"):
        second = unlabeled.summary(task, goal.method, goal.design, columns)
    with rows_of("labeled"):
        first = labeled.summary(task, goal.method if len(second) else None, goal.design, columns)
    return first, second, columns


def make_design(class_shares: Any, max_weight: float | None, *outputs: Any) -> Design:
    """Shares may go by the names of the outputs' columns."""
    columns = columns_to_follow(*outputs)
    if columns is not None and hasattr(class_shares, "items") and set(columns) == set(class_shares.keys()):
        class_shares = [class_shares[name] for name in columns]
    return Design(class_shares, max_weight)
