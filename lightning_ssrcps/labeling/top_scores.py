"""Choosing labels for precision and abstention, where only the examples above the threshold bear on the risk.

The first rounds label a pilot, to find where the errors begin and fix the start of the walk. The last one or
two draw the test sample from the other rows. docs/proofs.md has the proof.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import scipy

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.labeling.counting import carried_level, most_errors
from lightning_ssrcps.labeling.curves import Curves
from lightning_ssrcps.labeling.stream import Stream
from lightning_ssrcps.methods.exact import p_value
from lightning_ssrcps.search.base import Finding, Goal
from lightning_ssrcps.search.fixed_sequence import stretches
from lightning_ssrcps.search.thresholds import Cutoff
from lightning_ssrcps.search.top_scores import TopScores, clean_runs
from lightning_ssrcps.tasks.threshold import ThresholdTask

TEST = "the exact test on chosen labels"
PILOT_PARTS = 5
SCOUTING = 0.1  # the share of the budget for each round on the pilot
TESTED = 1 - 2 * SCOUTING  # the share that is usually left for the test
COMMON = 0.25  # where more than this share of the examples will be selected, one round of scouting will do
MANY_ERRORS = 10  # a test that expects fewer is too coarse to be cut into two rounds
HEAD_START = 0.3  # in log-odds of rank. The forecast misses the chances to fail between two bins' edges.
HOPELESS = 1e-3  # the share of delta below which a test is given up


class Round(NamedTuple):
    """One round of the test: a random sample of the examples whose score reaches `floor`."""

    scores: Array
    errors: Column
    floor: float
    later: float  # the pool rows that the next round is expected to pass through, or 0 if there is none

    def tally(self, thresholds: Array) -> tuple[Column, Column, Column]:
        """For each threshold, the errors, the examples, and how many of those precede the first error."""
        order = np.argsort(-self.scores, kind="stable")
        counts = np.searchsorted(-self.scores[order], -thresholds, side="right")
        counts[thresholds < self.floor] = 0  # for these the sample is not a random one
        errors = self.errors[order]
        return np.append(0, errors.cumsum())[counts], counts, clean_runs(order, errors)[counts]


def choose(
    task: ThresholdTask, pool: Table, goal: Goal, budget: int, rng: np.random.Generator
) -> Generator[Column, Table, Finding]:
    """Yields rows of the pool, which must be in random order, and is sent their table with true labels."""
    assert isinstance(task.search, TopScores)
    scores, size = pool[task.search.column], len(pool) // PILOT_PARTS
    if min(budget, len(pool) - size) < fewest_to_pass(goal.alpha, goal.delta):
        return Finding(task.safe_threshold)
    curves = Curves(scores[:size], goal.alpha, rng)

    def ask(rows: Column) -> Generator[Column, Table, Column]:
        if not len(rows):
            return np.zeros(0, dtype=bool)
        errors = task.loss((yield rows), task.safe_threshold) > 0
        curves.learn(scores[rows], errors)
        return errors

    unasked, by_rank = np.ones(size, dtype=bool), np.argsort(-scores[:size], kind="stable")
    count = int(min(SCOUTING * budget, budget / 2 - fewest_to_pass(goal.alpha, goal.delta)))
    for _ in range(2 if count > 0 else 0):
        rows = np.unique(by_rank[(_near_the_limit(curves, count) * size).astype(int)])
        rows = rows[unasked[rows]]
        yield from ask(rows)
        unasked[rows], budget = False, budget - len(rows)
        if curves.limit() > COMMON:
            break

    expected = curves.limit() * (len(pool) - size)  # the rows that there are to test on
    if count > 0 and expected < budget / 2:  # labels are to spare, so the pilot's top rows can all have one
        rows = by_rank[: math.ceil(1.6 * curves.limit() * size)]
        rows = rows[unasked[rows]][:count]
        yield from ask(rows)
        budget -= len(rows)

    stream = Stream(size, len(pool), budget)
    walk = Walk(curves, goal)
    has_two_rounds = budget * goal.alpha >= MANY_ERRORS and expected > budget
    for part in (0.5, 1.0) if has_two_rounds else (1.0,):
        edge = walk.plan(stream)
        rows = stream.take(scores >= curves.edges[edge], part, of_rows=part)
        later = 0.0 if part == 1 else max(float(stream.span(curves.shares[edge])), 1)
        walk.rounds.append(Round(scores[rows], (yield from ask(rows)), curves.edges[edge], later))
        if walk.is_settled():
            break
    return _finding(task, walk)


class Walk:
    """The thresholds from a start downwards, and the samples that they are tested on."""

    def __init__(self, curves: Curves, goal: Goal) -> None:
        self.curves, self.goal = curves, goal
        self.rounds: list[Round] = []
        self.start = 0  # a bin of the curves

    def plan(self, stream: Stream) -> int:
        """The lowest bin to draw the next sample from. Before the first sample, this also fixes the start."""
        shares = self.curves.shares
        counts = np.rint(np.tril(stream.span(shares)[:, None] * shares)).astype(np.int64)
        allowed = most_errors(counts, self.goal.alpha, self.levels(self.curves.edges))
        values = self.curves.value(counts, allowed)
        if not self.rounds:
            self.start = self._best_start(values, counts, stream.labels_left)
        options = values[self.start :, self.start]
        if not options.any():
            return self.start
        return len(shares) - 1 - int(options[::-1].argmax())

    def _best_start(self, values: Array, counts: Column, labels: int) -> int:
        ranks = scipy.special.logit(self.curves.shares)
        later = np.searchsorted(ranks, ranks + HEAD_START, side="right") - 1
        # Near the top the pilot has few rows, so a start may turn out to select too few labels to pass.
        counts, in_pilot = np.maximum(counts, 0.1), self.curves.shares * self.curves.size
        noise = np.sqrt((1 / in_pilot + 1 / counts) * np.maximum(1 - counts / labels, 1e-6))
        enough = scipy.special.ndtr(
            np.log(counts / (fewest_to_pass(self.goal.alpha, self.goal.delta) - 0.5)) / noise
        )
        chances = (values[:, later] * enough).max(axis=0)
        if not chances.any():  # no walk looks promising, so start as early as a clean sample could pass
            return int(np.argmax(enough.diagonal() > 0.5))
        return int(chances.argmax())

    def levels(self, thresholds: Array) -> Array:
        """For each threshold, the level that is left for its next round. It has passed at 1."""
        alpha, level = self.goal.alpha, np.full(len(thresholds), self.goal.delta)
        shares = self.curves.shares[np.searchsorted(-self.curves.edges, -thresholds)]
        for sample in self.rounds:
            errors, counts, clean = sample.tally(thresholds)
            if sample.later:
                level = carried_level(level, errors, counts, np.ceil(sample.later * shares), alpha)
            else:
                level = ((level >= 1) | (p_value(errors, counts, clean, alpha) < level)).astype(np.float64)
        return level

    def is_settled(self) -> bool:
        levels = self.levels(self.curves.edges[self.start :])
        return bool(levels[0] < HOPELESS * self.goal.delta or self.passed()[-1:].tolist() == [-np.inf])

    def passed(self) -> Array:
        """The thresholds that pass before the first failure. One stands for all that get the same test."""
        edges = self.curves.edges
        breaks = np.unique(np.concatenate([edges[:-1], *(sample.scores for sample in self.rounds)]))
        between = stretches(-breaks[::-1]) if len(breaks) else breaks
        thresholds = np.unique(np.concatenate([edges, -between]))[::-1]
        thresholds = thresholds[thresholds <= edges[self.start]]
        return thresholds[np.logical_and.accumulate(self.levels(thresholds) >= 1)]


def _near_the_limit(curves: Curves, count: int) -> Array:
    """Ranks, as shares of the pilot, around the places where the risk may reach alpha."""
    shares = curves.limits(count) * curves.rng.uniform(0.4, 1.6, count)
    return np.where(shares < 1, shares, curves.rng.uniform(0.5, 1, count))


def _finding(task: ThresholdTask, walk: Walk) -> Finding:
    passed = walk.passed()
    if len(passed) and not task.grid:
        return Finding(task.cutoff(float(passed[-1])), TEST)
    if len(passed) and task.grid:
        cutoffs = [Cutoff(value, scipy.special.logit(value)) for value in sorted(task.grid)]
        for cutoff in cutoffs:
            if passed[-1] <= cutoff.exact <= passed[0]:
                return Finding(cutoff, TEST)
    return Finding(task.safe_threshold)
