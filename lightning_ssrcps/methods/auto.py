"""`auto`: betting against the null, with the imputed loss as a control variate.

docs/methods.md has the proof, in this file's notation. The constants affect power, never validity.
"""

import math
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.methods.blocks import block_means
from lightning_ssrcps.methods.exact import chernoff_test, exact_test

EXACT = "the exact test on the labels"
PILOT_DELTA = 1 / 200  # share of delta for the pilot's bound on E[S]
CLIP_BIAS = 1 / 5000  # largest epsilon, as a share of alpha
MIN_PILOT = 10
MAX_PILOT = 5000
MIN_EXPLAINED = 0.02  # share of Var(L) that the control variate must be able to remove
MAX_WEIGHT = 1.5
PRIOR_WEIGHT = 0.8
WEIGHT_PRIOR = 10  # examples' worth of belief in PRIOR_WEIGHT
VARIANCE_PRIOR = 20  # examples' worth of belief that Var(L) is PRIOR_SPREAD * alpha * (1 - alpha)
PRIOR_SPREAD = 0.7
OVERSHOOT = 1.1  # aiming at exactly 1 would approach it without crossing
MAX_STAKE = 0.999  # share of the wealth that one example may take
TRADE = 3  # how readily the weight gives way to a capped stake. A quadratic model of growth gives 1.


class Control(NamedTuple):
    """The control variate's part in each bet."""

    payoff: Array  # Z: its mean is at most 0
    reach: Array  # Z >= -reach
    trade: Array  # the share of a stake's excess over its cap that is kept, by scaling Z down


def auto(losses: Losses, alpha: float, delta: float) -> Verdict:
    loss, n = losses.labeled, len(losses.labeled)
    size = pilot_size(len(losses.unlabeled))
    pilot, rest = losses.unlabeled[:size], losses.unlabeled[size:]
    share = max(losses.counted.chance[:size].mean(), 1e-4) if losses.counted and size else 1.0
    null_variance = share * alpha * (1 - alpha)
    loss_variance = running_covariance(loss, loss, PRIOR_SPREAD * null_variance, VARIANCE_PRIOR)

    # The choice of test sees the pilot and the sample sizes, and nothing that is then tested.
    usable = len(rest) / (len(rest) + n) if n and size >= MIN_PILOT else 0.0
    pilot_variance = float(pilot.var()) if usable else 0.0
    # The pilot that picks the test also bounds E[S], so either test must pay for that bound.
    pilot_delta = PILOT_DELTA * delta if usable else 0.0
    wealth = delta - pilot_delta
    explained = usable * pilot_variance / null_variance
    own = losses.on_labels
    if own.binary and explained < 0.15:
        return Verdict(exact_test(own.labeled, alpha, wealth), EXACT, 0.0)
    clear, wealth = shortcut(losses, alpha, delta), wealth - PILOT_DELTA * delta
    if explained <= MIN_EXPLAINED:
        passed = clear or bet(loss, Control(*np.zeros((3, n))), loss_variance, wealth, alpha)
        return Verdict(passed, "betting on the labels", 0.0)

    paired = min(n, len(rest))  # with N < n, the later examples get no block and no weight
    block_size = len(rest) // paired
    clip, bias = clip_level(block_size, mean_bound(pilot, pilot_delta), CLIP_BIAS * alpha)
    blocks = np.pad(np.minimum(block_means(rest, paired), clip), (0, n - paired))

    surrogate = losses.imputed
    # A calibrated imputer has Cov(L, S) = Var(S). One that expects far more than alpha cannot be that.
    belief = PRIOR_WEIGHT * min(alpha / pilot.mean(), 1) ** 2
    covariance = running_covariance(loss, surrogate, belief * pilot_variance, WEIGHT_PRIOR)
    variance = running_covariance(surrogate, surrogate, pilot_variance, WEIGHT_PRIOR) * (1 + 1 / block_size)
    weight = np.clip(covariance / variance, 0, MAX_WEIGHT)
    weight[paired:] = 0

    payoff_variance = np.maximum(loss_variance - weight * covariance, 0.1 * loss_variance)
    reach = weight * (clip + bias)
    # Under the cap, the weight competes with the stake. These are the costs of giving up either.
    weight_cost, stake_cost = variance / (clip + bias) ** 2, payoff_variance / (1 - alpha + reach) ** 2
    trade = np.minimum(TRADE * stake_cost / (stake_cost + weight_cost), 1)
    control = Control(weight * (surrogate - blocks - bias), reach, trade)
    passed = clear or bet(loss, control, payoff_variance, wealth, alpha)
    return Verdict(passed, "betting with a control variate", labels_saved(loss, surrogate, usable))


def pilot_size(unlabeled: int) -> int:
    return min(unlabeled // 10, MAX_PILOT)


def shortcut(losses: Losses, alpha: float, delta: float) -> bool:
    return chernoff_test(losses.on_labels.labeled, alpha, PILOT_DELTA * delta)


def bet(loss: Array, control: Control, variance: Array, wealth: float, alpha: float) -> bool:
    """Whether the wealth reaches 1. Only `loss` and `control.payoff` may see example i at entry i.

    The stake is the hedge of a digital option. It turns the wealth into 1 just where the z-test would
    reject, so it loses no power as n grows.
    """
    left = np.arange(len(loss), 0, -1)
    hedges = OVERSHOOT / np.sqrt(2 * np.pi * left * variance)
    quantile, floor = NormalDist().inv_cdf, 1 - alpha
    for x, z, reach, trade, hedge, r in zip(
        *(a.tolist() for a in (alpha - loss, *control, hedges, left)), strict=True
    ):
        stake = hedge * math.exp(-0.5 * quantile(wealth / OVERSHOOT) ** 2) / wealth
        needed = ((1.001 / wealth) ** (1 / r) - 1) / alpha  # to arrive if every loss left is 0
        stake, cap, scale = max(stake, needed), MAX_STAKE / (floor + reach), 1.0
        if stake > cap:
            stake = min(cap + trade * (stake - cap), MAX_STAKE / floor)
            scale = max(MAX_STAKE / stake - floor, 0) / reach if reach else 0.0
        wealth *= 1 + stake * (x + scale * z)
        if not 1e-200 < wealth < 1:
            break
    return wealth >= 1


def running_covariance(a: Array, b: Array, prior: float, prior_size: int) -> Array:
    """Entry i estimates Cov(a, b) from the prior and the examples before i."""
    seen = np.arange(len(a))
    sums = np.zeros((3, len(a)))
    np.cumsum([a[:-1], b[:-1], a[:-1] * b[:-1]], axis=1, out=sums[:, 1:])
    sum_a, sum_b, sum_ab = sums
    return (prior_size * prior + sum_ab - sum_a * sum_b / np.maximum(seen, 1)) / (prior_size + seen)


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
