"""Taking a batch apart, once its `Layout` is known."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from lightning_ssrcps.certificate.route import Key, Layout

IMPUTED = "imputed"  # the key of imputed labels


def is_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(item, str) for item in value)


def is_column(value: Any) -> bool:
    """Whether it lists single examples that no batch is made of parts like: texts, files or PIL images."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(item, str | bytes | os.PathLike) or hasattr(item, "getbands") for item in value)


def is_positional(batch: Any) -> bool:
    """Whether its parts go by position. Bare inputs count as a tuple of one."""
    return isinstance(batch, Tensor | list | tuple) or hasattr(batch, "__array__")


def fields_of(batch: Any) -> dict[Key, Any]:
    """The parts of a tuple, a dict, a dataclass, or an object with attributes, such as a graph."""
    if isinstance(batch, Mapping):
        return dict(batch)
    if isinstance(batch, list | tuple) and not is_column(batch):
        return dict(enumerate(batch))
    if is_positional(batch):
        return {0: batch}
    if dataclasses.is_dataclass(batch):
        return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    names = batch.keys() if callable(getattr(batch, "keys", None)) else getattr(batch, "__dict__", ())
    return {name: getattr(batch, name) for name in names if not name.startswith("_")}


def place_of(batch: Any, key: Key) -> Key:
    """The key as `fields_of` has it, where it is a named tuple's name or a position from the end."""
    names = list(getattr(batch, "_fields", ()))
    if key in names:
        return names.index(key)
    return key + len(fields_of(batch)) if isinstance(key, int) and key < 0 and is_positional(batch) else key


def part_of(batch: Any, key: Key) -> Any:
    """What the batch holds under a key, or under that name in a dict that is one of its parts. Or None."""
    fields, place = fields_of(batch), place_of(batch, key)
    inner = [part for part in fields.values() if isinstance(part, Mapping) and isinstance(key, str)]
    return next((part[place] for part in (fields, *inner) if place in part), None)


def named_tensor(batch: Any, name: str) -> Tensor | None:
    found = part_of(batch, name)
    return found if isinstance(found, Tensor) else None


def describe(batch: Any) -> str:
    parts = [f"{key!r}: {_summary(value)}" for key, value in fields_of(batch).items()]
    return f"{type(batch).__name__} {{{', '.join(parts[:12])}{', ...' if parts[12:] else ''}}}"


def count_examples(batch: Any) -> int | None:
    """The longest first dimension among its tensors, which no count of its examples exceeds."""
    if isinstance(batch, Tensor):
        return batch.size(0) if batch.ndim else None
    if is_column(batch):
        return len(batch)
    if not isinstance(batch, Mapping | list | tuple):
        return None
    counts = [count_examples(part) for part in fields_of(batch).values()]
    if isinstance(batch, list):  # it may hold one item an example
        counts.append(len(batch))
    return None if None in counts else max(filter(None, counts), default=None)


def adapted(layout: Layout, batch: Any) -> Layout | None:
    """The layout for a batch of the same form, with or without its label. None if it has another form."""
    fields = fields_of(batch)
    if not is_positional(batch):
        if layout.size is not None or not all(key in fields for key in layout.inputs):
            return None
        return layout if layout.label in fields else dataclasses.replace(layout, label=None)
    if layout.size is None:
        return None
    if layout.depth and max(map(_depth, fields.values()), default=0) < layout.depth:
        # No item could be the input, so the batch is the input itself.
        if layout.passing == "unpacked":
            return Layout(tuple(fields), None, "positional", len(fields))
        return Layout((), None, "whole", len(fields), listed=layout.listed)
    if len(fields) == layout.size:
        return layout
    if len(fields) == len(layout.inputs):
        positions = tuple(sorted(layout.inputs).index(key) for key in layout.inputs)
    elif len(fields) == layout.size - 1 and isinstance(layout.label, int):
        positions = tuple(int(key) - (int(key) > layout.label) for key in layout.inputs)
    else:
        return None
    return dataclasses.replace(layout, inputs=positions, label=None, size=len(fields), chosen=False)


def with_depth(layout: Layout, batch: Any, rows: int) -> Layout:
    """The layout, with what tells a bare list from a tuple that holds one. The model gave `rows` outputs."""
    if layout.size is None or len(layout.inputs) != 1:
        return layout
    only = fields_of(batch)[layout.inputs[0]]
    listed = layout.passing == "positional" and isinstance(only, list | tuple) and len(only) == rows
    return dataclasses.replace(layout, depth=_depth(only), listed=listed)


def _depth(value: Any) -> int:
    if not isinstance(value, list | tuple):
        return 0
    return 1 + (_depth(value[0]) if value else 0)


def arguments(layout: Layout, batch: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """What the model is called with."""
    fields = fields_of(batch)
    if layout.passing == "positional":
        return tuple(fields[key] for key in layout.inputs), {}
    if layout.passing == "unpacked":
        return tuple(fields[layout.inputs[0]]), {}
    if layout.passing == "keywords" and layout.size is not None:
        return (), dict(fields[layout.inputs[0]])
    if layout.passing == "keywords":
        return (), {str(key): fields[key] for key in layout.inputs}
    if isinstance(batch, Mapping):
        return ({key: value for key, value in fields.items() if key not in (layout.label, IMPUTED)},), {}
    return (batch,), {}


def _summary(value: Any) -> str:
    if isinstance(value, Tensor) and not value.is_nested:
        return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
    return "strings" if is_text(value) else type(value).__name__
