"""Strategies for several risks or thresholds at once, each made of searches for one."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, cast

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.base import Method, Verdict
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Family, Finding, Goal, Search, Support
from lightning_ssrcps.search.grid import Grid, enough_unlabeled
from lightning_ssrcps.search.jumps import Jumps
from lightning_ssrcps.search.losses import Candidate
from lightning_ssrcps.search.thresholds import Threshold, as_tuple


@dataclass(frozen=True, kw_only=True)
class AllRisks(Grid):
    """A candidate passes when every risk does. A bad one must pass a true null, so each gets all of delta.

    Args:
        first: the family whose risk the goal's alpha limits. Its tables are part "0" of the evidence.
        others: more families, each with its own alpha. Their parts are "1", "2" and so on.
    """

    first: Family
    others: Sequence[tuple[Family, float]]
    pilot: pilots.Pilot = pilots.fifth_of_labels

    def limits(self, alpha: float) -> list[tuple[Family, float]]:
        return [(self.first, alpha), *self.others]

    def verdicts(
        self, task: Family, candidates: Iterable[Candidate], evidence: Evidence, goal: Goal
    ) -> Iterator[Verdict]:
        candidates = list(candidates)
        streams = []
        for index, (part, alpha) in enumerate(self.limits(goal.alpha)):
            assert isinstance(part.search, Grid)
            streams.append(
                part.search.verdicts(part, candidates, evidence.part(str(index)), replace(goal, alpha=alpha))
            )
        for verdicts in zip(*streams, strict=True):
            yield verdicts[0]._replace(passed=all(verdict.passed for verdict in verdicts))

    def is_one_walk(self, task: Family, table: Table) -> bool:
        return False

    def check(self, task: Family, method: Method, alpha: float) -> None:
        for part, limit in self.limits(alpha):
            part.search.check(part, method, limit)

    def support(self, task: Family, table: Table) -> Support:
        parts = [self.first, *(part for part, _ in self.others)]
        supports = [part.search.support(part, table.part(str(index))) for index, part in enumerate(parts)]
        return min(supports, key=lambda support: support.size)


@dataclass(frozen=True)
class EachGroup(Search):
    """Each of k groups is searched at delta / k, and a union bound joins them.

    A table has a column "group", and a part "task" for `inner`.
    """

    inner: Family
    names: Sequence[str]

    def check(self, task: Any, method: Method, alpha: float) -> None:
        self.inner.search.check(self.inner, method, alpha)

    def run(self, task: Any, evidence: Evidence, goal: Goal) -> Finding:
        shared = replace(goal, delta=goal.delta / len(self.names))
        findings, caveats = [], []
        for index, name in enumerate(self.names):
            own = group_evidence(evidence, index)
            findings.append(self.inner.search.run(self.inner, own, shared))
            if findings[-1].test is None:
                text = (
                    f"Group {name!r} could not be certified from its {len(own.true):,} labeled examples, and "
                    "has the safe threshold. Label more of it, or merge it with another."
                )
                caveats.append(Caveat("safe_group", text))
        if caveats and not self.inner.loss_kind.safe_is_lossless:
            text = (
                f"No group is certified, since the safe threshold of a {type(self.inner).__name__} is not "
                "known to meet alpha."
            )
            caveats.append(Caveat("safe_group", text))
            return Finding((self.inner.safe_threshold,) * len(self.names), caveats=tuple(caveats))
        worths = [finding.worth for finding in findings if finding.worth is not None]
        return Finding(
            _joined([finding.threshold for finding in findings]),
            "; ".join(sorted({finding.test for finding in findings if finding.test})) or None,
            sum(worths) if worths else None,
            tuple(caveats),
        )


def _joined(thresholds: list[Threshold]) -> tuple[float, ...]:
    """One group's thresholds after another. A group with no labels has one safe threshold for all targets."""
    runs = [as_tuple(threshold) for threshold in thresholds]
    size = max(map(len, runs))
    return tuple(value for run in runs for value in run * (size // len(run)))


def group_evidence(evidence: Evidence, group: int) -> Evidence:
    return Evidence(*(group_rows(t, group) for t in (evidence.true, evidence.imputed, evidence.unlabeled)))


def group_rows(table: Table, group: int) -> Table:
    return table.part("task").rows(table["group"] == group) if len(table) else table


class Line(Family, Protocol):
    """Several thresholds that one number moves together."""

    def thresholds(self, number: float) -> Array: ...
    def jumps(self, table: Table) -> Array: ...


@dataclass(frozen=True, kw_only=True)
class AlongALine(Jumps):
    """For a threshold on each of several targets. A pilot fixes a line of thresholds, and `Jumps` walks it.

    Args:
        column: a column of the tables with an entry for each target. One target needs no line.
        fit: from the pilot, the line.
    """

    column: str
    fit: Callable[[Table], Line]

    MAX_PILOT: ClassVar[int] = 400  # labels that measure the targets' scales, to within about 4%

    def run(self, task: Family, evidence: Evidence, goal: Goal) -> Finding:
        n = len(evidence.true)
        if not n or self.is_one_walk(task, evidence.true):
            return super().run(task, evidence, goal)
        pilot, rest = pilots.labeled(evidence, min(math.ceil(n / 5), self.MAX_PILOT))
        line = self.fit(pilot)
        found = Jumps(at=line.jumps).walk(
            line, pilot, enough_unlabeled(rest, goal), replace(goal, traced=False)
        )
        return replace(found, threshold=tuple(line.thresholds(cast(float, found.threshold)).tolist()))

    def is_one_walk(self, task: Family, table: Table) -> bool:
        return bool(task.grid) or table[self.column].shape[1] == 1
