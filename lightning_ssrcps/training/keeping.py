"""Keeping each example's outputs whole, for a labeling whose labels come after the pass."""

from typing import Any

import numpy as np
import torch

from lightning_ssrcps.evidence import Table
from lightning_ssrcps.tasks.base import Task


def as_rows(task: Task, outputs: Any) -> Table:
    """Columns of arrays, one an example, since batches may differ in their number of steps."""
    parsed, columns = task.parse(outputs), {}
    for index, part in enumerate(parsed if isinstance(parsed, tuple) else [parsed]):
        rows = part.numpy(force=True).copy()
        columns[str(index)] = np.fromiter(rows, dtype=object, count=len(rows))
    return Table(columns)


def as_outputs(task: Task, table: Table) -> Any:
    parts: list[Any] = []
    for column in table.columns.values():
        shapes = {np.shape(row) for row in column}
        if len(shapes) == 1:
            parts.append(torch.from_numpy(np.stack(column.tolist())))
        elif task.stepwise:
            parts.append(column.tolist())
        else:
            raise ValueError(
                f"Labeling needs outputs of one shape, but these have {len(shapes)}, such as "
                f"{list(min(shapes))} and {list(max(shapes))}. For this task it would only draw rows at "
                "random, so label a random sample and pass it as `labeled`."
            )
    return parts[0] if len(parts) == 1 else tuple(parts)
