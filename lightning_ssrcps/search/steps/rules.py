"""`HaltingRules`: fixed-sequence testing of a path of halting rules, from cautious to bold."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from lightning_ssrcps.bounds.checks import Array, check_between
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.base import Method, Verdict
from lightning_ssrcps.methods.product import FEW_LABELS
from lightning_ssrcps.search.base import Finding, Goal, Search
from lightning_ssrcps.search.fixed_sequence import walk
from lightning_ssrcps.search.steps import disagreement, net, published
from lightning_ssrcps.search.steps.halting import Rule, accumulate, halted, scored
from lightning_ssrcps.search.thresholds import from_log_odds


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
        steps, costs = widest["score"].shape[1], self.step_costs(widest)
        if goal.method.imputation != "expected":
            trials = published.trials(evidence, goal, steps, self.levels, self.marginal, self.loss)
        elif self.loss == "net" and len(evidence.true) * goal.alpha > FEW_LABELS:
            trials = net.trials(evidence, goal, steps, self.levels, costs)
        else:  # the net loss is at most the gap, and so few labels could not show it to be less
            trials = disagreement.trials(evidence, goal, steps, self.levels, self.marginal, costs)
        # The paper's first candidate never exits, so it takes two passes to certify anything.
        passed = walk(islice(trials, 2 if goal.first_pass else None))
        return self.finding(passed[-1] if passed else None, evidence.inputs, steps)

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
