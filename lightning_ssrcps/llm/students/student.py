"""The student: fitting it, applying it, and keeping it in a folder without pickle."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import tempfile
import time
import unicodedata
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.models import identity
from lightning_ssrcps.llm.models.loading import Name, Source
from lightning_ssrcps.llm.models.precision import same_logits
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.texts import check_texts, clean, in_order_of
from lightning_ssrcps.llm.students.encoder import Encoder, check_encoder
from lightning_ssrcps.llm.students.ngrams import Ngrams, reliability

SETTINGS, TENSORS, ENCODER = "student.json", "student.safetensors", "encoder"
MAX_CHARS = 4000
_CHUNK = 512  # texts whose n-grams are held at once
# How sure the softened teacher is of a typical text. The encoder can learn more from its finer doubts.
_SURE_FOR_NGRAMS, _SURE_FOR_ENCODER = 0.92, 0.8
# These bring the logits of the two to one scale, and give the encoder two thirds of the say, or more.
_ENCODER_WEIGHT, _NGRAM_WEIGHT = 2.0, 1 / 3
_TRIAL_TEXT = "The quick brown fox didn't pay $1,234.50 at the naïve CAFÉ in 東京. It was very good news!"


class Student:
    """A small model that learns to give a larger one's answers.

    Pass one to `calibrate`, which fits it and certifies when it may answer in the larger model's place.
    Calling a fitted student on a list of texts gives logits `[texts, classes]`.

    Args:
        encoder: None for a linear model on n-grams, which is fitted in seconds. Or the hub name or folder of
            a sentence encoder, such as `"sentence-transformers/all-MiniLM-L6-v2"`. That is fine-tuned, which
            takes minutes on a CPU, and then votes together with the n-grams.
        max_chars: How many characters of a text it reads. The default is 4,000. If the teacher truncates
            texts sooner, `calibrate` sets it to about as many as the teacher reads.
        device: Where the encoder runs. The default is the CPU, or a local teacher's device in `calibrate`.
        seed: Sets the random choices of fitting.
        progress: Whether fitting shows its progress.

    >>> student = Student().fit(["a good film", "a bad film", "good fun", "bad acting"], [1, 0, 1, 0])
    >>> student(["so good", "so bad"]).argmax(dim=1)
    tensor([1, 0])
    """

    def __init__(
        self,
        encoder: Name | None = None,
        *,
        max_chars: int | None = None,
        device: str | torch.device | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> None:
        if max_chars is not None and (type(max_chars) is not int or max_chars < 1):
            raise ValueError(f"max_chars must be a positive integer, got {max_chars!r}.")
        if encoder is not None and not isinstance(encoder, Name):
            raise TypeError(f"encoder must be a hub name, a folder or None, got a {type(encoder).__name__}.")
        self.encoder = None if encoder is None else os.fspath(encoder)
        self.max_chars, self.device, self.seed, self.progress = max_chars, device, seed, progress
        self.fit_seconds = self.seconds_a_text = 0.0
        self._ngrams: Ngrams | None = None
        self._tuned: Encoder | None = None
        self._seen: frozenset[int] = frozenset()
        # A wrong name should fail now, and not once the teacher has been paid.
        self._pretrained = None if self.encoder is None else _load_encoder(self.encoder)

    @property
    def classes(self) -> int | None:
        """The number of classes, or None until it is fitted."""
        return None if self._ngrams is None else len(self._ngrams.offsets)

    def fit(self, texts: Sequence[str], logits_or_classes: Any, *, classes: int | None = None) -> Self:
        """Learn a teacher's answers, in place of whatever was learned before.

        Args:
            texts: A list of texts. Time and memory grow in proportion to them.
            logits_or_classes: The teacher's logits `[texts, classes]`, or its class indices `[texts]`.
                A row of equal logits teaches that the text has no clear class.
            classes: The number of classes, where indices are given and the last may not be among them.

        Returns:
            This student.
        """
        logits_or_classes = in_order_of(texts, logits_or_classes, "logits_or_classes")
        began, texts = time.perf_counter(), check_texts(texts)
        logits = _as_logits(logits_or_classes, len(texts), classes)
        views, tuned = self._views(texts), None
        with working("Fitting the student", self.progress):
            lesson = views, _softened(logits, _SURE_FOR_NGRAMS).numpy(), self.seed
            ngrams = Ngrams.fit(*lesson)
            if self.encoder is not None:
                ngrams = ngrams.times(_NGRAM_WEIGHT * reliability(*lesson))
        if self.encoder is not None:
            body, tokenizer = self._pretrained or _load_encoder(self.encoder)
            self._pretrained = None  # it is about to change
            tuned = Encoder(body, tokenizer, logits.shape[1]).to(self.device or "cpu")
            tuned.fine_tune(views, _softened(logits, _SURE_FOR_ENCODER), self.seed, self.progress)
        self._ngrams, self._tuned, self._seen = ngrams, tuned, frozenset(map(self._likeness, texts))
        fitted, some = time.perf_counter(), texts[:: len(texts) // 200 + 1]
        self(some)
        self.fit_seconds, self.seconds_a_text = fitted - began, (time.perf_counter() - fitted) / len(some)
        return self

    def __call__(self, texts: Sequence[str]) -> Tensor:
        """Return logits `[texts, classes]` on the CPU."""
        ngrams, views = self._fitted(), self._views(check_texts(texts))
        logits = torch.empty(len(views), len(ngrams.offsets), dtype=torch.float32)
        for start in range(0, len(views), _CHUNK):
            some = views[start : start + _CHUNK]
            part = torch.from_numpy(ngrams(some))
            if self._tuned is not None:
                part = _ENCODER_WEIGHT * self._tuned.logits(some) + part
            logits[start : start + _CHUNK] = part
        return logits

    def has_seen(self, text: str) -> bool:
        """Whether it was fitted on this text, or on a copy that differs in case, spaces or the unread end."""
        return self._likeness(text) in self._seen

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a fitted student to a folder of its own, as JSON and safetensors."""
        target, tensors = Path(folder), self._tensors()
        if target.exists() and any(target.iterdir()) and not (target / SETTINGS).exists():
            raise FileExistsError(f"{target} holds other files. A student needs a folder of its own.")
        names = ("encoder", "max_chars", "seed", "fit_seconds", "seconds_a_text")
        settings = {name: getattr(self, name) for name in names} | {"trial": self([_TRIAL_TEXT])[0].tolist()}
        target.mkdir(parents=True, exist_ok=True)
        # Files are replaced and not rewritten, since a loaded encoder may still be reading its own.
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as scratch:
            Path(scratch, SETTINGS).write_text(json.dumps(settings, indent=2) + "\n")
            Path(scratch, TENSORS).write_bytes(safetensors.torch.save(tensors))
            if self._tuned is not None:
                self._tuned.body.save_pretrained(Path(scratch, ENCODER))
                self._tuned.tokenizer.save_pretrained(Path(scratch, ENCODER))
            shutil.rmtree(target / ENCODER, ignore_errors=True)
            for name in (SETTINGS, ENCODER, TENSORS):
                if Path(scratch, name).exists():
                    Path(scratch, name).replace(target / name)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], device: str | torch.device | None = None) -> Student:
        """Read what `save` wrote, and put any encoder on `device`."""
        try:
            settings = json.loads(Path(folder, SETTINGS).read_bytes())
            tensors = safetensors.torch.load(Path(folder, TENSORS).read_bytes())
            student = Student(max_chars=settings["max_chars"], device=device, seed=settings["seed"])
            student.fit_seconds = float(settings["fit_seconds"])
            student.seconds_a_text = float(settings["seconds_a_text"])
            student._ngrams = Ngrams(**{part.name: tensors[part.name].numpy() for part in fields(Ngrams)})
            student._seen, student.encoder = frozenset(tensors["seen"].tolist()), settings["encoder"]
            if student.encoder is not None:
                encoder = _load_encoder(os.path.abspath(Path(folder, ENCODER)))
                student._tuned = Encoder(*encoder, len(tensors["offsets"]))
                student._tuned.head.load_state_dict({n: tensors[f"head.{n}"] for n in ("weight", "bias")})
                student._tuned.to(device or "cpu")
            works_alike = same_logits(
                student([_TRIAL_TEXT])[0], torch.tensor(settings["trial"]), coarse=False
            )
        except (LookupError, TypeError, ValueError, RuntimeError, safetensors.SafetensorError) as error:
            raise ValueError(f"The student in {folder} is damaged ({error!r:.300}). Restore it.") from error
        if not works_alike:
            raise StaleCertificateError(
                f"The student in {folder} gives other logits than when it was saved. Its files have changed, "
                "or the libraries that run it. Restore them, or calibrate again."
            )
        return student

    # What a certificate is bound to

    def fingerprint(self) -> str:
        state: dict[str, Any] = {**self._tensors(), "max_chars": self.max_chars}
        if self._tuned is not None:
            state["encoder"] = self._tuned.body.state_dict()
            state["configuration"] = identity.describe_config(self._tuned.body.config)
            state["tokenizer"] = identity.describe_tokenizer(self._tuned.tokenizer)
        return fingerprint(state)

    def _tensors(self) -> dict[str, Tensor]:
        tensors = {name: torch.from_numpy(array) for name, array in vars(self._fitted()).items()}
        if self._tuned is not None:
            tensors |= {
                name: value.cpu() for name, value in self._tuned.head.state_dict(prefix="head.").items()
            }
        return tensors | {"seen": torch.tensor(sorted(self._seen), dtype=torch.int64)}

    def _fitted(self) -> Ngrams:
        if self._ngrams is None:
            raise ValueError("This student has not been fitted. Call fit, or pass it to calibrate.")
        return self._ngrams

    def _views(self, texts: Sequence[str]) -> list[str]:
        return [clean(text)[: self.max_chars or MAX_CHARS] for text in texts]

    def _likeness(self, text: str) -> int:
        words = unicodedata.normalize("NFKC", text).casefold().split()
        return short_digest(" ".join(words)[: self.max_chars or MAX_CHARS])


