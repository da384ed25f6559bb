"""From what a user asks for, and the summaries of both samples, to a finding."""

from numbers import Integral
from typing import Any

import numpy as np

from lightning_ssrcps.certificate.applying import safest
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.search.base import Design, Finding, Goal
from lightning_ssrcps.search.designs import class_rates, drawing, unit_means
from lightning_ssrcps.tasks.base import Task


def make_goal(
    task: Task,
    method: str,
    alpha: float,
    delta: float,
    delta_split: float | None,
    design: Design | None = None,
) -> Goal:
    if not isinstance(task, Task):
        raise TypeError(f"`task` must be a task such as PredictionSets() or EarlyExit(), got {task!r:.80}.")
    if method == "binary" and delta_split is None:
        delta_split = task.search.delta_split
    chosen = get_method(method, delta_split)
    task.search.check(task, chosen, alpha)
    return Goal(chosen, alpha, delta, design or Design())


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"`seed` must be a whole number, 0 or more, got {seed!r}.")


def gather_evidence(task: Task, goal: Goal, labeled: Table, unlabeled: Table) -> Evidence:
    if not len(labeled) and (task.search.needs_labels(goal.method) or not len(unlabeled)):
        raise ValueError(
            f"There are no labeled examples, which {type(task).__name__} needs with method="
            f'{goal.method.name!r}. Only EarlyExit with method="auto" can do with unlabeled ones alone.'
        )
    forms = {
        form
        for table in (labeled, unlabeled)
        if len(table)
        for form in np.unique(table.part("outputs")["form"])
    }
    if len(forms) > 1 and len(unlabeled) and goal.method.imputation != "none":
        raise ValueError(
            "Imputed labels must come with both the labeled and the unlabeled data, or neither, and in one "
            "form: integers for labels or floats for logits, with the same shape for each example."
        )
    return Evidence(_part(labeled, "true"), _part(labeled, "imputed"), _part(unlabeled, "imputed"))


def search(task: Task, goal: Goal, evidence: Evidence, seed: int) -> Finding:
    """Search in an order drawn from the seed: bets and splits need one, and files are often sorted."""
    rng = np.random.default_rng([seed, 0x55C9])  # apart from a stream that may have sampled the data
    if drawing.is_designed(*evidence.tables):
        return _search_by_design(task, goal, evidence, rng)
    return _search_rows(task, goal, evidence, rng)


def _search_by_design(task: Any, goal: Goal, evidence: Evidence, rng: np.random.Generator) -> Finding:
    """Any search can take i.i.d. rows that are drawn from the sample. Two cases can do with less waste."""
    if class_rates.suits(task, evidence, goal):
        return class_rates.run(task, evidence, goal, rng)
    if unit_means.suits(task, evidence, goal):
        outcome = unit_means.run(task, evidence, goal, rng)
        if isinstance(outcome, Finding):
            return outcome
        evidence = outcome
    drawn, goal = drawing.iid_evidence(task, evidence, goal, rng)
    if len(drawn.true) or (len(drawn.unlabeled) and not task.search.needs_labels(goal.method)):
        return _search_rows(task, goal, drawn, rng)
    shape = _search_rows(task, goal, evidence.rows(slice(1), slice(1)), rng).threshold  # no row was drawn
    return Finding(safest(task, shape))


def _search_rows(task: Task, goal: Goal, evidence: Evidence, rng: np.random.Generator) -> Finding:
    n, big_n = len(evidence.true), len(evidence.unlabeled)
    labeled_order, draws = rng.permutation(n), rng.random(n)
    evidence = evidence.rows(labeled_order, rng.permutation(big_n))
    if goal.method.imputation != "expected" or task.search.always_draws:
        # One draw an example serves its true and its imputed label.
        tables = [(evidence.true, draws), (evidence.imputed, draws), (evidence.unlabeled, rng.random(big_n))]
        evidence = Evidence(*(task.realize(table, u) if len(table) else table for table, u in tables))
    return task.search.run(task, evidence, goal)


def _part(summary: Table, name: str) -> Table:
    """With the columns that say how its rows were sampled."""
    part = summary.part(name)
    return Table({**part.columns, "sampling": summary.part("sampling")}) if len(part) else part
