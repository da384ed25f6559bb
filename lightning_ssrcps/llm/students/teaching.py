"""What `calibrate` does for a student: giving it a share of the texts, fitting it, and judging it."""

from __future__ import annotations

import math
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.models.identity import digest
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.students.student import MAX_CHARS, Student

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

FEWEST_TEXTS = 20
_ENOUGH_TO_TEST = 5000  # beyond this, a text helps the student more than it helps the test
_BY_CHANCE = 3.0  # standard errors


def texts_to_fit(unlabeled: int, asked: int | None) -> int:
    count = unlabeled - min(math.ceil(unlabeled / 2), _ENOUGH_TO_TEST) if asked is None else asked
    if not FEWEST_TEXTS <= count <= unlabeled:
        raise ValueError(
            f"A student needs at least {FEWEST_TEXTS} unlabeled texts of its own, and would get {count:,} of "
            f"{unlabeled:,}. Give a few thousand, or change student_texts."
        )
    return count


def characters_read(tokenizer: PreTrainedTokenizerBase, texts: Sequence[Encoded]) -> int | None:
    """About how much of a long text the teacher reads, if it cuts any. The rest would mislead the student."""
    lengths = [len(tokenizer.decode(text.tokens)) for text in texts if text.truncated]
    return min(statistics.median_high(lengths), MAX_CHARS) if lengths else None


def teach(student: Student, texts: list[str], logits: Tensor, classes: int, outputs: Path | None) -> None:
    """Fit the student, or make it the one that `outputs` has kept from the same lesson.

    Each round of chosen labels is a new run, and must meet the very same student.
    """
    logits = logits[:, :classes]  # a hosted model's "no answer" becomes equal logits
    lesson = {"texts": texts, "logits": logits, "student": [student.encoder, student.max_chars, student.seed]}
    kept = None if outputs is None else outputs / f"student-{digest(fingerprint(lesson))}"
    if kept is not None and kept.exists():
        try:
            vars(student).update(vars(Student.load(kept, student.device)), progress=student.progress)
            return
        except (OSError, ValueError, StaleCertificateError) as error:
            warnings.warn(f"The student is fitted again, since the saved one failed: {error}", stacklevel=2)
    student.fit(texts, logits)
    if kept is not None:
        student.save(kept)


def has_learned(logits: Sequence[Tensor], alpha: float) -> bool:
    """Whether the first step's probabilities follow the last step's answers by more than chance.

    Even blind guesses could be certified for a few texts, since they would lose less than alpha. If the
    teacher nearly always gives one answer, there was nothing else to learn.
    """
    guesses = torch.stack([row[0] for row in logits]).double().softmax(dim=1)
    answers = torch.nn.functional.one_hot(torch.stack([row[-1].argmax() for row in logits]), guesses.shape[1])
    shares = answers.double().mean(dim=0)
    if shares.max() >= 1 - alpha:
        return True
    guesses, centred = guesses - guesses.mean(dim=0), answers - shares
    variance = ((guesses.T @ guesses) * (centred.T @ centred)).sum() / len(logits)  # if they were unrelated
    return bool((guesses * centred).sum() > _BY_CHANCE * variance.sqrt())
