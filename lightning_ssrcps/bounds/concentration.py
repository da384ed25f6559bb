"""Bounds that depend on the sample through its mean, or its mean and variance."""

import math

import scipy
from numpy.typing import ArrayLike

from lightning_ssrcps.bounds.checks import checked_sample


def hoeffding(values: ArrayLike, delta: float, low: float = 0.0, high: float = 1.0) -> float:
    """mean + (high - low) * sqrt(log(1 / delta) / 2n), for values in [low, high].

    Args:
        values: i.i.d. numbers [n].
        delta: the chance that the bound may fall below their true mean.
        low: the least that a value can be.
        high: the greatest.

    >>> round(hoeffding([1] * 7 + [0] * 93, delta=0.1), 4)
    0.1773
    """
    sample = checked_sample(values, delta, low, high)
    if not len(sample):
        return high
    margin = (high - low) * math.sqrt(-math.log(delta) / (2 * len(sample)))
    return min(float(sample.mean()) + margin, high)


def hoeffding_bentkus(values: ArrayLike, delta: float, low: float = 0.0, high: float = 1.0) -> float:
    """The largest mean that neither Hoeffding's nor Bentkus's tail bound rules out.

    Args:
        values: i.i.d. numbers [n].
        delta: the chance that the bound may fall below their true mean.
        low: the least that a value can be.
        high: the greatest.

    >>> round(hoeffding_bentkus([1] * 7 + [0] * 93, delta=0.1), 4)
    0.1326
    """
    sample = (checked_sample(values, delta, low, high) - low) / (high - low)
    n, total = len(sample), math.fsum(sample)  # a sum, because ceil(n * mean) turns 7/100 into 8

    def tail(risk: float) -> float:
        divergence = scipy.special.rel_entr(total / n, risk) + scipy.special.rel_entr(1 - total / n, 1 - risk)
        return min(math.exp(-n * divergence), math.e * scipy.special.bdtr(math.ceil(total), n, risk))

    if total >= n:
        return high
    return low + (high - low) * float(scipy.optimize.brentq(lambda risk: tail(risk) - delta, total / n, 1))


def clt(values: ArrayLike, delta: float) -> float:
    """mean + z * sqrt(variance / n). It holds only as n grows, and is infinite below two values.

    Args:
        values: i.i.d. numbers [n].
        delta: the chance that the bound may fall below their true mean.

    >>> round(clt([1] * 7 + [0] * 93, delta=0.1), 4)
    0.1027
    """
    sample = checked_sample(values, delta, -math.inf, math.inf)
    if len(sample) < 2:
        return math.inf
    return float(sample.mean() - scipy.special.ndtri(delta) * math.sqrt(sample.var() / len(sample)))
