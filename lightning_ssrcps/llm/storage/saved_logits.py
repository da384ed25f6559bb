"""Running the model over many texts, with progress, and with saved outputs to resume from."""

import time
import uuid
import warnings
from collections.abc import Sequence
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.classifier import TextClassifier
from lightning_ssrcps.llm.models.identity import describe_unsaved, digest
from lightning_ssrcps.llm.models.wrappers import input_device, offloaded
from lightning_ssrcps.llm.progress import counting, working
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.readers.base import Question

_SAVE_EVERY = 30.0  # seconds of work that a killed process can lose


def collect_logits(
    classifier: TextClassifier,
    texts: Sequence[Encoded],
    folder: Path | None = None,
    batch_size: int | None = None,
    progress: bool = True,
) -> list[Tensor]:
    """Return each text's `[steps, classes]` before bias correction, computing only what `folder` lacks."""
    with working("Looking for saved outputs", progress):
        store = _Store([] if folder is None else [folder / key for key in _rule_keys(classifier)])
    keys = [digest(str(text.tokens)) for text in texts]
    missing = {key: text for key, text in zip(keys, texts, strict=True) if key not in store.logits}
    # The longest go first, so that too little memory shows at once.
    todo = sorted(missing, key=lambda key: -len(missing[key].tokens))
    questions = [Question(missing[key].tokens, missing[key].ends) for key in todo]
    reader, done = classifier.new_reader(), len(texts) - len(todo)
    bar = counting("Reading", len(texts), progress, done)
    no_autocast = torch.autocast(input_device(classifier).type, enabled=False)
    try:
        with bar as count, evaluating(classifier), no_autocast:
            for batch in reader.batches(questions, batch_size):
                for key, logits in zip(todo[batch], reader.read(questions[batch]), strict=True):
                    if not logits.isfinite().all():
                        raise ValueError(
                            f"The model gave NaN or infinite logits in {classifier.model.dtype}. "
                            "Check its weights, or load it in float32."
                        )
                    store.add(key, logits)
                count(len(todo[batch]))
    finally:
        store.save()
    return [store.logits[key] for key in keys]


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
        self.saved_at = time.monotonic()
        if self.folder is not None:
            self.folder.mkdir(parents=True, exist_ok=True)
        for file in sorted(file for folder in folders for file in folder.glob("*.safetensors")):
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
