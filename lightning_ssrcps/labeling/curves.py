"""A belief about how errors grow as scores fall, which steers where labels are asked for.

It proves nothing: a wrong belief wastes labels, and cannot cause a false certificate.
"""

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column
from lightning_ssrcps.search.fixed_sequence import stretches

CURVES = 4000  # drawn from the prior, and weighted by the labels
DRAWS = 300  # simulated tests behind each choice
BIN_WIDTH = 0.14  # in log-odds of rank, so that a bin near the top adds 15% to the examples selected


class Curves:
    """Bins of a pilot's scores from the top down, and many guesses at the error rate in each.

    Attributes:
        edges: a threshold just under the lowest score of each bin. The last is -inf.
        shares: the share of examples that each edge selects.
        risks: the error rate among those examples, [curves, bins].
    """

    def __init__(self, scores: Array, alpha: float, rng: np.random.Generator) -> None:
        self.alpha, self.rng, self.size = alpha, rng, len(scores)
        ranked = np.sort(scores)[::-1]
        wanted = scipy.special.expit(np.arange(-np.log(len(scores)), 4, BIN_WIDTH))
        lowest = np.unique(ranked[(wanted * len(scores)).astype(int)])[::-1]
        # An edge is often the one that is served. On a tied score, rounding would drop the whole tie.
        between = stretches(np.unique(scores))
        edges = between[np.searchsorted(between, lowest[lowest > ranked[-1]], side="right") - 1]
        self.edges = np.append(edges, -np.inf)
        self.shares = np.searchsorted(-ranked, -self.edges, side="right") / len(scores)
        self._widths = np.diff(self.shares, prepend=0)
        middles = self.shares - self._widths / 2
        self._rates = _prior(middles, ranked[(middles * len(scores)).astype(int)], alpha, rng)
        self.risks = (self._rates * self._widths).cumsum(axis=1) / self.shares
        self._log_weights = np.zeros(CURVES)

    def learn(self, scores: Array, errors: Column) -> None:
        bins = np.searchsorted(-self.edges, -scores)
        wrong, right = (np.bincount(bins[rows], minlength=len(self.edges)) for rows in (errors, ~errors))
        self._log_weights += np.log(self._rates) @ wrong + np.log1p(-self._rates) @ right

    def limits(self, count: int) -> Array:
        """Guesses at the largest share of examples whose risk is below alpha."""
        return np.where(self._draw(count) < self.alpha, self.shares, self.shares[0]).max(axis=1)

    def limit(self) -> float:
        return float(np.median(self.limits(DRAWS)))

    def value(self, counts: Column, allowed: Array) -> Array:
        """What a walk from each start should select, as a share of the most that it could, [plans, starts].

        In each plan, an edge is tested on `counts` labels and passes with at most `allowed` errors.
        """
        risks = self._draw(DRAWS)
        # Nested samples share their errors, so the noise is a random walk.
        noise = (self.rng.normal(size=risks.shape) * np.sqrt(self._widths)).cumsum(axis=1)
        spread = np.sqrt(risks * (1 - risks) / self.shares) * noise
        gains = self.shares * (1 - risks) * (risks < self.alpha)
        gains /= np.maximum(gains.max(axis=1, keepdims=True), 1e-12)
        reached, values = np.zeros((len(counts), DRAWS)), np.zeros(counts.shape)
        for edge in reversed(range(len(self.edges))):
            count, limit = counts[:, edge, None], allowed[:, edge, None]
            errors = np.maximum(count * risks[:, edge] + np.sqrt(count) * spread[:, edge], 0)
            reached = np.where(errors < limit + 0.5, np.maximum(reached, gains[:, edge]), 0)
            values[:, edge] = reached.mean(axis=1)
        return values

    def _draw(self, count: int) -> Array:
        return self.risks[self.rng.choice(CURVES, count, p=scipy.special.softmax(self._log_weights))]


def _prior(shares: Array, scores: Array, alpha: float, rng: np.random.Generator) -> Array:
    """Error rates that rise from a floor. Half of the curves follow the rank, and half the model's score."""
    half, ranks = (CURVES // 2, 1), scipy.special.logit(shares)
    middle, width = rng.uniform(ranks[0], ranks[-1] + 3, half), np.exp(rng.uniform(-2.3, 0.7, half))
    by_rank = (ranks - middle) / width
    doubt = rng.uniform(0, 1, half)  # near 0, the scores are calibrated log-odds
    by_score = -scores * np.exp(doubt * rng.normal(-0.3, 0.8, half)) + doubt * rng.normal(0, 2.5, half)
    wander = 0.15 * rng.normal(size=(CURVES, len(shares))).cumsum(axis=1)
    rise = scipy.special.expit(np.concatenate([by_rank, by_score]) + wander - wander.mean(axis=1)[:, None])
    floor = min(1.2 * alpha, 1) * rng.uniform(0, 1, (CURVES, 1)) ** 3
    return np.clip(floor + (1 - floor) * rise, 1e-6, 1 - 1e-2)
