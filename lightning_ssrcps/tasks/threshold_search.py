"""The search for one threshold: what is set aside, which candidates are walked, and from where."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods import auto
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.search.fixed_sequence import Candidate, stretches, walk_from
from lightning_ssrcps.search.top_scores import conditional_starts, walk_by_count
from lightning_ssrcps.tasks.base import Finding, Goal

if TYPE_CHECKING:
    from lightning_ssrcps.tasks.threshold import ThresholdTask

TRACE_POINTS = 60
UNLABELED_PER_LABEL = 1000  # more would cost `auto` time, and remove under 0.1% of the variance
MANY_ERRORS = 50  # a walk that can take so many ends far from its starts, so their places matter little
WORTH_A_PILOT = 0.3  # the share of the variance that must go, to make up for starts that a pilot only guesses


class Course(NamedTuple):
    """What a walk will test, safest first, on the scale of the task's `candidates`."""

    values: Array
    anchors: Array  # where each value's surrogate is taken
    starts: dict[int, float]  # places to walk from, and their shares of delta


def search_threshold(
    task: "ThresholdTask", evidence: Evidence, goal: Goal, pilot: Table | None = None
) -> Finding:
    """A task that has set examples aside by itself passes them as `pilot`."""
    if not len(evidence.true):
        return Finding(task.safe_threshold)
    if goal.method.imputation == "expected":
        evidence = evidence.rows(slice(None), slice(max(100_000, UNLABELED_PER_LABEL * len(evidence.true))))
    # `auto` and `labeled` can do without a grid. The paper's methods keep theirs.
    gridless = goal.method.shortcut is not None and not task.grid
    jumps = task.jumps(evidence.true) if gridless else None
    rest = evidence
    if pilot is None:
        pilot, rest = _set_aside(task, evidence, may_spend_labels=jumps is None)
    ranking = task.ranking(evidence.true) if gridless else None
    if ranking is not None:
        spent_labels = len(rest.true) < len(evidence.true)
        if spent_labels or not _imputer_pays(task, pilot, rest, goal):
            return _by_count(task, evidence.true, ranking, goal)
    if not len(rest.true):
        return Finding(task.safe_threshold)
    course = _lay_out(task, pilot, rest, goal, jumps)
    if gridless and (task.is_monotone or jumps is not None):
        course = course._replace(starts={_last_clear(task, course.values, rest.true, goal): 1.0})
    return _walk(task, course, rest, goal)


