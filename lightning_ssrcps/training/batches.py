"""From a batch to outputs and labels."""

import inspect
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_ssrcps.inference.calling import cast_floats, evaluating, logits_of, model_outputs, network_of

HOOK = "ssrcps_step"
HOOK_ADVICE = f"Give the module an `{HOOK}(batch)` that returns (logits, labels), with None for no labels."
_MULTIPLIERS = torch.randint(2**62, (512,), generator=torch.Generator().manual_seed(0)) * 2 + 1


class Batch(NamedTuple):
    inputs: Any
    labels: Any = None
    imputed: Any = None


def unpack(batch: Any) -> Batch:
    if isinstance(batch, Mapping):
        inputs = dict(batch)
        labels = inputs.pop("labels" if "labels" in inputs else "label", None)
        imputed = inputs.pop("imputed", None)
        return Batch(inputs, labels, imputed)
    if isinstance(batch, Tensor) or _is_text(batch):
        return Batch(batch)
    if isinstance(batch, list | tuple) and len(batch) in (1, 2):
        return Batch(*batch)
    found = f"{len(batch)} items" if isinstance(batch, list | tuple) else f"type {type(batch).__name__}"
    raise TypeError(f"Expected a batch (x, y), (x,), a tensor or a dict, got one of {found}. {HOOK_ADVICE}")


def arguments(model: Any, inputs: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """A dict goes in by keyword if the model takes it so."""
    if not isinstance(inputs, Mapping):
        return (inputs,), {}
    if isinstance(model, nn.Module):
        network = network_of(model)
        model = getattr(network, "split_steps", network.forward)
    signature = inspect.signature(model)
    try:
        signature.bind(**inputs)
    except TypeError as error:
        if len(signature.parameters) == 1 and signature.parameters.keys().isdisjoint(inputs):
            return (inputs,), {}
        raise TypeError(f"The model does not take the batch's keys {list(inputs)}. {HOOK_ADVICE}") from error
    return (), dict(inputs)


def run_model(module: nn.Module, batch: Any) -> tuple[Any, Any, Any]:
    """Outputs, labels or None, and imputed labels or None."""
    if hook := getattr(module, HOOK, None):
        result = hook(batch)
        if not isinstance(result, tuple) or len(result) not in (2, 3):
            raise TypeError(f"`{HOOK}` must return (logits, labels) or (logits, labels, imputed).")
        return logits_of(result[0]), result[1], result[2] if len(result) == 3 else None
    inputs, labels, imputed = unpack(batch)
    args, named = arguments(module, inputs)
    return model_outputs(module, *args, **named), labels, imputed


def run_imputer(imputer: Callable[..., Any], batch: Any) -> Any:
    try:
        inputs = unpack(batch).inputs
    except TypeError:
        raise TypeError(
            f"`imputer` cannot read this batch. Return its logits as a third item from `{HOOK}` instead."
        ) from None
    if not isinstance(imputer, nn.Module):
        args, named = arguments(imputer, inputs)
        return logits_of(imputer(*args, **named))
    if (weight := next(imputer.parameters(), None)) is not None:  # the Trainer's precision is the model's
        inputs = cast_floats(inputs, weight.dtype)
    args, named = arguments(imputer, inputs)
    with evaluating(imputer):
        return model_outputs(imputer, *args, **named)


def content_hashes(batch: Any) -> Tensor | None:
    """A hash of each row of the batch's largest part, to recognize an example that comes again."""
    parts = list(_parts(batch))
    if texts := [part for part in parts if not isinstance(part, Tensor)]:
        return torch.tensor(
            [zlib.crc32(text.encode(errors="replace")) + (len(text) << 32) for text in texts[0]]
        )
    if not parts:
        return None
    values = max(parts, key=lambda part: part.numel())
    values = values.reshape(len(values), -1)
    if values.is_floating_point():
        values = values[:, :: values.shape[1] // 128 + 1].float().view(torch.int32)
    values = values[:, :: values.shape[1] // len(_MULTIPLIERS) + 1]
    return (values * _MULTIPLIERS[: values.shape[1]].to(values.device)).sum(dim=1)


def _parts(batch: Any) -> Iterator[Any]:
    if isinstance(batch, Tensor):
        if (
            batch.ndim
            and batch.numel()
            and batch.layout == torch.strided
            and not (batch.is_nested or batch.is_complex())
        ):
            yield batch
    elif _is_text(batch):
        yield batch
    elif isinstance(batch, Mapping):
        # Of parts of one size the first is hashed, and these say little about the example.
        for key in sorted(batch, key=lambda key: bool(re.search("mask|type_ids|position|label", str(key)))):
            yield from _parts(batch[key])
    elif isinstance(batch, list | tuple):
        for item in batch:
            yield from _parts(item)


def _is_text(batch: Any) -> bool:
    return isinstance(batch, list | tuple) and bool(batch) and all(isinstance(item, str) for item in batch)
