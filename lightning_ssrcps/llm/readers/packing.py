"""The fast reader: the prompt's start goes through the model once, and so does each token of a text.

A *probe* is the end of the prompt, put after a prefix of the text. A pass is one long row. It holds the new
tokens of a text, then any number of probes, and then the same for the next text. Position ids and masks make
each text the direct continuation of the prompt's start, and each probe that of its prefix:

                 cached | first text                  | second text
    tokens       s0 s1  | t0 t1 t2 t3 | p0 p1 | p0 p1 | u0 u1 | p0 p1
    positions     0  1  |  2  3  4  5 |  4  5 |  6  7 |  2  3 |  4  5
    first probe   x  x  |  x  x  .  . |  x  x |  .  . |  .  . |  .  .    what its last token attends to

Calibration asks for every probe of a text at once. Inference asks for one, and keeps the text in a `Memory`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.llm.models.wrappers import input_device
from lightning_ssrcps.llm.prompts.prompt import Prompt
from lightning_ssrcps.llm.readers import architectures, attention
from lightning_ssrcps.llm.readers.base import Memory, Question, Reader, pass_tokens
from lightning_ssrcps.llm.readers.kernels import fast_linear_layers
from lightning_ssrcps.llm.readers.scoring import class_logits

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_NONE = -1
# Texts that share a call of attention compute, and mask, their scores for each other's keys. A call costs as
# much as this many scores, and on a CPU a few more for each key of the prompt's start that it copies.
_CALL_ON_CPU, _CALL_ELSEWHERE = 1500, 2**18
_SCORES_A_COPY = 4
# A long text takes several calls, since its early tokens need none of the later keys.
_QUERIES_ON_CPU, _QUERIES_ELSEWHERE = 128, 2048
# Bytes for the texts' keys and values. A large model gets a quarter of its weights' size instead.
_MEMORY_ON_CPU, _MEMORY_ELSEWHERE = 2**27, 2**30


class _Slots(NamedTuple):
    """Where tokens stand: a tensor `[tokens]` in each field."""

    text: Tensor  # the question that a token belongs to, or _NONE in the prompt's start
    position: Tensor
    end: Tensor  # the position at which its probe starts, or _NONE outside the probes
    branch: Tensor  # the class whose answer it spells, or _NONE


@dataclass(frozen=True)
class _Part:
    """One question's share of a pass."""

    span: slice
    fresh: slice  # the text's new tokens, with which the span begins
    past: Memory


