"""Abstaining, so that few accepted answers are wrong."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.search.base import Goal, Search
from lightning_ssrcps.search.thresholds import Cutoff, exact, from_log_odds
from lightning_ssrcps.search.top_scores import TopScores, top_score_grid
from lightning_ssrcps.tasks.outputs.checks import class_labels, class_probabilities, top_class, top_log_odds
from lightning_ssrcps.tasks.threshold import ThresholdTask

ABSTAIN = -1


@dataclass(frozen=True)
class SelectiveClassification(ThresholdTask):
    """The top class where its probability reaches the threshold, else -1, from logits [examples, classes].

    Labels and predictions are class indices [examples]. The risk is the error rate among those accepted.

    Args:
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> SelectiveClassification().predict(torch.tensor([[0.0, 3.0], [0.1, 0.0]]), threshold=0.9)
    tensor([ 1, -1])
    """

    @property
    def search(self) -> Search:
        return TopScores(column="log_odds")

    def describe(self) -> str:
        return "the error rate among accepted predictions"

    @property
    def safe_threshold(self) -> float:
        return math.inf

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        score, label = top_log_odds(outputs) if isinstance(threshold, Cutoff) else top_class(outputs)
        return torch.where(score >= exact(threshold), label, ABSTAIN)

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return {"accepted": self.predict(outputs, threshold) != ABSTAIN}

    def delivers(self, evidence: Evidence, threshold: float) -> dict[str, float]:
        return {"accepted": float(self.scope(evidence.inputs, threshold).mean())}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        scores, label = _scores(outputs)
        return Table({**scores, "wrong": label != class_labels(labels, *outputs.shape)})

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        scores, label = _scores(outputs)
        belief = class_probabilities(outputs if imputed is None else imputed, *outputs.shape)
        return Table({**scores, "wrong": 1 - belief.gather(1, label[:, None])[:, 0]})

    def loss(self, table: Table, threshold: float) -> Array:
        return np.asarray(table["wrong"], dtype=np.float64)

    def scope(self, table: Table, threshold: float) -> Column:
        return table["log_odds" if isinstance(threshold, Cutoff) else "confidence"] >= exact(threshold)

    def cutoff(self, value: float) -> float:
        return from_log_odds(value, higher_is_safer=True)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        return top_score_grid(pilot["log_odds"], n)

    def worst_case(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return outputs, (outputs.argmax(dim=1) + 1) % outputs.shape[1]


def _scores(logits: Tensor) -> tuple[dict[str, Tensor], Tensor]:
    log_odds, label = top_log_odds(logits)
    return {"log_odds": log_odds, "confidence": top_class(logits)[0]}, label
