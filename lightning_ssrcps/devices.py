"""Returning results on the device that a model's outputs came from, wherever they were computed."""

from typing import Any

import torch
from torch import Tensor


def device_of(outputs: Any) -> torch.device | None:
    """The device of a tensor, or of the first one in a tuple or list."""
    while isinstance(outputs, tuple | list) and outputs:
        outputs = outputs[0]
    return outputs.device if isinstance(outputs, Tensor) else None


def on_device(result: Any, device: torch.device | None) -> Any:
    """A tensor, or a tuple of them, on `device`."""
    if isinstance(result, tuple):
        items = [on_device(item, device) for item in result]
        return type(result)(*items) if hasattr(result, "_fields") else tuple(items)
    if device is None or not isinstance(result, Tensor) or result.device == device:
        return result
    if device.type == "mps" and result.dtype == torch.float64:
        # MPS has no float64. Rounding keeps order, so an interval still holds every float32 that it held.
        result = result.float()
    return result.to(device)
