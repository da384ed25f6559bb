"""A text classifier with its certificate: classify, save and load."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.modes import evaluating, in_precision
from lightning_ssrcps.llm.classifier import TextClassifier, Texts
from lightning_ssrcps.llm.gains import Gains
from lightning_ssrcps.llm.models.identity import describe_unsaved
from lightning_ssrcps.llm.models.loading import Name
from lightning_ssrcps.llm.models.wrappers import input_device
from lightning_ssrcps.llm.progress import counting, working
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.readers.base import Reader
from lightning_ssrcps.llm.scheduling import Classification, Reading, Run
from lightning_ssrcps.llm.storage.folder import SavedFolder, write_folder

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

_WHOLE_WORDS = re.compile(r".*\S(?= )", re.DOTALL)
_READ_AHEAD = 1024  # texts taken from an iterable whose results have not been yielded yet


class CertifiedClassifier:
    """Reads each text only until its certificate allows it to halt.

    Raises `StaleCertificateError` if the certificate was issued for another classifier, or if the classifier
    is changed later. `gains` says what to expect, if `calibrate` made the certificate.
    """

    def __init__(self, classifier: TextClassifier, certificate: Certificate) -> None:
        if certificate.fingerprint is None:
            raise ValueError(
                "This certificate is not bound to a classifier. Get one from calibrate() or SSRCPSCallback."
            )
        if not certificate.task.stepwise:
            raise ValueError(f"The certificate must be for EarlyExit, got {type(certificate.task).__name__}.")
        certificate.check_classes(len(classifier.classes))
        self.classifier = classifier
        self.certificate = certificate
        self.gains: Gains | None = None
        self._unsaved = describe_unsaved(classifier.model)
        self._check()

    def classify(
        self, texts: Texts, batch_size: int | None = None, progress: bool = False
    ) -> list[Classification]:
        """Classify texts, and return the results in their order. `batch_size` caps the texts in a pass."""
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

        If `texts` raises, or holds a bad text, the results of the texts before that come first.
        """
        if isinstance(texts, str):
            raise TypeError("texts must be an iterable of texts, got one string. Put it in a list.")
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

        The label and step are those of `classify` on the whole text. `tokens_total` counts what had arrived.
        """
        if self.classifier.cutting.step_tokens is None:
            raise ValueError("A stream needs a classifier with step_tokens: equal parts need the whole text.")
        run, reading = self.start(), Reading(Encoded([], [], truncated=False))
        probed: list[int] = []
        for text, finished in _whole_words(pieces):
            if not finished and not self.classifier.tokenize(text):
                continue
            known = reading.text = self.classifier.encode_one(text, "The stream")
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

    def start(self, batch_size: int | None = None) -> Run:
        """Begin a run that the caller drives, as a server does: texts join it and leave it at any time."""
        return Run(self.classifier, self.certificate, self._serving, batch_size)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the certificate and the classifier's settings. The weights are referred to, not copied."""
        self._check_if_changed()
        write_folder(Path(folder), self.classifier, self.certificate, self.gains)

    @classmethod
    def load(
        cls,
        folder: str | os.PathLike[str],
        model: Name | PreTrainedModel | None = None,
        tokenizer: Name | PreTrainedTokenizerBase | None = None,
        device: str | torch.device | None = None,
    ) -> CertifiedClassifier:
        """Load a saved folder. Pass `model` or `tokenizer` if they have moved, or are loaded already."""
        saved = SavedFolder.read(Path(folder))
        certified = cls(saved.build(model, tokenizer, device), saved.certificate)
        certified.gains = saved.gains
        return certified

    @contextmanager
    def _serving(self) -> Iterator[Reader]:
        self._check_if_changed()
        callers_autocast_off = torch.autocast(input_device(self.classifier).type, enabled=False)
        with evaluating(self.classifier), callers_autocast_off:  # noqa: SIM117
            with in_precision(self.classifier, self.certificate.precision):
                yield self._reader

    def _check_if_changed(self) -> None:
        if self.classifier.stamp() != self._stamp:
            self._check()

    def _check(self) -> None:
        """Compare the classifier with the certificate, and drop whatever was read before."""
        stamp = self.classifier.stamp()
        self.classifier = self.classifier.as_certified(self.certificate.fingerprint)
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
