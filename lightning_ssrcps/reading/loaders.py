"""Reading each example of a loader exactly once, with the work shared among ranks."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, Self

import numpy as np
import torch
from torch.utils import data

from lightning_ssrcps.evidence import Column
from lightning_ssrcps.inference.lightning_internals import is_a, users_sampler
from lightning_ssrcps.reading.example_hashes import content_hashes
from lightning_ssrcps.reading.ranks import exchange, world

PLAIN_SAMPLERS = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)
REPEATS = (
    "repeats or reweights examples, and the guarantee needs each one once, as it was drawn. "
    "Give a plain loader over distinct examples. "
    "To reweight them, use `class_shares` or `weight_key`, and for rows that belong together, `unit_key`."
)


@dataclass
class Indexed:
    """A DataLoader over a map-style dataset. Ranks take turns at the batches that one process would make."""

    loader: data.DataLoader[Any]
    indices: Column
    batch_size: int | None

    @property
    def keys(self) -> Column:
        return example_keys(self.loader.dataset, self.indices)

    @property
    def length(self) -> int | None:
        return math.ceil(len(self.indices) / (self.batch_size or 1) / world()[1])

    def indices_at(self, place: int | None) -> Column | None:
        """Those of one batch. With a batch size of 1 or none, the dataset's items may be batches already."""
        if place is None or (self.batch_size or 1) == 1:
            return None
        return self.indices[place : place + (self.batch_size or 1)]

    def batches(self) -> Iterator[tuple[int | None, Any]]:
        """This rank's batches, each with its place among those of all ranks."""
        (rank, ranks), size = world(), self.batch_size or 1
        starts = range(rank * size, len(self.indices), ranks * size)
        if self.batch_size is None:  # the dataset's items are batches already
            loader = _rebuild(self.loader, sampler=self.indices[rank::ranks].tolist(), batch_size=None)
        else:
            loader = _rebuild(
                self.loader, batch_sampler=[self.indices[i : i + size].tolist() for i in starts]
            )
        return zip(starts, loader, strict=True)


@dataclass
class Streamed:
    """Any other iterable of batches. Ranks take turns, unless it gives each rank a shard of its own."""

    loader: Any
    sharded: bool
    limit: int | None  # an endless stream needs one
    was_cut: bool = False
    length = None

    @property
    def keys(self) -> Column:
        return np.empty(0, dtype=np.int64)

    def batches(self) -> Iterator[tuple[int | None, Any]]:
        rank, ranks = world()
        for place, batch in enumerate(self.loader):
            if place == self.limit:
                self.was_cut = True
                return
            if self.sharded or place % ranks == rank:
                yield None if self.sharded else place, batch


OpenLoader = Indexed | Streamed


@dataclass
class CalibrationData:
    """The labeled and the unlabeled loaders. An example that two of them share is read from the first."""

    labeled: list[OpenLoader]
    unlabeled: list[OpenLoader]
    keys: Column  # of all their examples, as far as those are known
    notes: list[str]

    @classmethod
    def open(cls, labeled: list[Any], unlabeled: list[Any], limit: int | None = None) -> Self:
        """`limit` is the most batches to take from a labeled stream that has no length."""
        opened = {
            "labeled": [open_source(loader, "labeled", limit) for loader in labeled],
            "unlabeled": [open_source(loader, "unlabeled") for loader in unlabeled],
        }
        notes, seen = [], joined([])
        for role, sources in opened.items():
            for source in sources:
                if not isinstance(source, Indexed):
                    continue
                if not len(source.indices):
                    raise ValueError(f"The {role} loader is empty. Give it examples, or leave it out.")
                keys = source.keys
                fresh = ~np.isin(keys, seen, assume_unique=True)
                source.indices, seen = source.indices[fresh], joined([seen, keys[fresh]])
                if not fresh.all():
                    notes.append(
                        f"{np.sum(~fresh):,} examples are in two calibration loaders, and count once."
                    )
        return cls(opened["labeled"], opened["unlabeled"], seen, notes)


def flatten(loaders: Any) -> list[Any]:
    """The single loaders in a list, dict or CombinedLoader, whose modes repeat or drop examples."""
    if is_a(loaders, "CombinedLoader"):
        return list(loaders.flattened)
    items = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
    if isinstance(items, list | tuple) and items and all(_is_loader(item) for item in items):
        return [loader for item in items for loader in flatten(item)]
    return [] if loaders is None else [loaders]


def _is_loader(value: Any) -> bool:
    """A list may also be a loader itself, holding batches."""
    if isinstance(value, list | tuple | Mapping):
        items = list(value.values() if isinstance(value, Mapping) else value)
        return bool(items) and all(_is_loader(item) for item in items)
    return hasattr(value, "__iter__") and not hasattr(value, "shape") and not isinstance(value, str)


