"""The plain reader: one forward pass for each prefix. It suits any model, and defines the right logits."""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_ssrcps.llm.prompts.prompt import Prompt

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# Padding reaches the output of some architectures in spite of the mask. These are tested not to mind it.
PADDABLE = frozenset({"bert", "deberta-v2", "distilbert", "electra", "modernbert", "roberta", "xlm-roberta"})


def reread(
    model: PreTrainedModel, prompt: Prompt, rows: Sequence[list[int]], ends: Sequence[list[int]]
) -> list[Tensor]:
    """Score the classes after `row[:end]`, for each row and each of its ends: `[ends, classes]` a row."""
    questions = [row[:end] + prompt.suffix for row, own in zip(rows, ends, strict=True) for end in own]
    score = _answer_logits if prompt.answers else _head_logits
    logits: dict[int, Tensor] = {}
    for batch in _batches(model, prompt, questions, size=len(rows)):
        logits.update(zip(batch, score(model, prompt, [questions[i] for i in batch]), strict=True))
    return list(torch.stack([logits[i] for i in range(len(questions))]).split([len(own) for own in ends]))


def _batches(
    model: PreTrainedModel, prompt: Prompt, questions: list[list[int]], size: int
) -> Iterator[list[int]]:
    """Group the questions so that no batch changes a result: by equal length, unless padding is safe."""
    has_pad = getattr(model.config, "pad_token_id", None) is not None
    if not prompt.answers and not has_pad:
        size = 1  # transformers' decoder classifiers refuse more
    can_pad = has_pad and not prompt.answers and model.config.model_type in PADDABLE
    groups = defaultdict(list)
    for i in sorted(range(len(questions)), key=lambda i: len(questions[i])):
        groups[None if can_pad else len(questions[i])].append(i)
    for group in groups.values():
        for start in range(0, len(group), size):
            yield group[start : start + size]


def _head_logits(model: PreTrainedModel, prompt: Prompt, questions: list[list[int]]) -> Tensor:
    width = max(map(len, questions))
    tokens = [row + [model.config.pad_token_id for _ in range(width - len(row))] for row in questions]
    mask = torch.arange(width) < torch.tensor([[len(row)] for row in questions])
    inputs = {"input_ids": torch.tensor(tokens), "attention_mask": mask.long()}
    return model(**{name: value.to(model.device) for name, value in inputs.items()}).logits.float()


def _answer_logits(model: PreTrainedModel, prompt: Prompt, questions: list[list[int]]) -> Tensor:
    if prompt.one_token_answers:
        return _last_logits(model, questions, 1)[:, 0, [answer[0] for answer in prompt.answers]]
    scores = []
    for answer in prompt.answers:
        logits = _last_logits(model, [question + answer[:-1] for question in questions], len(answer))
        scores.append(logits.log_softmax(-1)[:, range(len(answer)), answer].sum(-1))
    return torch.stack(scores, dim=-1)


def _last_logits(model: PreTrainedModel, rows: list[list[int]], count: int) -> Tensor:
    tokens = torch.tensor(rows, device=model.device)
    wishes = {"attention_mask": torch.ones_like(tokens), "logits_to_keep": count, "use_cache": False}
    accepted = inspect.signature(model.forward).parameters
    options = {name: value for name, value in wishes.items() if name in accepted}
    return model(input_ids=tokens, **options).logits[:, -count:].float()
