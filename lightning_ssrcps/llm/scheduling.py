"""Classifying many texts at once: each pass takes the next step of every text, and new texts fill it up."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.llm.hosted.saved_replies import Reply
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.readers.base import Memory, Question, Reader, check_batch_size
from lightning_ssrcps.search.steps.halting import threshold_at

if TYPE_CHECKING:
    from lightning_ssrcps.llm.classifier import TextClassifier
    from lightning_ssrcps.llm.hosted.classifier import HostedClassifier
    from lightning_ssrcps.llm.students.first_step import FirstStep, Guess

_STUDENT_BATCH = 256  # texts
_LONGEST_WAIT = 0.005  # seconds for a hosted model, before new texts get their turn


@dataclass(frozen=True)
class Classification:
    """The result for one text.

    Attributes:
        label, index: The class's name and number. Both are None if a hosted model gave no answer.
        confidence: The class's probability at the step that answered. It is not itself certified.
        step: That step, from 0. With a student, step 0 is the student's, and the model's own follow.
        tokens_read, tokens_total: The text's tokens that the model read, and all of them, without the
            prompt's and after truncation. A stream's total is what had arrived. A hosted model's are 0.
        truncated: Whether the text was longer than the model's `max_tokens` or `max_chars`.
        answered_by: `"student"` or `"model"`.
        error: Why there is no label, or None if there is one.
    """

    label: str | None
    index: int | None
    confidence: float
    step: int
    tokens_read: int
    tokens_total: int
    truncated: bool

    # Without a student these never vary, so they are no fields, and take no column in files and replies.
    @property
    def answered_by(self) -> str:
        return "model"

    @property
    def error(self) -> str | None:
        return None


@dataclass(frozen=True)
class CascadeClassification(Classification):
    """The result where a student stands in front of the model."""

    answered_by: str = "model"
    error: str | None = None


@dataclass
class Reading:
    """A text that has not halted yet."""

    text: Encoded
    audit: bool = False
    guess: Guess | None = None  # the student's
    memory: Memory = field(default_factory=Memory)
    logits: dict[int, Tensor] = field(default_factory=dict)  # of each of the model's steps that was probed


Halted = list[tuple[Hashable, Classification]]


class Run(ABC):
    """Texts that are being classified. More can be added between any two passes.

    Any student sees a text first. A subclass takes the texts that it sends on to the model.
    """

    def __init__(
        self,
        classifier: TextClassifier | HostedClassifier,
        certificate: Certificate,
        first_step: FirstStep | None,
        batch_size: int | None,
    ) -> None:
        check_batch_size(batch_size)
        self._encode, self._classes = classifier.encode_one, classifier.classes
        self._certificate, self._first_step, self._batch_size = certificate, first_step, batch_size
        self._student_batch = batch_size or _STUDENT_BATCH
        self._new: OrderedDict[Hashable, Reading] = OrderedDict()  # for the student
        self._readings: OrderedDict[Hashable, Reading] = OrderedDict()  # for the model
        self._audits_left = 0
        self._audited: list[tuple[Hashable, Tensor | None]] = []
        self._student_was_last = False

    def __len__(self) -> int:
        """The texts that still need a pass, to be answered or to be audited."""
        return len(self._new) + len(self._readings) + self._audits_left

    @property
    def has_room(self) -> bool:
        """Whether the next pass can take another text. If not, a text that is added waits its turn."""
        return len(self._new) < self._student_batch and self._model_has_room()

    def add(self, key: Hashable, text: str | Encoded, audit: bool = False) -> None:
        """With `audit`, the text gets the same answer as without, and is then read in full for `audited`."""
        if key in self._new or key in self._readings:
            raise ValueError(f"The key {key!r} is already in this run.")
        reading = Reading(self._encode(text, "The text"), audit)
        if self._first_step is None:
            self._send_on(key, reading)
        else:
            self._new[key] = reading

    def drop(self, key: Hashable) -> None:
        """Stop reading a text, unless it has been answered."""
        self._new.pop(key, None)
        self._readings.pop(key, None)

    def advance(self) -> Halted:
        """Make one pass, and return the results of the texts that halted in it."""
        # They take turns, or a stream of new texts would starve those that were sent on.
        models_turn = self._student_was_last and len(self) > len(self._new)
        self._student_was_last = bool(self._new) and not models_turn
        return self._student_pass() if self._student_was_last else self._model_pass()

    def audited(self) -> list[tuple[Hashable, Tensor | None]]:
        """Hand over the logits `[steps, classes]` of the latest audits. None is an audit that failed."""
        finished, self._audited = self._audited, []
        return finished

    @abstractmethod
    def _model_has_room(self) -> bool: ...

    @abstractmethod
    def _send_on(self, key: Hashable, reading: Reading) -> None: ...

    @abstractmethod
    def _queue_audit(self, key: Hashable, reading: Reading) -> None: ...

    @abstractmethod
    def _model_pass(self) -> Halted: ...

    def _student_pass(self) -> Halted:
        assert self._first_step is not None
        taken = [self._new.popitem(last=False) for _ in range(min(len(self._new), self._student_batch))]
        readings, halted = [reading for _, reading in taken], []
        for reading, guess in zip(readings, self._first_step([r.text.text for r in readings]), strict=True):
            reading.guess = guess
        for (key, reading), result in zip(taken, self._decide(readings), strict=True):
            if result is None:
                self._send_on(key, reading)
            else:
                halted.append(self._halt(key, reading, result))
        return halted

    def _halt(
        self, key: Hashable, reading: Reading, result: Classification
    ) -> tuple[Hashable, Classification]:
        self._readings.pop(key, None)
        if reading.audit:
            self._audits_left += 1
            self._queue_audit(key, reading)
        return key, result

    def _finish_audit(self, key: Hashable, reading: Reading, logits: Tensor | None) -> None:
        if logits is not None and reading.guess is not None:
            logits = reading.guess.before(logits)
        self._audits_left -= 1
        self._audited.append((key, logits))

    def _decide(self, readings: Sequence[Reading]) -> list[Classification | None]:
        """Apply the certificate's rule to the logits so far. None means reading on."""
        task = self._certificate.task
        # Not `certificate.predict`, whose checks on a user's outputs would misread the even logits.
        rows = task.outputs.parse([_logits_so_far(reading) for reading in readings])
        exits = task.predict(rows, self._certificate.cutoff, None)
        decisions = zip(exits.label.tolist(), exits.step.tolist(), exits.confidence.tolist(), strict=True)
        return [
            self._result(reading, *decision) for reading, decision in zip(readings, decisions, strict=True)
        ]

    def _result(self, reading: Reading, index: int, step: int, confidence: float) -> Classification | None:
        text, guess = reading.text, reading.guess
        own_step = step if guess is None else step - 1  # among the model's
        if guess is not None and guess.seen and reading.logits:
            step, own_step = len(text.ends), len(text.ends) - 1
        by_student = guess is not None and step == 0 and guess.may_halt
        if not by_student and own_step not in reading.logits:
            return None
        read = 0 if by_student else text.ends[own_step]
        fields = self._classes[index], index, confidence, step, read, len(text.tokens), text.truncated
        if guess is None:
            return Classification(*fields)
        return CascadeClassification(*fields, answered_by="student" if by_student else "model")


