"""A text classifier with its certificate: classify, save and load."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.modes import evaluating, in_precision
from lightning_ssrcps.llm.gains import Gains
from lightning_ssrcps.llm.hosted.classifier import HostedClassifier
from lightning_ssrcps.llm.models.identity import describe_unsaved
from lightning_ssrcps.llm.models.loading import Name
from lightning_ssrcps.llm.models.wrappers import input_device
from lightning_ssrcps.llm.progress import counting, working
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.prompts.texts import check_is_listed
from lightning_ssrcps.llm.readers.base import Question, Reader
from lightning_ssrcps.llm.scheduling import Classification, HostedRun, LocalRun, Reading, Run
from lightning_ssrcps.llm.storage.folder import SavedFolder, write_folder

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

    from lightning_ssrcps.llm.classifier import TextClassifier, Texts
    from lightning_ssrcps.llm.students.first_step import FirstStep
    from lightning_ssrcps.llm.students.student import Student

_WHOLE_WORDS = re.compile(r".*\S(?= )", re.DOTALL)
_READ_AHEAD = 1024  # texts taken from an iterable whose results have not been yielded yet


class CertifiedClassifier:
    """Classifies each text with no more work than its certificate requires.

    `calibrate` and `load` make one. It raises `StaleCertificateError` if the certificate was issued for
    another classifier, or if the classifier is changed later.

    Args:
        classifier: The model.
        certificate: For `EarlyExit`, and bound to that model, as from `SSRCPSCallback`.
        first_step: The student with what it remembers. Only `calibrate` and `load` pass it.

    Attributes:
        classifier, certificate: The parts.
        gains: The `Gains` to expect, or None if `calibrate` did not make the certificate.
    """

    _first_step: FirstStep | None = None

    def __init__(
        self,
        classifier: TextClassifier | HostedClassifier,
        certificate: Certificate,
        first_step: FirstStep | None = None,
    ) -> None:
        if certificate.fingerprint is None:
            raise ValueError(
                "This certificate is not bound to a classifier. Get one from calibrate() or SSRCPSCallback."
            )
        if not certificate.task.stepwise:
            raise ValueError(f"The certificate must be for EarlyExit, got {type(certificate.task).__name__}.")
        certificate.check_classes(len(classifier.classes) + isinstance(classifier, HostedClassifier))
        self.classifier, self.certificate, self._first_step = classifier, certificate, first_step
        self.gains: Gains | None = None
        self._unsaved = (
            None if isinstance(classifier, HostedClassifier) else describe_unsaved(classifier.model)
        )
        self._check()

    @property
    def student(self) -> Student | None:
        """A copy of the fitted student, if there is one. Fitting it again changes nothing here."""
        return None if self._first_step is None else copy.copy(self._first_step.student)

    def classify(
        self, texts: Texts, batch_size: int | None = None, progress: bool = False
    ) -> list[Classification]:
        """Classify a list of texts.

        Args:
            texts: None may be empty.
            batch_size: The most texts in one pass. By default, passes are sized by their tokens.
            progress: Whether to show a bar.

        Returns:
            A `Classification` for each text, in order. If a hosted model gives a text no answer, that text
            alone has no label. If its server cannot be used at all, `ConnectionError` is raised.
        """
        with working("Tokenizing", progress):
            encoded = self.classifier.encode(texts)
        # The longest go first, so that too little memory shows at once.
        order = sorted(range(len(encoded)), key=lambda i: -len(encoded[i].tokens))
        run = self.start(batch_size)
        results: dict[Hashable, Classification] = {}
        for i in order:
            run.add(i, encoded[i])
        with counting("Classifying", len(encoded), progress) as count:
            while len(run):
                halted = run.advance()
                results.update(halted)
                count(len(halted))
        return [results[i] for i in range(len(encoded))]

    def classify_iter(
        self, texts: Iterable[str | Encoded], batch_size: int | None = None
    ) -> Iterator[Classification]:
        """Like `classify`, but take texts only as they are needed, and yield each result once it is known.

        Args:
            texts: Any iterable, of which at most 1,024 texts are taken ahead of the results. If it raises,
                or holds a bad text, the results of the texts before that come first.
            batch_size: As in `classify`.
        """
        check_is_listed(texts, "texts")
        run, source = self.start(batch_size), iter(texts)
        results: dict[Hashable, Classification] = {}
        taken = given = 0
        ending: Exception | None = None
        while ending is None or len(run):
            try:
                while ending is None and run.has_room and taken - given < _READ_AHEAD:
                    run.add(taken, self.classifier.encode_one(next(source), f"texts[{taken}]"))
                    taken += 1
            except Exception as error:
                ending = error
            results.update(run.advance())
            while given in results:
                yield results.pop(given)
                given += 1
        if not isinstance(ending, StopIteration):
            raise ending

    def classify_stream(self, pieces: Iterable[str]) -> Classification:
        """Classify one text that arrives in pieces, and take no more of them than needed.

        Args:
            pieces: Strings that make up the text. Its last word is held back until a space follows.

        Returns:
            The label and step that `classify` gives the whole text. The classifier must have `step_tokens`,
            and no student.
        """
        if self._first_step is not None:
            raise ValueError("A student needs the whole text, so it cannot read a stream. Use classify.")
        classifier, run = self._local(), self.start()
        assert isinstance(run, LocalRun)
        if classifier.cutting.step_tokens is None:
            raise ValueError("A stream needs a classifier with step_tokens: equal parts need the whole text.")
        reading = Reading(Encoded([], [], truncated=False))
        probed: list[int] = []
        for text, finished in _whole_words(pieces):
            if not finished and not classifier.tokenize(text):
                continue
            known = reading.text = classifier.encode_one(text, "The stream")
            if known.tokens[: len(probed)] != probed or len(known.tokens) == len(probed):
                break
            # Only a token after a step shows that the step is not the last.
            settled = len(known.ends) if finished or known.truncated else len(known.ends) - 1
            while (step := run.next_step(reading)) < settled:
                (result,) = run.probe([reading])
                if result is not None:
                    return result
                probed = known.tokens[: known.ends[step]]
        raise ValueError(
            "This tokenizer joins tokens across words, so it cannot read a stream. Use classify."
        )

    def audit(self, texts: Texts) -> Tensor:
        """Take texts through every step, for `Monitor.update`. A hosted model is asked afresh.

        Args:
            texts: A random sample of the texts in service.

        Returns:
            Logits `[texts, steps, classes]`, with `-inf` past a text's last step. A hosted model adds a last
            column for no answer.
        """
        classifier, encoded = self.classifier, self.classifier.encode(texts)
        if not encoded:
            raise ValueError("Expected at least one text, got none.")
        self._check_if_changed()
        if isinstance(classifier, HostedClassifier):
            replies = dict(classifier.ask_all(encoded, afresh=True))
            rows = [classifier.logits(replies[i]) for i in range(len(encoded))]
        else:
            with self._serving() as reader:
                rows = reader.read_all([Question(text.tokens, text.ends) for text in encoded])
            rows = [classifier.correct(row) for row in rows]
        if self._first_step is not None:
            guesses = self._first_step([text.text for text in encoded])
            rows = [guess.before(row) for guess, row in zip(guesses, rows, strict=True)]
        return pad_sequence(rows, batch_first=True, padding_value=-torch.inf)

    def start(self, batch_size: int | None = None, keep_going: bool = False) -> Run:
        """Begin a run that the caller drives, as the server does: texts join it and leave it at any time.

        Args:
            batch_size: As in `classify`.
            keep_going: While a hosted model is out of reach, fail the texts that need it, and raise nothing.
        """
        parts = self.certificate, self._first_step, batch_size
        if isinstance(self.classifier, HostedClassifier):
            self._check_if_changed()
            return HostedRun(self.classifier, *parts, keep_going)
        return LocalRun(self.classifier, *parts, self._serving)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the certificate, the settings and any student to `folder`. The model is only referred to."""
        self._check_if_changed()
        write_folder(Path(folder), self.classifier, self._first_step, self.certificate, self.gains)

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        model: Name | PreTrainedModel | None = None,
        tokenizer: Name | PreTrainedTokenizerBase | None = None,
        device: str | torch.device | None = None,
        **hosting: Any,
    ) -> CertifiedClassifier:
        """Load a folder that `save` wrote, and check it against its model.

        Args:
            folder: Of any format so far.
            model, tokenizer: Where they are now, if they have moved, or the objects, if they are loaded.
            device: Where a local model and a student's encoder run.
            hosting: For a hosted model, any of `base_url`, `outputs`, `concurrency`, `timeout` and `retries`,
                as in `HostedClassifier`. A folder never chooses the server: any but OpenAI's own must be
                named by `base_url` or `OPENAI_BASE_URL`. Answers are saved in the folder's `outputs`, unless
                another folder or None is given.
        """
        saved = SavedFolder.read(Path(folder))
        classifier = saved.build(model, tokenizer, device, **hosting)
        certified = cls(classifier, saved.certificate, saved.first_step(device))
        certified.gains = saved.gains
        return certified

    def _local(self) -> TextClassifier:
        assert not isinstance(self.classifier, HostedClassifier)
        return self.classifier

    @contextmanager
    def _serving(self) -> Iterator[Reader]:
        self._check_if_changed()
        classifier = self._local()
        callers_autocast_off = torch.autocast(input_device(classifier).type, enabled=False)
        with evaluating(classifier), callers_autocast_off:  # noqa: SIM117
            with in_precision(classifier, self.certificate.precision):
                yield self._reader

    def _check_if_changed(self) -> None:
        if self.classifier.stamp() != self._stamp:
            self._check()

    def _check(self) -> None:
        """Compare the classifier with the certificate, and drop whatever was read before."""
        stamp, certified = self.classifier.stamp(), self.certificate.fingerprint
        if self._first_step is None and not isinstance(self.classifier, HostedClassifier):
            self.classifier = self.classifier.as_certified(certified)
        elif (
            self._first_step is None
            or self._first_step.fingerprint(self.classifier.fingerprint()) != certified
        ):
            raise StaleCertificateError(
                "The student, or the model or its settings, are not the ones that were certified. "
                "Restore them, or calibrate again."
            )
        if isinstance(self.classifier, HostedClassifier):
            self._stamp: Any = stamp
            return
        if describe_unsaved(self.classifier.model) != self._unsaved:
            raise StaleCertificateError(
                "The model's buffers, constants or adapters have changed since its certificate was checked. "
                "Restore the certified model, or calibrate again."
            )
        self._stamp, self._reader = stamp, self.classifier.new_reader()


def _whole_words(pieces: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Yield the text so far, and whether it is finished. Its last word waits, as its tokens may change."""
    text = ""
    for piece in pieces:
        text += piece
        if settled := _WHOLE_WORDS.match(text):
            yield settled[0], False
    yield text, True
