"""`certify`, and the path from summaries to a certificate that the callback shares with it."""

from dataclasses import replace
from typing import Any

import numpy as np

from lightning_ssrcps.calibration.arguments import Arrays, make_design, summarize_arrays
from lightning_ssrcps.calibration.finding import check_seed, gather_evidence, make_goal, search
from lightning_ssrcps.calibration.planning import estimate
from lightning_ssrcps.calibration.sampling import design_caveats, usable
from lightning_ssrcps.caveats import Advice, Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.profile import Profile
from lightning_ssrcps.errors import warn
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.sample_checks.copies import no_copies
from lightning_ssrcps.sample_checks.drift import same_distribution
from lightning_ssrcps.search.base import Finding, Goal
from lightning_ssrcps.search.designs.drawing import count, iid_rows, like_service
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
    units: Any = None,
    unlabeled_units: Any = None,
    class_shares: Any = None,
    weights: Any = None,
    unlabeled_weights: Any = None,
    max_weight: float | None = None,
) -> Certificate:
    """Find the boldest threshold for which P(risk <= alpha) >= 1 - delta.

    Arrays may be tensors, NumPy arrays, lists or data frames. An index or column names decide the order.

    Args:
        task: the rule and its risk, such as `PredictionSets()` or `EarlyExit()`.
        logits: a model's outputs on i.i.d. examples that it was not trained on, in the shape that the task
            takes, such as [examples, classes]. For `EarlyExit` these and the labels may be None.
        labels: one for each of those examples.
        unlabeled_logits: the outputs on other examples from the same distribution.
        alpha: the limit on the risk.
        delta: the chance, over the calibration data, that the limit may be exceeded.
        method: "auto", "labeled", "binary", "wsr", "wsr-split", "clt", "clt++" or "imputed".
        seed: sets the order of the examples. Choosing it by the result voids the guarantee.
        imputed: another model's logits or labels for the labeled examples. By default the model imputes for
            itself.
        unlabeled_imputed: the same for the unlabeled examples.
        delta_split: for method="binary", the share of delta that goes to the unlabeled bound.
        units: [examples] ids, as whole numbers or strings, that are equal for related rows, such as those of
            one patient. The units must be drawn at random, and not the rows. The risk is then that of a
            random row of a new unit.
        unlabeled_units: the same for the unlabeled rows. Units that are also labeled are left out of those.
        class_shares: each class's share in service, whatever it is in the sample. Unlabeled data is not used.
        weights: [examples], each row's density in service over that in the sample, up to a common factor.
            They must be known, as from a sampling design. Estimated weights void the promise.
        unlabeled_weights: the same for the unlabeled rows, which are not used without them.
        max_weight: the most that any weight could be, known before the sample was drawn.

    Returns:
        A certificate. If nothing passed, its `certified` is False, and a warning says what would help.

    >>> from lightning_ssrcps import PredictionSets
    >>> rng = np.random.default_rng(0)
    >>> logits = 3 * rng.normal(size=(5200, 10))
    >>> labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    >>> certificate = certify(PredictionSets(), logits[:200], labels[:200], logits[200:], alpha=0.1)
    >>> certificate.certified, certificate.predict(logits[:4]).shape
    (True, torch.Size([4, 10]))
    """
    design = make_design(class_shares, max_weight, logits, unlabeled_logits)
    goal = make_goal(task, method, alpha, delta, delta_split, design)
    check_seed(seed)
    samples = (
        Arrays(logits, labels, imputed, units, weights),
        Arrays(unlabeled_logits, None, unlabeled_imputed, unlabeled_units, unlabeled_weights),
    )
    labeled, unlabeled, columns = summarize_arrays(task, goal, *samples)
    certificate, warnings = calibrate(task, goal, labeled, unlabeled, seed)
    for message in warnings:
        warn(message)
    return certificate.with_columns(columns)


def calibrate(
    task: Task, goal: Goal, labeled: Table, unlabeled: Table, seed: int
) -> tuple[Certificate, list[str]]:
    """The certificate for two summaries, and what the user should be warned of."""
    given = labeled, unlabeled
    labeled, unlabeled, sampling = usable(task, goal.design, *given)
    evidence = gather_evidence(task, goal, labeled, unlabeled)
    outputs = Table.join([labeled.part("outputs"), unlabeled.part("outputs")])
    _classes(outputs)  # which refuses a mix before any search
    warnings = [PROBABILITIES] if outputs["probabilities"].all() else []

    # The checks, like the profile that a monitor compares with, need i.i.d. rows of the service.
    rng = np.random.default_rng([seed, 0xC4EC])
    rows = [iid_rows(table, goal.design, rng) if sampling else slice(None) for table in (labeled, unlabeled)]
    drawn = labeled.part("outputs").rows(rows[0]), unlabeled.part("outputs").rows(rows[1])
    caveats = task.review(evidence.rows(*rows))
    if any(caveat.code == "padding" for caveat in caveats):
        evidence = Evidence(evidence.true)
    compared = drawn[0], drawn[1] if len(evidence.unlabeled) else Table()
    of_the_sample = [caveat for check in SAMPLE_CHECKS for caveat in check(*compared)]
    if sampling is not None:
        of_the_sample += [caveat for caveat in design_caveats(*given) if caveat not in of_the_sample]

    if not len(evidence.unlabeled) and goal.method.imputation == "label" and goal.method.guarantee != "none":
        warnings.append(f"With no unlabeled data, method={goal.method.name!r} gives way to 'labeled'.")
        goal = replace(goal, method=get_method("labeled"))
    finding = _with_baseline(search(task, goal, evidence, seed), task, goal, evidence, seed)
    finding = replace(finding, caveats=(*caveats, *finding.caveats, *of_the_sample))
    warnings += finding.caveats
    if finding.test is None:
        warnings.append(_advice(task, goal, evidence, seed))

    certificate = record(task, goal, finding, evidence, outputs, (count(labeled), count(unlabeled)), seed)
    if sampling is not None:
        profile = Profile.of(Table.join(drawn)["features"]) if any(map(len, drawn)) else None
        certificate = replace(certificate, sampling=sampling, profile=profile)
    return certificate, warnings


def _with_baseline(finding: Finding, task: Task, goal: Goal, evidence: Evidence, seed: int) -> Finding:
    """A plot shows where the labels alone would have put the threshold."""
    if not finding.trace or not len(evidence.true) or goal.method.imputation == "none":
        return finding
    labels_only = replace(goal, method=get_method("labeled"), traced=False)
    threshold = search(task, labels_only, Evidence(evidence.true), seed).threshold
    return replace(finding, trace={**finding.trace, "labeled_only": as_tuple(rounded(threshold))})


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
        delivers=task.delivers(
            Evidence(*(like_service(table, goal.design) for table in evidence.tables)), finding.threshold
        ),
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
    plan = estimate(task, goal, evidence, None, trials=3, seed=seed)
    advice = str(plan)
    if goal.method.name != "auto":
        advice += ' method="auto" usually needs less.'
    return Advice(
        f"Could not certify that {task.describe()} is at most {goal.alpha:g} from {count(evidence.true):,} "
        f"labeled {plan.counted}, so the threshold is the safe one. {advice}"
    )
