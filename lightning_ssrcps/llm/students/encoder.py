"""A sentence encoder with a linear head, and its fine-tuning."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.llm.models.loading import context_length
from lightning_ssrcps.llm.progress import counting
from lightning_ssrcps.llm.readers.base import pass_tokens
from lightning_ssrcps.llm.readers.kernels import fast_linear_layers

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

_MOST_TOKENS = 256
_EPOCHS = 4
_BATCH = 16
_SORTED_TOGETHER = 16 * _BATCH  # texts. Batches then need little padding, and still differ between epochs.
_RATE_TIMES_WIDTH = 0.04  # the learning rate is 1e-4 for MiniLM, and 5e-5 for BERT
_HEAD_RATE = 1e-3
_HEAD_TEXTS, _HEAD_PENALTY = 512, 0.3
_WARM_UP = 0.1  # of the updates


class Encoder(nn.Module):
    """The head reads the mean of the tokens' last states, as sentence encoders are trained to be read."""

    def __init__(self, body: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, classes: int) -> None:
        super().__init__()
        self.body, self.tokenizer = body, tokenizer
        self.head = nn.utils.skip_init(nn.Linear, body.config.hidden_size, classes, dtype=torch.float32)
        self.eval()

    def forward(self, rows: Sequence[list[int]], multiple: int = 1) -> Tensor:
        """Embeddings `[rows, features]` of rows of tokens, which are padded to a multiple of `multiple`."""
        device, longest = self.head.weight.device, max(map(len, rows))
        width = min(multiple * math.ceil(longest / multiple), self._room())
        tokens = torch.tensor([row + [self.tokenizer.pad_token_id] * (width - len(row)) for row in rows])
        mask = (torch.arange(width) < torch.tensor([[len(row)] for row in rows])).to(device)
        states = self.body(input_ids=tokens.to(device), attention_mask=mask.long())[0].float()
        return (states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)

    def logits(self, texts: Sequence[str]) -> Tensor:
        """`[texts, classes]` on the CPU, in float32 whatever the caller's autocast."""
        with torch.no_grad(), torch.autocast(self.head.weight.device.type, enabled=False):
            return self.head(self._embed(self._tokenize(texts))).cpu()

    def fine_tune(self, texts: Sequence[str], probabilities: Tensor, seed: int, progress: bool) -> None:
        """It stays in eval mode: soft targets need no dropout, whose random numbers are slow on a CPU."""
        rows, device = self._tokenize(texts), self.head.weight.device
        chance = torch.Generator().manual_seed(seed)
        some = torch.randperm(len(rows), generator=chance)[:_HEAD_TEXTS].tolist()
        self._start_head([rows[i] for i in some], probabilities[some].to(device))
        # Most words are never seen here, and updating their table would take much of the time.
        self.body.get_input_embeddings().requires_grad_(False)
        groups = [
            {"params": self.body.parameters(), "lr": _RATE_TIMES_WIDTH / self.head.in_features},
            {"params": self.head.parameters(), "lr": _HEAD_RATE},
        ]
        optimizer = torch.optim.AdamW(groups, fused=device.type in ("cpu", "cuda"))
        updates = _EPOCHS * math.ceil(len(rows) / _BATCH)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda update: min((update + 1) / (_WARM_UP * updates), 1 - update / updates)
        )
        bar = counting("Fine-tuning the student", _EPOCHS * len(rows), progress)
        # A CPU's fused attention is several times as slow as the plain one to go backward through.
        attention = sdpa_kernel(SDPBackend.MATH) if device.type == "cpu" else nullcontext()
        with bar as count, torch.enable_grad(), attention:
            for batch in _batches(rows, chance):
                with torch.autocast(device.type, torch.bfloat16, enabled=_has_bfloat16(device)):
                    embeddings = self([rows[i] for i in batch], multiple=8)  # each shape costs a kernel
                nn.functional.cross_entropy(self.head(embeddings), probabilities[batch].to(device)).backward()
                nn.utils.clip_grad_norm_(self.parameters(), 1.0)
                optimizer.step()
                optimizer.zero_grad()
                schedule.step()
                count(len(batch))

    def _start_head(self, rows: list[list[int]], probabilities: Tensor) -> None:
        """A ridge regression on the encoder as it is, so that even a few updates start from a good head."""
        embeddings, targets = self._embed(rows), probabilities.clamp(min=1e-3).log()
        centred = embeddings - embeddings.mean(dim=0)
        gram = centred @ centred.T
        gram.diagonal().add_(_HEAD_PENALTY * gram.diagonal().mean() + 1e-6)
        weight = torch.linalg.solve(gram, targets - targets.mean(dim=0)).T @ centred
        bias = targets.mean(dim=0) - weight @ embeddings.mean(dim=0)
        self.head.load_state_dict({"weight": weight, "bias": bias})

    def _embed(self, rows: list[list[int]]) -> Tensor:
        order, device = sorted(range(len(rows)), key=lambda i: -len(rows[i])), self.head.weight.device
        embeddings = self.head.weight.new_empty(len(rows), self.head.in_features)
        with evaluating(self), fast_linear_layers(self):
            while order:
                size = max(pass_tokens(device) // max(len(rows[order[0]]), 1), 1)
                batch, order = order[:size], order[size:]
                embeddings[batch] = self([rows[i] for i in batch])
        return embeddings

    def _tokenize(self, texts: Sequence[str]) -> list[list[int]]:
        return self.tokenizer(list(texts), truncation=True, max_length=self._room())["input_ids"]

    def _room(self) -> int:
        return min(_MOST_TOKENS, context_length(self.body, self.tokenizer))


def check_encoder(config: PreTrainedConfig | None, tokenizer: PreTrainedTokenizerBase) -> None:
    if getattr(config, "is_encoder_decoder", False) or tokenizer.pad_token_id is None:
        raise ValueError(
            f"A student's encoder must be a sentence encoder, and {tokenizer.name_or_path} is not one. "
            "Try sentence-transformers/all-MiniLM-L6-v2."
        )


def _batches(rows: Sequence[list[int]], chance: torch.Generator) -> Iterator[list[int]]:
    for _ in range(_EPOCHS):
        batches = []
        for some in torch.randperm(len(rows), generator=chance).split(_SORTED_TOGETHER):
            by_length = sorted(some.tolist(), key=lambda i: len(rows[i]))
            batches += [by_length[start : start + _BATCH] for start in range(0, len(by_length), _BATCH)]
        yield from (batches[i] for i in torch.randperm(len(batches), generator=chance).tolist())


def _has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in it. Where torch has to emulate it, float32 is faster."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
