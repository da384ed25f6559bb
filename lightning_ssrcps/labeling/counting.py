"""The exact test of an error rate, on samples that come in rounds. docs/proofs.md has the proof."""

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column


def most_errors(counts: Column, alpha: float, level: Array | float) -> Array:
    """The most errors among `counts` with which Clopper-Pearson passes at `level`, or -1 if none will do."""
    inside = np.clip(level, 1e-300, 1 - 1e-12)
    return np.where(np.asarray(level) >= 1, counts, scipy.stats.binom.ppf(inside, counts, alpha) - 1)


def carried_level(level: Array, errors: Column, counts: Column, planned: Column, alpha: float) -> Array:
    """The level that is left for later rounds, after `errors` among `counts`.

    It is the chance, at a risk of alpha, that the best test at `level` of `counts + planned` examples would
    still pass. So its mean at that risk is `level`, and any later test may spend it.

    >>> carried_level(np.array(0.1), errors=np.array([0, 5]), counts=50, planned=50, alpha=0.1).round(2)
    array([0.73, 0.03])
    """
    binomial, total = scipy.stats.binom, counts + planned
    border = most_errors(total, alpha, level) + 1
    # At the border the best test passes by lot, with the chance that makes its level exact.
    spare = level - binomial.cdf(border - 1, total, alpha)
    lot = np.clip(spare / np.maximum(binomial.pmf(border, total, alpha), 1e-300), 0, 1)
    room = border - errors
    carried = binomial.cdf(room - 1, planned, alpha) + lot * binomial.pmf(room, planned, alpha)
    return np.where(level >= 1, 1.0, carried)
