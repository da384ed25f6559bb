"""How exactly a model computes."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

_HALF = (torch.float16, torch.bfloat16)
_QUANTIZING_PACKAGES = ("torch.ao.nn.", "torchao.", "bitsandbytes.", "optimum.quanto.")
_FINE, _COARSE = 1e-3, 0.125  # of the largest logit. The second is 16 roundings of bfloat16.


def coarse_arithmetic(model: Any) -> str | None:
    """Name what makes the logits depend visibly on the batch and the reader, or return None."""
    weights = list(model.parameters())
    kinds = {type(part) for part in (*model.modules(), *weights)}
    method = getattr(getattr(model, "hf_quantizer", None), "quantization_config", None)
    method = getattr(method, "quant_method", "gguf")  # GGUF quantizes the weights alone
    if method != "gguf" or any(kind.__module__.startswith(_QUANTIZING_PACKAGES) for kind in kinds):
        return "quantized arithmetic"
    if any(weight.dtype in _HALF for weight in weights):
        return "half precision"
    with suppress(RuntimeError):  # torch cannot tell once the backends have been set one by one
        if torch.get_float32_matmul_precision() != "highest":
            return "a lowered float32_matmul_precision"
    return None


def same_logits(actual: Tensor, expected: Tensor, coarse: bool) -> bool:
    """Whether two runs of a model differ by no more than its rounding."""
    tolerance = _COARSE if coarse else _FINE
    error = (actual.cpu() - expected.cpu()).abs().max()
    return bool(error <= tolerance * expected.cpu().abs().max().clamp(min=1))
