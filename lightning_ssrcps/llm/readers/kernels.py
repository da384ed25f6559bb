"""Linear layers on a CPU, where torch's own choices can waste time or memory.

torch multiplies float32 matrices with Intel's MKL, which reaches half of what an AMD CPU with AVX-512 can do.
It also ships oneDNN, which reaches nearly all of it, and which it uses for half precision. But oneDNN keeps
a kernel of most of a megabyte for every shape, and passes come in hundreds of sizes. So sizes are rounded up.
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
    """Take over this thread's linear layers, unless `torch.backends.mkldnn.enabled` is False."""
    weight = next(model.parameters())
    if not weight.is_cpu or not torch.backends.mkldnn.enabled or uncompiled(model) is not model:
        return nullcontext()
    if weight.dtype in (torch.bfloat16, torch.float16):
        return _RoundedLinear(linear, weight.dtype)
    if weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu") and _onednn_is_faster():
        return _RoundedLinear(_onednn_linear, weight.dtype)
    return nullcontext()


class _RoundedLinear(TorchFunctionMode):
    def __init__(self, multiply: Callable[..., Tensor], dtype: torch.dtype) -> None:
        super().__init__()
        self.multiply, self.dtype = multiply, dtype

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is linear and not kwargs and not torch.compiler.is_compiling() and self._suits(*args):
            return self._linear(*args)
        return func(*args, **(kwargs or {}))

    def _suits(self, inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> bool:
        for tensor in (inputs, weight) if bias is None else (inputs, weight, bias):
            if type(tensor) not in (Tensor, nn.Parameter) or not tensor.is_cpu or tensor.dtype != self.dtype:
                return False
            if tensor.layout != torch.strided or not tensor.is_contiguous():
                return False
        return inputs.ndim > 1 and inputs.numel() > 0 and weight.numel() >= _SMALLEST_WEIGHT

    def _linear(self, inputs: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        rows = inputs.flatten(0, -2)
        count = len(rows)
        multiple = max(16, 2 ** count.bit_length() // 32)  # 16 sizes for each doubling
        if missing := -count % multiple:
            rows = pad(rows, (0, 0, 0, missing))
        return self.multiply(rows, weight, bias)[:count].view(*inputs.shape[:-1], -1)


def _onednn_linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(rows, weight, bias, "none", [], "")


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
        return torch.equal(_onednn_linear(numbers, numbers, None), linear(numbers, numbers))
    except (AttributeError, RuntimeError, TypeError):
        return False
