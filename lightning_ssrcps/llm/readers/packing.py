"""The fast reader: each token of a text goes through the model once, however many steps ask for the class.

A *probe* is the end of the prompt, put after a prefix of the text. One pass holds the text and then any
number of probes. Position ids and the attention mask make each probe the direct continuation of its prefix:

    tokens      t0 t1 t2 t3 | p0 p1 | p0 p1       probes after 2 and after 4 tokens
    positions    0  1  2  3 |  2  3 |  4  5
    first probe  x  x  .  . |  x  x |  .  .       what its last token attends to

Calibration packs every probe into one pass. Inference passes only the new text and one probe, and keeps
the text's keys and values in a `Memory`. Both are the function `read`.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lightning_ssrcps.llm.prompts.prompt import Prompt
from lightning_ssrcps.llm.readers.rereading import reread

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# Architectures that take positions and visibility from their arguments alone, each of them tested against
# `reread`. A trial run could not replace the list: a built-in local window only shows on long texts.
# They are grouped by what they do with `sliding_window`, since a config may carry one that its model ignores.
_NO_WINDOW = {"gemma", "gpt2", "gpt_neox", "llama", "olmo2", "phi"}
_WINDOW_IN_ALL_LAYERS = {"mistral", "mixtral", "phi3", "starcoder2"}
_WINDOW_BY_LAYER = {"gemma2", "gemma3_text", "qwen2", "qwen3", "smollm3"}
PACKABLE = _NO_WINDOW | _WINDOW_IN_ALL_LAYERS | _WINDOW_BY_LAYER

_PADDING = -1  # the position of a slot that holds no token


class Memory:
    """The keys and values of the tokens read so far, and the position of each cache slot."""

    def __init__(self, rows: int, device: torch.device) -> None:
        from transformers import DynamicCache

        # Given no config, it keeps every slot. A sliding cache would count padding and probes as text.
        self.cache = DynamicCache()
        self.positions = torch.empty(rows, 0, dtype=torch.long, device=device)

    def select(self, rows: Tensor) -> None:
        rows = rows.to(self.positions.device)
        self.cache.batch_select_indices(rows)
        self.positions = self.positions[rows]


@dataclass(frozen=True)
class _Probe:
    """The suffix, then a branch for each answer of several tokens, to predict its later tokens from."""

    tokens: Tensor
    depths: Tensor  # how far after the text each token stands
    visible: Tensor  # [tokens, tokens]: which of the probe's tokens each one attends to

    @classmethod
    def of(cls, prompt: Prompt, device: torch.device) -> _Probe:
        nodes = [(token, depth, -1) for depth, token in enumerate(prompt.suffix)]
        for branch, answer in enumerate(prompt.answers):
            nodes += [(token, depth, branch) for depth, token in enumerate(answer[:-1], len(prompt.suffix))]
        tokens, depths, branches = torch.tensor(nodes, dtype=torch.long, device=device).view(-1, 3).T
        on_path = (branches == -1) | (branches == branches[:, None])
        return cls(tokens, depths, on_path & (depths <= depths[:, None]))


def read(
    model: PreTrainedModel,
    prompt: Prompt,
    rows: Sequence[list[int]],
    ends: Sequence[list[int]],
    memory: Memory | None = None,
) -> list[Tensor]:
    """Return what `reread` does, from one pass over the tokens that `memory` does not hold yet."""
    device, batch = model.device, len(rows)
    probe = _Probe.of(prompt, device)
    past = memory.positions if memory else torch.empty(batch, 0, dtype=torch.long, device=device)
    seen = (past != _PADDING).sum(1).tolist()
    text = _pad([row[n:] for row, n in zip(rows, seen, strict=True)], 0, device)
    text_positions = _pad([range(n, len(row)) for row, n in zip(rows, seen, strict=True)], _PADDING, device)
    stops = _pad(ends, 1, device)  # the probes that only fill up a row are dropped at the end
    width, steps, size = text.shape[1], stops.shape[1], len(probe.tokens)

    probe_positions = (stops[:, :, None] + probe.depths).flatten(1)
    positions = torch.cat([text_positions.clamp(min=0), probe_positions], dim=1)
    text_keys = torch.cat([past, text_positions], dim=1)

    # A text token sees the text up to itself. A probe sees the text up to its stop, and its own tokens.
    horizon = torch.cat([positions[:, :width] + 1, stops.repeat_interleave(size, dim=1)], dim=1)
    sees_text = (text_keys[:, None] != _PADDING) & (text_keys[:, None] < horizon[:, :, None])
    sees_probe = torch.block_diag(probe.visible.new_empty(width, 0), *[probe.visible] * steps)
    visible = torch.cat([sees_text, sees_probe.expand(batch, -1, -1)], dim=2)

    hidden = model.base_model(
        input_ids=torch.cat([text, probe.tokens.repeat(batch, steps)], dim=1),
        position_ids=positions,
        attention_mask=_masks(model, visible, positions, torch.cat([text_keys, probe_positions], dim=1)),
        **_cache_arguments(model, memory),
    ).last_hidden_state
    if memory:
        memory.positions = text_keys
        if size:
            memory.cache.crop(-steps * size)

    if size:  # the suffix's last token and the answers' tokens: [batch, steps, readouts, features]
        readouts = hidden[:, width:].unflatten(1, (steps, size))[:, :, len(prompt.suffix) - 1 :]
    else:  # a sequence classifier reads out at the text's own last token
        last = (stops - 1 - torch.tensor(seen, device=device)[:, None]).to(hidden.device)[:, :, None]
        readouts = hidden.take_along_dim(last.clamp(min=0), dim=1)
        readouts = readouts.masked_fill(last < 0, torch.nan)[:, :, None]  # a row that brought no new token
    return [_score(model, prompt, row[: len(own)]) for row, own in zip(readouts, ends, strict=True)]


def obstacle(model: PreTrainedModel, prompt: Prompt, max_tokens: int) -> str | None:
    """Say why `read` cannot serve this model, or return None if it can."""
    config = model.config
    if config.model_type not in PACKABLE or not type(model).__module__.startswith("transformers.models."):
        return f"{type(model).__name__} is not among the architectures known to suit it"
    if config._attn_implementation not in ("sdpa", "eager"):
        return f"{config._attn_implementation} takes no custom mask (load with attn_implementation='sdpa')"
    if type(_head(model, prompt)) is not nn.Linear:
        return "the output layer is not a plain linear one"
    rope = getattr(config, "rope_parameters", None) or {}
    for settings in (rope, *rope.values()):  # one for the model, or one for each kind of layer
        if isinstance(settings, dict) and settings.get("rope_type") == "longrope":
            limit = settings["original_max_position_embeddings"] - prompt.overhead
            if max_tokens > limit:
                return f"the position encoding changes with the length past max_tokens={limit}"
    try:
        return None if _passes_trial(model, prompt) else "the cached logits are wrong on a trial input"
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        return f"a trial input raised {error!r}"


@torch.no_grad()
def _passes_trial(model: PreTrainedModel, prompt: Prompt) -> bool:
    """Catch hooks, unusual settings and changes in transformers, which the list cannot know of."""
    usable = [t for t in range(10, 20) if t != model.config.pad_token_id]
    rows, ends = [usable[:5], usable[5:8]], [[2, 5], [1, 3]]
    with torch.autocast(model.device.type, enabled=False):
        expected = torch.stack(reread(model, prompt, rows, ends))
        packed = torch.stack(read(model, prompt, rows, ends))
        memory = Memory(len(rows), model.device)
        read(model, prompt, [rows[0][:2], rows[1][:1]], [[2], [1]], memory)
        cached = torch.cat(read(model, prompt, rows, [[5], [3]], memory))
    error = torch.cat([(packed - expected).flatten(), (cached - expected[:, 1]).flatten()]).abs().max()
    tolerance = max(1e-3, 16 * torch.finfo(model.dtype).eps)
    return bool(error <= tolerance * expected.abs().max().clamp(min=1))


def _pad(rows: Sequence[Sequence[int]], fill: int, device: torch.device) -> Tensor:
    width = max(map(len, rows))
    return torch.tensor([[*row, *[fill] * (width - len(row))] for row in rows], device=device).long()


def _masks(model: PreTrainedModel, visible: Tensor, queries: Tensor, keys: Tensor) -> Any:
    """Make the additive mask, or one for each kind of layer. transformers adds no window to a ready mask."""

    def mask(window: int | None) -> Tensor:
        allowed = visible if window is None else visible & (keys[:, None] > queries[:, :, None] - window)
        additive = torch.zeros(allowed.shape, dtype=model.dtype, device=allowed.device)
        return additive.masked_fill_(~allowed, -torch.inf)[:, None]

    config = model.config
    if config.model_type not in _WINDOW_BY_LAYER:
        return mask(None if config.model_type in _NO_WINDOW else config.sliding_window)
    kinds = set(config.layer_types)
    return {kind: mask(config.sliding_window if kind == "sliding_attention" else None) for kind in kinds}


def _cache_arguments(model: PreTrainedModel, memory: Memory | None) -> dict[str, Any]:
    if memory is None:
        return {"use_cache": False}
    renamed = "cache" in inspect.signature(model.base_model.forward).parameters
    return {"use_cache": True, "cache" if renamed else "past_key_values": memory.cache}


def _head(model: PreTrainedModel, prompt: Prompt) -> Any:
    return model.get_output_embeddings() if prompt.answers else getattr(model, "score", None)


def _score(model: PreTrainedModel, prompt: Prompt, readouts: Tensor) -> Tensor:
    """Turn hidden states `[steps, readouts, features]` into logits `[steps, classes]`."""
    head = _head(model, prompt)
    readouts = readouts.to(head.weight.device)
    if not prompt.answers:
        return head(readouts[:, 0]).float()

    cap = getattr(model.config, "final_logit_softcapping", None)

    def capped(logits: Tensor) -> Tensor:
        return logits.float() if cap is None else cap * torch.tanh(logits.float() / cap)

    first = [answer[0] for answer in prompt.answers]
    if prompt.one_token_answers:  # the softmax's denominator is common to all, so the vocabulary is skipped
        bias = None if head.bias is None else head.bias[first].float()
        return capped(linear(readouts[:, 0].float(), head.weight[first].float(), bias))

    log_probs = capped(head(readouts)).log_softmax(-1)
    scores = log_probs[:, 0, first]
    later = [(label, token) for label, answer in enumerate(prompt.answers) for token in answer[1:]]
    for readout, (label, token) in enumerate(later, 1):
        scores[:, label] += log_probs[:, readout, token]
    return scores
