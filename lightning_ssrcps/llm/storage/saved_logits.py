"""Running the model over many texts, with progress, and with saved outputs to resume from."""

import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.inference.fingerprint import fingerprint
from lightning_ssrcps.llm.classifier import Encoded, TextClassifier
from lightning_ssrcps.llm.models.identity import digest

_SAVE_EVERY = 30.0  # seconds of work that a killed process can lose


def batches_by_length(texts: Sequence[Encoded], batch_size: int) -> Iterator[list[int]]:
    """Yield batches of indices with little padding, the longest first so that memory runs out at once."""
    if batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, got {batch_size}.")
    order = sorted(range(len(texts)), key=lambda i: -len(texts[i].tokens))
    for start in range(0, len(order), batch_size):
        yield order[start : start + batch_size]


def collect_logits(
    classifier: TextClassifier, texts: Sequence[Encoded], folder: Path | None, batch_size: int, progress: bool
) -> list[Tensor]:
    """Return each text's `[steps, classes]` before bias correction, computing only what `folder` lacks."""
    store = _Store(None if folder is None else folder / _rule_key(classifier))
    keys = [digest(str(text.tokens)) for text in texts]
    missing = {key: text for key, text in zip(keys, texts, strict=True) if key not in store.logits}
    todo_keys, todo = list(missing), list(missing.values())
    done = len(texts) - len(todo)
    try:
        with tqdm(desc="Reading", total=len(texts), initial=done, unit="text", disable=not progress) as bar:
            for batch in batches_by_length(todo, batch_size):
                for i, logits in zip(batch, classifier.raw_logits([todo[i] for i in batch]), strict=True):
                    if not logits.isfinite().all():
                        raise ValueError(
                            f"The model gave NaN or infinite logits in {classifier.model.dtype}. "
                            "Check its weights, or load it in float32."
                        )
                    store.add(todo_keys[i], logits)
                bar.update(len(batch))
    finally:
        store.save()
    return [store.logits[key] for key in keys]


def _rule_key(classifier: TextClassifier) -> str:
    """Identify everything that the saved logits depend on, which the bias is not part of."""
    return digest(fingerprint({**classifier.model.state_dict(), "_extra_state": classifier.rule()}))


class _Store:
    """Logits by key. Each save adds a file, so a long run never rewrites what it has."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.logits: dict[str, Tensor] = {}
        self.unsaved: dict[str, Tensor] = {}
        self.saved_at = time.monotonic()
        if folder is None:
            return
        folder.mkdir(parents=True, exist_ok=True)
        for file in sorted(folder.glob("*.safetensors")):
            try:
                self.logits.update(safetensors.torch.load(file.read_bytes()))
            except safetensors.SafetensorError:
                warnings.warn(
                    f"{file} is damaged and can be deleted. Its texts are read again.", stacklevel=2
                )

    def add(self, key: str, logits: Tensor) -> None:
        copy = logits.to("cpu", copy=True, memory_format=torch.contiguous_format)
        self.logits[key] = self.unsaved[key] = copy
        if time.monotonic() - self.saved_at > _SAVE_EVERY:
            self.save()

    def save(self) -> None:
        if self.folder is not None and self.unsaved:
            with atomic_write(self.folder / f"{uuid.uuid4().hex}.safetensors") as file:
                file.write(safetensors.torch.save(self.unsaved))
        self.unsaved, self.saved_at = {}, time.monotonic()
