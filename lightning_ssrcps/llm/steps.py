"""A certificate's halting rule, for texts that stand at different steps."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.search.steps.halting import threshold_at
from lightning_ssrcps.tasks.early_exit.outputs import Exit


def probed_steps(certificate: Certificate, text: Encoded) -> list[int]:
    """The steps at which this text can halt. At the others the model need not be asked."""
    assert isinstance(certificate.cutoff, tuple)
    last = len(text.ends) - 1
    return [*(step for step in range(last) if threshold_at(certificate.cutoff, step) < math.inf), last]


def exits_so_far(
    certificate: Certificate, texts: Sequence[Encoded], logits: Sequence[Mapping[int, Tensor]]
) -> Exit:
    """Apply the rule to the logits of the steps probed so far. A step past those means reading on.

    The other steps get even logits. No earlier one of them can halt, and no later one matters yet.
    """
    rows = []
    for text, known in zip(texts, logits, strict=True):
        even = torch.zeros_like(known[max(known)])
        rows.append(torch.stack([known.get(step, even) for step in range(len(text.ends))]))
    # Not `certificate.predict`, whose checks on a user's outputs would misread the even logits.
    return certificate.task.predict(certificate.task.outputs.parse(rows), certificate.cutoff, None)
