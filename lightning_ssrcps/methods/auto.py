"""`auto`: betting against the null, with the imputed loss as a control variate, and an exact test to finish.

docs/proofs.md has the proof, in this file's notation. All that the proof needs of stakes.py is that it never
looks ahead. No constant in either file bears on validity.
"""

import math
from functools import lru_cache

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.methods.blocks import block_means
from lightning_ssrcps.methods.exact import chernoff_test, exact_test
from lightning_ssrcps.methods.stakes import Forecast, forecast, stake_and_weight

EXACT = "the exact test on the labels"
SIDE_DELTA = 1 / 200  # of delta, for the bound on E[S] and for the shortcut. Each costs under 0.5% of labels.
CLIP_BIAS = 1 / 5000  # the largest epsilon, as a share of alpha: small beside the noise of a million labels
MAX_PILOT = 5000  # enough to see tens of imputed errors at an alpha of 0.005


def auto(losses: Losses, alpha: float, delta: float) -> Verdict:
    loss, n, binary = losses.labeled, len(losses.labeled), losses.on_labels().binary
    # One part of the unlabeled examples steers the bets, one bounds E[S], and the rest make the blocks.
    size = pilot_size(len(losses.unlabeled)) if n else 0
    bounding, rest = losses.unlabeled[size : 2 * size], losses.unlabeled[2 * size :]
    paired = min(n, len(rest)) if size else 0  # with few unlabeled examples, later labels get no block
    block_size = len(rest) // paired if paired else 1
    plan = forecast(losses, size, block_size, paired, alpha)
    if binary and not plan.stop:  # the pilot alone decides this
        return Verdict(exact_test(losses.on_labels().labeled, alpha, delta), EXACT, 0.0)

    passed = shortcut(losses, alpha, delta)
    if not passed:
        wealth, reach, control = delta * (1 - SIDE_DELTA), 0.0, np.zeros(n)
        if paired:
            clip, bias = clip_level(block_size, mean_bound(bounding, SIDE_DELTA * delta), CLIP_BIAS * alpha)
            control[:paired] = losses.imputed[:paired] - np.minimum(block_means(rest, paired), clip) - bias
            wealth, reach = wealth - SIDE_DELTA * delta, clip + bias
        wealth = bet(alpha - loss, control, reach, plan, wealth, alpha)
        passed = wealth >= 1 or (binary and exact_test(losses.on_labels(plan.stop).labeled, alpha, wealth))

    if not plan.weight[: plan.stop].any():
        return Verdict(passed, "betting on the labels", 0.0)
    worth = labels_saved(loss, losses.imputed, len(rest) / (len(rest) + n))
    return Verdict(passed, "betting with a control variate", worth)


def bet(gain: Array, control: Array, reach: float, plan: Forecast, wealth: float, alpha: float) -> float:
    """The wealth after `plan.stop` examples, or once it is 1 or gone.

    Under the null `gain` and `control` have means of at most 0. They are at least alpha - 1 and -reach.
    """
    examples = zip(plan.outlooks(), range(len(gain), 0, -1), gain.tolist(), control.tolist(), strict=False)
    for outlook, examples_left, x, z in examples:
        stake, weight = stake_and_weight(outlook, wealth, examples_left, reach, alpha)
        floor = 1 - alpha + weight * reach
        if stake * floor > 1:  # no example may take more than there is
            stake = 1 / floor
        wealth *= 1 + stake * (x + weight * z)
        if not 1e-200 < wealth < 1:
            break
    return wealth


def shortcut(losses: Losses, alpha: float, delta: float) -> bool:
    """Most candidates are far from alpha, and need no bet."""
    return chernoff_test(losses.on_labels().labeled, alpha, SIDE_DELTA * delta)


def pilot_size(unlabeled: int) -> int:
    return min(unlabeled // 10, MAX_PILOT)


def mean_bound(sample: Array, delta: float) -> float:
    """Upper bound on a mean in [0, 1], from Chernoff's P(mean <= mu - t) <= exp(-n t^2 / 2 mu)."""
    a, mean = -math.log(delta) / len(sample), float(sample.mean())
    return min(mean + a + math.sqrt(a * a + 2 * a * mean), 1.0)


@lru_cache(maxsize=256)
def clip_level(size: int, mean: float, tolerance: float) -> tuple[float, float]:
    """The smallest c = k / size with epsilon = E[(Binomial(size, mean) / size - c)+] <= tolerance."""
    survival = scipy.special.bdtrc(np.arange(size + 1), size, mean)
    excess = np.cumsum(survival[::-1])[::-1] / size  # E[(X - k)+] is the sum of P(X > j) over j >= k
    k = int(np.argmax(excess <= tolerance))
    return k / size, float(excess[k])


def labels_saved(loss: Array, surrogate: Array, usable: float) -> float:
    """The extra labels that would cut the variance as much as the control variate does."""
    n, variances = len(loss), loss.var() * surrogate.var()
    if n < 3 or variances <= 0:
        return 0.0
    r_squared = np.mean(loss * (surrogate - surrogate.mean())).clip(0) ** 2 / variances
    explained = usable * max(1 - (1 - r_squared) * (n - 1) / (n - 2), 0)  # adjusted: chance explains some
    return float(n * explained / (1 - explained))
