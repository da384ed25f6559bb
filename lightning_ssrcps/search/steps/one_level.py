"""`auto` for early exit from labels alone: one threshold for all steps, which needs no pilot.

An example's loss is rounded up to the highest that it has at this threshold or any more cautious one. That
jumps once from 0 to 1, so the exact test can walk every float. With two steps nothing is rounded.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator

import numpy as np

from lightning_ssrcps.bounds.binomial import binomial_bound
from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.methods.auto import EXACT
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.methods.exact import exact_test
from lightning_ssrcps.search.base import Goal
from lightning_ssrcps.search.fixed_sequence import stretches
from lightning_ssrcps.search.steps.halting import Rule, halted


def trials(table: Table, goal: Goal, steps: int, levels: Array | None) -> Iterator[tuple[Rule, Verdict]]:
    """The boldest rule that passes, if any. Losses only grow along the walk, so bisection finds it."""
    jumps = _highest_losing_score(table)
    if levels is None:
        edges = np.unique(np.append(jumps[jumps > -math.inf], table["score"].min()))
        levels = -stretches(-edges[::-1])[::-1]
    descending = levels[::-1].tolist()

    def fails(level: float) -> bool:
        return not exact_test(jumps >= level, goal.alpha, goal.delta)

    passing = bisect_left(descending, True, key=fails)
    if passing:
        rule = [descending[passing - 1]] * (steps - 1)
        _, differs = halted(table, rule, "differs")
        disagreement = binomial_bound(int(differs.sum()), len(table), goal.delta)
        yield Rule(rule, max(disagreement, goal.alpha)), Verdict(True, EXACT, 0.0)


def _highest_losing_score(table: Table) -> Array:
    """A step can be the first to halt only if its score is above all earlier ones."""
    score = table["score"]
    best_before = np.maximum.accumulate(np.pad(score, [(0, 0), (1, 0)], constant_values=-math.inf), axis=1)
    can_halt = (score > best_before[:, :-1]) & (np.arange(score.shape[1]) < table["last"][:, None])
    return np.where(can_halt & table["lost"], score, -math.inf).max(axis=1)
