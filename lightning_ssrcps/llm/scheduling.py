"""Classifying many texts at once: each pass takes the next step of every text, and new texts fill it up."""

from __future__ import annotations

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.readers.base import Memory, Question, Reader, check_batch_size
from lightning_ssrcps.search.steps.halting import threshold_at
from lightning_ssrcps.tasks.early_exit.outputs import Exit

if TYPE_CHECKING:
    from lightning_ssrcps.llm.classifier import TextClassifier


@dataclass(frozen=True)
class Classification:
    """The result for one text. `step` counts from 0, and tokens are the text's own, after truncation."""

    label: str
    index: int
    confidence: float
    step: int
    tokens_read: int
    tokens_total: int
    truncated: bool


@dataclass
class Reading:
    """A text that has not halted yet."""

    text: Encoded
    audit: bool = False
    memory: Memory = field(default_factory=Memory)
    logits: dict[int, Tensor] = field(default_factory=dict)  # of each step that was probed


class Run:
    """Texts that are being classified. More can be added between any two passes.

    `serving` opens the conditions under which the model was certified, and gives a reader for them.
    """

    def __init__(
        self,
        classifier: TextClassifier,
        certificate: Certificate,
        serving: Callable[[], AbstractContextManager[Reader]],
        batch_size: int | None,
    ) -> None:
        check_batch_size(batch_size)
        self._classifier, self._certificate, self._serving = classifier, certificate, serving
        self._batch_size = batch_size
        self._sizes = classifier.new_reader()  # only asked what a pass costs
        self._readings: OrderedDict[Hashable, Reading] = OrderedDict()
        self._to_audit: deque[tuple[Hashable, Encoded]] = deque()
        self._audited: list[tuple[Hashable, Tensor]] = []
        # The next pass: the oldest texts, with the tokens that they bring to it and that they have in all.
        self._next: list[Hashable] = []
        self._cost = self._length = 0

    def __len__(self) -> int:
        """The texts that still need a pass, to be answered or to be audited."""
        return len(self._readings) + len(self._to_audit)

    @property
    def has_room(self) -> bool:
        """Whether the next pass can take another text. If not, a text that is added waits its turn."""
        return (
            self._cost < self._sizes.budget
            and self._length < self._sizes.capacity
            and len(self._next) != self._batch_size
        )

    def add(self, key: Hashable, text: str | Encoded, audit: bool = False) -> None:
        """With `audit`, the text gets the same answer as without, and is then read in full for `audited`."""
        if key in self._readings:
            raise ValueError(f"The key {key!r} is already in this run.")
        self._readings[key] = Reading(self._classifier.encode_one(text, "The text"), audit)
        if self.has_room:
            self._enrol(key)

    def drop(self, key: Hashable) -> None:
        """Stop reading a text, unless it has been answered."""
        if self._readings.pop(key, None) is not None and key in self._next:
            self._fill_next()

    def advance(self) -> list[tuple[Hashable, Classification]]:
        """Make one pass, and return the results of the texts that halted in it."""
        if self._to_audit:  # these go first, or a busy run would never get to them
            self._audit()
            return []
        if not self._next:
            return []
        halted = []
        for key, result in zip(self._next, self.probe([self._readings[k] for k in self._next]), strict=True):
            if result is not None:
                halted.append((key, result))
                reading = self._readings.pop(key)
                if reading.audit:
                    self._to_audit.append((key, reading.text))
        self._fill_next()
        return halted

    def audited(self) -> list[tuple[Hashable, Tensor]]:
        """Hand over the logits `[steps, classes]` of the texts that were audited since the last call."""
        finished, self._audited = self._audited, []
        return finished

    def next_step(self, reading: Reading) -> int:
        return probed_steps(self._certificate, reading.text)[len(reading.logits)]

    def probe(self, readings: Sequence[Reading]) -> list[Classification | None]:
        """Read each text up to its next step, in one pass. None means that it does not halt there."""
        steps = [self.next_step(reading) for reading in readings]
        questions = []
        for reading, step in zip(readings, steps, strict=True):
            end = reading.text.ends[step]
            questions.append(Question(reading.text.tokens[:end], [end], reading.memory))
        with self._serving() as reader:
            answers = reader.read(questions)
        for reading, step, logits in zip(readings, steps, answers, strict=True):
            reading.logits[step] = self._classifier.correct_step(logits[0], step)

        exits = exits_so_far(self._certificate, [r.text for r in readings], [r.logits for r in readings])
        decisions = zip(exits.label.tolist(), exits.step.tolist(), exits.confidence.tolist(), strict=True)
        return [
            self._result(reading.text, index, step, confidence) if step in reading.logits else None
            for reading, (index, step, confidence) in zip(readings, decisions, strict=True)
        ]

    def _audit(self) -> None:
        """Read one pass of answered texts as calibration does, at every step."""
        questions = [Question(text.tokens, text.ends) for _, text in self._to_audit]
        with self._serving() as reader:
            answers = reader.read(questions[next(reader.batches(questions, self._batch_size))])
        for logits in answers:
            key, _ = self._to_audit.popleft()
            self._audited.append((key, self._classifier.correct(logits)))

    def _fill_next(self) -> None:
        self._next, self._cost, self._length = [], 0, 0
        for key in self._readings:
            if not self.has_room:
                break
            self._enrol(key)

    def _enrol(self, key: Hashable) -> None:
        reading = self._readings[key]
        self._next.append(key)
        self._cost += self._sizes.cost([reading.text.ends[self.next_step(reading)]], reading.memory.length)
        self._length += len(reading.text.tokens)

    def _result(self, text: Encoded, index: int, step: int, confidence: float) -> Classification:
        return Classification(
            label=self._classifier.classes[index],
            index=index,
            confidence=confidence,
            step=step,
            tokens_read=text.ends[step],
            tokens_total=len(text.tokens),
            truncated=text.truncated,
        )


def probed_steps(certificate: Certificate, text: Encoded) -> list[int]:
    """The steps at which this text can halt. At the others the model need not be asked."""
    assert isinstance(certificate.cutoff, tuple)
    last = len(text.ends) - 1
    return [*(step for step in range(last) if threshold_at(certificate.cutoff, step) < math.inf), last]


def exits_so_far(
    certificate: Certificate, texts: Sequence[Encoded], logits: Sequence[Mapping[int, Tensor]]
) -> Exit:
    """Apply the rule to the logits of the steps probed so far. A step past those means reading on.

    The other steps get even logits. No earlier one of them can halt, and no later one matters yet.
    """
    rows = []
    for text, known in zip(texts, logits, strict=True):
        even = torch.zeros_like(known[max(known)])
        rows.append(torch.stack([known.get(step, even) for step in range(len(text.ends))]))
    # Not `certificate.predict`, whose checks on a user's outputs would misread the even logits.
    return certificate.task.predict(certificate.task.outputs.parse(rows), certificate.cutoff, None)
