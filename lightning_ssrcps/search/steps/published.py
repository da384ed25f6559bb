"""The paper's two stages, for every method but `auto`."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.search.base import Goal
from lightning_ssrcps.search.candidates import geometric
from lightning_ssrcps.search.steps.halting import Rule, Screener, halted

# The log-odds of the paper's even grid, and more points near 1 for overconfident models.
LEVELS = np.concatenate(
    [[-math.inf], np.log(np.arange(1, 100) / np.arange(99, 0, -1)), geometric(5, 1e4, 1.06)]
)


def trials(
    evidence: Evidence, goal: Goal, steps: int, levels: Array | None, marginal: bool, loss: str
) -> Iterator[tuple[Rule, Verdict]]:
    levels = LEVELS if levels is None else levels
    if marginal:
        for level in levels[::-1].tolist():
            rule = [level] * (steps - 1)
            if loss == "net":
                yield Rule(rule), net_verdict(evidence, goal, rule)
            else:
                yield Rule(rule), verdict(evidence, goal, rule, [steps - 1])
        return
    first, second = evidence.split(len(evidence.true) // 2, 0)
    if not len(first.true):
        return
    screened = screen(first.true, levels, goal.alpha)
    for start in reversed(range(len(screened) + 1)):
        rule = [math.inf] * start + screened[start:]
        yield Rule(rule), verdict(second, goal, rule, range(start, len(screened) + 1))


def screen(table: Table, levels: Array, alpha: float) -> list[float]:
    """Stage 1: at each step, the lowest level at which the empirical gap is at most alpha."""

    def lowest(count: Column, errors: Column) -> int | None:
        fits = (count > 0) & (errors / np.maximum(count, 1) <= alpha)
        return int(fits.argmax()) if fits[:-1].any() else None

    return Screener(table, "lost", levels).screen(lowest)


def verdict(evidence: Evidence, goal: Goal, rule: list[float], steps: Sequence[int]) -> Verdict:
    """Stage 2: a rule passes only once the examples halted by each of `steps` have passed."""
    samples = [halted(table, rule, "lost") for table in (evidence.true, evidence.imputed, evidence.unlabeled)]
    for t in steps:
        labeled, imputed, unlabeled = (lost[step <= t].astype(np.float64) for step, lost in samples)
        result = goal.method.test(Losses(labeled, imputed, unlabeled, binary=True), goal.alpha, goal.delta)
        if not (result.passed and len(labeled)):
            return result._replace(passed=False)
    return result


def net_verdict(evidence: Evidence, goal: Goal, rule: list[float]) -> Verdict:
    """The method's test of the net loss, on the scale from 0 to 1."""
    tables = (evidence.true, evidence.imputed, evidence.unlabeled)
    labeled, imputed, unlabeled = ((halted(table, rule, "net")[1] + 1) / 2 for table in tables)
    return goal.method.test(
        Losses(labeled, imputed, unlabeled, binary=False), (goal.alpha + 1) / 2, goal.delta
    )
