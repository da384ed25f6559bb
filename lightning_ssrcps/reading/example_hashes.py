"""Recognizing an example by the content of its inputs."""

import os
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.inference.answer_cache import Inputs
from lightning_ssrcps.inference.batches import adapted, arguments, fields_of, is_column
from lightning_ssrcps.inference.exits import mask_in

UNKNOWN = 0  # the hash of an example whose content could not be read
_MULTIPLIERS = torch.randint(2**62, (128,), generator=torch.Generator().manual_seed(0)) * 2 + 1
_SAYS_LITTLE = re.compile(r"mask|type_ids|position|label|target|^y$")


def content_hashes(batch: Any, layout: Layout | None = None) -> Tensor | None:
    """A hash of each row of the batch's main input, or None if it has none that can be read."""
    try:
        if any(isinstance(getattr(batch, name, None), Tensor) for name in ("ptr", "batch")):
            return _hash_graphs(batch)
        layout = layout and adapted(layout, batch)
        inputs = arguments(layout, batch) if layout else batch
        if layout and layout.listed:
            return _hash_items(inputs[0][0])
        main = _main_part(list(_parts(inputs)))
        if main is None:
            return None
        return _hash_rows(main) if isinstance(main, Tensor) else _hash_items(main)
    except Exception:  # a check must never stop training. Its callers say that it could not run.
        return None


def call_hashes(inputs: Inputs) -> Tensor | None:
    """The hashes of a transformer's arguments, whether its tokens came by name or by position."""
    mask = mask_in(inputs)
    if inputs.positional and mask is not None:
        return content_hashes({"input_ids": inputs.positional[0], "attention_mask": mask})
    return content_hashes(inputs)


def shares_content(sample: Column, other: Column) -> bool:
    """Whether clearly more of `sample` is in `other` than independent draws would give."""
    if len(sample) < 2 or len(other) < 2:
        return False
    values, counts = np.unique(other, return_counts=True)
    if len(values) > 1 and len(sample) >= 30 and np.array_equal(np.sort(sample), np.repeat(values, counts)):
        return True  # a whole copy shows even where inputs recur by nature
    # Good and Turing: a new draw has been seen before about as often as earlier draws came twice.
    by_chance = max(_share_repeated(sample), _share_repeated(other))
    noise = np.sqrt(by_chance * (1 - by_chance) * (1 / len(sample) + 2 / len(other)))
    found = values[np.minimum(np.searchsorted(values, sample), len(values) - 1)] == sample
    # One or two matches are no evidence, since a few inputs, such as an empty text, may be common.
    return bool(found.sum() > 2 and found.mean() > by_chance + 0.05 + 4 * noise)


def is_copied(hashes: Column) -> bool:
    """Whether every example comes a multiple of k > 1 times, which chance duplicates do not."""
    counts = np.unique(hashes, return_counts=True)[1]
    return bool(len(counts) > 1 and np.gcd.reduce(counts) > 1 and (len(counts) >= 16 or np.ptp(counts) == 0))


def _share_repeated(hashes: Column) -> float:
    return 1 - float(np.sum(np.unique(hashes, return_counts=True)[1] == 1)) / len(hashes)


def _main_part(parts: list[Any]) -> Any:
    """The widest tensor. Strings may be class names, so texts count only beside single numbers."""
    tensors = [part for part in parts if isinstance(part, Tensor)]
    texts = [part for part in parts if not isinstance(part, Tensor)]
    widest = max(tensors, key=Tensor.numel, default=None)
    if texts and (widest is None or widest.numel() == len(widest)):
        return max(texts, key=lambda column: sum(len(_as_bytes(item)) for item in column))
    return widest


def _hash_rows(values: Tensor) -> Tensor:
    """Whole-number arithmetic, which gives the same on every device and ignores padding with zeros."""
    values = values.detach().reshape(len(values), -1)
    values = values.float().view(torch.int32) if values.is_floating_point() else values.to(torch.int32)
    width = len(_MULTIPLIERS)
    if values.shape[1] > width:  # fold the row, so that every value counts at little cost
        whole = values.shape[1] // width * width
        folded = values[:, :whole].unflatten(1, (-1, width)).sum(dim=1, dtype=torch.int32)
        folded[:, : values.shape[1] - whole] += values[:, whole:]
        values = folded
    return (values * _MULTIPLIERS[: values.shape[1]].to(values.device)).sum(dim=1) + 1


def _hash_items(items: Any) -> Tensor:
    return torch.tensor([zlib.crc32(data) + (len(data) % 2**30 << 32) + 1 for data in map(_as_bytes, items)])


def _as_bytes(item: Any) -> bytes:
    """It raises for an object whose content cannot be read."""
    if isinstance(item, str | os.PathLike | int | float | None):
        return str(item).encode(errors="replace")
    if isinstance(item, Tensor):
        item = (item.float() if item.is_floating_point() else item).numpy(force=True)
    if isinstance(item, Mapping):
        item = [value for key, value in item.items() if not _SAYS_LITTLE.search(str(key))]
    if isinstance(item, list | tuple):
        return b",".join(map(_as_bytes, item))
    return item if isinstance(item, bytes) else item.tobytes()


def _hash_graphs(graphs: Any) -> Tensor:
    """A PyG batch has a row for each node. `ptr` or `batch` says where each graph starts."""
    nodes = graphs.pos if graphs.x is None else graphs.x
    starts = getattr(graphs, "ptr", None)
    if starts is None:
        starts = torch.nn.functional.pad(graphs.batch.bincount().cumsum(0), (1, 0))
    totals = torch.nn.functional.pad(_hash_rows(nodes).cumsum(0), (1, 0))
    return totals[starts].diff()


def _without_padding(fields: dict[Any, Any]) -> dict[Any, Any]:
    """Tokens at the start of their row and zeros after them, however a tokenizer padded the batch."""
    tokens, mask = fields.get("input_ids"), fields.get("attention_mask")
    if not (isinstance(tokens, Tensor) and isinstance(mask, Tensor) and tokens.shape == mask.shape):
        return fields
    order = (mask == 0).int().argsort(dim=-1, stable=True)
    return fields | {"input_ids": tokens.masked_fill(mask == 0, 0).gather(-1, order)}


def _parts(value: Any, depth: int = 0) -> Iterator[Any]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        value = torch.as_tensor(value.astype(np.float32))
    if isinstance(value, Tensor):
        plain = value.layout == torch.strided and not (value.is_nested or value.is_complex())
        if plain and value.ndim and value.numel():
            yield value
    elif is_column(value):
        yield value
    elif depth < 4 and (isinstance(value, Mapping | list | tuple) or hasattr(value, "__dict__")):
        fields = _without_padding(fields_of(value))
        telling = [key for key in fields if not _SAYS_LITTLE.search(str(key))]
        for key in telling or fields:
            yield from _parts(fields[key], depth + 1)
