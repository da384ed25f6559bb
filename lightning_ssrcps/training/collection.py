"""One pass over loaders, reducing each batch as it comes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import lightning.pytorch as pl
import numpy as np
from tqdm.auto import tqdm

from lightning_ssrcps.errors import RowError
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.reading.example_hashes import is_copied
from lightning_ssrcps.reading.loaders import REPEATS, Indexed, OpenLoader, Streamed
from lightning_ssrcps.reading.ranks import exchange, world

MERGE_EVERY = 64  # batches. Many small arrays among large temporaries would fragment the heap.


class Loaded(NamedTuple):
    batch: Any
    loader_index: int
    examples: int | None  # how many the loader put into the batch, where that is known


def collect(
    trainer: pl.Trainer,
    sources: Sequence[OpenLoader],
    summarize: Callable[[Loaded], Table],
    role: str,
    max_batches: int | None = None,
    first_index: int = 0,
) -> Table:
    """Every rank's summaries, in the order that one process would make them."""
    tables = []
    for index, source in enumerate(sources, first_index):
        loader_index = 0 if role == "unlabeled" else index  # the hooks know of no unlabeled loaders
        parts = exchange(partial(_read, trainer, source, loader_index, summarize, role, max_batches))
        table = Table.join(parts)
        if len(parts) > 1 and len(table):
            table = table.rows(np.argsort(table["place"], kind="stable"))
        if isinstance(source, Streamed) and "hash" in table and is_copied(table["hash"]):
            raise ValueError(f"The {role} stream {REPEATS} On several ranks, keep its order the same on all.")
        tables.append(table)
    return Table.join(tables)


def _read(
    trainer: pl.Trainer,
    source: OpenLoader,
    loader_index: int,
    summarize: Callable[[Loaded], Table],
    role: str,
    max_batches: int | None,
) -> Table:
    (rank, ranks), bar = world(), trainer.progress_bar_callback
    shown = bar is not None and getattr(bar, "is_enabled", True) and rank == 0
    batches = islice(source.batches(), max_batches)
    merged: list[Table] = []
    recent: list[Table] = []
    count = 0
    for place, batch in tqdm(
        batches, f"Reading {role} data", source.length, leave=False, delay=1, disable=not shown
    ):
        indices = source.indices_at(place) if isinstance(source, Indexed) else None
        try:
            table = summarize(Loaded(batch, loader_index, None if indices is None else len(indices)))
        except RowError as error:  # the user knows an example by its index in the dataset
            if indices is not None and error.row < len(indices):
                error.row = int(indices[error.row])
            else:
                error.row += count
            raise
        rows = len(table)
        # Shards interleave row by row, which is how a stream is usually split.
        places = (count + np.arange(rows)) * ranks + rank if place is None else np.full(rows, place)
        recent.append(Table({**table.columns, "place": places}))
        count += rows
        if len(recent) == MERGE_EVERY:
            merged, recent = [*merged, Table.join(recent)], []
    return Table.join(merged + recent)
