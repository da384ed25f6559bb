"""Whether rows were copied, as far as the outputs show it.

Honest outputs may tie a lot, as a forest's votes do. So both tests hold for independent draws from any
distribution, and look only for patterns of ties that such draws do not make.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Column, Table

COPIES = Caveat(
    "copies",
    "Examples come several times, as after oversampling, which voids the guarantee. Give each example once. "
    "If rows belong together, name their `units`, and to weight them use `class_shares` or `weights`.",
)
OVERLAP = Caveat(
    "overlap",
    "The labeled and unlabeled data share examples, which voids the guarantee. Remove them from one.",
)
FALSE_ALARM = 1e-4  # of each test
FEW_ROWS = 0.02  # a smaller share of a sample is not worth a caveat
MOST_ROWS = 100_000


def no_copies(labeled: Table, unlabeled: Table) -> Iterator[Caveat]:
    first, second = _keys(labeled), _keys(unlabeled)
    # Leaving out whole values, and not rows, keeps the copies of those that stay.
    thinning = np.uint64(max(len(first), len(second)) // MOST_ROWS + 1)
    if thinning > 1:
        first, second = (keys[keys % thinning == 0] for keys in (first, second))
    within_first, across, within_second = _pairs_in_excess(first, second)
    if across:
        yield OVERLAP
    if within_first or within_second or _has_a_spike(first) or _has_a_spike(second):
        yield COPIES


def _keys(table: Table) -> Column:
    """A number for each row, which equal outputs share."""
    keys = np.zeros(len(table), dtype=np.uint64)
    for column in table["features"].T if len(table) else ():
        keys = (keys + np.ascontiguousarray(column).view(np.uint32)) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return keys


def _has_a_spike(keys: Column) -> bool:
    """Whether too many values come exactly k times, beside those that come k - 1 or k + 1 times.

    Each value's count is about Poisson. For any mixture of those, the expected numbers f of values with each
    count have f(k - 1) f(k + 1) >= f(k)^2 k / (k + 1). This is the exact conditional test of that.
    """
    values_with = np.bincount(np.unique(keys, return_counts=True)[1], minlength=2)
    values_with = np.append(values_with, 0)
    suspects = [
        k
        for k in np.flatnonzero(values_with >= 10).tolist()
        if k > 1 and k * values_with[k] >= FEW_ROWS * len(keys)
    ]
    for k in suspects:
        fewer, exactly, more = values_with[k - 1 : k + 2].tolist()
        moved = np.arange(-min(fewer, more), exactly // 2 + 1)  # pairs of values, from k to its neighbours
        log_ways = sum(
            scipy.special.gammaln(f + 1) for f in (fewer + moved, exactly - 2 * moved, more + moved)
        )
        chances = scipy.special.softmax(moved * math.log(k / (k + 1)) - log_ways)
        if chances[moved <= 0].sum() < 2 * FALSE_ALARM / len(suspects):
            return True
    return False


def _pairs_in_excess(first: Column, second: Column) -> tuple[bool, ...]:
    """Pair off equal rows. Are too many pairs within the first sample, across, or within the second?

    Where both samples are independent draws, a row's value says nothing of which sample it is in.
    """
    if not len(first) or not len(second):
        return False, False, False
    keys = np.concatenate([first, second])
    if np.diff(np.sort(keys)).all():
        return False, False, False
    order = np.random.default_rng(0).permutation(len(keys))
    order = order[np.argsort(keys[order], kind="stable")]
    rank = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])  # among the rows of one value
    ends, in_second = np.flatnonzero(rank % 2), (order >= len(first)).astype(int)
    found = np.bincount(in_second[ends] + in_second[ends - 1], minlength=3)

    share = len(first) / len(keys)
    chance = np.array([share**2, 2 * share * (1 - share), (1 - share) ** 2])
    is_unlikely = scipy.special.bdtrc(found - 1, len(ends), chance) < FALSE_ALARM / 3
    sizes = np.array([len(first), min(len(first), len(second)), len(second)])
    matters = 2 * (found - len(ends) * chance) >= FEW_ROWS * sizes
    return tuple((is_unlikely & matters).tolist())
