"""From texts to a certified classifier, with no Trainer."""

from __future__ import annotations

import math
import os
import random
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_ssrcps import EarlyExit, Labeling, certify
from lightning_ssrcps.calibration.finding import make_goal
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.certified import CertifiedClassifier
from lightning_ssrcps.llm.gains import Gains, StudentCosts, measure_gains
from lightning_ssrcps.llm.hosted.classifier import HostedClassifier, HostedLogits
from lightning_ssrcps.llm.models.precision import coarse_arithmetic
from lightning_ssrcps.llm.plan import Options, Plan, Tested
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.answers import class_indices
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.prompts.texts import in_order_of
from lightning_ssrcps.llm.students.student import Student
from lightning_ssrcps.llm.students.teaching import has_learned
from lightning_ssrcps.tasks.outputs.names import counts_from_zero, row_names

if TYPE_CHECKING:
    from lightning_ssrcps.llm.classifier import TextClassifier

_PRECISIONS = {
    torch.float16: "16-true",
    torch.bfloat16: "bf16-true",
    torch.float32: "32-true",
    torch.float64: "64-true",
}
_SERVED_SAMPLE = 200  # texts that are classified again, to measure the effect of coarse rounding
_NOT_LEARNED = (
    "The student has not learned the model's answers: on new texts it is no better than chance. So nothing "
    "is certified, and every text is sent on to the model. More texts or an encoder may help."
)

Labeler = Callable[[list[str]], Sequence[str | int | None]]
ChooseLabels = Callable[[EarlyExit, Tested], Certificate | None]  # None while labels are awaited


def calibrate(
    classifier: TextClassifier | HostedClassifier,
    unlabeled: Sequence[str] = (),
    labeled: Sequence[str] = (),
    labels: Sequence[str | int] = (),
    *,
    student: Student | None = None,
    student_texts: int | None = None,
    alpha: float = 0.1,
    delta: float = 0.1,
    method: str = "auto",
    marginal: bool = False,
    loss: str = "gap",
    budget: int | None = None,
    labeler: Labeler | None = None,
    bias_texts: int = 0,
    class_shares: Sequence[float] | None = None,
    keep_repeats: bool | None = None,
    outputs: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    seed: int = 0,
) -> CertifiedClassifier:
    """Certify that, with probability at least 1 − delta, answering early loses at most alpha of accuracy.

    An early answer is a student's, or the model's own from part of a text.

    Args:
        classifier: The model, which is left as it is.
        unlabeled, labeled: Lists of texts, drawn at random from those that the classifier will see.
        labels: A class name or index for each of `labeled`. A dict or a pandas Series goes by its keys.
        student: A `Student` to answer first. A new one is fitted, in place, on some of the unlabeled texts.
            One that is fitted already is used as it is. No text that it has seen is tested on.
        student_texts: How many texts fit it. The default is half, or all but 5,000 if that is more.
        alpha, delta, method, seed: As in `certify`.
        marginal, loss: As in `EarlyExit`. With a student, `marginal=True` is the usual promise.
        budget, labeler: Choose up to `budget` unlabeled texts whose labels help most, as `Labeling` does.
            `labeler` is called up to four times with a list of them, and returns a class name, an index or
            None for each, in their order or keyed by the texts. None counts as the worst case.
        bias_texts: How many unlabeled texts to set aside for correcting a local model's class bias. It is 0,
            or at least 20.
        class_shares: How common each class is, for that correction. The default is equally common.
        keep_repeats: True if repeated texts are independent draws, and False if they are copies. By default
            up to 1% are taken for copies, and more are an error.
        outputs: A folder for the model's answers and the fitted student. What it holds is not computed again.
        batch_size: The most texts in one pass of a local model. By default, passes are sized by their tokens.
        progress: Whether to show progress on standard error.

    Returns:
        The classifier under its certificate. If nothing can be certified, it warns, `certificate.certified`
        is False, and the model reads every text in full.
    """
    task = EarlyExit(marginal=marginal, loss=loss)
    check_promise(task, alpha, delta, method, has_labels=len(labeled) > 0)
    choose = None
    if budget is not None or labeler is not None:
        if type(budget) is not int or budget < 1 or not callable(labeler) or len(labeled):
            raise ValueError("Choosing labels takes a positive budget and a labeler, and no labeled texts.")
        choose = partial(
            _ask_labeler, labeler, {"budget": budget, "alpha": alpha, "delta": delta, "seed": seed}
        )
    options = Options(
        student, student_texts, bias_texts, class_shares, keep_repeats, outputs, batch_size, progress, seed
    )
    plan = Plan(classifier, unlabeled, labeled, labels, options)
    if progress and student is not None:
        print(plan, file=sys.stderr)
    certified = certify_plan(plan, task, alpha, delta, method, choose)
    assert certified is not None
    return certified


def check_promise(task: EarlyExit, alpha: float, delta: float, method: str, has_labels: bool) -> None:
    """Whatever can be refused is refused before the long run."""
    if make_goal(task, method, alpha, delta, None).method.name != "auto" and not has_labels:
        raise ValueError(f"method={method!r} needs labeled texts. Only 'auto' can do without.")


