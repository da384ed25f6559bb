"""Reading the logits of each step, alike for calibration and for serving."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from lightning_ssrcps.search.thresholds import is_exact
from lightning_ssrcps.tasks.outputs.checks import top_class, top_log_odds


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


def read_logits(logits: Tensor, threshold: Sequence[float]) -> Reading:
    """The score is the log-odds of the top class if `threshold` holds cutoffs, and else its probability."""
    if is_exact(tuple(threshold)):
        log_odds, label = top_log_odds(logits)
        return Reading(log_odds, log_odds.sigmoid(), label)
    confidence, label = top_class(logits)
    return Reading(confidence, confidence, label)


def last_steps(logits: Tensor) -> Tensor:
    return (logits.amax(dim=2) > -math.inf).sum(dim=1) - 1