class LocalRun(Run):
    """`serving` opens the conditions under which the model was certified, and gives a reader for them."""

    def __init__(
        self,
        classifier: TextClassifier,
        certificate: Certificate,
        first_step: FirstStep | None,
        batch_size: int | None,
        serving: Callable[[], AbstractContextManager[Reader]],
    ) -> None:
        super().__init__(classifier, certificate, first_step, batch_size)
        self._classifier, self._serving = classifier, serving
        self._sizes = classifier.new_reader()  # only asked what a pass costs
        self._to_audit: deque[tuple[Hashable, Reading]] = deque()
        # The next pass: the oldest texts, with the tokens that they bring to it and that they have in all.
        self._next: list[Hashable] = []
        self._cost = self._length = 0

    def drop(self, key: Hashable) -> None:
        super().drop(key)
        if key in self._next:
            self._fill_next()

    def next_step(self, reading: Reading) -> int:
        if reading.guess is not None and reading.guess.seen:
            return len(reading.text.ends) - 1
        return probed_steps(self._certificate, reading.text, reading.guess is not None)[len(reading.logits)]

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
        return self._decide(readings)

    def _model_has_room(self) -> bool:
        return (
            self._cost < self._sizes.budget
            and self._length < self._sizes.capacity
            and len(self._next) != self._batch_size
        )

    def _send_on(self, key: Hashable, reading: Reading) -> None:
        self._readings[key] = reading
        if self._model_has_room():
            self._enrol(key)

    def _queue_audit(self, key: Hashable, reading: Reading) -> None:
        self._to_audit.append((key, Reading(reading.text, guess=reading.guess)))  # without its memory

    def _student_pass(self) -> Halted:
        with self._serving():  # a student's answers are certified only against this very model
            return super()._student_pass()

    def _model_pass(self) -> Halted:
        if self._to_audit:  # these go first, or a busy run would never get to them
            self._audit()
            return []
        if not self._next:
            return []
        readings = [self._readings[key] for key in self._next]
        results = zip(self._next, readings, self.probe(readings), strict=True)
        halted = [self._halt(key, reading, result) for key, reading, result in results if result is not None]
        self._fill_next()
        return halted

    def _audit(self) -> None:
        """Read one pass of answered texts as calibration does, at every step."""
        questions = [Question(reading.text.tokens, reading.text.ends) for _, reading in self._to_audit]
        with self._serving() as reader:
            answers = reader.read(questions[next(reader.batches(questions, self._batch_size))])
        for logits in answers:
            self._finish_audit(*self._to_audit.popleft(), self._classifier.correct(logits))

    def _fill_next(self) -> None:
        self._next, self._cost, self._length = [], 0, 0
        for key in self._readings:
            if not self._model_has_room():
                break
            self._enrol(key)

    def _enrol(self, key: Hashable) -> None:
        reading = self._readings[key]
        self._next.append(key)
        self._cost += self._sizes.cost([reading.text.ends[self.next_step(reading)]], reading.memory.length)
        self._length += len(reading.text.tokens)


