"""Whether the labeled and the unlabeled examples come from one distribution."""

import math
from collections.abc import Iterator

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Column, Table

DRIFT = Caveat(
    "drift",
    "The model's outputs on the labeled and the unlabeled data come from different distributions, which "
    "voids the guarantee. Draw both at random from the data that the model will see. If the labels were "
    "balanced or enriched on purpose, pass `class_shares` or `weights`, and for related rows `units`.",
)


FALSE_ALARM = 1e-4  # of each test of a feature
MOST_ROWS = 20_000  # more would take time, and add no precision that matters
TAILS = 2.0 ** -np.arange(3, 12)  # the shares of a sample that its tails are cut at


def same_distribution(labeled: Table, unlabeled: Table) -> Iterator[Caveat]:
    """Compare the bulk of each feature of the outputs, and then its rare values."""
    if len(labeled) < 2 or len(unlabeled) < 2:
        return
    from scipy.stats import ks_2samp  # slow to import, and serving never needs it

    first, second = (table["features"][:: len(table) // MOST_ROWS + 1] for table in (labeled, unlabeled))
    bulk = ks_2samp(first, second, axis=0, method="asymp")
    in_the_bulk = np.any((bulk.pvalue < FALSE_ALARM) & (bulk.statistic > 0.05))
    if in_the_bulk or any(map(_rare_values_differ, first.T, second.T)):
        yield DRIFT


def surprise(count: Array, size: int, other_count: Array, other_size: int, ratio: float) -> Array:
    """How unlikely it is that two samples of one population differ so in how many of their rows are in a set.

    It is the log of a likelihood ratio, and exceeds x with probability at most 2 exp(-x). It counts as 0
    unless the shares, or those outside the set, differ by this `ratio`. Unlike a distance, it sees rare sets.
    """
    pooled = (count + other_count) / (size + other_size)
    shares, divergence = (count / size, other_count / other_size), scipy.special.rel_entr
    total = sum(
        rows * (divergence(share, pooled) + divergence(1 - share, 1 - pooled))
        for rows, share in zip((size, other_size), shares, strict=True)
    )
    low, high = np.minimum(*shares), np.maximum(*shares)
    return np.where((high > ratio * low) | (1 - low > ratio * (1 - high)), total, 0)


def _rare_values_differ(first: Column, second: Column) -> bool:
    """Each tail is a set. Where the feature is a whole number, such as a class, so is each value."""
    first, second = np.sort(first), np.sort(second)
    pooled = np.sort(np.concatenate([first, second]))
    cuts = pooled[(np.concatenate([TAILS, 1 - TAILS]) * (len(pooled) - 1)).astype(int)]
    values = np.unique(pooled) if (pooled == pooled.round()).all() else pooled[:0]

    def counts(rows: Column) -> Array:
        up_to = np.searchsorted(rows, cuts, side="right")
        return np.append(up_to, np.searchsorted(rows, values, side="right") - np.searchsorted(rows, values))

    found = surprise(counts(first), len(first), counts(second), len(second), ratio=1.25)
    return bool(found.max() > math.log(2 * len(found) / FALSE_ALARM))


def units_were_picked_alike(labeled: Column, unlabeled: Column) -> Iterator[Caveat]:
    """From each row's unit. A labeled unit's size shows if its other rows are among the unlabeled."""
    if np.isin(np.unique(labeled), unlabeled).mean() < 0.25:
        return
    units, sizes = np.unique(np.concatenate([labeled, unlabeled]), return_counts=True)
    has_labels = np.isin(units, labeled)
    if (
        not has_labels.all()
        and scipy.stats.mannwhitneyu(sizes[has_labels], sizes[~has_labels]).pvalue < FALSE_ALARM
    ):
        yield Caveat(
            "drift",
            "The units that have labels differ in size from the others, as they do if rows were picked at "
            "random. That voids the guarantee. Pick the units at random, and then rows within them.",
        )
