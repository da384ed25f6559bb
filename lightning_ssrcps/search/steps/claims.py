"""A path of rules as a list of claims for `ProductTest`: one a rule, or one for each of its steps."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lightning_ssrcps.bounds.binomial import binomial_bound
from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.methods.product import ProductTest, Stairs
from lightning_ssrcps.search.base import Goal
from lightning_ssrcps.search.steps.disagreement import tested_steps
from lightning_ssrcps.search.steps.halting import Rule, accumulate, halted
from lightning_ssrcps.search.steps.path import Stop

# Each rule costs a pass over the examples. Closer neighbours than this would save next to nothing.
DISAGREEMENT_RATIO = 1.015
COST_STEP = 0.005


class Tally(NamedTuple):
    """What examples show without their labels."""

    among: Column  # for each claim, the examples that it is about
    differing: Column  # those of them whose early answer differs from the full one
    first: Column  # for each example, the first rule under which it differs, or the number of rules

    @property
    def shares(self) -> Array:
        return self.differing / np.maximum(self.among, 1)


class Claims:
    """Each claim says that, under one rule, the examples halted by one step lose less than alpha on average.

    Args:
        loss: the column that holds each step's loss, "lost" or "net".
    """

    def __init__(self, rules: list[list[float]], steps: int, marginal: bool, loss: str) -> None:
        self.rules, self.loss, self._steps = rules, loss, steps
        self.low = -1.0 if loss == "net" else 0.0
        self._tested = [tested_steps(rule, steps, marginal) for rule in rules]
        self.rule_of = np.repeat(np.arange(len(rules)), list(map(len, self._tested)))

    def tally(self, table: Table) -> Tally:
        among, differing, first = [], [], np.full(len(table), len(self.rules))
        for index, (rule, tested) in enumerate(zip(self.rules, self._tested, strict=True)):
            step, differs = halted(table, rule, "differs")
            count, errors = accumulate(step, differs, self._steps)
            among.append(count[tested])
            differing.append(errors[tested])
            first[differs] = np.minimum(first[differs], index)
        return Tally(np.concatenate(among), np.concatenate(differing), first)

    def losses(self, table: Table) -> Array:
        """[examples, claims], with NaN where the answers agree or the example halts too late to count."""
        columns = []
        for rule, tested in zip(self.rules, self._tested, strict=True):
            (step, loss), (_, differs) = halted(table, rule, self.loss), halted(table, rule, "differs")
            counts = differs[:, None] & (step[:, None] <= tested)
            columns.append(np.where(counts, loss[:, None], np.nan))
        return np.concatenate(columns, axis=1)

    def test(self, pilot: Tally, tested: Tally, labeled: Array | int, goal: Goal) -> ProductTest:
        """`labeled` is how many random labels the ones to come are worth. Only the pilot may inform it."""
        reach, total = pilot.among / len(pilot.first), len(tested.first)
        stairs = Stairs.plan(pilot.shares, reach * labeled, reach * total, goal.alpha, goal.delta, self.low)
        return ProductTest(tested.differing, tested.among, stairs, goal.alpha, self.low)

    def leading(self, holds: Column) -> int:
        """How many rules come before the first one with a claim that does not hold."""
        return len(self.rules) if holds.all() else int(self.rule_of[holds.argmin()])

    def rule(self, index: int, test: ProductTest, tested: Tally, goal: Goal) -> Rule:
        """With its bound on the disagreement of all examples. The last claim takes in all that differ."""
        claim = np.flatnonzero(self.rule_of == index)[-1]
        overall = binomial_bound(tested.differing[claim], len(tested.first), test.stairs.tails[claim, 0])
        return Rule(self.rules[index], max(overall, goal.alpha))


def spaced(path: Iterable[Stop], alpha: float) -> Iterator[Stop]:
    """The stops of a path that differ enough from the one before to be worth a test, and its last."""
    kept, passed_over = None, None
    for stop in path:
        is_close = (
            kept is not None
            and stop.disagreement < DISAGREEMENT_RATIO * max(kept.disagreement, alpha / 2)
            and stop.cost > kept.cost - COST_STEP
        )
        passed_over = stop if is_close else None
        if not is_close:
            kept = stop
            yield stop
    if passed_over is not None:
        yield passed_over
