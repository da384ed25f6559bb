"""Reading the pool of a labeling, whose rows the user knows by number. Labels of the wrong rows would
certify anything."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import default_collate

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.inference.pipeline import Pipeline
from lightning_ssrcps.reading.loaders import CalibrationData, Indexed, OpenLoader
from lightning_ssrcps.reading.read_pass import ReadPass
from lightning_ssrcps.reading.records import Readout
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.tasks.base import Task

PROBED_BATCHES = 4
ROUNDING = 1e-4  # an output may depend this much on its place in a batch
MOVED = 1e-2  # one that changes by more is that of another example
UNSURE = Caveat(
    "unchecked",
    "The unlabeled loader gave other outputs when it was read again, so the row numbers of the labeling "
    "could not be checked. The guarantee needs each label to be that of its row: a stream must keep its "
    "order, and a collate_fn or hook the order of a batch.",
)


class ReadPool(NamedTuple):
    readout: Readout
    outputs: Any
    ids: Column  # each row's number
    caveats: list[Caveat]


def read_pool(pipeline: Pipeline, settings: Settings, data: CalibrationData, progress: bool) -> ReadPool:
    if len(data.unlabeled) != 1:
        raise ValueError(
            f"A labeling numbers the rows of one unlabeled loader, not of {len(data.unlabeled)}. "
            "Pass one as `unlabeled=`, or return one from `unlabeled_dataloader()`."
        )
    read = ReadPass(pipeline, settings, progress=progress, keeps_outputs=True).run(data)
    ids = _row_numbers(data.unlabeled[0], len(read.unlabeled))

    def read_again(source: OpenLoader) -> Table:
        probe = ReadPass(pipeline, settings, binds=False)
        return probe.run(replace(data, unlabeled=[source]), max_unlabeled=PROBED_BATCHES).unlabeled

    doubts = _check_order(data.unlabeled[0], read.unlabeled, bool(pipeline.hooks), read_again)
    return ReadPool(read, _as_outputs(read.task, read.unlabeled.part("kept")), ids, doubts)


def _as_outputs(task: Task, table: Table) -> Any:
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


def _row_numbers(source: OpenLoader, rows: int) -> Column:
    """The dataset's indices, or the order of arrival for a stream and for a dataset of whole batches."""
    if not isinstance(source, Indexed):
        return np.arange(rows)
    if len(source.indices) == rows:
        return source.indices
    if (source.batch_size or 1) == 1:
        return np.arange(rows)
    raise ValueError(
        f"The unlabeled loader's {len(source.indices):,} examples gave {rows:,} rows of outputs, so a "
        "labeling cannot tell which example a row is. Let the collate_fn and the module keep one row for "
        "each example, and leave unusable examples out of the dataset."
    )


def _check_order(
    source: OpenLoader, table: Table, has_hooks: bool, read: Callable[[OpenLoader], Table]
) -> list[Caveat]:
    """Read a few batches again, to see that the rows of `table` are in the order of their numbers."""
    features = table.part("outputs")["features"]
    if not isinstance(source, Indexed):
        again = read(source).part("outputs")["features"]
        return [] if _close(features[: len(again)], again, ROUNDING) else [UNSURE]
    size = source.batch_size or 1
    if size == 1 or (source.loader.collate_fn is default_collate and not has_hooks):
        return []

    # Each batch keeps its examples, and so its padding. Whatever sorts it will undo the reversal.
    starts = size * np.unique(np.linspace(0, max(len(table) // size - 1, 0), PROBED_BATCHES).astype(int))
    rows = (starts[:, None] + np.arange(min(size, len(table)))[::-1]).ravel()
    expected = features[rows]
    again = read(replace(source, indices=source.indices[rows])).part("outputs")["features"]
    if _close(expected, again, ROUNDING):
        return []
    same_rows = _close(np.sort(expected, axis=0), np.sort(again, axis=0), ROUNDING)
    if same_rows and not _close(expected, again, MOVED):
        raise ValueError(
            "The unlabeled loader's collate_fn, or a hook of the module, changes the order of a batch, so a "
            "labeling would ask for the wrong examples. Keep the order. To pack sequences without sorting "
            "them, pass enforce_sorted=False."
        )
    return [UNSURE]


def _close(first: Column, second: Column, tolerance: float) -> bool:
    return first.shape == second.shape and np.allclose(first, second, tolerance, tolerance, equal_nan=True)
