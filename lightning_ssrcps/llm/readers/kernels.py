"""Faster linear layers on AMD's CPUs.

torch multiplies float32 matrices with Intel's MKL, which reaches half of what an AMD CPU with AVX-512 can do.
It also ships oneDNN, which reaches nearly all of it in the same precision.
"""

import platform
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad
from torch.overrides import TorchFunctionMode

from lightning_ssrcps.llm.models.wrappers import uncompiled

_SMALLEST_WEIGHT = 2**16  # entries. With fewer, the call costs more than the arithmetic.


def fast_linear_layers(model: nn.Module) -> AbstractContextManager[Any]:
    """Use oneDNN in this thread, where it is faster. `torch.backends.mkldnn.enabled = False` turns it off."""
    weight = next(model.parameters())
    suits = weight.is_cpu and weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    is_compiled = uncompiled(model) is not model  # then the compiler has chosen the kernels
    if suits and not is_compiled and torch.backends.mkldnn.enabled and _onednn_is_faster():
        return _OneDnnLinear()
    return nullcontext()


class _OneDnnLinear(TorchFunctionMode):
    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is linear and not kwargs and not torch.compiler.is_compiling() and _is_plain(*args):
            return _onednn_linear(*args)
        return func(*args, **(kwargs or {}))


def _is_plain(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
    tensors = [inputs, weight] if bias is None else [inputs, weight, bias]
    for tensor in tensors:
        if type(tensor) not in (Tensor, nn.Parameter) or not tensor.is_cpu or tensor.dtype != torch.float32:
            return False
        if tensor.layout != torch.strided or not tensor.is_contiguous():
            return False
    return weight.ndim == 2 and weight.numel() >= _SMALLEST_WEIGHT and inputs.numel() > 0


def _onednn_linear(inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    rows = inputs.flatten(0, -2) if inputs.ndim > 1 else inputs[None]
    count = len(rows)
    # oneDNN compiles and keeps a kernel for each number of rows, so that number is rounded up.
    if missing := -count % max(16, 2 ** count.bit_length() // 32):
        rows = pad(rows, (0, 0, 0, missing))
    outputs = torch.ops.mkldnn._linear_pointwise(rows, weight, bias, "none", [], "")
    return outputs[:count].view(*inputs.shape[:-1], -1)


@cache
def _onednn_is_faster() -> bool:
    """Decided by the kind of CPU and not by a timing, so that a machine always rounds in the same way."""
    vendor = platform.processor()
    with suppress(OSError), open("/proc/cpuinfo") as description:
        vendor = description.read(200)
    if "AuthenticAMD" not in vendor or torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    try:  # the operator is the one that torch.compile calls, and is not public
        numbers = torch.arange(6.0, dtype=torch.float32, device="cpu").view(2, 3)
        return torch.equal(_onednn_linear(numbers, numbers), linear(numbers, numbers))
    except (AttributeError, RuntimeError, TypeError):
        return False
