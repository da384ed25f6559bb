"""A student as the first step of an early exit, whose later steps are its teacher's.

The certificate is tested only on texts that the student has not seen, so it says nothing of the others. Yet
they may come again, and in repetitive traffic they are frequent. They therefore get the teacher's own answer:
from memory where it is known, and else by a full reading. So they lose nothing, and the promise covers them.
"""

from __future__ import annotations

import copy
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.prompts.texts import clean
from lightning_ssrcps.llm.students.student import Student, short_digest

_ANSWERS = "answers.json"
_CERTAIN = 100.0  # the logit of a remembered answer
_NEVER = -1e4  # that of a hosted teacher's "no answer", which a student does not give


class Guess(NamedTuple):
    """The first step's verdict on one text."""

    logits: Tensor  # [classes]
    seen: bool  # if it does not halt here, it must be read in full
    may_halt: bool

    def before(self, logits: Tensor) -> Tensor:
        """Every step's logits `[steps, classes]`, from the teacher's."""
        later = logits[-1:].expand_as(logits) if self.seen else logits
        return torch.cat([self.logits[None].to(logits), later])


class FirstStep:
    """`answers` has the teacher's class for the texts that the student has seen, by their digests."""

    def __init__(self, student: Student, answers: Mapping[int, int], width: int) -> None:
        # Fitting replaces a student's parts and changes none, so this copy stays as it was certified.
        self.student, self.answers, self.width = copy.copy(student), dict(answers), width

    @classmethod
    def remembering(cls, student: Student, answers: Mapping[str, int], width: int) -> FirstStep:
        """Keep the teacher's `answers` for the texts that the student has seen, unless they are no class."""
        known = {
            text: i for text, i in answers.items() if i < (student.classes or 0) and student.has_seen(text)
        }
        return cls(student, {_key(text): i for text, i in known.items()}, width)

    def __call__(self, texts: Sequence[str]) -> list[Guess]:
        logits = self.student(texts)
        logits = torch.nn.functional.pad(logits, (0, self.width - logits.shape[1]), value=_NEVER)
        guesses = []
        for text, row in zip(texts, logits, strict=True):
            seen, answer = self.student.has_seen(text), self.answers.get(_key(text))
            if seen:
                row[: self.student.classes] = 0
            if answer is not None:
                row[answer] = _CERTAIN
            guesses.append(Guess(row, seen, may_halt=not seen or answer is not None))
        return guesses

    def fingerprint(self, teacher: str) -> str:
        """That of the two together, from the teacher's."""
        parts = {"teacher": teacher, "student": self.student.fingerprint()}
        return fingerprint(parts | {"answers": str(sorted(self.answers.items()))})

    def save(self, folder: Path) -> None:
        self.student.save(folder)
        with atomic_write(folder / _ANSWERS) as file:
            file.write(json.dumps(sorted(self.answers.items())).encode())

    @classmethod
    def load(cls, folder: Path, width: int, device: str | torch.device | None) -> FirstStep:
        student = Student.load(folder, device)
        try:
            return cls(student, dict(json.loads((folder / _ANSWERS).read_bytes())), width)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{folder / _ANSWERS} is damaged ({error}). Restore it.") from None


def _key(text: str) -> int:
    return short_digest(clean(text))
