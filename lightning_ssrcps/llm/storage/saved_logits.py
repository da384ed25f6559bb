"""Running the model over many texts, with progress, and with saved outputs to resume from."""

from __future__ import annotations

import time
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import safetensors.torch
import torch
from torch import Tensor

from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.models.identity import describe_unsaved, digest
from lightning_ssrcps.llm.models.wrappers import input_device, offloaded
from lightning_ssrcps.llm.progress import counting
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.readers.base import Question

if TYPE_CHECKING:
    from lightning_ssrcps.llm.classifier import TextClassifier

_SAVE_EVERY = 30.0  # seconds of work that a killed process can lose
_WORK = "seconds and tokens"  # the key under which a file says what its logits took


class SavedLogits:
    """A local model's logits for some texts, computed only where `folder` lacks them."""

    def __init__(self, classifier: TextClassifier, texts: Sequence[Encoded], folder: Path | None) -> None:
        self.classifier, self.reader = classifier, classifier.new_reader()
        self.store = _Store([] if folder is None else [folder / key for key in _rule_keys(classifier)])
        self.keys = [digest(str(text.tokens)) for text in texts]
        self.missing = {
            k: text for k, text in zip(self.keys, texts, strict=True) if k not in self.store.logits
        }

    def collect(self, batch_size: int | None, progress: bool) -> list[Tensor]:
        """Return each text's `[steps, classes]`, before bias correction."""
        classifier, reader, missing = self.classifier, self.reader, self.missing
        # The longest go first, so that too little memory shows at once.
        todo = sorted(missing, key=lambda key: -len(missing[key].tokens))
        questions = [Question(missing[key].tokens, missing[key].ends) for key in todo]
        bar = counting("Reading", len(self.keys), progress, len(self.keys) - len(todo))
        no_autocast = torch.autocast(input_device(classifier).type, enabled=False)
        try:
            with bar as count, evaluating(classifier), no_autocast:
                for batch in reader.batches(questions, batch_size):
                    began, rows = time.perf_counter(), reader.read(questions[batch])
                    if not all(logits.isfinite().all() for logits in rows):
                        raise ValueError(
                            f"The model gave NaN or infinite logits in {classifier.model.dtype}. "
                            "Check its weights, or load it in float32."
                        )
                    work = time.perf_counter() - began, sum(reader.cost(q.ends) for q in questions[batch])
                    self.store.add(dict(zip(todo[batch], rows, strict=True)), work)
                    count(len(rows))
        finally:
            self.store.save()
        return [self.store.logits[key] for key in self.keys]

    def cost(self, ends: Sequence[int]) -> int:
        """The work of probing a text at `ends`, in tokens."""
        return self.reader.cost(ends)

    def seconds(self) -> float | None:
        """What one unit of `cost` took. None if all logits were saved by a release that kept no times."""
        seconds, tokens = self.store.work.tolist()
        return seconds / tokens if tokens else None


def _rule_keys(classifier: TextClassifier) -> list[str]:
    """Identify everything that the saved logits depend on, which the bias is not part of.

    The first key adds what is not saved with the weights, such as the rotary table. The second finds the
    outputs of releases that did not.
    """
    state = classifier.model.state_dict() | offloaded(classifier.model)
    key = digest(fingerprint({**state, "_extra_state": classifier.rule()}))
    return [digest(key + describe_unsaved(classifier.model)), key]


class _Store:
    """Logits by key. Each save adds a file to the first folder, so a long run never rewrites what it has."""

    def __init__(self, folders: Sequence[Path]) -> None:
        self.folder = folders[0] if folders else None
        self.logits: dict[str, Tensor] = {}
        self.unsaved: dict[str, Tensor] = {}
        self.work = torch.zeros(2, dtype=torch.float64)
        self.saved_at = time.monotonic()
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        for file in sorted(file for folder in folders for file in folder.glob("*.safetensors")):
            try:
                self.logits.update(safetensors.torch.load(file.read_bytes()))
                self.work += self.logits.pop(_WORK, 0)
            except safetensors.SafetensorError:
                warnings.warn(
                    f"{file} is damaged and can be deleted. Its texts are read again.", stacklevel=2
                )

    def add(self, logits: dict[str, Tensor], work: tuple[float, int]) -> None:
        for key, row in logits.items():
            copy = row.to("cpu", copy=True, memory_format=torch.contiguous_format)
            self.logits[key] = self.unsaved[key] = copy
        spent = torch.tensor(work, dtype=torch.float64)
        self.work, self.unsaved[_WORK] = self.work + spent, self.unsaved.get(_WORK, 0) + spent
        if time.monotonic() - self.saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self.folder is not None and self.unsaved:
            with atomic_write(self.folder / f"{uuid.uuid4().hex}.safetensors") as file:
                file.write(safetensors.torch.save(self.unsaved))
        self.unsaved, self.saved_at = {}, time.monotonic()
