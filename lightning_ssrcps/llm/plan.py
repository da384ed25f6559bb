"""The costly half of a calibration: which text serves for what, the model's answers, and what is fitted.

Nothing that is fitted ever sees a text that is tested on.
"""

from __future__ import annotations

import os
import random
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.calibration.finding import check_seed
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.bias import MIN_TEXTS, check_shares, fit_bias
from lightning_ssrcps.llm.hosted.classifier import HostedClassifier, HostedLogits
from lightning_ssrcps.llm.models.identity import text_digest
from lightning_ssrcps.llm.models.wrappers import input_device
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.answers import class_indices
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.prompts.texts import clean, in_order_of
from lightning_ssrcps.llm.readers.base import check_batch_size
from lightning_ssrcps.llm.storage.saved_logits import SavedLogits
from lightning_ssrcps.llm.students import teaching
from lightning_ssrcps.llm.students.first_step import FirstStep
from lightning_ssrcps.llm.students.student import Student

if TYPE_CHECKING:
    from lightning_ssrcps.llm.classifier import TextClassifier

_FEW_REPEATS = 0.01


class Options(NamedTuple):
    """The arguments of `calibrate` that say how texts are used."""

    student: Student | None
    student_texts: int | None
    bias_texts: int
    class_shares: Sequence[float] | None
    keep_repeats: bool | None
    outputs: str | os.PathLike[str] | None
    batch_size: int | None
    progress: bool
    seed: int


class Tested(NamedTuple):
    """The texts to certify on, with the labeled ones first, and what gave their logits `[steps, classes]`."""

    classifier: TextClassifier | HostedClassifier
    first_step: FirstStep | None
    texts: list[Encoded]
    logits: list[Tensor]
    labels: Tensor


class Plan:
    """Making one refuses whatever can be refused, and costs no call to the model. `carry_out` makes them."""

    def __init__(
        self,
        classifier: TextClassifier | HostedClassifier,
        unlabeled: Sequence[str],
        labeled: Sequence[str],
        labels: Sequence[str | int],
        options: Options,
    ) -> None:
        _check(classifier, options)
        labels = in_order_of(labeled, labels, "labels")
        if len(labeled) != len(labels):
            raise ValueError(f"There are {len(labeled)} labeled texts and {len(labels)} labels.")
        self.options, self.labels = options, class_indices(classifier.classes, labels)
        self.outputs = None if options.outputs is None else Path(options.outputs)
        self.classifier = classifier = self._prepared(classifier)
        with working("Tokenizing", options.progress):
            self.texts = classifier.encode(labeled, "labeled") + classifier.encode(unlabeled, "unlabeled")
        texts = [text.text for text in self.texts]
        self.kept, self.caveats = _sift_repeats(texts, self.labels.tolist(), options.keep_repeats)
        self._split()
        if not self.for_bias and not isinstance(classifier, HostedClassifier):
            classifier.check_unseen(texts)
        for caveat in self.caveats:
            warn(caveat)

        to_read = [self.texts[i] for i in self.kept]
        self.answers: HostedLogits | SavedLogits
        with working("Looking for saved outputs", options.progress):
            if isinstance(classifier, HostedClassifier):
                self.answers = HostedLogits(classifier, to_read)
            else:
                self.answers = SavedLogits(classifier, to_read, self.outputs)

    def __str__(self) -> str:
        where = f" at {self.classifier.address}" if isinstance(self.classifier, HostedClassifier) else ""
        calls, saved = len(self.answers.missing), len(set(self.answers.keys)) - len(self.answers.missing)
        words = f"This will make {calls:,} calls to the model{where}, one for each new text."
        if not calls:
            words = f"This will make 0 calls to the model{where}, since all {saved:,} answers are saved."
        elif saved:
            words += f" The answers to {saved:,} others are saved."
        if self.for_student:
            words += f" The student learns from {len(self.for_student):,} texts, and is tested on the rest."
        return words

    def carry_out(self) -> Tested:
        """Run the model on every step of each text, and then fit the bias and the student."""
        classifier, options, texts = self.classifier, self.options, self.texts
        rows = dict(zip(self.kept, self.answers.collect(options.batch_size, options.progress), strict=True))
        if not isinstance(classifier, HostedClassifier):
            if self.for_bias:
                raw = [rows[i] for i in self.for_bias]
                bias = fit_bias(raw, classifier.cutting.max_steps, options.class_shares)
                classifier = classifier.with_bias(bias, (text_digest(texts[i].text) for i in self.for_bias))
            rows = {i: classifier.correct(row) for i, row in rows.items()}

        tested, first_step = self.for_test, None
        if options.student is not None:
            first_step = self._first_step(options.student, rows)
            tested = [i for i in tested if not first_step.student.has_seen(texts[i].text)]
            if not tested:
                raise ValueError("The student has seen every text, or a copy of it. Give others too.")
            with working("Asking the student", options.progress):
                guesses = first_step([texts[i].text for i in tested])
            rows = {i: guess.before(rows[i]) for i, guess in zip(tested, guesses, strict=True)}
        labels = self.labels[[i for i in tested if i < len(self.labels)]]
        return Tested(classifier, first_step, [texts[i] for i in tested], [rows[i] for i in tested], labels)

    def _prepared(self, classifier: TextClassifier | HostedClassifier) -> TextClassifier | HostedClassifier:
        if isinstance(classifier, HostedClassifier):
            return classifier if self.outputs is None else classifier.saving_in(self.outputs)
        if self.options.student is not None:
            classifier = classifier.behind_a_student()
        elif classifier.cutting.max_steps == 1:
            warn("The classifier has one step, so it cannot exit early. Put a student in front of it.")
        return classifier.binding_adapters(True)

    def _split(self) -> None:
        """Texts are set aside at random, since files are often sorted."""
        options, student = self.options, self.options.student
        unlabeled = [i for i in self.kept if i >= len(self.labels)]
        if options.bias_texts and not MIN_TEXTS <= options.bias_texts <= len(unlabeled):
            raise ValueError(
                f"bias_texts must be 0, or at least {MIN_TEXTS} and at most the {len(unlabeled)} unlabeled "
                f"texts, got {options.bias_texts}."
            )
        chance = random.Random(options.seed)
        fitting = set(chance.sample(unlabeled, options.bias_texts))
        self.for_bias, self.for_student = sorted(fitting), []
        if student is not None and student.classes is None:
            count = teaching.texts_to_fit(len(unlabeled), options.student_texts)
            # The texts that fit the bias cannot be tested on anyway, so they are the student's first.
            others = [i for i in unlabeled if i not in fitting]
            fitting |= set(chance.sample(others, max(count - len(fitting), 0)))
            self.for_student = sorted(fitting)
        self.for_test = [i for i in self.kept if i not in fitting]
        if not self.for_test:
            raise ValueError("There are no texts left to certify with. Give more unlabeled or labeled texts.")

    def _first_step(self, student: Student, rows: dict[int, Tensor]) -> FirstStep:
        classifier, texts = self.classifier, self.texts
        if self.for_student:
            if not isinstance(classifier, HostedClassifier):
                read = teaching.characters_read(classifier.tokenizer, [texts[i] for i in self.for_student])
                student.max_chars = student.max_chars or read
                student.device = student.device or input_device(classifier)
            student.progress &= self.options.progress
            lesson = [texts[i].text for i in self.for_student]
            logits = torch.stack([rows[i][-1] for i in self.for_student])
            teaching.teach(student, lesson, logits, len(classifier.classes), self.outputs)
        answers = {texts[i].text: int(row[-1].argmax()) for i, row in rows.items()}
        return FirstStep.remembering(student, answers, width=rows[self.kept[0]].shape[1])