class _Call(NamedTuple):
    key: Hashable
    reading: Reading
    is_audit: bool


class HostedRun(Run):
    """Requests are under way between passes, so that a slow one holds up no other text.

    With `keep_going`, a server that is down fails the texts that need it, where it would else end the run.
    """

    def __init__(
        self,
        classifier: HostedClassifier,
        certificate: Certificate,
        first_step: FirstStep | None,
        batch_size: int | None,
        keep_going: bool,
    ) -> None:
        super().__init__(classifier, certificate, first_step, batch_size)
        self._classifier, self._keep_going = classifier, keep_going
        self._queue: deque[_Call] = deque()
        self._under_way: list[tuple[_Call, Future[Reply]]] = []

    def _model_has_room(self) -> bool:
        return len(self._queue) < _STUDENT_BATCH

    def _send_on(self, key: Hashable, reading: Reading) -> None:
        self._readings[key] = reading
        self._queue.append(_Call(key, reading, is_audit=False))

    def _queue_audit(self, key: Hashable, reading: Reading) -> None:
        self._queue.append(_Call(key, reading, is_audit=True))

    def _model_pass(self) -> Halted:
        while self._queue and len(self._under_way) < self._classifier.room:
            if self._is_wanted(call := self._queue.popleft()):
                # A saved answer would hide from an audit that the model has changed.
                self._under_way.append((call, self._classifier.ask(call.reading.text, afresh=call.is_audit)))
        futures = [future for _, future in self._under_way]
        done, _ = wait(futures, 0 if self._new else _LONGEST_WAIT, FIRST_COMPLETED)
        finished = [(call, future) for call, future in self._under_way if future in done]
        self._under_way = [(call, future) for call, future in self._under_way if future not in done]
        halted = []
        for call, future in finished:
            reply = self._reply(future)
            logits = self._classifier.logits(reply) if reply.lasts else None
            if call.is_audit:
                self._finish_audit(call.key, call.reading, logits)
            elif self._is_wanted(call):
                halted.append(self._answer(call, reply, logits))
        return halted

    def _is_wanted(self, call: _Call) -> bool:
        return call.is_audit or self._readings.get(call.key) is call.reading

    def _reply(self, future: Future[Reply]) -> Reply:
        try:
            return future.result()
        except ConnectionError as error:
            if not self._keep_going:
                raise
            return Reply(None, str(error), lasts=False)

    def _answer(self, call: _Call, reply: Reply, logits: Tensor | None) -> tuple[Hashable, Classification]:
        """The model's only step is the last, where every text halts."""
        key, reading, _ = call
        del self._readings[key]
        if reading.audit:  # the model has been asked already
            self._audits_left += 1
            self._finish_audit(key, reading, logits)
        label = None if reply.index is None else self._classes[reply.index]
        rest = float(label is not None), 1, 0, 0, reading.text.truncated
        return key, CascadeClassification(label, reply.index, *rest, error=reply.problem or None)


def probed_steps(certificate: Certificate, text: Encoded, behind_student: bool = False) -> list[int]:
    """The model's own steps at which this text can halt. At the others it need not be asked."""
    cutoff, last = certificate.cutoff, len(text.ends) - 1
    assert isinstance(cutoff, tuple)
    return [*(step for step in range(last) if threshold_at(cutoff, step + behind_student) < math.inf), last]


def _logits_so_far(reading: Reading) -> Tensor:
    """Steps that were not probed get even logits. No earlier one can halt, and no later one matters yet."""
    known, guess = list(reading.logits.values()), reading.guess
    if guess is not None and guess.seen and known:
        return known[0][None].cpu()  # only its last step counts
    even = torch.zeros_like(known[0] if known or guess is None else guess.logits)
    rows = torch.stack([reading.logits.get(step, even) for step in range(len(reading.text.ends))])
    return rows if guess is None else torch.cat([guess.logits[None].to(rows.dtype), rows.cpu()])
