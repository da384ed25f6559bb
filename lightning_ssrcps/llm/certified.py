"""A text classifier with its certificate: classify, save and load."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from tqdm.auto import tqdm

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.modules import EarlyExitModule
from lightning_ssrcps.llm.classifier import Encoded, TextClassifier, Texts
from lightning_ssrcps.llm.models.loading import Name
from lightning_ssrcps.llm.storage.folder import SavedFolder, write_folder
from lightning_ssrcps.llm.storage.saved_logits import batches_by_length
from lightning_ssrcps.tasks.early_exit import Exit

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

_WHOLE_WORDS = re.compile(r".*\S(?= )", re.DOTALL)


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


class CertifiedClassifier:
    """Reads each text only until its certificate allows it to halt.

    Raises `StaleCertificateError` if the certificate was issued for another classifier.
    """

    def __init__(self, classifier: TextClassifier, certificate: Certificate) -> None:
        if certificate.fingerprint is None:
            raise ValueError(
                "This certificate is not bound to a classifier. Get one from calibrate() or SSRCPSCallback."
            )
        self.classifier = classifier
        self.certificate = certificate
        try:
            self._module = EarlyExitModule(classifier, certificate)
        except StaleCertificateError:
            raise StaleCertificateError(
                "The classifier's weights, bias or settings are not the ones that were certified. "
                "Restore the certified model, or calibrate again."
            ) from None

    def classify(self, texts: Texts, batch_size: int = 32, progress: bool = False) -> list[Classification]:
        """Classify texts in batches of similar length. The results are in the order of `texts`."""
        encoded = self.classifier.encode(texts)
        results: dict[int, Classification] = {}
        with tqdm(desc="Classifying", total=len(encoded), unit="text", disable=not progress) as bar:
            for batch in batches_by_length(encoded, batch_size):
                exits = self._module([encoded[i] for i in batch])
                results |= {i: self._result(encoded[i], exits, row) for row, i in enumerate(batch)}
                bar.update(len(batch))
        return [results[i] for i in range(len(encoded))]

    def classify_stream(self, pieces: Iterable[str]) -> Classification:
        """Classify one text that arrives in pieces, and take no more of them than needed.

        The label and step are those of `classify` on the whole text. `tokens_total` counts what had arrived.
        """
        if self.classifier.cutting.step_tokens is None:
            raise ValueError("A stream needs a classifier with step_tokens: equal parts need the whole text.")
        stream, fed = self._module.stream(), list[int]()
        for text, finished in _whole_words(pieces):
            if not finished and not self.classifier.tokenize(text):
                continue
            known = self.classifier.encode_one(text, "The stream")
            if known.tokens[: len(fed)] != fed:
                break
            # Only a token after a step shows that the step is not the last.
            ends = known.ends if finished or known.truncated else known.ends[:-1]
            for end in [end for end in ends if end > len(fed)]:
                exits = stream.feed([known.tokens[len(fed) : end]], last=end == len(known.tokens))
                if exits is not None:
                    return self._result(known, exits, 0)
                fed = known.tokens[:end]
        raise ValueError(
            "This tokenizer joins tokens across words, so it cannot read a stream. Use classify."
        )

    def _result(self, text: Encoded, exits: Exit, row: int) -> Classification:
        index, step = int(exits.label[row]), int(exits.step[row])
        return Classification(
            label=self.classifier.classes[index],
            index=index,
            confidence=float(exits.confidence[row]),
            step=step,
            tokens_read=text.ends[step],
            tokens_total=len(text.tokens),
            truncated=text.truncated,
        )

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the certificate and the classifier's settings. The weights are referred to, not copied."""
        write_folder(Path(folder), self.classifier, self.certificate)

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
        classifier = saved.build(model, tokenizer)
        return cls(classifier if device is None else classifier.to(device), saved.certificate)


def _whole_words(pieces: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Yield the text so far, and whether it is finished. Its last word waits, as its tokens may change."""
    text = ""
    for piece in pieces:
        text += piece
        if settled := _WHOLE_WORDS.match(text):
            yield settled[0], False
    yield text, True