class PackingReader(Reader):
    def __init__(self, model: PreTrainedModel, prompt: Prompt) -> None:
        self.model, self.prompt = model, prompt
        self.device = input_device(model)
        self.on_cpu, self.dtype = self.device.type == "cpu", model.dtype
        self.budget = pass_tokens(self.device)
        self.config = model.config.get_text_config()
        self.windows = architectures.windows(self.config)
        self.capacity = _capacity(model, self.on_cpu)
        # The suffix, then a branch for each answer of several tokens, to predict its later tokens from.
        self.probe = [(token, depth, _NONE) for depth, token in enumerate(prompt.suffix)]
        for branch, answer in enumerate(prompt.answers):
            self.probe += [(t, depth, branch) for depth, t in enumerate(answer[:-1], len(prompt.suffix))]

    def cost(self, ends: Sequence[int], known: int = 0) -> int:
        return ends[-1] - known + len(ends) * len(self.probe)

    @torch.no_grad()
    def read(self, questions: Sequence[Question]) -> list[Tensor]:
        hidden, parts = self._run(questions, self._start)
        places = [self._readouts(question, part) for question, part in zip(questions, parts, strict=True)]
        index = torch.tensor([probe for probes in places for probe in probes], device=hidden.device)
        readouts = hidden[index].masked_fill(index[..., None] == _NONE, torch.nan)
        return list(class_logits(self.model, self.prompt, readouts).split([len(own) for own in places]))

    @cached_property
    def _start(self) -> Memory:
        """The keys and values of the prompt's start."""
        start, prefix = Memory(), self.prompt.prefix
        while start.length < len(prefix):
            self._run([Question(prefix[: start.length + self.budget], [], start)], Memory())
        return start

    def _run(self, questions: Sequence[Question], start: Memory) -> tuple[Tensor, list[_Part]]:
        """Make one pass, and return its hidden states `[tokens, features]`."""
        rows, parts = self._lay_out(questions, start.length)
        tokens, *fields = torch.tensor(rows, device=self.device).T
        slots = _Slots(*fields)
        remembered = [part for q, part in zip(questions, parts, strict=True) if q.memory is not None]
        calls: list[attention.Call] = []
        for members in self._neighbours(parts, start):
            calls += self._calls(parts, members, slots, start)
        plan = attention.Plan(calls, self.windows, keep=[part.fresh for part in remembered])
        with attention.following(plan, self.config), fast_linear_layers(self.model):
            output = self.model.base_model(
                input_ids=tokens[None],
                position_ids=slots.position[None],
                attention_mask=torch.zeros(1, 1, 1, 1, device=self.device),  # so that the model builds none
                use_cache=False,
            )
        for i, part in enumerate(remembered):
            part.past.length += part.fresh.stop - part.fresh.start
            for layer, pieces in plan.kept.items():
                part.past.layers.setdefault(layer, []).append(pieces[i])
        return output.last_hidden_state[0], parts

    def _lay_out(
        self, questions: Sequence[Question], offset: int
    ) -> tuple[list[tuple[int, ...]], list[_Part]]:
        """List each token of the pass with its fields of `_Slots`. Texts begin at position `offset`."""
        rows: list[tuple[int, ...]] = []
        parts = []
        for text, question in enumerate(questions):
            first, past = len(rows), question.memory or Memory()
            for position, token in enumerate(question.tokens[past.length :], offset + past.length):
                rows.append((token, text, position, _NONE, _NONE))
            fresh = slice(first, len(rows))
            for end in (offset + end for end in question.ends):
                rows += [(token, text, end + depth, end, branch) for token, depth, branch in self.probe]
            parts.append(_Part(slice(first, len(rows)), fresh, past))
        return rows, parts

    def _neighbours(self, parts: Sequence[_Part], start: Memory) -> Iterator[range]:
        """Put a text with the ones before it while that wastes less than another call would."""
        call = _CALL_ON_CPU + _SCORES_A_COPY * start.length if self.on_cpu else _CALL_ELSEWHERE
        first = queries = keys = 0
        for i, part in enumerate(parts):
            own_queries = part.span.stop - part.span.start
            own_keys = part.past.length + own_queries
            if own_queries * keys + queries * own_keys > call:
                yield range(first, i)
                first, queries, keys = i, 0, 0
            queries, keys = queries + own_queries, keys + own_keys
        yield range(first, len(parts))

    def _calls(
        self, parts: Sequence[_Part], members: range, slots: _Slots, start: Memory
    ) -> Iterator[attention.Call]:
        span = range(parts[members[0]].span.start, parts[members[-1]].span.stop)
        texts, positions = [_NONE] * start.length, list(range(start.length))
        for i in members:
            texts += [i] * parts[i].past.length
            positions += range(start.length, start.length + parts[i].past.length)
        outside_probes = [_NONE] * len(texts)
        past = torch.tensor([texts, positions, outside_probes, outside_probes], dtype=torch.long)
        new = torch.stack(slots)
        memories = [start, *(parts[i].past for i in members)]
        count = ceil(len(span) / (_QUERIES_ON_CPU if self.on_cpu else _QUERIES_ELSEWHERE))
        for first, stop in pairwise(span.start + len(span) * i // count for i in range(count + 1)):
            queries, keys = slice(first, stop), slice(span.start, stop)
            key_slots = torch.cat([past.to(new.device), new[:, keys]], dim=1)
            masks = self._masks(_Slots(*new[:, queries, None]), _Slots(*key_slots))
            yield attention.Call(queries, memories, keys, masks)

    def _masks(self, query: _Slots, key: _Slots) -> dict[int | None, Tensor]:
        visible, masks = _visible(query, key), {}
        for window in set(self.windows):
            allowed = visible if window is None else visible & (key.position > query.position - window)
            additive = torch.zeros(allowed.shape, dtype=self.dtype, device=self.device)
            masks[window] = additive.masked_fill_(~allowed, -torch.inf)[None, None]
        return masks

    def _readouts(self, question: Question, part: _Part) -> list[list[int]]:
        """For each end, the places in the pass whose hidden states decide the class."""
        size = len(self.probe)
        if size:  # the suffix's last token, and the answers' tokens
            starts = range(part.fresh.stop, part.span.stop, size)
            return [list(range(start + len(self.prompt.suffix) - 1, start + size)) for start in starts]
        # A sequence classifier reads out at the text's own last token, unless this pass did not bring it.
        places = [part.fresh.stop - 1 - (len(question.tokens) - end) for end in question.ends]
        return [[place if place >= part.fresh.start else _NONE] for place in places]


def _capacity(model: PreTrainedModel, on_cpu: bool) -> int:
    config = model.config.get_text_config()
    heads = getattr(config, "num_key_value_heads", None) or config.num_attention_heads
    features = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
    token_bytes = 2 * config.num_hidden_layers * heads * features * model.dtype.itemsize
    weight_bytes = sum(weight.nbytes for weight in model.parameters() if not weight.is_meta)
    return max(_MEMORY_ON_CPU if on_cpu else _MEMORY_ELSEWHERE, weight_bytes // 4) // token_bytes


def _visible(query: _Slots, key: _Slots) -> Tensor:
    """Which keys each query attends to: `[queries, keys]`."""
    same_text = (key.text == _NONE) | (key.text == query.text)
    before_probe = (key.end == _NONE) & ((query.end == _NONE) | (key.position < query.end))
    same_probe = (key.end == query.end) & ((key.branch == _NONE) | (key.branch == query.branch))
    return same_text & (key.position <= query.position) & (before_probe | same_probe)
