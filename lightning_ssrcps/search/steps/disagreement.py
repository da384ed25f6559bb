"""`auto` for early exit.

An early answer can lose accuracy only where it differs from the full one, and seeing that takes no label:

    gap = P(differs) * P(lost | differs).

Stage 1 lays out a path of rules from cautious to bold, and picks the test. Stage 2 walks the path on the
other examples. docs/proofs.md has the proof.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy

from lightning_ssrcps.bounds.binomial import binomial_bound
from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.search.base import Goal
from lightning_ssrcps.search.steps.halting import Rule, Screener, accumulate, halted
from lightning_ssrcps.search.steps.path import pilot_levels, pilot_parts, rule_path

MARGINS = (6, 5, 4, 3.5, 3, *np.arange(2.5, -1, -0.25), -1, -1.5, -2, -3)  # standard errors, along the path
LABEL_SHARES = (0.0, 0.5, 0.9, 1.0)  # of delta. 0: disagreement alone. 1: the labeled gap alone.
PRICE = 2.5  # examples that lose more than PRICE * alpha are not worth the budget that they take
PRIOR_RATE, PRIOR_SIZE = 0.75, 8  # a first guess at P(lost | differs)


def trials(
    evidence: Evidence, goal: Goal, steps: int, levels: Array | None, marginal: bool, costs: Array | None
) -> Iterator[tuple[Rule, Verdict]]:
    n, big_n = len(evidence.true), len(evidence.unlabeled)
    parts = pilot_parts(steps, marginal)
    if big_n < 3 * n:
        first, second = evidence.split(n // parts, big_n // parts)
    else:  # its labels then only forecast which test to use
        first, second = evidence.split(n // (20 if marginal else 6), big_n // parts)
    pilot = Table.join([without_labels(table) for table in (first.true, first.unlabeled)])
    if not len(pilot):
        return
    levels = pilot_levels(pilot, levels)
    screener = Screener(pilot, "differs", levels)
    forecast = Forecast.best(first.true, screener, second, goal)
    if marginal:
        path: Iterator[list[float]] = (stop.rule for stop in rule_path(pilot, levels, goal.alpha, costs))
    else:
        path = screened_rules(screener, forecast)
    for rule in path:
        yield trial(second, goal, rule, tested_steps(rule, steps, marginal), forecast)


def screened_rules(screener: Screener, forecast: "Forecast") -> Iterator[list[float]]:
    """The path for a promise at every step, without repeats and without the rule that never halts."""
    previous = None
    for margin in MARGINS:
        rule = screener.screen(partial(forecast.choose, margin))
        if min(rule, default=math.inf) < math.inf and rule != previous:
            yield rule
        previous = rule


def tested_steps(rule: list[float], steps: int, marginal: bool) -> list[int]:
    """Where the threshold is infinite only loss-free examples join, so the gap cannot rise."""
    return [steps - 1] if marginal else [t for t, level in enumerate(rule) if level < math.inf]


def trial(
    evidence: Evidence, goal: Goal, rule: list[float], steps: list[int], plan: "Forecast"
) -> tuple[Rule, Verdict]:
    """Stage 2: a rule passes only once the examples halted by each of `steps` have passed."""
    label_delta = plan.label_share * goal.delta
    step, lost = halted(evidence.true, rule, "lost")
    _, differs = halted(evidence.true, rule, "differs")
    other_step, other_differs = halted(evidence.unlabeled, rule, "differs")
    count, errors = accumulate(np.r_[step, other_step], np.r_[differs, other_differs], steps[-1] + 1)
    overall = binomial_bound(errors[-1], count[-1], goal.delta - label_delta or goal.delta)
    candidate = Rule(rule, max(overall, goal.alpha))
    if plan.label_share == 1:
        count, errors = accumulate(step, lost, steps[-1] + 1)
        passed = all(binomial_bound(errors[t], count[t], label_delta) < goal.alpha for t in steps)
        return candidate, Verdict(passed, "Clopper-Pearson on the labeled gap", 0.0)

    trust, other_trust = _trust(evidence.imputed, differs), _trust(evidence.unlabeled, other_differs)
    step, lost, other_step = step[differs], lost[differs].astype(np.float64), other_step[other_differs]

    def passes(t: int) -> bool:
        disagreement = binomial_bound(errors[t], count[t], goal.delta - label_delta)
        if disagreement < goal.alpha or not label_delta:
            return disagreement < goal.alpha
        losses = Losses(lost[step <= t], trust[step <= t], other_trust[other_step <= t], binary=True)
        return goal.method.test(losses, min(goal.alpha / disagreement, 1 - 1e-9), label_delta).passed

    test = "disagreement with the full answer" + (", times the share of it lost" if label_delta else "")
    worth = plan.labels_saved(count[steps], errors[steps], len(evidence.true))
    return candidate, Verdict(all(map(passes, steps)), test, worth)


@dataclass(frozen=True)
class Forecast:
    """Stage 1's estimate of the bound that stage 2 will find. It steers the search and proves nothing."""

    goal: Goal
    label_share: float
    rate: float  # P(lost | differs)
    rate_size: float  # the examples behind `rate`
    pilot_size: int
    n: int  # labeled examples in stage 2
    total: int  # all examples in stage 2

    @staticmethod
    def best(labeled: Table, screener: Screener, second: Evidence, goal: Goal) -> "Forecast":
        """The forecast for the test that should tolerate the most disagreement."""
        n, total, size = len(second.true), len(second.true) + len(second.unlabeled), len(screener.last)
        label_free = Forecast(goal, 0.0, PRIOR_RATE, PRIOR_SIZE, size, n, total)
        if not len(labeled):
            return label_free
        rule = screener.screen(partial(label_free.choose, 0))
        lost, differs = (halted(labeled, rule, column)[1].sum() for column in ("lost", "differs"))
        rate = (lost + PRIOR_RATE * PRIOR_SIZE) / (differs + PRIOR_SIZE)
        options = [
            Forecast(goal, share, rate, differs + PRIOR_SIZE, size, n, total) for share in LABEL_SHARES
        ]
        count = np.full(1000, size / 2)
        errors = count * np.linspace(0, min(4 * goal.alpha, 1), len(count))
        return max(options, key=lambda option: np.sum(option.bound(count, errors, 1) < goal.alpha))

    def choose(self, margin: float, count: Column, errors: Column) -> int | None:
        """Of the levels that should pass, the one that halts the most for the budget that it takes."""
        price = PRICE * self.goal.alpha / (self.rate if self.label_share else 1)
        gain = count - count[-1] - (errors - errors[-1]) / price
        gain[self.bound(np.maximum(count, 1), errors, margin) >= self.goal.alpha] = 0
        return int(gain.argmax()) if gain.max() > 0 else None

    def bound(self, count: Column, errors: Column, margin: float) -> Array:
        alpha, delta = self.goal.alpha, self.goal.delta
        share, differs = count / self.pilot_size, errors / count
        labels, examples = np.maximum(share * self.n, 1e-9), share * self.total
        rate = self.rate if self.label_share else 1.0
        # Squared relative errors at the boundary, where P(differs) is about alpha / rate.
        spread = max(rate / alpha - 1, 0.1)
        noise = spread / count + spread / examples
        if self.label_share:
            noise += (1 - rate) / (rate * self.rate_size) + (1 - rate) / (alpha * labels)
        if self.label_share == 1:
            bound = _wilson(differs * rate, labels, delta)
        else:
            bound = _wilson(differs, examples, (1 - self.label_share) * delta)
            if self.label_share:
                bound *= _wilson(rate, labels * differs + 1e-9, self.label_share * delta)
        return bound + margin * alpha * np.sqrt(noise)

    def labels_saved(self, count: Column, errors: Column, n: int) -> float:
        """The extra labels with which a direct test of the gap would pass the same rule at every step."""
        alpha, count = self.goal.alpha, np.maximum(count, 1)
        gap = np.minimum(self.rate * errors / count, 0.99 * alpha)
        needed = scipy.special.ndtri(self.goal.delta) ** 2 * alpha * (1 - alpha) / (alpha - gap) ** 2
        return float(np.clip(np.max(needed * self.total / count) - n, 0, self.total - n))


def _wilson(rate: Array | float, n: Array, delta: float) -> Array:
    """A quick stand-in for Clopper-Pearson."""
    z2, rate = scipy.special.ndtri(delta) ** 2 / n, np.minimum(rate + 0.3 / n, 1)
    return (rate + z2 / 2 + np.sqrt(z2 * rate * (1 - rate) + z2**2 / 4)) / (1 + z2)


def without_labels(table: Table) -> Table:
    return Table({name: table[name] for name in ("score", "differs", "last")}) if len(table) else table


def _trust(table: Table, rows: Column) -> Array:
    return table["trust"][rows] if len(table) else np.zeros(rows.sum())