def open_source(loader: Any, role: str, limit: int | None = None) -> OpenLoader:
    """Agree with the other ranks on how to read `loader`. The user's own iterator is never touched."""
    if isinstance(loader, data.Dataset) and not isinstance(loader, data.IterableDataset):
        raise TypeError(f"The {role} data is a Dataset. Wrap it in a DataLoader.")
    if isinstance(loader, Mapping):
        raise TypeError(f"The {role} data is one batch. Pass a loader, or a list of batches.")
    if hasattr(loader, "shape") or not hasattr(loader, "__iter__"):
        raise TypeError(f"The {role} data must be a loader of batches, got a {type(loader).__name__}.")
    if isinstance(loader, Iterator) or isinstance(getattr(loader, "dataset", None), Iterator):
        raise TypeError(
            f"The {role} loader is an iterator, so it runs out. Pass one whose `__iter__` starts anew."
        )
    if _is_indexed(loader):
        views = exchange(lambda: _indices(loader, role))
        indices = distinct(np.concatenate([indices for indices, _ in views]))
        source = Indexed(loader, indices, views[0][1])
        if len(distinct(source.keys)) < len(indices):
            raise ValueError(f"The {role} loader's dataset {REPEATS}")
        return source
    if isinstance(loader, data.DataLoader) and type(loader).__iter__ is data.DataLoader.__iter__:
        # One worker at most: a dataset that does not split itself among workers repeats once for each.
        loader = _rebuild(loader, batch_size=loader.batch_size, num_workers=min(loader.num_workers, 1))
    openings = exchange(lambda: _opening(loader)) if world()[1] > 1 else []
    sharded = any(opening != openings[0] for opening in openings)
    return Streamed(loader, sharded, None if _has_length(loader) else limit)


def known_keys(loader: Any) -> Column:
    """Keys of a loader's examples, as far as they can be told without running its sampler."""
    if not _is_indexed(loader):
        return np.empty(0, dtype=np.int64)
    sampler = _sampler(loader)
    if isinstance(sampler, data.SubsetRandomSampler):
        return example_keys(loader.dataset, np.asarray(sampler.indices))
    whole = isinstance(sampler, (*PLAIN_SAMPLERS, data.WeightedRandomSampler))
    return example_keys(loader.dataset, np.arange(len(loader.dataset) if whole else 0))


def example_keys(dataset: Any, indices: Column) -> Column:
    """Numbers that are equal for the same example, through subsets, concatenations and views of a tensor."""
    indices = indices.astype(np.int64)
    if isinstance(dataset, data.Subset):
        return example_keys(dataset.dataset, np.asarray(dataset.indices)[indices])
    if isinstance(dataset, data.ConcatDataset):
        keys, starts = np.empty_like(indices), [0, *dataset.cumulative_sizes]
        for part, start, end in zip(dataset.datasets, starts, starts[1:], strict=False):
            inside = (start <= indices) & (indices < end)
            keys[inside] = example_keys(part, indices[inside] - start)
        return keys
    if (
        type(dataset) is data.TensorDataset
        and (tensor := dataset.tensors[0]).layout == torch.strided
        and tensor.stride(0)
    ):
        return tensor.data_ptr() + indices * tensor.stride(0) * tensor.element_size()
    return indices + hash((id(dataset),)) // 2


def distinct(values: Column) -> Column:
    """`np.unique` by sorting. Its default since NumPy 2.3, a hash table, is far slower on a million keys."""
    return np.unique(values, return_counts=True)[0]


def joined(columns: Iterable[Column]) -> Column:
    return np.concatenate([np.empty(0, dtype=np.int64), *columns])


def _is_indexed(loader: Any) -> bool:
    return (
        isinstance(loader, data.DataLoader)
        and not isinstance(loader.dataset, data.IterableDataset)
        and type(loader).__iter__ is data.DataLoader.__iter__
    )


def _sampler(loader: data.DataLoader[Any]) -> Any:
    """The sampler of single indices, or None behind a batch sampler of the user's own."""
    if loader.batch_sampler is None:
        return users_sampler(loader.sampler)
    return (
        users_sampler(loader.batch_sampler.sampler)
        if type(loader.batch_sampler) is data.BatchSampler
        else None
    )


def _indices(loader: Any, role: str) -> tuple[Column, int | None]:
    """The indices that this rank's loader would visit, and a batch size."""
    sampler, size = _sampler(loader), getattr(loader.batch_sampler, "batch_size", None)
    if isinstance(sampler, data.WeightedRandomSampler) or getattr(sampler, "replacement", False):
        raise ValueError(f"The {role} loader's {type(sampler).__name__} {REPEATS}")
    if type(sampler) is data.DistributedSampler:
        return np.arange(len(loader.dataset)), size
    if isinstance(sampler, data.SubsetRandomSampler):  # shuffling could use a generator that training shares
        visits = [list(sampler.indices)] * 2
    elif type(sampler) in PLAIN_SAMPLERS and len(sampler) <= len(sampler.data_source):
        return np.arange(len(sampler.data_source)), size
    elif sampler is None:
        passes = [list(loader.batch_sampler) for _ in range(2)]
        visits = [list(chain.from_iterable(batches)) for batches in passes]
        size = size or min(map(len, passes[0][:-1] or passes[0]), default=1)
    else:
        visits = [list(sampler) for _ in range(2)]
    first, second = (np.sort(np.asarray(visit, dtype=np.int64), axis=None) for visit in visits)
    if np.any(first[1:] == first[:-1]) or not np.array_equal(first, second):
        raise ValueError(f"The {role} loader's sampler {REPEATS}")
    return first, size


def _rebuild(loader: data.DataLoader[Any], **changes: Any) -> data.DataLoader[Any]:
    kept = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
    return data.DataLoader(loader.dataset, **({name: getattr(loader, name) for name in kept} | changes))


def _opening(loader: Any) -> list[int] | None:
    for batch in islice(loader, 1):
        hashes = content_hashes(batch)
        if hashes is None:
            raise TypeError("Cannot tell whether this stream is sharded: its batches hold no tensor or text.")
        return hashes.tolist()
    return None


def _has_length(loader: Any) -> bool:
    try:
        len(loader)
    except (TypeError, NotImplementedError):
        return False
    return True
