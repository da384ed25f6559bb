"""What tasks share whose loss is the share of an example's labels that are missed.

Every label has a score, its log-odds, and is found if that reaches a level. A table holds a sketch of each
example's scores, as the columns "score" and "weight". True weights count labels, and a surrogate's add up
to the probability that the example has any.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Goal, LossKind, Search
from lightning_ssrcps.search.grid import Grid
from lightning_ssrcps.search.thresholds import Cutoff, from_log_odds
from lightning_ssrcps.tasks.threshold import ThresholdTask

PILOT = 5  # scores: enough to tell roughly where the others lie, which is all that a grid needs
PILOT_SHARE = 20  # it takes at most one labeled example in so many
NEAR, FAR = 4, 16  # the grid is fine up to sinh(4) = 27 spreads from its centre, and ends at 4 million


@dataclass(frozen=True)
class ShareTask(ThresholdTask):
    """A threshold on probabilities, below which a label is missed. Examples with no labels do not count."""

    one_label: ClassVar[bool] = False

    @property
    def loss_kind(self) -> LossKind:
        return LossKind(binary=False, monotone=True, sketched=True)

    @property
    def search(self) -> Search:
        return Grid(_first_scores)

    @property
    def safe_threshold(self) -> float:
        return 0.0

    def cutoff(self, value: float) -> float:
        return from_log_odds(value, higher_is_safer=False)

    def level(self, threshold: float) -> float:
        """The lowest score that is found: the inverse of `cutoff`."""
        if isinstance(threshold, Cutoff):
            return threshold.exact
        if not 0 < threshold < 1:
            return math.inf if threshold >= 1 else -math.inf
        return math.log(threshold) - math.log1p(-threshold)

    def loss(self, table: Table, threshold: float) -> Array:
        missed = weigh(table, table["score"] < np.float64(self.level(threshold)))
        return np.minimum(missed / np.maximum(table["total"], 1e-30), 1)

    def weight(self, table: Table) -> Array | None:
        return np.minimum(table["total"], 1)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        """Ascending levels, most finely spaced where the pilot's scores put a risk of alpha."""
        centre, spread = _locate(pilot, goal.alpha)
        step = float(np.clip(0.4 / math.sqrt(n), 0.005, 0.03))  # small beside the noise of n examples
        half = np.concatenate([np.arange(step / 2, NEAR, step), np.arange(NEAR, FAR, 0.1)])
        return np.unique(centre + spread * np.sinh(np.concatenate([-half, half])))


def sketch_table(score: Tensor, weight: Tensor) -> Table:
    return Table({"score": score, "weight": weight, "total": weight.sum(dim=1, dtype=torch.float64)})


def weigh(table: Table, chosen: np.ndarray) -> Array:
    """Each example's weight among its `chosen` points."""
    return np.einsum("ij,ij->i", chosen, table["weight"]).astype(np.float64)


def mean_size(sizes: Table, levels: float | Array) -> float:
    """The mean weight that reaches its level, in a sketch of all scores."""
    return float(weigh(sizes, sizes["score"] >= np.asarray(levels)).mean())


def _first_scores(evidence: Evidence) -> tuple[Table, Evidence]:
    """The pilot ends by a rule that sees only its own rows, so the rest is still a random sample."""
    table = evidence.true
    totals = table["total"][: len(table) // PILOT_SHARE]
    examples = min(math.ceil(len(table) / 100), PILOT)  # a small sample cannot spare five
    enough = (np.cumsum(totals > 0) >= examples) & (np.cumsum(totals) >= PILOT)
    return pilots.labeled(evidence, int(enough.argmax()) + 1 if enough.any() else len(totals))


def _locate(pilot: Table, alpha: float) -> tuple[float, float]:
    """The score below which a share alpha of the pilot's lie, and how far its scores spread."""
    if not len(pilot):
        return 0.0, 1.0
    weights = pilot["weight"] / np.maximum(pilot["total"], 1e-30)[:, None]
    usable = (weights > 0) & (np.abs(pilot["score"]) < 1e15)  # beyond that they stand for infinities
    if not usable.any():
        return 0.0, 1.0
    order = np.argsort(pilot["score"][usable])
    scores, shares = pilot["score"][usable][order].astype(np.float64), weights[usable][order].cumsum()
    low, centre, high = scores[np.searchsorted(shares, shares[-1] * np.array([0.1, alpha, 0.7]))]
    return float(centre), float(high - low) / 2 or float(np.ptp(scores)) or 1.0
