"""The unlabeled outputs, and the way from them and some chosen labels to a certificate."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.calibration import calibrate
from lightning_ssrcps.calibration.arguments import matched
from lightning_ssrcps.calibration.certifying import PROBABILITIES, record
from lightning_ssrcps.calibration.summaries import summarize, take_rows
from lightning_ssrcps.caveats import Advice
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.labeling import disagreements, top_scores
from lightning_ssrcps.labeling.counting import most_errors
from lightning_ssrcps.search.base import Finding, Goal
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.names import columns_to_follow, counts_from_zero, logits_of, row_names

SMALL_POOL = 50  # a fifth of fewer rows would be no pilot
NEARLY_ALL = 0.8  # a budget that covers this share of the pool leaves nothing to choose
FAIR_CHANCE, GOOD_CHANCE = 2 / 3, 0.9  # of certifying anything


class Pool:
    def __init__(self, task: Task, outputs: Any, goal: Goal, budget: int, seed: int) -> None:
        self.task, self.goal, self.budget, self.seed = task, goal, budget, seed
        names, self.columns = row_names(logits_of(outputs)), columns_to_follow(outputs)
        self.names = None if names is None or counts_from_zero(names) else names.astype(str)
        (outputs,) = matched(task, outputs, self.columns)
        # A copy, since the user's array may be reused while the labels are awaited.
        self.outputs = _each(task.outputs.parse(outputs), lambda part: part.to("cpu", copy=True))
        self.summary = summarize(task, goal.method, self.outputs)
        if not len(self.summary):
            raise ValueError("There are no unlabeled examples to choose from.")

    def __len__(self) -> int:
        return len(self.summary)

    @property
    def chooses(self) -> bool:
        """Whether the rows are chosen, rather than drawn at random."""
        has_choice = len(self) >= SMALL_POOL and self.budget < NEARLY_ALL * len(self)
        return self.task.stepwise or (self.task.search.can_choose_labels and has_choice)

    def reduce(self, rows: Column, labels: Column) -> Table:
        """The table of these rows with their labels, which this checks."""
        outputs = take_rows(self.outputs, torch.from_numpy(rows))
        outputs, filled = with_worst_cases(self.task, outputs, torch.from_numpy(labels))
        return summarize(self.task, None, outputs, filled).part("true")

    def rounds(self) -> Generator[Column, Table, Finding | None]:
        """Yields rows, and is sent what `reduce` makes of them. A random sample ends with no finding."""
        rng = np.random.default_rng(
            [self.seed, 0x1ABE1]
        )  # apart from a stream that may have sampled the data
        order = rng.permutation(len(self))
        if not self.chooses:
            yield order[: self.budget]
            return None
        shuffled = self.summary.part("imputed").rows(order)
        task: Any = self.task
        if task.stepwise:
            chooser = disagreements.choose(task.search, shuffled, self.goal, self.budget)
        else:
            chooser = top_scores.choose(task, shuffled, self.goal, self.budget, rng)
        try:
            rows = next(chooser)
            while True:
                rows = chooser.send((yield order[rows]))
        except StopIteration as end:
            return end.value

    def certify_at_random(self, rows: Column, labels: Column) -> tuple[Certificate, list[str]]:
        """The usual calibration, with the rest of the pool as unlabeled data."""
        labeled = Table({**self.summary.rows(rows).columns, "true": self.reduce(rows, labels)})
        unlabeled = self.summary.rows(np.setdiff1d(np.arange(len(self)), rows))
        return calibrate(self.task, self.goal, labeled, unlabeled, self.seed)

    def certify(self, finding: Finding, labeled: int) -> tuple[Certificate, list[str]]:
        evidence = Evidence(Table(), unlabeled=self.summary.part("imputed"))
        outputs, counts = self.summary.part("outputs"), (labeled, len(self) - labeled)
        certificate = record(self.task, self.goal, finding, evidence, outputs, counts, self.seed)
        warnings = [PROBABILITIES] if certificate.probabilities else []
        if not certificate.certified:
            warnings.append(self._advice(labeled))
        return certificate, warnings

    def poor_outlook(self) -> Advice | None:
        """Words for a budget that is likely to fail, before anyone labels."""
        alpha, delta = self.goal.alpha, self.goal.delta
        if self.task.stepwise:  # it needs no labels
            return None
        if not self.task.search.can_choose_labels:
            low, high = self.task.loss_kind.bounds
            needed = fewest_to_pass((alpha - low) / (high - low), delta)
            text = f"A budget of {self.budget:,} is too small: even a perfect model needs {needed:,} labels."
            return Advice(text) if self.budget < needed else None

        def chance(budget: int) -> float:
            tested = int(top_scores.TESTED * budget)
            return float(
                scipy.stats.binom.cdf(most_errors(np.array(tested), alpha, delta), tested, alpha / 2)
            )

        if chance(self.budget) >= FAIR_CHANCE:
            return None
        enough = self.budget
        while chance(enough) < GOOD_CHANCE:
            enough = math.ceil(1.1 * enough)
        return Advice(
            f"A budget of {self.budget:,} may well certify nothing. If the top scores are wrong half as "
            f"often as alpha allows, its chance is about {chance(self.budget):.0%}, and that of {enough:,} "
            f"labels {GOOD_CHANCE:.0%}. Decide now, since a second try has a price."
        )

    def _advice(self, labeled: int) -> Advice:
        needed, delta = fewest_to_pass(self.goal.alpha, self.goal.delta), self.goal.delta
        if self.task.stepwise:
            remedy = "More unlabeled examples, or a larger alpha, would help most."
        elif self.budget < needed:
            remedy = f"Even a perfect model needs a budget of {needed:,}, so no labels were asked for."
        else:
            remedy = f"Even a perfect model needs {needed:,} labels above the threshold."
        if labeled:
            remedy += (
                " Do not just start again: each try has its own chance of a false certificate, and these "
                f"add up. `labeling.extended(budget={3 * self.budget}, delta={delta / 2:g})` reuses the "
                "labels, and states the sum of the deltas."
            )
        return Advice(
            f"Could not certify that {self.task.describe()} is at most {self.goal.alpha:g} from {labeled:,} "
            f"chosen labels among {len(self):,} examples, so the threshold is the safe one. {remedy}"
        )


def skipped_rows(task: Task, labels: Tensor) -> Tensor:
    """The rows that hold NaN, as None becomes, or -1 for a class."""
    marks = labels.isnan()
    if task.worst_case and task.outputs.has_class_labels and labels[0].numel() == 1:
        marks |= labels.double() == -1
    return marks.reshape(len(labels), -1).any(dim=1)


def with_worst_cases(task: Task, outputs: Any, labels: Tensor) -> tuple[Any, Tensor]:
    """Parsed outputs and labels, with the worst case in each skipped row."""
    skipped = skipped_rows(task, labels)
    if not skipped.any():
        return outputs, labels
    if task.worst_case is None or (task.outputs.has_class_labels and labels.ndim > 1):
        raise ValueError(
            f"A row was skipped, with None or NaN, but {type(task).__name__} has no worst case for labels of "
            "this shape, and leaving the row out would bias the result. Give it a label."
        )
    outputs, labels = outputs.clone(), labels.clone()
    outputs[skipped], worst = task.worst_case(outputs[skipped], labels[skipped])
    labels[skipped] = worst.to(labels.dtype)
    return outputs, labels


def _each(outputs: Any, change: Any) -> Any:
    return tuple(_each(part, change) for part in outputs) if isinstance(outputs, tuple) else change(outputs)
