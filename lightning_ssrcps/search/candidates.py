"""Candidate thresholds and their order. Nothing here sees the data that candidates are tested on."""

import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array

MAX_GRID = 20_000


def unit_grid(points: int, tail_ratio: float = 1.1) -> Array:
    """From 0 to 1: even on the arcsine scale, on which a proportion's noise is even, and geometric at both
    ends, where overconfident models put their scores.
    """
    middle = _arcsine(points)
    edge = middle[min(math.ceil(2 / (tail_ratio - 1)), points // 4)]  # steps beyond it exceed the ratio
    tail = np.concatenate([geometric(1e-12, 1e-6, tail_ratio**4), geometric(1e-6, edge, tail_ratio)])
    return np.unique(np.concatenate([[0, 1], middle[(edge < middle) & (middle < 1 - edge)], tail, 1 - tail]))


def resolution(n: int) -> int:
    """How many candidates keep a grid's steps small beside the sampling noise of n labels."""
    return min(max(int(100 * math.sqrt(n)), 400), 4000)


def probability_grid(n: int) -> Array:
    return unit_grid(resolution(n))


@lru_cache(maxsize=64)
def log_odds_grid(points: int, ratio: float = 1.01, largest: float = 1e4) -> Array:
    """Ascending log-odds, for when there is no pilot: `points` on the arcsine scale of probabilities, and
    steps of `ratio` from where those grow coarser.
    """
    middle = scipy.special.logit(_arcsine(points)[1:-1])
    upper = middle[middle > 1]
    edge = upper[np.argmax(upper[1:] > ratio * upper[:-1])]
    tail = geometric(edge, largest, ratio)
    grid = np.concatenate([-tail[::-1], middle[np.abs(middle) < edge * (1 - 1e-9)], tail])
    grid.flags.writeable = False  # it is cached
    return grid


def quantile_grid(scores: Array, points: int) -> Array:
    """Ascending levels that follow a pilot's scores, whatever their scale, and reach past both ends.

    They lie between the scores, so that rounding cannot move a tie across one.
    """
    values, counts = np.unique(scores[np.isfinite(scores)], return_counts=True)
    if not len(values):
        return np.zeros(1)
    shares = (np.cumsum(counts) - counts / 2) / counts.sum()
    # On the scale of asinh, one huge score does not draw all the levels next to it away from the others.
    wanted = _arcsine(points)
    inner = np.sinh(
        np.interp(wanted[(shares[0] < wanted) & (wanted < shares[-1])], shares, np.arcsinh(values))
    )
    low, high = np.quantile(values, [0.25, 0.75], method="nearest")
    beyond = (high - low or max(abs(high), 1)) * np.geomspace(1e-2, 1e2, 30)
    return np.setdiff1d(np.concatenate([values[0] - beyond, inner, values[-1] + beyond]), values)


def geometric(low: float, high: float, ratio: float) -> Array:
    return np.geomspace(low, high, math.ceil(abs(math.log(high / low, ratio))) + 1)


def checked_grid(grid: Iterable[float] | None) -> tuple[float, ...] | None:
    if grid is None:
        return None
    try:
        values = tuple(float(value) for value in grid)
    except (TypeError, ValueError) as error:
        raise ValueError(f"A grid must be a flat sequence of numbers: {error}.") from error
    if not 0 < len(values) <= MAX_GRID or any(map(math.isnan, values)) or len(set(values)) < len(values):
        raise ValueError(f"A grid needs 1 to {MAX_GRID:,} distinct numbers, safest first, and no NaN.")
    return values


def easiest_first(candidates: Array, difficulty: Array) -> Array:
    """Start at the easiest candidate, and step over any that is clearly harder than a bolder one.

    `difficulty` is a z-score from a pilot. The walk ends at its first failure, so it should not meet a
    bump in a risk that is not monotone.
    """
    easiest_ahead = np.minimum.accumulate(difficulty[::-1])[::-1]
    keep = difficulty <= easiest_ahead + 0.25
    easiest = np.flatnonzero(difficulty <= difficulty.min() + 0.25)
    keep[: easiest[len(easiest) // 2]] = False  # the middle of a plateau is steadier than a noisy minimum
    return candidates[keep]


def _arcsine(points: int) -> Array:
    return np.sin(np.linspace(0, np.pi / 2, points)) ** 2
