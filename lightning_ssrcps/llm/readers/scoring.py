"""From hidden states to a logit for each class."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from lightning_ssrcps.llm.prompts.prompt import Prompt

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_VOCABULARY_ROWS = 64  # hidden states whose logits over the whole vocabulary are held at once


def class_logits(model: PreTrainedModel, prompt: Prompt, readouts: Tensor) -> Tensor:
    """Turn hidden states `[probes, readouts, features]` into logits `[probes, classes]`."""
    if not prompt.answers:
        head: Any = model.score
        return head(readouts[:, 0]).float()

    head = model.get_output_embeddings()
    # An output layer that is adapted, quantized or offloaded has no plain rows to pick from.
    if prompt.one_token_answers and type(head) is nn.Linear and not head.weight.is_meta:
        # The softmax's denominator is common to all classes, so the rest of the vocabulary is skipped.
        tokens = [answer[0] for answer in prompt.answers]
        bias = None if head.bias is None else head.bias[tokens].float()
        weight = head.weight[tokens].float()
        return _capped(model, linear(readouts[:, 0].to(weight), weight, bias))

    pieces = readouts.split(max(1, _VOCABULARY_ROWS // readouts.shape[1]))
    return torch.cat([_answer_logits(prompt, _capped(model, head(piece))) for piece in pieces])


def _capped(model: PreTrainedModel, logits: Tensor) -> Tensor:
    cap = getattr(model.config, "final_logit_softcapping", None)
    return logits.float() if cap is None else cap * torch.tanh(logits.float() / cap)


def _answer_logits(prompt: Prompt, logits: Tensor) -> Tensor:
    """Score the answers from logits `[probes, readouts, vocabulary]`."""
    first = [answer[0] for answer in prompt.answers]
    if prompt.one_token_answers:
        return logits[:, 0, first]
    log_probs = logits.log_softmax(-1)
    scores = log_probs[:, 0, first]
    later = [(label, token) for label, answer in enumerate(prompt.answers) for token in answer[1:]]
    for readout, (label, token) in enumerate(later, 1):
        scores[:, label] += log_probs[:, readout, token]
    return scores
