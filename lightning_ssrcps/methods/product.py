"""The test of a risk that is a product: P(differs) * E[L | differs], where L is 0 unless two answers differ.

Every example bears on the first factor, and only labeled ones on the second. Labels may come in rounds.
docs/proofs.md has the proof, in this file's notation. The constants affect power, never validity.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from lightning_ssrcps.bounds.checks import Array

STAIRS = 8  # more would add under 1% to the disagreement that passes
LAST_STAIR = 1.5  # in standard errors. Lower bounds on P(differs) than that are not worth a stair.
FEW_LABELS = 4  # with no more labeled disagreements than this, all of delta goes to P(differs)
LEAST_FREE = 0.04  # the least share of delta with which a rule can pass on P(differs) alone
OVERSHOOT = 1.2  # aiming at exactly 1 would approach it without crossing
BOLDNESS = 1.1  # a hedge that is renewed only once an example does best a little above the continuous one
TIES_PRIOR = 5  # examples' worth of belief that the two answers are never both wrong


class Stairs(NamedTuple):
    """How delta is divided between the factors, [claims, stairs].

    On each stair, P(differs) is bounded at the level `tails`, and the labels are tested at `levels`. With the
    tails u, the levels a, and a last u of 1, u[0] + sum of a[j] * (u[j + 1] - u[j]) is at most delta.
    """

    tails: Array
    levels: Array

    @staticmethod
    def plan(shares: Array, labeled: Array, total: Array, alpha: float, delta: float, low: float) -> "Stairs":
        """From forecasts of each claim's P(differs), and of its labeled and its total number of examples."""
        mean = alpha / np.maximum(shares, alpha / 0.9)  # of L given that the answers differ, at the boundary
        first_noise = mean**2 * np.minimum(labeled / np.maximum(total, 1), 1)
        weight = np.sqrt(first_noise / (first_noise + (mean - low) * (1 - mean)))[:, None]
        free = np.clip((FEW_LABELS / np.maximum(labeled * alpha, 1e-9)) ** 2, LEAST_FREE, 1)
        lowest = scipy.special.ndtri(free * delta)
        edges = np.linspace(lowest, np.maximum(lowest, 0) + LAST_STAIR, STAIRS + 1, axis=1)
        # The levels follow the line on which a weighted sum of the two factors' z-scores just passes.
        middles = (edges[:, :-1] + edges[:, 1:]) / 2
        shape = scipy.special.ndtr((scipy.special.ndtri(delta) - weight * middles) / np.sqrt(1 - weight**2))
        tails = scipy.special.ndtr(edges[:, :-1])
        scale = (1 - free) * delta / (shape * np.diff(tails, append=1, axis=1)).sum(axis=1)
        return Stairs(tails, np.minimum(scale[:, None] * shape, 0.99))


class ProductTest:
    """Level-delta tests of many claims "risk < alpha" at once. L lies between `low`, which is -1 or 0, and 1.

    Args:
        differing, among: for each claim, how many examples differ, and how many it is about.
    """

    def __init__(
        self, differing: NDArray[Any], among: NDArray[Any], stairs: Stairs, alpha: float, low: float
    ) -> None:
        agreeing = (among - differing)[:, None]
        bounds = scipy.special.betainccinv(differing[:, None] + 1, np.maximum(agreeing, 1), stairs.tails)
        bounds = np.where(agreeing > 0, bounds, 1.0)
        self.stairs, self.low = stairs, low
        # Losses are put on a scale from 0 to 1. Under the null, their mean is at least theta on some stair.
        self.theta = np.minimum((alpha / bounds - low) / (1 - low), 1)
        self.wealth = np.where(bounds < alpha, 1.0, stairs.levels)
        self._seen, self._ties = np.zeros((2, len(among)))

    @property
    def passed(self) -> NDArray[np.bool_]:
        return np.asarray((self.wealth >= 1).all(axis=1))

    def update(self, losses: Array, planned: Array) -> None:
        """Bet on one round's losses [examples, claims], with NaN where an example does not count.

        `planned` forecasts each claim's examples in later rounds. It must not look at this round's losses.
        """
        counts = (~np.isnan(losses)).sum(axis=0)
        order = np.argsort(np.isnan(losses), axis=0, kind="stable")[: counts.max(initial=0)]
        scaled = (np.take_along_axis(losses, order, axis=0) - self.low) / (1 - self.low)
        spread = self.theta * (1 - self.theta)
        ties = self._ties / (self._seen + TIES_PRIOR)
        variance = np.maximum(spread - ties[:, None] / 4, spread / 3)
        for index, loss in enumerate(scaled):
            claims, stairs = np.nonzero((index < counts)[:, None] & (self.wealth > 0) & (self.wealth < 1))
            if not len(claims):
                break
            left = (counts + planned)[claims] - index
            at = claims, stairs
            self.wealth[at] = _bet(self.wealth[at], loss[claims], self.theta[at], left * variance[at])
        self._seen += counts
        self._ties += (scaled == 0.5).sum(axis=0)


def _bet(wealth: Array, loss: Array, theta: Array, variance_left: Array) -> Array:
    """One bet on a loss below theta, with the hedge of a digital option, as in `auto`.

    The two caps keep the result rising in `wealth`. So no worse loss, as of a skipped row, can ever help.
    """
    density = np.exp(-0.5 * scipy.special.ndtri(wealth / OVERSHOOT) ** 2) / np.sqrt(2 * np.pi)
    with np.errstate(divide="ignore"):
        hedge = BOLDNESS * OVERSHOOT * density / np.sqrt(variance_left)
        hedge = np.minimum(hedge, np.minimum(wealth / (1 - theta), (OVERSHOOT - wealth) / theta))
    return np.clip(wealth + hedge * (theta - loss), 0, 1)
