"""Turning outputs and labels, in whatever container people hold them, into tensors, and giving results
back on their device."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Torch can hold these, but cannot compare them or index with them.
WIDER = {torch.uint16: torch.int32, torch.uint32: torch.int64, torch.uint64: torch.int64}


def as_tensor(values: Any, what: str) -> Tensor:
    """A dense tensor of real numbers. None and masked entries become NaN.

    >>> as_tensor(np.array([2, 0], dtype=object), "labels")
    tensor([2, 0])
    """
    tensor = values.detach() if isinstance(values, Tensor) else torch.from_numpy(_as_array(values, what))
    if tensor.is_complex():
        raise TypeError(f"The {what} must be real numbers, got {tensor.dtype}.")
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    return tensor.to(WIDER[tensor.dtype]) if tensor.dtype in WIDER else tensor


def as_float(values: Any, what: str) -> Tensor:
    tensor = as_tensor(values, what)
    if tensor.device.type == "mps":  # it has no float64
        tensor = tensor.cpu()
    return tensor if tensor.dtype in (torch.float32, torch.float64) else tensor.float()


def _as_array(values: Any, what: str) -> np.ndarray:
    refusal = f"The {what} must be a tensor or a rectangular array of numbers, got {type(values).__name__}."
    if isinstance(values, Mapping):
        raise TypeError(f"{refusal} Pass the one that holds them, of its keys {list(values)!s:.200}.")
    if hasattr(values, "toarray"):  # SciPy's sparse matrices
        values = values.toarray()
    if np.ma.is_masked(values):  # NumPy would drop the mask, and keep what lies under it
        values = values.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype == object and array.ndim:
            array = _unboxed(array)
    except (TypeError, ValueError, RuntimeError) as error:
        if _is_ragged(values):
            refusal += " Its rows differ in shape: pad them to one, or join them if they are batches."
        raise TypeError(refusal) from error
    if array.dtype.kind in "SUT":
        raise TypeError(
            f"The {what} must be an array of numbers, got strings like {array.ravel()[:1].tolist()!s:.60}. "
            "Encode each class as its index in the model's logits: `[classes.index(name) for name in names]`."
        )
    if array.dtype.kind not in "biufc":
        raise TypeError(refusal)
    # Torch refuses reversed and big-endian arrays, and warns of read-only ones.
    if min(array.strides, default=0) < 0:  # NumPy calls a reversed array of one item contiguous
        array = array.copy()
    return np.require(array, array.dtype.newbyteorder("="), requirements=["C", "W"])


def _unboxed(array: np.ndarray) -> np.ndarray:
    """An array of Python objects, as pandas makes them, with the type that its items have."""
    items = np.array(
        [np.nan if item is None or type(item).__name__ == "NAType" else item for item in array.flat]
    )
    if items.dtype == object:  # such as decimals from a database
        items = items.astype(np.float64)
    return items.reshape(array.shape + items.shape[1:])


def _is_ragged(values: Any) -> bool:
    if not isinstance(values, list | tuple | np.ndarray):
        return False
    sizes = {len(row) if isinstance(row, list | tuple) else getattr(row, "shape", ()) for row in values}
    return len(sizes) > 1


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
