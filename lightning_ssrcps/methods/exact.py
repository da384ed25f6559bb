"""Tests on the labels alone that can only get harder as a loss grows."""

import math
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from lightning_ssrcps.bounds.checks import Array


def exact_test(loss: NDArray[Any], alpha: float, delta: float) -> bool:
    """Clopper-Pearson for losses of 0 or 1, with the part of delta that it leaves unspent put to use."""
    errors = np.flatnonzero(loss)
    clean = errors[0] if len(errors) else len(loss)
    return bool(p_value(len(errors), len(loss), clean, alpha) < delta)


def p_value(errors: ArrayLike, n: ArrayLike, clean: ArrayLike, alpha: float) -> Array:
    """At a risk of alpha, the chance of fewer errors among n, or of as many with none in the first `clean`.

    With `clean` at 0 it is the p-value of Clopper-Pearson.

    >>> p_value(errors=1, n=30, clean=[0, 25], alpha=0.1).round(3)
    array([0.184, 0.066])
    """
    errors, n, clean = np.broadcast_arrays(errors, n, clean)
    fewer = np.where(errors > 0, scipy.special.bdtr(np.maximum(errors - 1, 0), n, alpha), 0)
    log_factorial = scipy.special.gammaln(np.array([n - clean, errors, n - clean - errors]) + 1)
    log_ways = log_factorial[0] - log_factorial[1] - log_factorial[2]
    return fewer + np.exp(log_ways + errors * math.log(alpha) + (n - errors) * math.log1p(-alpha))


def chernoff_test(loss: Array, alpha: float, delta: float) -> bool:
    """For any losses in [0, 1]. It is quick and blunt: of 0s and 1s it passes only what `exact_test` does."""
    mean = float(loss.mean()) if len(loss) else 1.0
    divergence = scipy.special.rel_entr(mean, alpha) + scipy.special.rel_entr(1 - mean, 1 - alpha)
    return bool(mean < alpha and len(loss) * divergence > -math.log(delta))
