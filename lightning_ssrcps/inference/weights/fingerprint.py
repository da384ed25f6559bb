"""A hash that binds a certificate to a model's weights."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Deferred:
    """A tensor that is loaded only while it is hashed, as when a model is offloaded to disk."""

    load: Callable[[], Tensor]


def fingerprint(state_dict: Mapping[str, Any]) -> str:
    """SHA-256 of the names, dtypes, shapes and values of parameters, buffers and extra state.

    Stored certificates depend on this exact encoding, so it must never change.
    """
    digest = hashlib.sha256()
    for piece in pieces(canonical(state_dict)):
        digest.update(piece)
    return f"sha256:{digest.hexdigest()}"


def plain_name(key: str) -> str:
    """A key of a `state_dict` without what `torch.compile` adds."""
    return key.replace("_orig_mod.", "")


def canonical(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """The state as it is hashed: without the traces of compiling and pruning."""
    state = {plain_name(key): value for key, value in state_dict.items()}
    # A pruned layer computes the same whether or not its mask has been folded into its weight.
    for name in [key.removesuffix("_orig") for key in state if key.endswith("_orig")]:
        if f"{name}_mask" in state and name not in state:
            weight = state.pop(f"{name}_orig")
            state[name] = weight * state.pop(f"{name}_mask").to(weight.dtype)
    return state


def pieces(value: Any) -> Iterator[bytes | memoryview]:
    """The bytes that stand for a value."""
    if isinstance(value, Deferred):
        value = value.load()
    if isinstance(value, Tensor):
        yield f"<{value.dtype} {list(value.shape)}>".encode()
        dense = value.dequantize() if value.is_quantized else value.to_dense()
        yield (
            dense.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data
            if dense.numel()
            else b""
        )
    elif isinstance(value, Mapping):
        yield f"<map {len(value)}>".encode()
        for key in sorted(value, key=str):
            yield from pieces(key)
            yield from pieces(value[key])
    elif isinstance(value, list | tuple):
        yield f"<list {len(value)}>".encode()
        for item in value:
            yield from pieces(item)
    else:
        yield f"<{value!r}>".encode()
