"""Reducing a model's outputs to a few numbers an example, one batch at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from lightning_ssrcps.errors import rows_from
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.arrays import as_tensor

CHUNK = 2**18  # output values reduced at a time


def summarize(
    task: Task, method: Method | None, outputs: Any, labels: Any = None, imputed: Any = None
) -> Table:
    """Reduce a batch on its own device. `method` is None when there is no unlabeled data to impute for.

    The parts are "true" if there are labels, "imputed" if the method uses them, and "outputs" for checks.
    """
    outputs = task.outputs.parse(outputs)
    main = task.outputs.main_output(outputs)
    labels, imputed = beside(main, labels, "labels"), beside(main, imputed, "imputed labels")
    imputation = method.imputation if method else "none"
    tables = []
    for start, chunk, truth, guess in in_chunks(task, outputs, labels, imputed):
        parts = {"outputs": _profile(task, chunk, guess)}
        with rows_from(start):
            if truth is not None:
                parts["true"] = task.reduce(chunk, truth)
            if imputation == "expected":
                parts["imputed"] = task.surrogate(chunk, guess)
            elif imputation == "label":
                parts["imputed"] = task.reduce(chunk, task.impute(chunk, guess))
        tables.append(Table(parts))
    return Table.join(tables)


def in_chunks(task: Task, outputs: Any, *others: Tensor | None) -> Iterator[tuple[Any, ...]]:
    """The first row's number, and slices of parsed outputs and of `others`, small enough to reduce."""
    main = task.outputs.main_output(outputs)
    size = max(CHUNK // max(main[:1].numel(), 1), 1)
    for start in range(0, len(main), size):
        yield start, *(take_rows(values, slice(start, start + size)) for values in (outputs, *others))


def _profile(task: Task, outputs: Any, imputed: Tensor | None) -> Table:
    """A few numbers an example that show drift, a change of form, or probabilities given for logits."""
    rows = len(task.outputs.main_output(outputs))
    suspect = task.outputs.looks_like_probabilities(take_rows(outputs, slice(8)))
    return Table(
        {
            "features": task.outputs.features(outputs).float(),
            "classes": np.full(rows, task.outputs.classes(outputs) or 0, dtype=np.int32),
            "probabilities": np.full(rows, suspect),
            "form": np.full(rows, _form(imputed), dtype=np.int8),
        }
    )


def _form(imputed: Tensor | None) -> int:
    """Tasks tell labels from logits, and a point from a mean and scale, by dtype and shape."""
    if imputed is None:
        return 0
    return 4 * imputed.ndim + 2 * (imputed.shape[1:] == (2,)) + imputed.is_floating_point()


def beside(outputs: Tensor, values: Any, what: str) -> Tensor | None:
    """`values` as a tensor on the outputs' device, with a row for each of theirs."""
    if values is None:
        return None
    tensor = as_tensor(values, what)
    if tensor.shape[:1] != outputs.shape[:1]:
        raise ValueError(
            f"There are {len(outputs)} outputs, but the {what} have shape {list(tensor.shape)}. "
            "Give one for each example."
        )
    return tensor.to(outputs.device)


def take_rows(value: Any, rows: slice | Tensor) -> Any:
    """Of a tensor, or of each in a tuple."""
    if isinstance(value, tuple):
        return tuple(take_rows(item, rows) for item in value)
    return None if value is None else value[rows]
