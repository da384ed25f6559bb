"""A task as plain data, and back. Reading never imports or runs what the data names."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from lightning_ssrcps.tasks.base import TASKS, Task


@dataclass(frozen=True)
class MissingCode:
    """Stands in for a user's function in a task that was read from a file."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"This certificate's task uses your function {self.name!r}, and code is never stored. "
            "Pass the task that you calibrated with as `task=` when loading."
        )


def encode(value: Any) -> Any:
    """Strict JSON data. Infinities become "inf" and "-inf", which `float` reads back."""
    if isinstance(value, Task):
        settings = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}  # type: ignore[arg-type]
        settings |= {name: bool(settings[name]) for name in _switches(value)}
        return {"type": type(value).__name__} | {name: encode(item) for name, item in settings.items()}
    if isinstance(value, MissingCode):
        return {"function": value.name}
    if callable(value):
        return {"function": getattr(value, "__name__", type(value).__name__)}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        return encode(value.item())
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def decode(data: Any) -> Any:
    if isinstance(data, list):
        return tuple(decode(item) for item in data)
    if not isinstance(data, dict):
        return data
    if data.keys() == {"function"}:
        return MissingCode(str(data["function"]))
    kind = data.get("type")
    if kind not in TASKS:
        raise ValueError(f"the task {kind!r} is unknown; import its class, or upgrade lightning_ssrcps")
    for name in _switches(TASKS[kind]):
        if type(data.get(name, False)) is not bool:
            raise ValueError(f"`{name}` must be true or false")
    return TASKS[kind](**{name: decode(value) for name, value in data.items() if name != "type"})


def _switches(task: Any) -> list[str]:
    return [f.name for f in dataclasses.fields(task) if type(f.default) is bool]
