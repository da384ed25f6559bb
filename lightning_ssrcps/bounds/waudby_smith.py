"""The betting bound of Waudby-Smith and Ramdas, for values in any known range."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from lightning_ssrcps.bounds.checks import Array, checked_sample


def wsr(values: ArrayLike, delta: float, low: float = 0.0, high: float = 1.0) -> float:
    """inf{R : max_i K_i(R) > 1 / delta}, for values in [low, high].

    The values must be in random order: sorting them voids the bound.

    Args:
        values: i.i.d. numbers [n].
        delta: the chance that the bound may fall below their true mean.
        low: the least that a value can be.
        high: the greatest.

    >>> round(wsr([0] * 100, delta=0.1), 4)
    0.0238
    """
    # The bets start from a guess at the mean and variance that suits [0, 1].
    sample = (checked_sample(values, delta, low, high) - low) / (high - low)

    def evidence(risk: float) -> float:
        return log_peak_wealth(sample, risk, delta, 1) + math.log(delta)

    return high if evidence(1) <= 0 else low + (high - low) * float(scipy.optimize.brentq(evidence, 0, 1))


def wsr_below(values: Array, risk: float, delta: float, low: float = 0.0, high: float = 1.0) -> bool:
    """Whether the bound is below `risk`. Wealth grows with the risk, so this needs no root search.

    As in the paper, the values are not rescaled: they are losses in [0, 1], which a correction may widen.
    """
    return log_peak_wealth(values, risk, delta, high - low) > -math.log(delta)


def log_peak_wealth(values: Array, risk: float, delta: float, span: float) -> float:
    n = len(values)
    if not n:
        return 0.0
    seen = np.arange(2, n + 2)
    mean = (1 / 2 + np.cumsum(values)) / seen
    variance = (1 / 4 + np.cumsum((values - mean) ** 2)) / seen
    earlier_variance = np.concatenate([[1 / 4], variance[:-1]])
    bet = np.minimum(1 / span, np.sqrt(-2 * math.log(delta) / (n * earlier_variance)))
    with np.errstate(divide="ignore"):  # a bet can lose everything
        log_wealth = np.cumsum(np.log(np.maximum(1 - bet * (values - risk), 0)))
    return float(log_wealth.max(initial=0.0))
