"""How much more data it would take, estimated by resampling the data at hand."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lightning_ssrcps.bounds.binomial import fewest_to_pass
from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.calibration.arguments import Arrays, make_design, summarize_arrays
from lightning_ssrcps.calibration.finding import check_seed, gather_evidence, make_goal, search
from lightning_ssrcps.calibration.sampling import usable
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search.base import Goal, Support
from lightning_ssrcps.search.designs.drawing import bootstrap, count, is_designed, like_service, one_row_each
from lightning_ssrcps.tasks.base import Task

MIN_REACH = 20_000  # labels that the search goes up to at least
MAX_BYTES = 2**26  # of one resample, which cuts both searches short where the rows are as wide as a mask's
MAX_UNLABELED = 50_000  # where labels are needed, more unlabeled data than this changes little
HOPELESS = "By an estimate from this data, more of it would not do: raise alpha or improve the model."
CHOOSING = (
    "Only some examples bear on this risk. `Labeling` finds them among unlabeled ones, and usually needs far "
    "fewer labels than a random sample."
)


@dataclass(frozen=True)
class Plan:
    """Estimates of the extra data that would reach a goal half of the time. Either kind would do alone.

    None means that no amount that was tried reached the goal. `obstacle` says what stands in the way, where
    that is more than the size of the sample. `choosing_helps` says that `Labeling` would need fewer labels.
    """

    more_labeled: int | None
    more_unlabeled: int | None
    obstacle: str | None = field(default=None, compare=False)
    choosing_helps: bool = field(default=False, compare=False)
    counted: str = field(default="examples", compare=False)  # or "units"

    def __str__(self) -> str:
        return f"{self._estimate()} {CHOOSING}" if self.choosing_helps else self._estimate()

    def _estimate(self) -> str:
        options = {"labeled": self.more_labeled, "unlabeled": self.more_unlabeled}
        if 0 in options.values():
            return "By an estimate from this data, a sample of this size is usually enough."
        ways = [f"about {size:,} more {kind} {self.counted}" for kind, size in options.items() if size]
        if not ways:
            return self.obstacle or HOPELESS
        estimate = f"By an estimate from this data, {' or '.join(ways)} would give an even chance."
        return f"{self.obstacle} {estimate}" if self.obstacle else estimate


def plan(
    task: Task,
    logits: Any = None,
    labels: Any = None,
    unlabeled_logits: Any = None,
    *,
    alpha: float = 0.1,
    delta: float = 0.1,
    slack: float | None = None,
    method: str = "auto",
    imputed: Any = None,
    unlabeled_imputed: Any = None,
    trials: int = 15,
    seed: int = 0,
    units: Any = None,
    unlabeled_units: Any = None,
    class_shares: Any = None,
    weights: Any = None,
    unlabeled_weights: Any = None,
    max_weight: float | None = None,
) -> Plan:
    """Estimate the data needed to certify `alpha`, or to bring the true risk within `slack` of it.

    It takes `task`, `logits`, `labels`, `unlabeled_logits`, `alpha`, `delta`, `method`, `seed`, `imputed`,
    `unlabeled_imputed`, `units`, `unlabeled_units`, `class_shares`, `weights`, `unlabeled_weights` and
    `max_weight` as `certify` does. It treats the data as the population, and calibrates resamples of each
    size that it tries. It is an estimate, and a rough one below some tens of labels.

    Args:
        slack: aim at a true risk within this distance of alpha, and not only at certifying something.
        trials: the resamples of each size.

    Returns:
        A plan that prints as advice. `more_labeled` and `more_unlabeled` are the extra examples, or units,
        that would give an even chance, and either would do alone. Each is None if no amount that was tried
        would do.
    """
    goal = make_goal(
        task, method, alpha, delta, None, make_design(class_shares, max_weight, logits, unlabeled_logits)
    )
    check_seed(seed)
    check_between("trials", trials, 0, math.inf)
    if slack is not None:
        check_between("slack", slack, 0, alpha - task.loss_kind.bounds[0])
    sample = Arrays(logits, labels, imputed, units, weights)
    others = Arrays(unlabeled_logits, None, unlabeled_imputed, unlabeled_units, unlabeled_weights)
    labeled, unlabeled, columns = summarize_arrays(task, goal, sample, others)
    if not len(unlabeled) and logits is not None:  # to tell what unlabeled data would add
        labeled = sample.summary(task, goal.method, goal.design, columns)
    labeled, unlabeled, _ = usable(task, goal.design, labeled, unlabeled)
    return estimate(task, goal, gather_evidence(task, goal, labeled, unlabeled), slack, trials, seed)


def estimate(task: Task, goal: Goal, evidence: Evidence, slack: float | None, trials: int, seed: int) -> Plan:
    found = _resampled(task, goal, evidence, slack, trials, seed)
    # Early exit that certifies nothing lacks examples rather than labels. Labels make its rule bolder.
    labels_help = slack is not None or not task.stepwise
    can_choose = task.search.can_choose_labels and not is_designed(*evidence.tables)
    return replace(
        found,
        choosing_helps=can_choose and labels_help and found.more_labeled != 0,
        counted="units" if "sampling/unit" in evidence.inputs else "examples",
    )


def _resampled(
    task: Task, goal: Goal, evidence: Evidence, slack: float | None, trials: int, seed: int
) -> Plan:
    n, big_n = count(evidence.true), count(evidence.unlabeled)
    goal = replace(goal, first_pass=slack is None, traced=False)
    # Both samples come from one pool, or their chance difference would act as drift.
    pool = Evidence(evidence.true, evidence.imputed, evidence.imputed)
    if goal.design.class_shares:
        pool = Evidence(evidence.true)
        if empty := _classes_without_labels(evidence.true, goal.design.class_shares):
            return Plan(None, None, empty)
    if not task.search.needs_labels(goal.method) and n < min(big_n, 100):
        pool = Evidence(*[evidence.unlabeled] * 3)

    one_each = pool.true.rows(one_row_each(pool.true, np.random.default_rng(seed)))
    support, served = task.search.support(task, one_each), like_service(pool.true, goal.design)
    low, high = (
        (0, 1) if task.stepwise else task.loss_kind.bounds
    )  # a cautious exit loses 0, also for the net loss
    needed = fewest_to_pass((goal.alpha - low) / (high - low), goal.delta)
    # Far enough for a risk just under alpha, and for the few examples that count to multiply.
    wanted = max(32 * n, 8 * needed * len(one_each) // (support.size or len(one_each)))
    row_bytes = sum(
        column[:1].nbytes for table in (pool.true, pool.imputed) for column in table.columns.values()
    )
    room = MAX_BYTES // (row_bytes * len(pool.true) // len(one_each))
    limit = min(max(MIN_REACH, wanted), max(room, 2 * n))
    unlabeled_limit = MAX_UNLABELED if task.search.needs_labels(goal.method) else max(MAX_UNLABELED, limit)
    unlabeled_limit = min(unlabeled_limit, max(room, big_n))
    big_n = min(big_n, unlabeled_limit)
    obstacle = _shortage(support, needed, n)

    def succeeds(labeled: int, unlabeled: int, trial: int) -> bool:
        rng = np.random.default_rng([seed, trial])
        sample = bootstrap(pool, (labeled, unlabeled), rng)
        finding = search(task, goal, sample, trial)
        if finding.test is None or slack is None:
            return finding.test is not None
        # The pool's risks come in steps of one example, so the goal is rounded to the nearest.
        return task.risk(served, finding.threshold) >= goal.alpha - slack - 0.5 / len(pool.true)

    def usually(labeled: int, unlabeled: int) -> bool:
        lead = 0
        for trial in range(trials):
            lead += 1 if succeeds(labeled, unlabeled, trial) else -1
            if abs(lead) >= trials - trial:  # the rest cannot change the majority
                break
        return lead > 0

    if not support.size and support.kind:
        return Plan(None, None, obstacle)
    if usually(n, big_n):
        return Plan(0, 0)
    more_labeled, more_unlabeled = _increase(n, limit, lambda size: usually(size, big_n)), None
    if len(pool.imputed) and big_n < unlabeled_limit and usually(n, unlabeled_limit):
        more_unlabeled = _increase(big_n, unlabeled_limit, lambda size: usually(n, size))
    if more_labeled is None and more_unlabeled is None and obstacle is None:
        if len(pool.imputed) and big_n < limit and usually(limit, 2 * limit):
            obstacle = "By an estimate from this data, it would take more of both kinds of examples."
        elif limit < wanted:
            obstacle = (
                f"By an estimate from this data, {max(limit, n):,} labeled examples would not be enough."
            )
    return Plan(more_labeled, more_unlabeled, obstacle)


def _classes_without_labels(table: Table, shares: tuple[float, ...]) -> str | None:
    """Resampling cannot make up examples of a class that has none."""
    have = np.bincount(table["sampling/class"], minlength=len(shares))
    missing = np.flatnonzero((have == 0) & (np.array(shares) > 0)).tolist()
    return (
        f"The classes {missing!s:.80} have a share in service, but no labeled example. Label some."
        if missing
        else None
    )


def _shortage(support: Support, needed: int, n: int) -> str | None:
    """Words for when too few labeled examples count for even a perfect model to pass."""
    if support.kind is None or support.size >= needed:
        return None
    found = f"only {support.size:,}" if support.size else "no"
    return (
        f"There are {found} {support.kind} among the {n:,} labeled examples, and even a perfect model needs "
        f"{needed:,}. Check the labels, or label more examples drawn at random."
    )


def _increase(size: int, limit: int, enough: Callable[[int], bool]) -> int | None:
    """How far `size`, which is not enough, must grow, to within a tenth."""
    low = high = size
    while high < limit:
        low, high = high, min(max(4 * high, 16), limit)
        if enough(high):
            break
    else:
        return None
    while high - low > max(high // 10, 1):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high - size
