"""A bet that a mean loss has come to exceed its limit. docs/proofs.md has the proof."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_ssrcps.bounds.checks import Array

# Each stake is the best one against a risk whose odds are 1 + 2^k times the limit's. The prior favours a
# risk that has doubled, and the extremes catch slight rises and losses that vary little.
_POWERS = np.arange(-6, 9)
_PRIOR = 1 / (1 + np.abs(_POWERS)) ** 2
LOG_PRIOR = np.log(_PRIOR / _PRIOR.sum())
AT_THE_START = 0.5  # the share of the capital that is staked from the first example on
PACE = 20  # the rest is staked ever more slowly, on the scale of this many expected losses


def stakes(limit: float) -> Array:
    """Each lies between 0 and 1 / limit, so that no loss from 0 to 1 can take all of the wealth."""
    odds = (1 + 2.0**_POWERS) * limit / (1 - limit)
    return (odds / (1 + odds) - limit) / (limit * (1 - limit))


def reserve(count: Array, limit: float) -> Array:
    """The capital that has not been staked after `count` examples. It falls from 1 towards 0."""
    return np.where(count == 0, 1.0, (1 - AT_THE_START) / np.log(math.e + count * limit / PACE))


@dataclass
class Bet:
    """A little new capital joins at each example, so a late rise need not make up for a good past."""

    limit: float  # on the scale from 0 to 1
    count: int = 0
    total: float = 0.0  # of the losses
    log_wealth: list[float] = field(default_factory=lambda: [-math.inf] * len(_POWERS))  # for each stake

    def update(self, losses: Array) -> Array:
        """The log of the whole capital after each loss. While the limit holds, its mean is at most 1."""
        unstaked = reserve(self.count + np.arange(len(losses) + 1.0), self.limit)
        with np.errstate(divide="ignore"):  # far out, two reserves may round to the same
            joining = np.log(-np.diff(unstaked))[:, None]
        # wealth[t] = (wealth[t - 1] + joining[t]) * gain[t], unrolled so that NumPy does the loop.
        gains = np.log1p(stakes(self.limit) * (losses[:, None] - self.limit))
        growth = np.cumsum(gains, axis=0)
        discounted = np.vstack([self.log_wealth, joining - (growth - gains)])
        wealth = np.logaddexp.accumulate(discounted, axis=0)[1:] + growth

        self.count, self.total = self.count + len(losses), self.total + float(losses.sum())
        self.log_wealth = wealth[-1].tolist()
        return np.logaddexp(np.logaddexp.reduce(wealth + LOG_PRIOR, axis=1), np.log(unstaked[1:]))
