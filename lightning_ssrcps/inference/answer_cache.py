"""Remembering a costly function's answer for each row, by the content of its inputs."""

import hashlib
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.inference.batches import is_text
from lightning_ssrcps.inference.stepwise import rows_among, select_rows

CAPACITY = 2**20  # rows. Those after them are not kept, so that a server's memory cannot grow for ever.


class Inputs(NamedTuple):
    """The arguments of a call, each with one entry a row."""

    positional: tuple[Any, ...]
    named: dict[str, Any]

    @staticmethod
    def of(value: Any) -> "Inputs":
        """A dict holds keyword arguments, and a tuple several inputs unless it is of texts."""
        if isinstance(value, Mapping):
            return Inputs((), dict(value))
        if is_text(value):
            return Inputs((list(value),), {})
        return Inputs(value if isinstance(value, tuple) else (value,), {})

    def select(self, rows: Tensor, size: int) -> "Inputs":
        return self if len(rows) == size else select_rows(self, rows, size, lists_are_rows=True)


class Memory:
    def __init__(self) -> None:
        self._logits: dict[bytes, bytes] = {}  # raw float32, which takes a fraction of a tensor's room

    def recall(self, inputs: Inputs, size: int, compute: Callable[[Inputs, int], Tensor]) -> Tensor:
        """Logits for `size` rows. `compute(inputs, count)` gets only the rows that were never seen."""
        if not size:
            return compute(inputs, 0)
        keys = [_digest(inputs.select(row, size)) for row in torch.arange(size)[:, None]]
        new = {key: row for row, key in enumerate(keys) if key not in self._logits}
        found: dict[bytes, bytes] = {}
        if new:
            rows = torch.tensor(list(new.values()))
            with rows_among(rows):
                logits = compute(inputs.select(rows, size), len(new))
            found = dict(zip(new, (row.tobytes() for row in logits.float().numpy(force=True)), strict=True))
            if len(self._logits) < CAPACITY:
                failed = logits.isnan().any(dim=1).tolist()  # these are worth asking again
                self._logits |= {key: found[key] for key, bad in zip(new, failed, strict=True) if not bad}
        data = bytearray().join(found.get(key) or self._logits[key] for key in keys)
        return torch.frombuffer(data, dtype=torch.float32).view(size, -1)


def _digest(row: Inputs) -> bytes:
    digest = hashlib.blake2b(digest_size=16)
    for piece in _pieces(row):
        digest.update(len(piece).to_bytes(8) + piece)
    return digest.digest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, Tensor):
        yield f"{value.dtype} {list(value.shape)}".encode()
        yield value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes()
    elif isinstance(value, Mapping | list | tuple):
        yield f"{len(value)} items".encode()
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _pieces(item)
    else:
        yield pickle.dumps(value)
