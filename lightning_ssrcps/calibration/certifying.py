"""`certify`, and the path from summaries to a certificate that the callback shares with it."""

from dataclasses import replace
from typing import Any

import numpy as np

from lightning_ssrcps.calibration.arguments import Arrays, summarize_arrays
from lightning_ssrcps.calibration.finding import check_seed, gather_evidence, make_goal, search
from lightning_ssrcps.calibration.planning import estimate
from lightning_ssrcps.caveats import Advice, Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.profile import Profile
from lightning_ssrcps.errors import warn
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.sample_checks.copies import no_copies
from lightning_ssrcps.sample_checks.drift import same_distribution
from lightning_ssrcps.search.base import Finding, Goal
from lightning_ssrcps.search.thresholds import as_tuple, rounded
from lightning_ssrcps.tasks.base import Task

PROBABILITIES = (
    "The outputs look like probabilities, but are read as logits. The certificate holds for outputs of this "
    "form, though the rule is poorer for it. Pass the logits, or the log of the probabilities."
)
ASYMPTOTIC = Caveat(
    "asymptotic", "The method relies on the central limit theorem, and can fail more often than delta."
)
NO_GUARANTEE = Caveat(
    "no_guarantee",
    "The method takes imputed labels for true ones, and guarantees nothing. It is for comparison.",
)
GUARANTEES = {"finite-sample": (), "asymptotic": (ASYMPTOTIC,), "none": (NO_GUARANTEE,)}
# Each takes what was noted of the labeled and of the unlabeled outputs, and yields caveats.
SAMPLE_CHECKS = (same_distribution, no_copies)


def certify(
    task: Task,
    logits: Any = None,
    labels: Any = None,
    unlabeled_logits: Any = None,
    *,
    alpha: float = 0.1,
    delta: float = 0.1,
    method: str = "auto",
    seed: int = 0,
    imputed: Any = None,
    unlabeled_imputed: Any = None,
    delta_split: float | None = None,
) -> Certificate:
    """Find the boldest threshold for which P(risk <= alpha) >= 1 - delta.

    Args:
        task: the rule and its risk, such as `PredictionSets()` or `EarlyExit()`.
        logits, labels: a model's outputs on i.i.d. examples that it was not trained on, and their labels.
            For `EarlyExit` both may be None.
        unlabeled_logits: its outputs on other examples from the same distribution.
        method: "auto", "labeled", "binary", "wsr", "wsr-split", "clt", "clt++" or "imputed".
        seed: sets the order of the examples. Choosing it by the result voids the guarantee.
        imputed, unlabeled_imputed: another model's logits or labels for the two samples. By default the
            model imputes for itself.
        delta_split: for method="binary", the share of delta that goes to the unlabeled bound.

    >>> from lightning_ssrcps import PredictionSets
    >>> rng = np.random.default_rng(0)
    >>> logits = 3 * rng.normal(size=(5200, 10))
    >>> labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    >>> certificate = certify(PredictionSets(), logits[:200], labels[:200], logits[200:], alpha=0.1)
    >>> certificate.certified, certificate.predict(logits[:4]).shape
    (True, torch.Size([4, 10]))
    """
    goal = make_goal(task, method, alpha, delta, delta_split)
    check_seed(seed)
    samples = Arrays(logits, labels, imputed), Arrays(unlabeled_logits, None, unlabeled_imputed)
    labeled, unlabeled, columns = summarize_arrays(task, goal, *samples)
    certificate, warnings = calibrate(task, goal, labeled, unlabeled, seed)
    for message in warnings:
        warn(message)
    return certificate.with_columns(columns)


def calibrate(
    task: Task, goal: Goal, labeled: Table, unlabeled: Table, seed: int
) -> tuple[Certificate, list[str]]:
    """The certificate for two summaries, and what the user should be warned of."""
    evidence = gather_evidence(task, goal, labeled, unlabeled)
    caveats = task.review(evidence)
    if any(caveat.code == "padding" for caveat in caveats):
        evidence = Evidence(evidence.true)
    outputs = Table.join([labeled.part("outputs"), unlabeled.part("outputs")])
    _classes(outputs)  # which refuses a mix before any search
    warnings = [PROBABILITIES] if outputs["probabilities"].all() else []
    labels_only = replace(goal, method=get_method("labeled"))
    if not len(evidence.unlabeled) and goal.method.imputation == "label" and goal.method.guarantee != "none":
        warnings.append(f"With no unlabeled data, method={goal.method.name!r} gives way to 'labeled'.")
        goal = labels_only

    finding = search(task, goal, evidence, seed)
    trace = dict(finding.trace)
    if trace and len(labeled) and goal.method.imputation != "none":
        baseline = search(task, replace(labels_only, traced=False), Evidence(evidence.true), seed)
        trace["labeled_only"] = as_tuple(rounded(baseline.threshold))

    caveats += finding.caveats
    used = labeled.part("outputs"), unlabeled.part("outputs") if len(evidence.unlabeled) else Table()
    caveats += [caveat for check in SAMPLE_CHECKS for caveat in check(*used)]
    warnings += caveats
    if finding.test is None:
        warnings.append(_advice(task, goal, evidence, seed))
    finding = replace(finding, caveats=tuple(caveats), trace=trace)
    return record(task, goal, finding, evidence, outputs, (len(labeled), len(unlabeled)), seed), warnings


def record(
    task: Task,
    goal: Goal,
    finding: Finding,
    evidence: Evidence,
    outputs: Table,
    counts: tuple[int, int],
    seed: int,
) -> Certificate:
    """A finding as a certificate. `counts` are those of the labeled and the unlabeled examples."""
    return Certificate(
        task=task,
        threshold=finding.threshold,
        certified=finding.test is not None and goal.method.guarantee != "none",
        alpha=float(goal.alpha),
        delta=float(goal.delta),
        method=goal.method.name,
        finite_sample=goal.method.guarantee == "finite-sample",
        n_labeled=counts[0],
        n_unlabeled=counts[1],
        test=finding.test,
        unlabeled_worth=finding.worth,
        caveats=(*finding.caveats, *GUARANTEES[goal.method.guarantee]),
        delivers=task.delivers(evidence, finding.threshold),
        disagreement=finding.disagreement,
        seed=int(seed),
        classes=_classes(outputs),
        probabilities=bool(outputs["probabilities"].all()),
        profile=Profile.of(outputs["features"]),
        trace={name: tuple(values) for name, values in finding.trace.items()},
    )


def _classes(outputs: Table) -> int | None:
    widths = np.unique(outputs["classes"]).tolist()
    if len(widths) > 1:
        raise ValueError(f"The outputs differ in their number of classes: {widths}. Use one model for all.")
    return widths[0] or None


def _advice(task: Task, goal: Goal, evidence: Evidence, seed: int) -> Advice:
    advice = str(estimate(task, goal, evidence, None, trials=3, seed=seed))
    if goal.method.name != "auto":
        advice += ' method="auto" usually needs less.'
    return Advice(
        f"Could not certify that {task.describe()} is at most {goal.alpha:g} from {len(evidence.true):,} "
        f"labeled examples, so the threshold is the safe one. {advice}"
    )
