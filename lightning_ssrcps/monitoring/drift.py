"""Comparing the outputs in service with the profile that the certificate keeps of those at calibration."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.certificate.profile import Profile
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.sample_checks.drift import surprise

BLOCKS = (100, 400, 1600, 6400)  # a short block shows a gross change soon, and a long one a slight change
# A smaller change is not reported, however sure it is: this distance, or this ratio of two rare shares.
SLIGHTEST, SLIGHTEST_RATIO = 0.05, 1.4


@dataclass
class DriftWatch:
    """Cuts the stream into blocks of several lengths, and compares each block once it is full.

    Attributes:
        below: for each length, how many rows of the open block lay at or below each edge.
        scores: for each length, the last block's distance from the profile, over what chance allows.
    """

    rows: int = 0
    below: list[list[int]] = field(default_factory=list)
    scores: list[float] = field(default_factory=lambda: [0.0] * len(BLOCKS))
    found_at: int | None = None

    @property
    def score(self) -> float:
        return max(self.scores)

    def update(self, features: Array, profile: Profile, false_alarm: float) -> None:
        pairs = zip(features.T, profile.edges, strict=False)  # an earlier release noted fewer features
        is_below = np.hstack([column[:, None] <= np.array(edges) for column, edges in pairs])
        below = np.array(self.below or np.zeros((len(BLOCKS), is_below.shape[1])), dtype=np.int64)
        while len(is_below):
            room = BLOCKS[0] - self.rows % BLOCKS[0]  # every block ends where a shortest one does
            part, is_below = is_below[:room], is_below[room:]
            below += part.sum(axis=0)
            self.rows += len(part)
            for index, length in enumerate(BLOCKS):
                if self.rows % length == 0:
                    number = self.rows // length
                    self.scores[index] = _score(below[index], length, number, profile, false_alarm)
                    below[index] = 0
            if self.found_at is None and self.score > 1:
                self.found_at = self.rows
        self.below = below.tolist()


def _score(below: Column, length: int, number: int, profile: Profile, false_alarm: float) -> float:
    """How far a block is from the profile, in its bulk or in a tail, where 1 is more than chance allows."""
    shares, size = np.concatenate([np.empty(0), *profile.shares]), profile.examples
    if not len(shares):
        return 0.0
    # Block k gets 1 / (k (k + 1)) of the level, which sums to 1. Each of the two tests gets half of that.
    level = false_alarm / (2 * len(BLOCKS) * number * (number + 1))
    kolmogorov = math.sqrt(math.log(2 * len(profile.edges) / level) / 2 * (1 / length + 1 / size))
    bulk = np.abs(below / length - shares).max() / max(kolmogorov, SLIGHTEST)
    tails = surprise(below, length, shares * size, size, SLIGHTEST_RATIO).max()
    return float(max(bulk, math.sqrt(max(tails, 0) / math.log(2 * len(shares) / level))))
