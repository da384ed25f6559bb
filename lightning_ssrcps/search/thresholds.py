"""Thresholds on a scale that does not saturate.

A threshold is a probability, and float64 rounds every probability above 1 - 1e-16 to 1. Confident models put
their scores there. So a task may calibrate and decide on another scale, such as log-odds, and hand out a
`Cutoff`. A plain float, as from a user's grid or an earlier release, is compared as a probability.
"""

import math
from collections.abc import Sequence
from typing import Self

import scipy

Threshold = float | tuple[float, ...]
LARGE = 1e30  # stands in for infinite log-odds, so that there are cutoffs on both sides of them


class Cutoff(float):
    """A threshold that carries its `exact` value on the task's own scale. NumPy and `float` drop that.

    >>> cutoff = from_log_odds(60.0, higher_is_safer=False)
    >>> cutoff, cutoff.exact
    (1.0, 60.0)
    """

    exact: float

    def __new__(cls, threshold: float, exact: float) -> Self:
        cutoff = super().__new__(cls, threshold)
        cutoff.exact = float(exact)
        return cutoff

    def __getnewargs__(self) -> tuple[float, float]:  # type: ignore[override]
        return float(self), self.exact

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Cutoff) and self.exact != other.exact:
            return False
        return float(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = float.__hash__


def exact(threshold: float) -> float:
    """The number that the rule compares with."""
    return threshold.exact if isinstance(threshold, Cutoff) else threshold


def as_tuple(threshold: float | Sequence[float]) -> tuple[float, ...]:
    return tuple(threshold) if isinstance(threshold, Sequence) else (threshold,)


def is_exact(threshold: float | Sequence[float]) -> bool:
    """Whether a threshold, or any of several, is a `Cutoff`."""
    return any(isinstance(value, Cutoff) for value in as_tuple(threshold))


def rounded(threshold: float | tuple[float, ...]) -> float | tuple[float, ...]:
    """Plain floats, which any program can store."""
    return tuple(map(float, threshold)) if isinstance(threshold, tuple) else float(threshold)


def from_log_odds(log_odds: float, higher_is_safer: bool) -> Cutoff:
    """For a rule `probability >= threshold`. The rounded threshold is on the cautious side of it."""
    probability = float(scipy.special.expit(log_odds))
    if higher_is_safer and log_odds > -math.inf:
        probability = math.nextafter(probability, math.inf)
    return Cutoff(probability, log_odds)