def certify_plan(
    plan: Plan, task: EarlyExit, alpha: float, delta: float, method: str, choose: ChooseLabels | None
) -> CertifiedClassifier | None:
    """None while chosen labels are awaited."""
    tested = plan.carry_out()
    logits, count = tested.logits, len(tested.labels)
    if tested.first_step is not None and task.marginal:
        # Every text pays for the student, so its time cannot change which rule is best. It is added later,
        # or a timing would make the same seed give another rule.
        task = replace(task, costs=(0, *_step_costs(plan, max(map(len, logits)) - 1)))
    is_hopeless = tested.first_step is not None and not has_learned(logits, alpha)
    if choose is not None and not is_hopeless:
        certificate = choose(task, tested)
        return None if certificate is None else _bind(plan, tested, certificate)
    with working("Certifying", plan.options.progress):
        samples = logits[:count] or None, tested.labels if count else None, logits[count:] or None
        certificate = certify(task, *samples, alpha=alpha, delta=delta, method=method, seed=plan.options.seed)
    if is_hopeless:  # giving up loses nothing, so it may depend on the tested texts
        warn(_NOT_LEARNED)
        never = (math.inf,) * max(map(len, logits))
        certificate = replace(
            certificate, threshold=never, certified=False, test=None, unlabeled_worth=None, trace={}
        )
    return _bind(plan, tested, certificate)


def _ask_labeler(labeler: Labeler, options: dict[str, Any], task: EarlyExit, tested: Tested) -> Certificate:
    labeling = Labeling(task, tested.logits, **options)
    while len(rows := labeling.ask()):
        asked = [tested.texts[row].text for row in rows]
        given = _answers_to(asked, labeler(list(asked)))
        classes = tested.classifier.classes
        labeling.tell([None if label is None else int(class_indices(classes, [label])) for label in given])
    return labeling.certificate


def _answers_to(asked: list[str], given: Any) -> Sequence[Any]:
    """Rows that were looked up in a frame come in the frame's order, which nothing here could undo."""
    names = row_names(given)
    if names is not None and not counts_from_zero(names) and set(names.tolist()).isdisjoint(asked):
        raise ValueError(
            "The labeler's result has an index that does not name the texts, so its order is unknown. Index "
            "it by the texts, or return a list in the order in which they were given."
        )
    # NaN is how pandas says None.
    return [None if label != label else label for label in in_order_of(asked, given, "labels")]


def _step_costs(plan: Plan, steps: int) -> list[float]:
    """What each of the model's steps adds, as a share of one full reading of a typical fitting text."""
    if isinstance(plan.classifier, HostedClassifier):
        return [1.0]
    cutting, cost = plan.classifier.cutting, plan.answers.cost
    lengths = sorted(len(plan.texts[i].tokens) for i in plan.for_student) or [cutting.max_tokens]
    ends = cutting.ends(lengths[len(lengths) // 2])
    spent = [cost(ends[: step + 1]) / cost(ends[-1:]) for step in range(len(ends))]
    added = [after - before for before, after in pairwise([0, *spent])]
    return (added + added[-1:] * steps)[:steps]


def _bind(plan: Plan, tested: Tested, certificate: Certificate) -> CertifiedClassifier:
    """Tie a certificate to what gave its logits, and say what it gains on the tested texts."""
    classifier, first_step, texts, logits, _ = tested
    progress, caveats = plan.options.progress, [*certificate.caveats, *plan.caveats]
    with working("Measuring the gains", progress):
        gains = _gains(plan, tested, certificate)
    with working("Binding the certificate", progress):
        fingerprint = classifier.fingerprint()
        if first_step is not None:
            fingerprint, certificate = first_step.fingerprint(fingerprint), _with_costs(certificate, gains)
        precision = None if isinstance(classifier, HostedClassifier) else _PRECISIONS[classifier.model.dtype]
        certificate = replace(certificate, precision=precision, fingerprint=fingerprint)
        certified = CertifiedClassifier(classifier, certificate, first_step)
    if isinstance(plan.answers, HostedLogits):
        caveats.append(plan.answers.caveat())
    elif cause := coarse_arithmetic(classifier.model):
        caveats.append(_rounding_caveat(certified, cause, texts, logits, progress))
        warn(caveats[-1])
    certified.certificate, certified.gains = replace(certificate, caveats=tuple(caveats)), gains
    for message in gains.warnings():
        warn(message)
    return certified


def _gains(plan: Plan, tested: Tested, certificate: Certificate) -> Gains:
    classifier, first_step, texts, logits, labels = tested
    answers, costs = plan.answers, None
    if first_step is not None:
        work = sum(
            answers.cost(plan.texts[i].ends) for i in dict(zip(answers.keys, plan.kept, strict=True)).values()
        )
        costs = StudentCosts(
            first_step.student.seconds_a_text, first_step.student.fit_seconds, answers.seconds(), work
        )
    return measure_gains(certificate, classifier.classes, texts, logits, labels, answers.cost, costs)


def _with_costs(certificate: Certificate, gains: Gains) -> Certificate:
    """Record the student's measured cost. A share of the steps would mean little, with steps so unlike."""
    task = certificate.task
    if isinstance(task, EarlyExit) and task.costs is not None:
        task = replace(task, costs=(gains.student_cost or 0, *task.costs[1:]))
    return replace(certificate, task=task, delivers={"share_of_cost": gains.cost})


def _rounding_caveat(
    certified: CertifiedClassifier, cause: str, texts: Sequence[Encoded], logits: list[Tensor], progress: bool
) -> Caveat:
    """Serve a sample of the calibration texts, and count the decisions that are not the calibrated ones."""
    sample = random.Random(0).sample(range(len(texts)), min(len(texts), _SERVED_SAMPLE))
    calibrated = certified.certificate.predict([logits[i] for i in sample])
    served = certified.classify([texts[i] for i in sample], progress=progress)
    labels = int((torch.tensor([result.index for result in served]) != calibrated.label).sum())
    steps = int((torch.tensor([result.step for result in served]) != calibrated.step).sum())
    return Caveat(
        "rounding",
        f"With {cause}, a text's logits depend slightly on its batch, so those served differ from those "
        f"calibrated. Of {len(sample)} calibration texts classified again, {labels} got another label and "
        f"{steps} halted at another step. Use plain float32 to avoid it.",
    )
