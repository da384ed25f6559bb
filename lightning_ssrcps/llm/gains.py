"""What a student and early exit gain, as measured on the calibration texts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.scheduling import probed_steps

_NEARLY_ALL = 0.95
_LITTLE_SAVED = 0.9  # of the cost
_ENOUGH_TEXTS = 20  # of fewer, all may get one answer by chance


@dataclass(frozen=True)
class Gains:
    """Estimates for new texts. The threshold was chosen on these texts, so they lean slightly its way.

    Attributes:
        texts, labeled: How many texts they come from, and how many of those had a label.
        share_read: The share of the texts' own tokens that the model reads.
        cost: The work, with the probes and any student, as a share of reading each text once in full.
        class_shares: How often each class is the answer.
        accuracy, accuracy_in_full: On the labeled texts, as certified and by the model alone. None without
            labels.
        share_sent_on: The share of texts that the student sends on to the model. None without a student.
        student_cost: The student's time for a text, as a share of the model's. None if it was not timed.
        calibration_cost: What the calibration and the student's fitting cost, in full readings of a text.
        share_unanswered: The share of texts to which a hosted model gives no answer.
    """

    texts: int
    labeled: int
    share_read: float
    cost: float
    class_shares: dict[str, float]
    accuracy: float | None
    accuracy_in_full: float | None
    share_sent_on: float | None = None
    student_cost: float | None = None
    calibration_cost: float | None = None
    share_unanswered: float = 0.0

    @property
    def speed_up(self) -> float:
        """How many times as fast as the model alone it should be."""
        return 1 / self.cost if self.cost else math.inf

    @property
    def pays_off_after(self) -> int | None:
        """The number of texts after which a student's calibration has paid for itself, if it ever does."""
        if self.calibration_cost is None or self.cost >= 1:
            return None
        return math.ceil(self.calibration_cost / (1 - self.cost))

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Gains":
        try:
            gains = cls(**fields)
            str(gains), gains.warnings()  # these use every field as what it should be
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"'gains' is malformed: {error}") from None
        return gains

    def warnings(self) -> list[str]:
        """What `calibrate` warned of."""
        found = []
        name, share = max(self.class_shares.items(), key=lambda item: item[1])
        if share >= _NEARLY_ALL and self.texts >= _ENOUGH_TEXTS:
            found.append(
                f"The classifier gives nearly one answer, {name!r}: the shares of the classes are "
                f"{self._shares()}. The certificate only says that early exit keeps the answers of a full "
                "reading, however poor. Unless the texts really are that uneven, reword the prompt, or "
                "correct a local model's leaning with bias_texts (--bias-texts)."
            )
        if self.share_unanswered:
            found.append(
                f"The model gave no answer to {self.share_unanswered:.1%} of the texts: it refused, or named "
                "no class. Without labels, each of them that the student answers counts as a loss. In "
                "service, those that are sent on get an error and no label."
            )
        if self.share_sent_on is not None and self.share_sent_on < 1 and self.cost > _LITTLE_SAVED:
            found.append(
                f"The student saves little or nothing: with it, a text costs {self.cost:.0%} of a full "
                "reading. More texts, an encoder, chosen labels or a larger alpha would help."
            )
        if self.share_sent_on is None and self.cost > 1:
            found.append(
                f"The probes cost more than exiting saves: early exit processes {self.cost:.2f} times the "
                "tokens of reading each text once in full. Use a student, fewer steps, a larger alpha, or a "
                "shorter end of the template after {text}."
            )
        return found

    def __str__(self) -> str:
        lines = [
            f"Tokens read: about {self.share_read:.0%} of the texts' own. With the probes, that is "
            f"{self.cost:.0%} of the work of a full reading.",
            f"Shares of the classes, by the model alone: {self._shares()}",
        ]
        if self.share_sent_on is not None:
            untimed = ", if the student takes no time" if self.student_cost is None else ""
            texts = self.pays_off_after
            lines[:1] = [
                f"Sent on to the model: about {self.share_sent_on:.1%} of the texts",
                f"Expected speed-up: {self.speed_up:,.1f} times{untimed}",
                "The calibration "
                + (
                    "never pays for itself."
                    if texts is None
                    else f"pays for itself after about {texts:,} texts."
                ),
            ]
        if self.accuracy is not None:
            lines.append(
                f"Accuracy on {self.labeled:,} labeled texts: {self.accuracy:.1%} with early exit, "
                f"{self.accuracy_in_full:.1%} in full"
            )
        return "\n".join(lines)

    def _shares(self) -> str:
        return ", ".join(f"{name} {share:.1%}" for name, share in self.class_shares.items())


class StudentCosts(NamedTuple):
    """In seconds. `model` is for one unit of the model's work, or None if that is unknown."""

    a_text: float
    fitting: float
    model: float | None
    calibration_work: float  # in those units


def measure_gains(
    certificate: Certificate,
    classes: Sequence[str],
    texts: Sequence[Encoded],
    logits: list[Tensor],
    labels: Tensor,
    cost: Callable[[Sequence[int]], int],
    student: StudentCosts | None,
) -> Gains:
    """`labels` are those of the first texts. `cost` counts the work of probing a text at some ends."""
    exits, has_student = certificate.predict(logits), student is not None
    read = early_cost = 0
    for text, last in zip(texts, (exits.step - int(has_student)).tolist(), strict=True):
        if last >= 0:
            read += text.ends[last]
            steps = probed_steps(certificate, text, has_student)
            early_cost += cost([text.ends[step] for step in steps if step <= last])
    counts = exits.label.bincount(minlength=len(classes)).tolist()[: len(classes)]
    in_full = torch.stack([row[-1].argmax() for row in logits])
    tokens, full_cost = sum(len(text.tokens) for text in texts), sum(cost(text.ends[-1:]) for text in texts)

    def accuracy(answers: Tensor) -> float | None:
        return float((answers[: len(labels)] == labels).double().mean()) if len(labels) else None

    gains = Gains(
        texts=len(texts),
        labeled=len(labels),
        share_read=read / tokens if tokens else early_cost / full_cost,  # a hosted model reads all or nothing
        cost=early_cost / full_cost,
        class_shares={name: count / len(texts) for name, count in zip(classes, counts, strict=True)},
        accuracy=accuracy(exits.label),
        accuracy_in_full=accuracy(in_full),
        share_unanswered=float((in_full >= len(classes)).double().mean()),
    )
    if student is None:
        return gains
    a_reading = full_cost / len(texts)
    readings_a_second = 1 / (student.model * a_reading) if student.model else 0.0
    return replace(
        gains,
        cost=gains.cost + student.a_text * readings_a_second,
        share_sent_on=float((exits.step > 0).double().mean()),
        student_cost=student.a_text * readings_a_second if student.model else None,
        calibration_cost=student.calibration_work / a_reading + student.fitting * readings_a_second,
    )
