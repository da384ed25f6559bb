"""Attention for a pass in which many texts lie end to end, with no padding and one copy of the prompt.

Every other layer treats tokens one by one, so only attention must know which text a token belongs to.
It is replaced, through the interface that transformers has for this, while such a pass runs.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.functional import scaled_dot_product_attention
from torch.overrides import wrap_torch_function

from lightning_ssrcps.llm.readers.base import Memory

if TYPE_CHECKING:
    from transformers import PreTrainedConfig

# The implementations that take any mask, and the names of their stand-ins.
STAND_INS = {"sdpa": "ssrcps_sdpa", "eager": "ssrcps_eager"}


@dataclass(frozen=True)
class Call:
    """One call of attention, on some of the pass's tokens. Its keys are the memories', then `keys`."""

    queries: slice
    memories: Sequence[Memory]
    keys: slice
    masks: dict[int | None, Tensor]  # additive, [1, 1, queries, keys], for each size of window


@dataclass
class Plan:
    """What attention does in one pass. It leaves the keys and values of each span to `keep` in `kept`."""

    calls: Sequence[Call]
    windows: Sequence[int | None]  # of each layer
    keep: Sequence[slice]
    kept: dict[int, list[Tensor]] = field(default_factory=dict)


_plan: ContextVar[Plan | None] = ContextVar("plan", default=None)
_lock = threading.RLock()  # so that no pass restores a configuration while another needs the stand-in


@contextmanager
def following(plan: Plan, config: PreTrainedConfig) -> Iterator[None]:
    """Make the model with this configuration attend as `plan` says, in this thread only."""
    with _lock:
        _register()
        original = config._attn_implementation
        token = _plan.set(plan)
        try:
            config._attn_implementation = STAND_INS[original]
            # Layers that were compiled in place would be compiled again for every plan.
            with torch.compiler.set_stance("force_eager"):
                yield
        finally:
            config._attn_implementation = original
            _plan.reset(token)


def implementation(config: PreTrainedConfig) -> str:
    """The model's own kind of attention, even while another thread runs a pass."""
    with _lock:
        return config._attn_implementation


@cache
def _register() -> None:
    from transformers import AttentionInterface, AttentionMaskInterface

    for original, stand_in in STAND_INS.items():
        AttentionInterface.register(stand_in, partial(_attend, original))
        AttentionMaskInterface.register(stand_in, AttentionMaskInterface()[original])


# As one function to torch, its many small operations bypass `fast_linear_layers`, which would slow them.
@wrap_torch_function(lambda original, module, query, *args, **options: (query,))
def _attend(
    original: str, module: Any, query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any
) -> tuple[Tensor, Tensor | None]:
    """Take `[1, heads, tokens, features]` three times, and return `[1, tokens, heads, features]`."""
    plan = _plan.get()
    if plan is None:  # another thread is using the model in the ordinary way
        return _own_attention(original, module)(module, query, key, value, *args, **options)

    layer, new = module.layer_idx, torch.cat([key, value])
    plan.kept[layer] = [new[:, :, span].clone() for span in plan.keep]
    options.pop("attention_mask", None)
    attend = _shared_heads_sdpa if original == "sdpa" else _own_attention(original, module)
    outputs = []
    for call in plan.calls:
        past = [piece for memory in call.memories for piece in memory.layers.get(layer, ())]
        keys, values = torch.cat([*past, new[:, :, call.keys]], dim=2).split(1)
        mask = call.masks[plan.windows[layer]].to(query)
        outputs.append(attend(module, query[:, :, call.queries], keys, values, mask, **options)[0])
    return torch.cat(outputs, dim=1), None


def _own_attention(original: str, module: nn.Module) -> Callable[..., tuple[Tensor, Tensor | None]]:
    from transformers import AttentionInterface

    if original == "eager":  # each architecture defines its own
        return sys.modules[type(module).__module__].eager_attention_forward
    return AttentionInterface()[original]


def _shared_heads_sdpa(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: Tensor, **options: Any
) -> tuple[Tensor, None]:
    """Given a mask, transformers copies the keys for each head that shares them. A view is enough."""
    query = query[0].unflatten(0, (key.shape[1], -1))  # [key heads, heads for each, tokens, features]
    key, value = (x[0, :, None].expand(-1, query.shape[1], -1, -1) for x in (key, value))
    output = scaled_dot_product_attention(query, key, value, mask, scale=options.get("scaling"))
    return output.flatten(0, 1).transpose(0, 1)[None], None