def _check(classifier: TextClassifier | HostedClassifier, options: Options) -> None:
    check_seed(options.seed)
    check_batch_size(options.batch_size)
    if options.class_shares is not None and not options.bias_texts:
        raise ValueError("class_shares is only for bias correction. Set bias_texts too.")
    check_shares(options.class_shares, len(classifier.classes))
    student, is_hosted = options.student, isinstance(classifier, HostedClassifier)
    if is_hosted and options.bias_texts:
        raise ValueError("A hosted model gives classes and no logits, so its bias cannot be corrected.")
    if student is None:
        if is_hosted:
            raise ValueError("Only a student can save calls to a hosted model. Pass student=Student().")
    elif not isinstance(student, Student):
        raise TypeError(f"student must be a Student, such as Student(), got {student!r:.60}.")
    elif student.classes not in (None, len(classifier.classes)):
        raise ValueError(
            f"The student was fitted to {student.classes} classes, and the classifier has "
            f"{len(classifier.classes)}. Pass a new Student(), or fit it with classes=."
        )
    if options.student_texts is not None and (student is None or student.classes is not None):
        raise ValueError("student_texts needs a student that is not fitted yet.")


def _sift_repeats(texts: list[str], labels: list[int], keep: bool | None) -> tuple[list[int], list[Caveat]]:
    """Return the indices to use and a report of any repeats. The labeled texts come first in `texts`."""
    first: dict[str, int] = {}
    originals = [first.setdefault(clean(text), i) for i, text in enumerate(texts)]
    repeats = [(i, original) for i, original in enumerate(originals) if i != original]
    if not repeats:
        return list(range(len(texts))), []

    overlap = sum(original < len(labels) <= i for i, original in repeats)
    conflicts = sum(i < len(labels) and labels[i] != labels[original] for i, original in repeats)
    report = f"{len(repeats):,} of the {len(texts):,} texts repeat an earlier one."
    if overlap:
        report += f" Of these, {overlap:,} are in both the labeled and the unlabeled data."
    if conflicts:
        report += f" In {conflicts:,}, the label differs from the first one."
    if keep:
        return list(range(len(texts))), [
            Caveat("repeats", f"{report} The guarantee needs them to be independent draws.")
        ]
    # Dropping real repeats would hide a text that is much of the traffic, and keeping copies would
    # overstate the evidence. Only the user knows which these are.
    in_both = {original for i, original in repeats if original < len(labels) <= i}
    if keep is None and len(repeats) - len(in_both) > _FEW_REPEATS * len(texts):
        raise ValueError(
            f"{report} If texts repeat like this in real use, pass keep_repeats=True (--keep-repeats). "
            "If they are copies, pass keep_repeats=False (--no-keep-repeats)."
        )
    advice = "If they repeat in real use too, the guarantee needs keep_repeats=True."
    return list(first.values()), [Caveat("repeats", f"{report} Each was used once. {advice}")]
