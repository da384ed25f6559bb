"""The plain reader: one forward pass for each prefix. It suits any model, and defines the right logits."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.llm.kinds import Kind, entailment_label
from lightning_ssrcps.llm.models.wrappers import bare_model, input_device
from lightning_ssrcps.llm.prompts.prompt import Prompt
from lightning_ssrcps.llm.readers.architectures import PADDABLE
from lightning_ssrcps.llm.readers.base import Question, Reader, pass_tokens
from lightning_ssrcps.llm.readers.kernels import fast_linear_layers

_PASSES = 8  # in one call, so that prefixes find others of their length to share a pass with
_MOST_PADDING = 0.25  # of a row, as a share of the pass's width


class PlainReader(Reader):
    def __init__(self, model: Any, prompt: Prompt) -> None:
        self.model, self.prompt = model, prompt
        self.device = input_device(model)
        self.budget = _PASSES * pass_tokens(self.device)
        self.pad = getattr(model.config, "pad_token_id", None)

    def cost(self, ends: Sequence[int], known: int = 0) -> int:
        prompt = self.prompt
        for_each_class = prompt.kind is Kind.ENTAILMENT or (
            prompt.kind is Kind.CAUSAL and not prompt.one_token_answers
        )
        return (len(prompt.answers) if for_each_class else 1) * sum(prompt.overhead + end for end in ends)

    @torch.no_grad()
    def read(self, questions: Sequence[Question]) -> list[Tensor]:
        prefix, suffix = self.prompt.prefix, self.prompt.suffix
        rows = [prefix + question.tokens[:end] + suffix for question in questions for end in question.ends]
        score = {
            Kind.CAUSAL: self._answer_logits,
            Kind.ENCODER_DECODER: self._decoder_logits,
            Kind.HEAD: self._head_logits,
            Kind.ENTAILMENT: self._entailment_logits,
        }[self.prompt.kind]
        logits: dict[int, Tensor] = {}
        with fast_linear_layers(self.model):
            for batch in self._passes(rows):
                logits.update(zip(batch, score([rows[i] for i in batch]), strict=True))
        in_order = torch.stack([logits[i] for i in range(len(rows))])
        return list(in_order.split([len(question.ends) for question in questions]))

    def _passes(self, rows: list[list[int]]) -> Iterator[list[int]]:
        """Group the rows so that no batch changes a result: by equal length, unless padding is safe."""
        has_head = not self.prompt.kind.generates
        can_pad = (
            self.prompt.kind is not Kind.CAUSAL
            and self.pad is not None
            and self.model.config.model_type in PADDABLE
        )
        # Without a padding token, transformers' decoder classifiers refuse more than one row.
        room = 0 if has_head and self.pad is None else pass_tokens(self.device)
        batch: list[int] = []
        for i in sorted(range(len(rows)), key=lambda i: -len(rows[i])):
            if batch:
                width = len(rows[batch[0]])
                shortest = (1 - _MOST_PADDING) * width if can_pad else width
                if len(rows[i]) < shortest or len(batch) * width >= room:
                    yield batch
                    batch = []
            batch.append(i)
        yield batch

    def _padded(self, rows: list[list[int]]) -> dict[str, Tensor]:
        width = max(map(len, rows))
        tokens = torch.tensor([row + [self.pad] * (width - len(row)) for row in rows], device=self.device)
        mask = torch.arange(width) < torch.tensor([[len(row)] for row in rows])
        return {"input_ids": tokens, "attention_mask": mask.to(tokens)}

    def _head_logits(self, rows: list[list[int]]) -> Tensor:
        return self.model(**self._padded(rows)).logits.float()

    def _entailment_logits(self, rows: list[list[int]]) -> Tensor:
        """A class's logit is its hypothesis's entailment, as in transformers' zero-shot pipeline."""
        config, scores = self.model.config, []
        for answer, segments in zip(self.prompt.answers, self.prompt.segments or (), strict=True):
            inputs = self._padded([row + answer for row in rows])
            if getattr(config, "type_vocab_size", 2 * (config.model_type == "xlnet")) > 1:
                types = inputs["token_type_ids"] = torch.zeros_like(inputs["input_ids"])
                for own, row in zip(types, rows, strict=True):
                    own[len(row) : len(row) + len(answer)] = torch.tensor(segments)
            scores.append(self.model(**inputs).logits[:, entailment_label(config)])
        return torch.stack(scores, dim=-1).float()

    def _decoder_logits(self, rows: list[list[int]]) -> Tensor:
        """The encoder runs once, and the decoder once for each answer whose start no longer one has."""
        model, inputs = bare_model(self.model), self._padded(rows)
        start = getattr(model.config, "decoder_start_token_id", None)
        start = model.generation_config.decoder_start_token_id if start is None else start
        opening, encoded = [start, *(self.prompt.opening or ())], None
        log_probs: dict[tuple[int, ...], Tensor] = {}  # of each answer, by its tokens
        for answer in sorted(self.prompt.answers, key=len, reverse=True):
            if tuple(answer) in log_probs:
                continue
            written = torch.tensor([opening + answer[:-1]] * len(rows), device=self.device)
            output = self.model(**inputs, decoder_input_ids=written, encoder_outputs=encoded, use_cache=False)
            encoded = (output.encoder_last_hidden_state,)
            each = output.logits[:, -len(answer) :].float().log_softmax(-1)
            for other in self.prompt.answers:
                if other[:-1] == answer[: len(other) - 1]:
                    log_probs[tuple(other)] = each[:, range(len(other)), other].sum(-1)
        return torch.stack([log_probs[tuple(answer)] for answer in self.prompt.answers], dim=-1)

    def _answer_logits(self, rows: list[list[int]]) -> Tensor:
        answers = self.prompt.answers
        if self.prompt.one_token_answers:
            return self._last_logits(rows, 1)[:, 0, [answer[0] for answer in answers]]
        scores = []
        for answer in answers:
            logits = self._last_logits([row + answer[:-1] for row in rows], len(answer))
            scores.append(logits.log_softmax(-1)[:, range(len(answer)), answer].sum(-1))
        return torch.stack(scores, dim=-1)

    def _last_logits(self, rows: list[list[int]], count: int) -> Tensor:
        tokens = torch.tensor(rows, device=self.device)
        wishes = {"attention_mask": torch.ones_like(tokens), "logits_to_keep": count, "use_cache": False}
        accepted = inspect.signature(bare_model(self.model).forward).parameters
        options = {name: value for name, value in wishes.items() if name in accepted}
        return self.model(input_ids=tokens, **options).logits[:, -count:].float()
