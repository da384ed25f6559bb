"""`EachClass`: each of k classes is searched at delta / k, and a union bound joins them.

A table has points, each with a "class", a "score" and a "weight". Those of one class make a table of their
own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.search.base import Family, Finding, Goal, Search

# With unlabeled data, each class's test reads every example and not just its own. Beyond so many classes
# that would be slow, and a class's own examples are so few among the rest that little is gained.
MAX_IMPUTED_CLASSES = 32
MAX_NAMED = 50


@dataclass(frozen=True)
class EachClass(Search):
    """A class that cannot be certified keeps the safe threshold, and is named in a caveat.

    Args:
        one_class: from whether an example holds a class once at most, the family of rules for one class.
        threshold_of: turns a threshold of that family into one of the task's.
        name_of: what a class is called, from its index.
    """

    one_class: Callable[[bool], Family]
    threshold_of: Callable[[float], float]
    name_of: Callable[[int], str]

    always_draws: ClassVar[bool] = True  # losses of 0 or 1 allow the exact test, which a rare class needs

    def run(self, task: Any, evidence: Evidence, goal: Goal) -> Finding:
        classes = int(evidence.true["classes"][0])
        shared = replace(goal, delta=goal.delta / classes, traced=False)
        if classes > MAX_IMPUTED_CLASSES and goal.method.imputation == "label":
            shared = replace(shared, method=get_method("labeled"))
        needed = fewest_to_pass(goal.alpha, shared.delta)
        one = self.one_class(bool(evidence.true["once"][0]))
        thresholds, passed, short = [task.safe_threshold] * classes, [], {}
        for index, own in enumerate(class_evidence(evidence, classes)):
            count = int(np.count_nonzero(own.true["total"]))
            finding = one.search.run(one, own, shared) if count >= needed else None
            if finding is None or finding.test is None:
                short[index] = count
                continue
            thresholds[index] = self.threshold_of(cast(float, finding.threshold))
            passed.append(finding)
            if goal.first_pass:
                break
        # Every class is served by the same labels, so their worth is not to be added up.
        worths = [finding.worth for finding in passed if finding.worth is not None]
        return Finding(
            tuple(thresholds),
            "; ".join(sorted({str(finding.test) for finding in passed})) or None,
            float(np.mean(worths)) if worths else None,
            (self._caveat(short, needed),) if short else (),
        )

    def _caveat(self, counts: dict[int, int], needed: int) -> Caveat:
        shown = [f"{self.name_of(index)} ({count:,} labeled)" for index, count in counts.items()][:MAX_NAMED]
        if len(counts) > MAX_NAMED:
            shown.append(f"and {len(counts) - MAX_NAMED:,} more, which have the safe threshold too")
        subject = "One class is" if len(counts) == 1 else f"{len(counts):,} classes are"
        return Caveat(
            "safe_class",
            f"{subject} always included, for want of labels: {', '.join(shown)}. A class needs at least "
            f"{needed:,} labeled examples. Label more, or merge rare classes.",
        )


def class_evidence(evidence: Evidence, classes: int) -> Iterator[Evidence]:
    if classes > MAX_IMPUTED_CLASSES or not len(evidence.unlabeled):
        return map(Evidence, _split(evidence.true, classes, every_row=False))
    tables = evidence.true, evidence.imputed, evidence.unlabeled
    return map(Evidence, *(_split(table, classes, every_row=True) for table in tables))


def _split(table: Table, classes: int, every_row: bool) -> Iterator[Table]:
    """A table for each class, with its rows in the same order: all, or those that have the class."""
    rows, columns = np.nonzero(table["weight"])
    owners = table["class"][rows, columns]
    order = np.argsort(owners, kind="stable")
    for points in np.split(order, np.searchsorted(owners[order], np.arange(1, classes))):
        present, first, row = np.unique(rows[points], return_index=True, return_inverse=True)
        place = np.arange(len(points)) - first[row]
        shape = len(table) if every_row else len(present), place.max(initial=0) + 1
        own = {name: np.zeros(shape, table[name].dtype) for name in ("score", "weight")}
        for name, column in own.items():
            column[present[row] if every_row else row, place] = table[name][rows[points], columns[points]]
        yield Table({**own, "total": own["weight"].sum(axis=1, dtype=np.float64)})
