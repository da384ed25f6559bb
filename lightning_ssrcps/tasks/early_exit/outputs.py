"""Reading the logits of each step, alike for calibration and for serving."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_ssrcps.search.thresholds import is_exact
from lightning_ssrcps.tasks.outputs.arrays import as_float
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import (
    check_finite,
    refuse_rows,
    sums_to_one,
    top_class,
    top_log_odds,
)


class Exit(NamedTuple):
    """Each row's decision: its class, the step at which it halted (from 0), and the top probability there."""

    label: Tensor
    step: Tensor
    confidence: Tensor


class Reading(NamedTuple):
    """What the rule takes from a step's logits."""

    score: Tensor  # what the threshold is compared with
    confidence: Tensor
    label: Tensor


class StepLogits(Outputs):
    """Logits [examples, steps, classes], or a list with [steps, classes] for each example."""

    def parse(self, outputs: Any) -> Tensor:
        if isinstance(outputs, list) and outputs:
            rows = [as_float(row, "logits") for row in outputs]
            if any(row.ndim != 2 or row.shape[1] != rows[0].shape[1] for row in rows):
                raise ValueError("Each sequence in a list of logits must have shape [steps, classes].")
            outputs = pad_sequence(rows, batch_first=True, padding_value=-math.inf)
        logits = as_float(outputs, "logits")
        if logits.ndim != 3 or logits.shape[1] < 1 or logits.shape[2] < 2:
            raise ValueError(
                "EarlyExit takes logits of shape [examples, steps, classes] with two classes or more, got "
                f"{list(logits.shape)}. Stack the logits of the steps on dimension 1."
            )
        peak = logits.amax(dim=2)
        check_finite(peak, "logits")
        real = peak > -math.inf
        refuse_rows(
            ~real[:, 0] | (real[:, 1:] & ~real[:, :-1]).any(dim=1),
            "A step whose logits are all -inf is padding, and may only follow a sequence's real steps.",
        )
        return logits

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return sums_to_one(outputs[:, 0])


def read_logits(logits: Tensor, threshold: Sequence[float]) -> Reading:
    """The score is the log-odds of the top class if `threshold` holds cutoffs, and else its probability."""
    if is_exact(tuple(threshold)):
        log_odds, label = top_log_odds(logits)
        return Reading(log_odds, log_odds.sigmoid(), label)
    confidence, label = top_class(logits)
    return Reading(confidence, confidence, label)


def last_steps(logits: Tensor) -> Tensor:
    return (logits.amax(dim=2) > -math.inf).sum(dim=1) - 1
