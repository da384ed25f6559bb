"""What early exit gains, as measured on the calibration texts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.scheduling import probed_steps

_NEARLY_ALL = 0.95
_ENOUGH_TEXTS = 20  # of fewer, all may get one answer by chance


@dataclass(frozen=True)
class Gains:
    """Estimates for new texts. The threshold was chosen on these texts, so they lean slightly its way.

    Attributes:
        texts, labeled: how many texts they come from, and how many of those had a label.
        share_read: the share of the texts' own tokens that is read.
        cost: the tokens processed, probes included, as a share of those for reading each text once in full.
        class_shares: how often each class is the answer.
        accuracy, accuracy_in_full: on the labeled texts, with early exit and without. None without labels.
    """

    texts: int
    labeled: int
    share_read: float
    cost: float
    class_shares: dict[str, float]
    accuracy: float | None
    accuracy_in_full: float | None

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Gains":
        try:
            gains = cls(**fields)
            str(gains), gains.warnings()  # these use every field as what it should be
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"'gains' is malformed: {error}") from None
        return gains

    def warnings(self) -> list[str]:
        found = []
        name, share = max(self.class_shares.items(), key=lambda item: item[1])
        if share >= _NEARLY_ALL and self.texts >= _ENOUGH_TEXTS:
            found.append(
                f"The classifier gives nearly one answer, {name!r}: the shares of the classes are "
                f"{self._shares()}. The certificate only says that early exit keeps the answers of a full "
                "reading, however poor. Unless the texts really are that uneven, reword the prompt, or "
                "correct its leaning with bias_texts (--bias-texts)."
            )
        if self.cost > 1:
            found.append(
                f"The probes cost more than exiting saves: early exit processes {self.cost:.2f} times the "
                "tokens of reading each text once in full. Use fewer steps, a larger alpha, or a shorter "
                "end of the template after {text}."
            )
        return found

    def __str__(self) -> str:
        lines = [
            f"Tokens read: about {self.share_read:.0%} of the texts' own. With the probes, that is "
            f"{self.cost:.0%} of the work of a full reading.",
            f"Shares of the classes: {self._shares()}",
        ]
        if self.accuracy is not None:
            lines.append(
                f"Accuracy on {self.labeled:,} labeled texts: {self.accuracy:.1%} with early exit, "
                f"{self.accuracy_in_full:.1%} in full"
            )
        return "\n".join(lines)

    def _shares(self) -> str:
        return ", ".join(f"{name} {share:.1%}" for name, share in self.class_shares.items())


def measure_gains(
    certificate: Certificate,
    classes: Sequence[str],
    texts: Sequence[Encoded],
    logits: list[Tensor],
    labels: Tensor,
    cost: Callable[[Sequence[int]], int],
) -> Gains:
    """`labels` are those of the first texts. `cost` counts the tokens for probing a text at some ends."""
    exits = certificate.predict(logits)
    read = early_cost = 0
    for text, last in zip(texts, exits.step.tolist(), strict=True):
        read += text.ends[last]
        early_cost += cost([text.ends[step] for step in probed_steps(certificate, text) if step <= last])
    counts = exits.label.bincount(minlength=len(classes)).tolist()
    in_full = torch.stack([row[-1].argmax() for row in logits])

    def accuracy(answers: Tensor) -> float | None:
        return float((answers[: len(labels)] == labels).double().mean()) if len(labels) else None

    return Gains(
        texts=len(texts),
        labeled=len(labels),
        share_read=read / sum(len(text.tokens) for text in texts),
        cost=early_cost / sum(cost(text.ends[-1:]) for text in texts),
        class_shares={name: count / len(texts) for name, count in zip(classes, counts, strict=True)},
        accuracy=accuracy(exits.label),
        accuracy_in_full=accuracy(in_full),
    )