def short_digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], signed=True)


def _load_encoder(name: str) -> tuple[Any, Any]:
    source = Source.of(name, None, None)
    tokenizer = source.load_tokenizer()
    check_encoder(source.peek_config(fetch=False), tokenizer)
    return source.load_encoder(), tokenizer


def _as_logits(answers: Any, count: int, classes: int | None) -> Tensor:
    expected = f"Expected logits [{count}, classes] or class indices [{count}] for the {count} texts"
    try:
        values = torch.as_tensor(answers if isinstance(answers, Tensor) else np.array(answers))
        values = values.detach().to("cpu", torch.float32)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{expected}, got {answers!r:.60}. Turn class names into indices.") from None
    if not count or values.shape[:1] != (count,) or values.ndim > 2 or values.shape[1:] in ((0,), (1,)):
        raise ValueError(f"{expected}, with two classes or more, got the shape {list(values.shape)}.")
    if values.ndim == 1:
        if not ((values >= 0) & (values < (classes or 2**16)) & (values == values.round())).all():
            raise ValueError(
                f"{expected}. Indices are whole numbers from 0, and below the number of classes."
            )
        values = torch.nn.functional.one_hot(values.long(), classes or max(int(values.max()) + 1, 2)).float()
    if not values.amax(dim=1).isfinite().all() or classes not in (None, values.shape[1]):
        raise ValueError(f"{expected}. These hold NaN or infinity, or another number of classes than given.")
    return values


def _softened(logits: Tensor, sure: float) -> Tensor:
    """The teacher's probabilities at the temperature that makes its median top one `sure`.

    Teachers differ widely in scale. Near-certain ones would hide their doubts, and timid ones their classes.
    """
    logits = logits - logits.amax(dim=1, keepdim=True)
    margins = -logits.clamp(min=-1e4).topk(2).values[:, 1]
    clear = margins > 0
    if not clear.any():
        return logits.softmax(dim=1)
    scales = torch.logspace(-0.5, 1.3, 60, dtype=torch.float32) / margins[clear].median()
    tops = torch.stack([(scale * logits[clear]).softmax(dim=1).amax(dim=1).median() for scale in scales])
    return (scales[(tops - sure).abs().argmin()] * logits).softmax(dim=1)
