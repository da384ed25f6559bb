"""The exact bound for values that are 0 or 1."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from lightning_ssrcps.bounds.checks import checked_sample


def clopper_pearson(values: ArrayLike, delta: float) -> float:
    """sup{R : P(Binomial(n, R) <= errors) >= delta}, for values that are 0 or 1.

    Args:
        values: i.i.d. numbers [n], each 0 or 1.
        delta: the chance that the bound may fall below their true mean.

    >>> round(clopper_pearson([1] * 7 + [0] * 93, delta=0.1), 4)
    0.1149
    """
    sample = checked_sample(values, delta, 0, 1)
    errors = int(np.count_nonzero(sample))
    if errors != np.count_nonzero(sample == 1):
        raise ValueError("`values` must all be 0 or 1 for Clopper-Pearson. For other values use `wsr`.")
    return binomial_bound(errors, len(sample), delta)


def binomial_bound(errors: int, n: int, delta: float) -> float:
    """Clopper-Pearson from counts."""
    return 1.0 if errors >= n else float(scipy.special.betainccinv(errors + 1, n - errors, delta))


def fewest_to_pass(alpha: float, delta: float) -> int:
    """The least n with (1 - alpha)^n < delta. With fewer examples, not even a sample with no loss passes.

    >>> fewest_to_pass(alpha=0.1, delta=0.1)
    22
    """
    return math.floor(math.log(delta) / math.log1p(-alpha)) + 1
