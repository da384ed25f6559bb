"""A yes-or-no decision with a certified recall, precision or false-positive rate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Goal, LossKind, Search
from lightning_ssrcps.search.candidates import log_odds_grid, quantile_grid, resolution
from lightning_ssrcps.search.jumps import Jumps
from lightning_ssrcps.search.thresholds import LARGE, Cutoff, exact, from_log_odds
from lightning_ssrcps.search.top_scores import TopScores, top_score_grid
from lightning_ssrcps.tasks.outputs.arrays import as_float
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import class_labels, in_unit_range, refuse_rows
from lightning_ssrcps.tasks.threshold import ThresholdTask

RISKS = {
    "recall": "the share of positives that are missed (1 - recall)",
    "precision": "the share of flagged examples that are negative (1 - precision)",
    "fpr": "the false-positive rate",
}


class BinaryLogits(Outputs):
    """One or two logits an example."""

    def parse(self, outputs: Any) -> Tensor:
        logits = as_float(outputs, "logits")
        logits = logits[:, None] if logits.ndim == 1 else logits
        if logits.ndim != 2 or logits.shape[1] not in (1, 2):
            raise ValueError(
                f"BinaryDecision takes one or two logits an example, got shape {list(logits.shape)}."
            )
        refuse_rows(
            _log_odds(logits).isnan(),
            "The logits contain NaN, or the same infinity for both classes. Check the model for divergence.",
        )
        return logits

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return in_unit_range(outputs)

    def features(self, outputs: Tensor) -> Tensor:
        """With two logits, only their difference shows how many examples would be flagged."""
        usual = super().features(outputs)
        return usual if outputs.shape[1] == 1 else torch.cat([usual, _log_odds(outputs)[:, None]], dim=1)


@dataclass(frozen=True)
class BinaryDecision(ThresholdTask):
    """Flag an example when its probability of class 1 reaches the threshold.

    Logits have shape [examples], [examples, 1] or [examples, 2]. Labels are 0 or 1. Any score that is higher
    for positives will do for a logit, on any scale, and it may be infinite.

    Args:
        control: "recall" and "precision" are certified to be at least 1 - alpha, "fpr" at most alpha.
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> import torch
    >>> BinaryDecision("recall").predict(torch.tensor([[-2.0], [0.0]]), threshold=0.3)
    tensor([False,  True])
    """

    control: str = "recall"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.control not in RISKS:
            raise ValueError(f"`control` must be one of {list(RISKS)}, got {self.control!r}.")

    @property
    def outputs(self) -> Outputs:
        return BinaryLogits()

    @property
    def loss_kind(self) -> LossKind:
        counted = "negatives" if self.control == "fpr" else "positives"
        return LossKind(within_a_class=self.control != "precision", counted=counted)

    @property
    def search(self) -> Search:
        if self.control == "precision":
            return TopScores(column="log_odds", flags_positives=True)
        return Jumps(at=self._jumps, pilot=pilots.inputs, border_pilot=pilots.spare_inputs)

    def describe(self) -> str:
        return RISKS[self.control]

    @property
    def safe_threshold(self) -> float:
        return 0.0 if self.control == "recall" else math.inf

    def rule_key(self) -> object:
        return BinaryDecision

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        score = _log_odds(outputs) if isinstance(threshold, Cutoff) else _probability(outputs)
        return score >= exact(threshold)

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return {"flagged": self.predict(outputs, threshold)}

    def delivers(self, evidence: Evidence, threshold: float) -> dict[str, float]:
        return {"flagged": float(_flagged(evidence.inputs, threshold).mean())}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return _table(outputs, _labels(labels).double())

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self._belief(outputs, imputed) > 0.5

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        return _table(outputs, self._belief(outputs, imputed))

    def loss(self, table: Table, threshold: float) -> Array:
        if self.control == "precision":
            return 1 - table["positive"]
        flagged = _flagged(table, threshold)
        return (~flagged if self.control == "recall" else flagged).astype(np.float64)

    def weight(self, table: Table) -> Array | None:
        if self.control == "precision":
            return None
        return table["positive"] if self.control == "recall" else 1 - table["positive"]

    def scope(self, table: Table, threshold: float) -> Column | None:
        return _flagged(table, threshold) if self.control == "precision" else super().scope(table, threshold)

    def cutoff(self, value: float) -> float:
        return from_log_odds(value, higher_is_safer=self.control != "recall")

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        if self.control == "precision":
            return top_score_grid(pilot["log_odds"], n)
        grid = quantile_grid(pilot["log_odds"], resolution(n)) if len(pilot) else log_odds_grid(resolution(n))
        return grid if self.control == "recall" else grid[::-1]

    def worst_case(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        if self.control != "precision":  # a positive that is always missed, or a negative always flagged
            outputs = torch.zeros_like(outputs)
            outputs[:, -1] = -math.inf if self.control == "recall" else math.inf
        return outputs, torch.full_like(labels, int(self.control == "recall"))

    def _jumps(self, table: Table) -> Array:
        return table["log_odds"][self.weight(table) == 1]

    def _belief(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        if imputed is not None and not imputed.is_floating_point():
            return _labels(imputed, "imputed labels").double()
        return _probability(outputs if imputed is None else self.outputs.parse(imputed))


def _log_odds(logits: Tensor) -> Tensor:
    logits = logits.double()
    return (logits[:, 0] if logits.shape[1] == 1 else logits[:, 1] - logits[:, 0]).clamp(-LARGE, LARGE)


def _probability(logits: Tensor) -> Tensor:
    return _log_odds(logits).sigmoid()


def _table(logits: Tensor, positive: Tensor) -> Table:
    return Table({"log_odds": _log_odds(logits), "probability": _probability(logits), "positive": positive})


def _flagged(table: Table, threshold: float) -> Column:
    return table["log_odds" if isinstance(threshold, Cutoff) else "probability"] >= exact(threshold)


def _labels(labels: Tensor, what: str = "labels") -> Tensor:
    return class_labels(labels.squeeze(1) if labels.ndim == 2 else labels, len(labels), 2, what)
