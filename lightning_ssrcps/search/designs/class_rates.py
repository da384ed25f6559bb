"""Precision where positives are rare in service and common in the sample: each class's rate is bounded apart.

Drawing rows would throw most positives away. But with the shares p0 and p1, precision exceeds 1 - alpha when

    false-positive rate < odds * recall, where odds = alpha p1 / ((1 - alpha) p0).

docs/proofs.md has the proof.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.evidence import Evidence
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.methods.exact import p_value
from lightning_ssrcps.search.base import Finding, Goal
from lightning_ssrcps.search.designs import drawing
from lightning_ssrcps.search.fixed_sequence import stretches, walk_from
from lightning_ssrcps.search.top_scores import TopScores, starts_by_count

TEST = "a bound on recall, and the exact test on the negatives"
ENRICHED = 4  # with fewer spare positives than so many times their share, drawing rows does as well
FOR_RECALL = 0.05  # of delta. The positives are many, so their bound is tight at any level.


def suits(task: Any, evidence: Evidence, goal: Goal) -> bool:
    """The choice sees only the count of each class."""
    shares, table = goal.design.class_shares, evidence.true
    is_precision = isinstance(task.search, TopScores) and task.search.flags_positives
    if not shares or not is_precision or task.grid or goal.method.imputation != "expected":
        return False
    classes = table["sampling/class"][np.unique(drawing.unit_numbers(table), return_index=True)[1]]
    negatives, positives = np.bincount(classes, minlength=2).tolist()
    is_enriched = positives * shares[0] >= ENRICHED * negatives * shares[1]
    return (
        is_enriched
        and min(shares) > 0
        and min(negatives, positives) >= fewest_to_pass(goal.alpha, goal.delta)
    )


def run(task: Any, evidence: Evidence, goal: Goal, rng: np.random.Generator) -> Finding:
    """The positives bound the recall and lay out the walk. The negatives are what it tests."""
    table = evidence.true.rows(rng.permutation(drawing.one_row_each(evidence.true, rng)))
    scores, is_positive = table[task.search.column], table["sampling/class"] == 1
    positives, negatives, shares = (
        np.sort(scores[is_positive]),
        scores[~is_positive],
        goal.design.class_shares,
    )
    assert shares is not None
    odds = goal.alpha * shares[1] / ((1 - goal.alpha) * shares[0])

    # A candidate lies just under each positive. The bound of Dvoretzky, Kiefer and Wolfowitz holds for all.
    grid = stretches(np.unique(positives))[-2::-1]
    recall = 1 - np.searchsorted(positives, grid) / len(positives)
    margin = math.sqrt(math.log(1 / (FOR_RECALL * goal.delta)) / (2 * len(positives)))
    limits = np.clip(odds * (recall - margin), 0, 0.5)
    if not limits[-1]:
        return Finding(task.safe_threshold)

    flagged = len(negatives) - np.searchsorted(np.sort(negatives), grid)
    clean = np.searchsorted(np.maximum.accumulate(negatives), grid)  # negatives before the first flagged one
    delta = (1 - FOR_RECALL) * goal.delta

    def verdicts(places: range, share: float) -> Iterator[Verdict]:
        for at in places:
            passed = (
                limits[at] > 0 and p_value(flagged[at], len(negatives), clean[at], limits[at]) < share * delta
            )
            yield Verdict(bool(passed), TEST)

    # A clean sample is as telling at a lower limit as so many negatives would be at the highest.
    worth = len(negatives) * np.log1p(-limits) / np.log1p(-limits[-1])
    starts: dict[int, float] = defaultdict(float)
    for count, share in starts_by_count(len(negatives), replace(goal, alpha=limits[-1], delta=delta)).items():
        starts[min(int(np.searchsorted(worth, count)), len(grid) - 1)] += share
    passed = [place for place, _ in walk_from(starts, len(grid), verdicts)]
    return Finding(task.cutoff(float(grid[passed[-1]])), TEST) if passed else Finding(task.safe_threshold)
