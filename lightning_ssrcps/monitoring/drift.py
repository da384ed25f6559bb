"""Comparing the outputs in service with the profile that the certificate keeps of those at calibration."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.certificate.profile import Profile

BLOCKS = (100, 400, 1600, 6400)  # a short block shows a gross change soon, and a long one a slight change
SLIGHTEST = 0.05  # a smaller distance is not reported, however sure it is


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
        shares = np.concatenate([np.empty(0), *profile.shares])
        pairs = zip(features.T, profile.edges, strict=True)
        is_below = np.hstack([column[:, None] <= np.array(edges) for column, edges in pairs])
        below = np.array(self.below or np.zeros((len(BLOCKS), len(shares))), dtype=np.int64)
        while len(is_below):
            room = BLOCKS[0] - self.rows % BLOCKS[0]  # every block ends where a shortest one does
            part, is_below = is_below[:room], is_below[room:]
            below += part.sum(axis=0)
            self.rows += len(part)
            for index, length in enumerate(BLOCKS):
                if self.rows % length == 0:
                    distance = float(np.abs(below[index] / length - shares).max(initial=0))
                    self.scores[index] = distance / _allowed(
                        profile, length, self.rows // length, false_alarm
                    )
                    below[index] = 0
            if self.found_at is None and self.score > 1:
                self.found_at = self.rows
        self.below = below.tolist()


def _allowed(profile: Profile, length: int, number: int, false_alarm: float) -> float:
    """The two-sample Kolmogorov-Smirnov bound. Block k gets 1 / (k (k + 1)) of the level, which sums to 1."""
    level = false_alarm / (len(profile.edges) * len(BLOCKS) * number * (number + 1))
    return max(math.sqrt(math.log(2 / level) / 2 * (1 / length + 1 / profile.examples)), SLIGHTEST)
