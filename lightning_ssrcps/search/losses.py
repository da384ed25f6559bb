"""What a method sees of one candidate after another, and its verdicts."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.base import Counted, Losses, Verdict
from lightning_ssrcps.search.base import Family, Goal


class Candidate(NamedTuple):
    threshold: float
    anchor: float  # where the surrogate is taken. It need not be exact, so neighbours share one.


def verdicts(
    task: Family, candidates: Iterable[Candidate], evidence: Evidence, goal: Goal
) -> Iterator[Verdict]:
    alpha = task.loss_kind.scaled(goal.alpha)
    previous = None
    for losses in losses_along(task, candidates, evidence, goal):
        if previous is None or not _same(losses, previous):  # on a fine grid, most steps change nothing
            verdict = goal.method.test(losses, alpha, goal.delta)
        previous = losses
        yield verdict


def losses_along(
    task: Family, candidates: Iterable[Candidate], evidence: Evidence, goal: Goal
) -> Iterator[Losses]:
    """The true loss L at each candidate, and the surrogate S at its anchor, of the examples that count.

    See "Conditional risks" in docs/proofs.md for the two ways in which the others are left out.
    """
    kind = task.loss_kind
    binary = kind.is_binary_for(goal.method)
    samples, weight = (evidence.imputed, evidence.unlabeled), task.weight(evidence.true)
    counted, fill = None, None
    if weight is not None and len(evidence.unlabeled):
        # Unlabeled examples cannot be selected by their label. But E[loss | counts] < alpha exactly when
        # the mean over all examples is below alpha, once those who do not count have a loss of alpha.
        counted = Counted(weight == 1, binary, np.asarray(task.weight(evidence.unlabeled)))
        fill, binary = kind.scaled(goal.alpha), False

    def loss_of(table: Table, threshold: float) -> Array:
        return kind.scaled(task.loss(table, threshold)) if len(table) else np.empty(0)

    def select(values: Array, table: Table, threshold: float) -> Array:
        if fill is None:
            return _in_scope(task, values, table, threshold)
        counts = np.asarray(task.weight(table))
        return np.where(counts > 0, counts * values, 0) + (1 - counts) * fill

    taken_at = None
    for threshold, anchor in candidates:
        is_new, taken_at = anchor != taken_at, anchor
        if is_new:
            surrogates = [loss_of(table, anchor).clip(0, 1) for table in samples]  # weights can round past 1
        if is_new or weight is None:
            imputed, unlabeled = map(select, surrogates, samples, (threshold, threshold))
        labeled = select(loss_of(evidence.true, threshold), evidence.true, threshold)
        yield Losses(labeled, imputed, unlabeled, binary, counted, kind.spread)


def empirical_risk(task: Family, table: Table, threshold: float) -> float:
    losses = _in_scope(task, task.loss(table, threshold), table, threshold)
    return float(losses.mean()) if len(losses) else math.nan


def difficulty(task: Family, table: Table, threshold: float, alpha: float) -> float:
    """The z-score of the risk against alpha: the lower, the likelier to pass."""
    losses = task.loss_kind.scaled(_in_scope(task, task.loss(table, threshold), table, threshold))
    level = task.loss_kind.scaled(alpha)
    return float((losses - level).sum() / math.sqrt(max(len(losses), 1) * level * (1 - level)))


def _in_scope(task: Family, values: Array, table: Table, threshold: float) -> Array:
    rows = task.scope(table, threshold) if len(table) else None
    return values if rows is None else values[rows]


def _same(a: Losses, b: Losses) -> bool:
    pairs = [(a.labeled, b.labeled), (a.imputed, b.imputed), (a.unlabeled, b.unlabeled)]
    return all(x is y or np.array_equal(x, y) for x, y in pairs)
