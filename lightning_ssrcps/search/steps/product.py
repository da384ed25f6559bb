"""`auto` for a promise about all examples, from labels drawn at random and many more unlabeled examples.

    risk = P(differs) * E[L | differs], where L is the gap's loss or the net loss.

docs/proofs.md has the proof.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.search.base import Goal
from lightning_ssrcps.search.steps.claims import Claims, spaced
from lightning_ssrcps.search.steps.disagreement import without_labels
from lightning_ssrcps.search.steps.halting import Rule
from lightning_ssrcps.search.steps.path import pilot_levels, pilot_parts, rule_path

TEST = "disagreement with the full answer, times the loss where it differs"
BLOCK = 24  # rules that are tested together. Those after a block with a failure are never computed.
ROUNDS = 4  # the bet learns the variance of the losses only between rounds


def trials(
    evidence: Evidence, goal: Goal, steps: int, levels: Array | None, costs: Array | None, loss: str
) -> Iterator[tuple[Rule, Verdict]]:
    n, big_n = len(evidence.true), len(evidence.unlabeled)
    # The pilot needs no labels, so it takes labeled examples only when the others run out.
    size = (n + big_n) // pilot_parts(steps, marginal=True)
    first, second = evidence.split(max(size - big_n, 0), size)
    pilot = Table.join([without_labels(first.true), without_labels(first.unlabeled)])
    rest = Table.join([without_labels(second.true), without_labels(second.unlabeled)])
    if not len(pilot):
        return
    path = spaced(rule_path(pilot, pilot_levels(pilot, levels), goal.alpha, costs), goal.alpha)
    while block := list(islice(path, BLOCK)):
        claims = Claims([stop.rule for stop in block], steps, marginal=True, loss=loss)
        tested = claims.tally(rest)
        test = claims.test(claims.tally(pilot), tested, len(second.true), goal)
        differing = tested.first[: len(second.true)] < len(block)  # the labeled examples come first
        losses = claims.losses(second.true.rows(differing))
        later = (~np.isnan(losses)).sum(axis=0)
        for part in np.array_split(losses, ROUNDS):
            later -= (~np.isnan(part)).sum(axis=0)
            test.update(part, later)
        for index, passed in enumerate(test.passed.tolist()):
            yield claims.rule(index, test, tested, goal), Verdict(passed, TEST)
