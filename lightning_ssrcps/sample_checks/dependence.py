"""Signs, in the labeled data itself, that its examples are not what the guarantee assumes."""

import math

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Column

MIN_ROWS = 20  # fewer show no pattern that chance would not
FALSE_ALARM = 1e-4  # the chance that independent errors are called correlated
MIN_CORRELATION = 0.2  # a weaker one hardly changes how much the share of misses varies
SORTED = 0.95  # the share of steps that go one way in a sorted file, which may be a few files joined
TRENDING = 0.7  # the rank correlation with the row number beyond which a file may be sorted
FAR = 10  # rows: too few for sorting to change the errors, and enough for dependence to fade a little


def serial_caveats(errors: Array, targets: Array, predictions: Array) -> list[Caveat]:
    """A caveat if errors resemble those of the row before. Each array is [examples, targets], in the
    order given, with NaN where a target is missing.
    """
    # Sorting by the target makes neighbours' errors alike, and does no harm: the search shuffles the rows.
    for target, prediction in zip(targets.T, predictions.T, strict=True):
        # A steep trend in time looks sorted too, but then so do the predictions.
        if _is_sorted(target[~np.isnan(target)]) and not _is_sorted(prediction):
            return []
    # Where the predictions follow the order, most of an error does not. Else sorting may be into bins.
    trending = any(map(_trends, predictions.T))
    bins = np.zeros(len(errors), int) if trending else max(map(_bins, targets.T), key=np.max)
    # Errors may follow each other in sign, or only in size.
    series = [_ranks_in_bins(column, bins) for column in (*errors.T, *np.abs(errors).T)]
    z = -scipy.special.ndtri(FALSE_ALARM / len(series))
    for values in series:
        if len(values) < MIN_ROWS:
            continue
        correlation = _neighbour_correlation(values, trending)
        noise = math.sqrt((2 if trending else 1) / len(values))
        if correlation > max(MIN_CORRELATION, z * noise):
            text = (
                f"The errors of neighbouring labeled examples are correlated ({correlation:.2f}), as in a "
                "time series. The guarantee needs independent examples, so this voids it. Pass each row's "
                "series as `units`, or calibrate on rows that are far apart. Shuffling hides the dependence, "
                "and does not remove it."
            )
            return [Caveat("serial_correlation", text)]
    return []


def group_caveats(groups: Column, labels: Column, predicted: Column) -> list[Caveat]:
    """A caveat if the groups seem to have been made from the labels. Each array is [examples]."""
    kinds, count = len(np.unique(labels)), len(np.unique(groups))
    if count < 2 or len(labels) < MIN_ROWS or np.array_equal(groups, predicted):
        return []
    pairs = np.unique(np.stack([labels, groups]), axis=1)  # in the order of the labels
    if pairs.shape[1] > kinds:  # some label is in two groups
        return []
    repeats = len(labels) - kinds
    if kinds == count and (np.array_equal(groups, labels) or repeats >= MIN_ROWS):
        text = (
            "The groups are the labels. A prediction cannot know its label, so it would be served with "
            "another group's threshold, which voids the guarantee. To cover every class, use "
            "PerClass(PredictionSets())."
        )
        return [Caveat("groups_are_labels", text)]
    # Real-valued targets never repeat, but groups cut from them are unbroken ranges.
    are_ranges = np.count_nonzero(np.diff(pairs[1])) == count - 1
    beyond_largest = len(groups) - np.bincount(groups).max()
    if beyond_largest >= MIN_ROWS / 2 and (are_ranges or repeats >= len(labels) / 2):
        text = (
            "Each example's group can be told from its label. The guarantee holds only if the group is known "
            "when you predict, without the label. To cover every class, use PerClass(PredictionSets())."
        )
        return [Caveat("groups_follow_labels", text)]
    return []


def _bins(values: Array) -> Column:
    """Number the stretches of rows that a sort by something like a rounded value would have left."""
    found = []
    for signed in (values, -values):
        is_cut = np.fmax.accumulate(signed)[:-1] < np.fmin.accumulate(signed[::-1])[::-1][1:]
        found.append(np.cumsum(np.append(False, is_cut)))
    return max(found, key=np.max)


def _ranks_in_bins(values: Array, bins: Column) -> Array:
    """Ranks from 0 to 1 within each bin that is large enough to have a pattern."""
    known = ~np.isnan(values)
    parts = np.split(values[known], np.flatnonzero(np.diff(bins[known])) + 1)
    ranks = [(scipy.stats.rankdata(part) - 0.5) / len(part) for part in parts if len(part) >= FAR]
    return np.concatenate([[], *ranks])


def _neighbour_correlation(ranks: Array, trending: bool) -> float:
    """How much closer neighbours' ranks are than those of any two rows, or with a trend, of nearby rows."""
    near = np.mean(np.diff(ranks) ** 2)
    far = np.mean((ranks[FAR:] - ranks[:-FAR]) ** 2) if trending else 2 * ranks.var()
    # A series that is nearly all one value has too few others for the normal approximation.
    varied = len(ranks) - np.unique(ranks, return_counts=True)[1].max()
    return float(1 - near / far) if far and varied >= MIN_ROWS / 2 else 0.0


def _is_sorted(values: Array) -> bool:
    steps = np.diff(values)
    up, down = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(up + down > 0 and max(up, down) >= SORTED * (up + down))


def _trends(values: Array) -> bool:
    if len(values) < MIN_ROWS or values.min() == values.max():
        return False
    return abs(np.corrcoef(scipy.stats.rankdata(values), np.arange(len(values)))[0, 1]) > TRENDING
