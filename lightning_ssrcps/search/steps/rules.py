"""`HaltingRules`: fixed-sequence testing of a path of halting rules, from cautious to bold."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.bounds.checks import Array, check_between
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.base import Method, Verdict
from lightning_ssrcps.methods.product import FEW_LABELS
from lightning_ssrcps.search.base import Finding, Goal, Search
from lightning_ssrcps.search.fixed_sequence import walk
from lightning_ssrcps.search.steps import disagreement, one_level, product, published
from lightning_ssrcps.search.steps.halting import Rule, accumulate, halted, scored
from lightning_ssrcps.search.thresholds import from_log_odds

UNLABELED_A_LABEL = 4  # with fewer, bounding the disagreement apart costs more of delta than it gains
ERRORS_FOR_A_PILOT = 20  # a test that allows fewer needs every label more than a threshold for each step


@dataclass(frozen=True)
class HaltingRules(Search):
    """The settings are those of `EarlyExit`. The method decides how the path is laid out and tested."""

    marginal: bool
    loss: str
    costs: Sequence[float] | None
    grid: Sequence[float] | None

    delta_split: ClassVar[float | None] = 0.1
    can_choose_labels: ClassVar[bool] = True

    def run(self, task: Any, evidence: Evidence, goal: Goal) -> Finding:
        evidence = Evidence(*map(self.scored, (evidence.true, evidence.imputed, evidence.unlabeled)))
        tables = [table for table in (evidence.true, evidence.unlabeled) if len(table)]
        widest = max(tables, key=lambda table: table["score"].shape[1])
        steps = widest["score"].shape[1]
        trials = self._trials(evidence, goal, steps, self.step_costs(widest))
        # The paper's first candidate never exits, so it takes two passes to certify anything.
        passed = walk(islice(trials, 2 if goal.first_pass else None))
        return self.finding(passed[-1] if passed else None, evidence.inputs, steps)

    def _trials(
        self, evidence: Evidence, goal: Goal, steps: int, costs: Array | None
    ) -> Iterator[tuple[Rule, Verdict]]:
        """The test that should go furthest. The choice sees only the sizes of the samples."""
        if goal.method.imputation != "expected":
            return published.trials(evidence, goal, steps, self.levels, self.marginal, self.loss)
        n, big_n = len(evidence.true), len(evidence.unlabeled)
        errors = n * goal.alpha  # about as many as a test of the labels can allow
        # The net loss is at most the gap, and few labels could not show it to be less.
        shows_net = self.loss == "net" and errors > FEW_LABELS
        mostly_unlabeled = big_n >= UNLABELED_A_LABEL * n
        if self.marginal and n >= fewest_to_pass(goal.alpha, goal.delta):
            pilot_is_dear = big_n < n and errors <= ERRORS_FOR_A_PILOT
            pilot_is_idle = steps == 2 and not mostly_unlabeled and not shows_net
            if pilot_is_dear or pilot_is_idle:
                return one_level.trials(evidence.true, goal, steps, self.levels)
        if shows_net or (self.marginal and mostly_unlabeled and errors > FEW_LABELS):
            return product.trials(evidence, goal, steps, self.levels, costs, self.loss_column)
        return disagreement.trials(evidence, goal, steps, self.levels, self.marginal, costs)

    def check(self, task: Any, method: Method, alpha: float) -> None:
        check_between("alpha", alpha)  # never exiting must be safe, and its net loss is 0
        super().check(task, method, alpha)

    def needs_labels(self, method: Method) -> bool:
        return method.imputation != "expected"

    def finding(self, passed: tuple[Rule, Verdict] | None, table: Table, steps: int) -> Finding:
        """From the boldest rule that passed, if any, and a scored table to trace it on."""
        if passed is None or min(passed[0].levels, default=math.inf) == math.inf:
            return Finding((math.inf,) * steps)
        (rule, bound), verdict = passed
        count, _ = accumulate(*halted(table, rule, "lost"), steps)
        if not self.grid:
            rule = [from_log_odds(q, higher_is_safer=True) if q < math.inf else q for q in rule]
        return Finding(
            (*rule, *[math.inf] * (steps - len(rule))),
            verdict.test,
            verdict.worth,
            trace={"halted": (count / count[-1]).tolist()},
            disagreement=bound,
        )

    @property
    def loss_column(self) -> str:
        """The column of a table that holds the loss of halting at each step."""
        return "net" if self.loss == "net" else "lost"

    @property
    def levels(self) -> Array | None:
        return np.sort(self.grid) if self.grid else None

    def scored(self, table: Table) -> Table:
        """The table with the scores that a search compares its levels with."""
        return scored(table, on_log_odds=not self.grid)

    def step_costs(self, table: Table) -> Array | None:
        """The costs, which must fit the table's steps. Sequences of varied lengths may all be shorter."""
        if self.costs is None:
            return None
        steps = table["differs"].shape[1]
        if len(self.costs) < steps or (len(self.costs) > steps and np.all(table["last"] == steps - 1)):
            raise ValueError(f"`costs` has {len(self.costs)} entries, but the logits have {steps} steps.")
        return np.array(self.costs)
