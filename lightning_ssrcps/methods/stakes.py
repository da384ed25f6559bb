"""How much `auto` bets on each example. It decides power, never validity.

Whatever is used for example i comes from the pilot and the examples before i. Amounts of evidence are counted
in errors rather than examples, so that they suit any alpha and any share of examples that count.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.methods.base import Losses

# The values come from simulation, in which power varies little around each.
PRIOR_ERRORS = 3  # the first guesses weigh as much as a sample with so many errors
PRIOR_SPREAD = 0.7  # a first guess at the loss's variance, as a share of that of 0s and 1s
BOLDNESS = 1.25  # the plain hedge approaches 1 without crossing it, and wealth short of 1 is wasted
TRADE = 3  # how readily the weight gives way to a capped stake. A quadratic model of growth gives 1.
MIN_EXPLAINED = 0.06  # a bet needs about this share more labels than the exact test, and must earn it back
ENDGAME = 1.5  # errors: with fewer left to come, only the exact test can use what wealth there is

_quantile = NormalDist().inv_cdf


Outlook = tuple[float, float, float, float]  # one example's entries of a `Forecast`


class Forecast(NamedTuple):
    """What is expected of each example, just before it is seen."""

    weight: Array  # lambda, before it gives way to the stake
    variance: Array  # of the payoff, at a risk of alpha
    jump: Array  # how far below 0 a typical error takes the payoff
    surrogate_variance: Array
    stop: int  # the number of examples to bet on, before the exact test takes over

    def outlooks(self) -> Iterator[Outlook]:
        columns = (self.weight, self.variance, self.jump, self.surrogate_variance)
        return zip(*(column[: self.stop].tolist() for column in columns), strict=True)


NO_BETS = Forecast(np.empty(0), np.empty(0), np.empty(0), np.empty(0), stop=0)


def forecast(losses: Losses, pilot_size: int, block_size: int, paired: int, alpha: float) -> Forecast:
    loss, pilot, n = losses.labeled, losses.unlabeled[:pilot_size], len(losses.labeled)
    seen, binary = np.arange(n), losses.on_labels().binary
    counts, first_share = np.ones(n), 1.0
    if losses.counted and pilot_size:
        first_share = max(float(losses.counted.chance[:pilot_size].mean()), 1 / pilot_size)
    if losses.counted:
        counts = losses.counted.rows.astype(np.float64)
    prior_size = PRIOR_ERRORS / (first_share * alpha * (1 - alpha))

    # A calibrated imputer has Cov(L, S) = Var(S). One that expects far more than alpha cannot be that.
    pilot_variance = float(pilot.var()) if pilot_size else 0.0
    expected_risk = alpha + (float(pilot.mean()) - alpha) / first_share if pilot_size else alpha
    trust = (alpha / max(expected_risk, alpha)) ** 2
    if binary and trust**2 * prior_size * pilot_variance < MIN_EXPLAINED * PRIOR_ERRORS:
        return NO_BETS

    # Sums of squares and products, each starting from its first guess.
    surrogate = losses.imputed if pilot_size else np.zeros(n)
    squares = _scatter(loss, loss)
    products = trust * prior_size * pilot_variance + _scatter(loss, surrogate)
    spread = (prior_size * pilot_variance + _scatter(surrogate, surrogate)) * (1 + 1 / block_size)
    weight = np.clip(products / np.maximum(spread, 1e-300), 0, 1) * (seen < paired)
    removed = weight * (2 * products - weight * spread)

    # The variance that is left, as a share of what 0s and 1s would have. One example can still surprise.
    whole = (losses.spread or PRIOR_SPREAD) * PRIOR_ERRORS + squares
    if_binary = PRIOR_ERRORS + squares + _before(counts * loss * (1 - loss))
    left = np.maximum(whole - removed, whole / 10) / if_binary
    share = (PRIOR_ERRORS + _before(counts)) / (PRIOR_ERRORS / first_share + seen)
    null_variance = share * alpha * (1 - alpha)

    stop = n
    if binary:
        errors_to_come = (n - seen) * share * alpha
        pays = removed / (PRIOR_ERRORS + squares) * (1 - ENDGAME / errors_to_come) >= MIN_EXPLAINED
        stop = n if pays.all() else int(np.argmin(pays))
    jump = (1 - alpha) * (alpha + (1 - alpha) * left)  # that of a loss of 1, where all the variance is left
    return Forecast(weight, left * null_variance, jump, spread / (prior_size + seen), stop)


def stake_and_weight(
    outlook: Outlook, wealth: float, examples_left: int, reach: float, alpha: float
) -> tuple[float, float]:
    """The stake hedges an option that pays 1 if the z-test would reject, so no power is lost as n grows.

    The wealth is that option's price, Phi(z). An error lowers z by one jump, and takes the wealth along.
    """
    weight, variance, jump, surrogate_variance = outlook
    z_after_error = _quantile(wealth) - jump / math.sqrt(examples_left * variance)
    stake = BOLDNESS * (1 - math.erfc(-z_after_error / math.sqrt(2)) / 2 / wealth) / jump
    # At the least, arrive with a little to spare if every loss to come is 0.
    stake = max(stake, (wealth ** (-1 / (examples_left - 0.001)) - 1) / alpha)
    floor = 1 - alpha + weight * reach
    if stake * floor <= 1 or not weight * reach:
        return stake, weight
    # Stake and weight compete for the wealth. Each gives way by how little that costs it.
    weight_cost, stake_cost = surrogate_variance / reach**2, variance / floor**2
    kept = min(TRADE * stake_cost / (stake_cost + weight_cost), 1)
    stake = min(1 / floor + kept * (stake - 1 / floor), 1 / (1 - alpha))
    return stake, max(1 / stake - (1 - alpha), 0) / reach


def _before(values: Array) -> Array:
    """Entry i is the sum of the values before i."""
    sums = np.zeros(len(values))
    values[:-1].cumsum(out=sums[1:])
    return sums


def _scatter(a: Array, b: Array) -> Array:
    """Entry i is the sum of (a - its mean) * (b - its mean) over the examples before i."""
    return _before(a * b) - _before(a) * _before(b) / np.maximum(np.arange(len(a)), 1)