def _set_aside(task: "ThresholdTask", evidence: Evidence, may_spend_labels: bool) -> tuple[Table, Evidence]:
    if task.grid or task.pilot is None:
        return Table(), evidence
    n, big_n = len(evidence.true), len(evidence.unlabeled)
    size = auto.pilot_size(big_n)
    if may_spend_labels:
        # A pilot as large as the labeled sample resolves all that the labels can. Blocks need n to be left.
        size = min(max(size, n), big_n // 2, big_n - n)
        if task.pilot == "labels" or size < n / 10:
            head, rest = evidence.split(math.ceil(n / (5 if task.pilot == "labels" else 10)), 0)
            return head.true, rest
    head, rest = evidence.split(0, size)
    return head.unlabeled, rest


def _imputer_pays(task: "ThresholdTask", pilot: Table, rest: Evidence, goal: Goal) -> bool:
    """Whether the pilot's surrogate varies enough among the top examples, down to where it expects alpha."""
    expected = task.loss(pilot, task.safe_threshold)[np.argsort(-np.asarray(task.ranking(pilot)))]
    fits = np.flatnonzero(expected.cumsum() <= goal.alpha * np.arange(1, len(expected) + 1))
    if not len(fits):
        return False
    # An imputer that only restates the score may just be overconfident, which would look like a perfect one.
    errors = goal.alpha * len(rest.true) * (fits[-1] + 1) / len(expected)
    if errors < MANY_ERRORS and np.all(np.diff(expected) > -1e-9):
        return False
    variance = expected[: fits[-1] + 1].var()
    usable = len(rest.unlabeled) / (len(rest.unlabeled) + len(rest.true))
    return bool(usable * variance >= WORTH_A_PILOT * goal.alpha * (1 - goal.alpha))


def _by_count(task: "ThresholdTask", table: Table, ranking: Array, goal: Goal) -> Finding:
    value = walk_by_count(ranking, task.loss(table, task.safe_threshold), goal)
    selected = len(table) if value is None else int(np.sum(ranking >= value))
    trace = _trace(task, table, np.sort(ranking)[::-1], selected) if goal.traced else {}
    if value is None:
        return Finding(task.safe_threshold, trace=trace)
    test = auto.EXACT if goal.method.imputation == "expected" else "Clopper-Pearson on the labels"
    return Finding(task.cutoff(value), test, 0.0, trace=trace)


def _lay_out(
    task: "ThresholdTask", pilot: Table, evidence: Evidence, goal: Goal, jumps: Array | None
) -> Course:
    n, big_n = len(evidence.true), len(evidence.unlabeled)
    grid = np.array(task.grid) if task.grid else task.candidates(pilot, n, goal)
    # Only `auto` takes its surrogate at fewer places than it has candidates.
    stride = min(math.ceil(len(grid) / 128), 8) if goal.method.imputation == "expected" else 1
    if jumps is None:
        values, cells = grid, np.arange(len(grid)) // stride
    else:
        borders = grid[::stride] if big_n else grid[:0]
        values, cells = _every_float(jumps, borders, ascending=grid[0] < grid[-1])
    anchors = grid[np.minimum(cells * stride + stride // 2, len(grid) - 1)]
    ranking = task.ranking(pilot) if len(pilot) else None
    starts = {0: 1.0} if ranking is None else conditional_starts(ranking, grid, n, big_n, goal)
    return Course(values, anchors, starts)


def _every_float(jumps: Array, borders: Array, ascending: bool) -> tuple[Array, Column]:
    """A value for each stretch between jumps and borders, and the number of the border before it."""
    sign = 1 if ascending else -1
    edges = np.unique(sign * np.concatenate([borders, jumps]))
    edges = edges[np.isfinite(edges)]
    values = stretches(edges if len(edges) else np.zeros(1))
    return sign * values, np.maximum(np.searchsorted(sign * borders, values) - 1, 0)


def _last_clear(task: "ThresholdTask", values: Array, table: Table, goal: Goal) -> int:
    """The last place that the method's shortcut passes. Losses only grow, so it passes all before it too."""
    alpha, shortcut = task.scaled(goal.alpha), goal.method.shortcut
    assert shortcut is not None

    def is_unclear(place: int) -> bool:
        threshold = task.cutoff(float(values[place]))
        (losses,) = task.losses([Candidate(threshold, threshold)], Evidence(table), goal)
        return not shortcut(losses, alpha, goal.delta)

    return max(bisect_left(range(len(values)), True, key=is_unclear) - 1, 0)


def _walk(task: "ThresholdTask", course: Course, evidence: Evidence, goal: Goal) -> Finding:
    def verdicts(places: range, share: float) -> Iterator[Verdict]:
        candidates = (Candidate(_at(task, course.values[i]), _at(task, course.anchors[i])) for i in places)
        return task.verdicts(candidates, evidence, replace(goal, delta=share * goal.delta))

    end, verdict = 0, None
    for end, verdict in walk_from(course.starts, len(course.values), verdicts):  # noqa: B007
        if goal.first_pass:
            break
    trace = _trace(task, evidence.true, course.values, end) if goal.traced else {}
    if verdict is None:
        return Finding(task.safe_threshold, trace=trace)
    return Finding(_at(task, course.values[end]), verdict.test, verdict.worth, trace=trace)


def _at(task: "ThresholdTask", value: float) -> float:
    """A user's grid holds thresholds as they are."""
    return float(value) if task.grid else task.cutoff(float(value))


def _trace(task: "ThresholdTask", table: Table, values: Array, end: int) -> dict[str, list[float]]:
    """The empirical risk up to a little past the walk's end, for plots."""
    values = values[: int(1.3 * end) + 10]
    places = np.linspace(0, len(values) - 1, min(len(values), TRACE_POINTS)).astype(int)
    shown = sorted((_at(task, value) for value in np.unique(values[places])), key=float)
    thresholds, risks = np.array(shown), np.array([task.risk(table, q) for q in shown])
    known = np.isfinite(risks) & np.isfinite(thresholds)
    return {"thresholds": thresholds[known].tolist(), "risks": risks[known].tolist()}
