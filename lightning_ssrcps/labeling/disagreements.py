"""Choosing labels for early exit, where only an answer that differs from the full one can lose anything.

A pilot lays out a path of rules, with no labels. Each round then draws the examples that differ under any
rule up to a cut, and moves the cut to where the labels so far put the limit. Every label counts in the test.
docs/proofs.md has the proof.
"""

import math
from collections.abc import Generator
from itertools import takewhile

import numpy as np
import scipy

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.labeling.stream import Stream
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.search.base import Finding, Goal
from lightning_ssrcps.search.steps.claims import Claims, Tally, spaced
from lightning_ssrcps.search.steps.disagreement import PRIOR_RATE, Forecast, screened_rules
from lightning_ssrcps.search.steps.halting import Screener
from lightning_ssrcps.search.steps.path import pilot_levels, pilot_parts, rule_path
from lightning_ssrcps.search.steps.rules import HaltingRules

TEST = "disagreement with the full answer, times the loss on chosen labels"
ROUNDS = (0.2, 0.3, 0.5, 1.0)  # each round's share of the labels that are left
# A first guess at the mean loss where the answers differ, from 0 to 1, and how many examples it is worth.
PRIOR_LOSS, PRIOR_SIZE = 0.62, 20
HOPE = 0.8  # standard errors. A cut that is too near ends the walk, while one too far only thins the sample.
HOPELESS = 1e-3  # the share of delta below which a test is given up


def choose(search: HaltingRules, pool: Table, goal: Goal, budget: int) -> Generator[Column, Table, Finding]:
    """Yields rows of the pool, which must be in random order, and is sent their table with true labels."""
    pool = search.scored(pool)
    steps = pool["score"].shape[1]
    size = len(pool) // pilot_parts(steps, search.marginal)
    pilot, rest = pool.rows(slice(size)), pool.rows(slice(size, None))
    costs = search.step_costs(pool)
    rules = _path(search, pilot, len(rest), goal, budget, costs) if size else []
    if not rules:
        return search.finding(None, pool, steps)
    claims = Claims(rules, steps, search.marginal, search.loss_column)
    outlook = Outlook(claims, claims.tally(pilot), goal)
    stream, tested = Stream(0, len(rest), budget), claims.tally(rest)
    test = claims.test(outlook.pilot, tested, outlook.worth(stream), goal)

    for part in ROUNDS:
        # Stopping can only forgo passes, so unlike the cut it may look at anything.
        passed = claims.leading(test.passed)
        open_rules = claims.leading(test.wealth.min(axis=1) >= HOPELESS * goal.delta)
        if passed >= open_rules or not stream.labels_left or not stream.rows_left:
            break
        cut, reach = outlook.cut(stream), outlook.reach(stream, 0)
        rows = stream.take(tested.first <= cut, part)
        if len(rows):
            losses = claims.losses(search.scored((yield size + rows)))
            covered = np.where(claims.rule_of <= cut, losses, np.nan)  # past the cut, no sample is random
            test.update(covered, outlook.forecast_counts(stream, reach))
            outlook.learn(losses, cut)

    passed = claims.leading(test.passed)
    if not passed:
        return search.finding(None, pool, steps)
    return search.finding((claims.rule(passed - 1, test, tested, goal), Verdict(True, TEST)), pool, steps)


class Outlook:
    """A forecast of how far the walk will get. It sees only the pilot and the labels of past rounds."""

    def __init__(self, claims: Claims, pilot: Tally, goal: Goal) -> None:
        self.claims, self.pilot, self.goal = claims, pilot, goal
        size = len(pilot.first)
        joining = np.bincount(pilot.first, minlength=len(claims.rules))[: len(claims.rules)]
        self._needing_labels: Array = np.maximum(joining.cumsum(), 0.5) / size  # up to each rule
        self._differing = pilot.differing / size
        self._sums, self._seen, self._counted = np.zeros((3, len(claims.rule_of)))

    def learn(self, losses: Array, cut: int) -> None:
        counts, low = (~np.isnan(losses)).sum(axis=0), self.claims.low
        self._sums += np.nansum((losses - low) / (1 - low), axis=0)
        self._seen += counts
        self._counted += np.where(self.claims.rule_of <= cut, counts, 0)

    def cut(self, stream: Stream) -> int:
        """The last rule to draw labels for. Where the pool is small, the labels cover more for nothing."""
        affordable = int(np.sum(self._needing_labels * stream.rows_left <= stream.labels_left)) - 1
        return max(self.reach(stream, HOPE), affordable)

    def reach(self, stream: Stream, hope: float) -> int:
        """The last rule that should pass if the labels that are left were drawn for it."""
        mean = (self._sums + PRIOR_LOSS * PRIOR_SIZE) / (self._seen + PRIOR_SIZE)
        spread = np.sqrt(mean * (1 - mean))
        counts = np.maximum(self._counted + self.forecast_counts(stream, 0), 1)
        margin = -scipy.special.ndtri(self.goal.delta) / np.sqrt(counts)
        # The labels so far are part of the final sample, so only the others can surprise.
        unknown = np.maximum(1 / (self._seen + PRIOR_SIZE) - 1 / (counts + PRIOR_SIZE), 0)
        loss = np.minimum(mean + spread * margin, 1) - hope * spread * np.sqrt(unknown)
        risk = self.pilot.shares * (self.claims.low + (1 - self.claims.low) * loss)
        # The pilot's disagreements are noisy too, and fewer than those of other examples.
        limit = self.goal.alpha * (1 + hope / np.sqrt(np.maximum(self.pilot.differing, 1)))
        fails = np.bincount(self.claims.rule_of, risk >= limit, len(self.claims.rules))
        return int(np.flatnonzero(fails == 0).max(initial=0))

    def forecast_counts(self, stream: Stream, cut: int) -> Array:
        """Each claim's labels to come, if they are drawn up to `cut` or its own rule, whichever is later."""
        return self._differing * stream.span(self._needing_labels[np.maximum(self.claims.rule_of, cut)])

    def worth(self, stream: Stream) -> Array:
        """How many random labels would hold as many disagreements as the budget will."""
        return stream.span(self._needing_labels[self.reach(stream, 0)])


def _path(
    search: HaltingRules, pilot: Table, total: int, goal: Goal, budget: int, costs: Array | None
) -> list[list[float]]:
    levels = pilot_levels(pilot, search.levels)
    if not search.marginal:
        labeled = min(int(budget * PRIOR_RATE / goal.alpha), total)
        forecast = Forecast(goal, 0.9, PRIOR_RATE, PRIOR_SIZE / 4, len(pilot), labeled, total)
        return list(screened_rules(Screener(pilot, "differs", levels), forecast))
    path = spaced(rule_path(pilot, levels, goal.alpha, costs), goal.alpha)
    # Beyond this the labels would be too few, even if early answers were as good as full ones.
    farthest = goal.alpha * max(math.sqrt(budget), 4)
    return [stop.rule for stop in takewhile(lambda stop: stop.disagreement <= farthest, path)]
