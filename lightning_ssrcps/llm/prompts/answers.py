"""The classes, and the answers that stand for them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


def named_answers(answers: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    texts = list(answers.values() if isinstance(answers, Mapping) else answers)
    if isinstance(answers, str) or len(texts) < 2 or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"answers must be two or more strings, one for each class, got {answers!r}.")
    names = [str(name) for name in answers] if isinstance(answers, Mapping) else [t.strip() for t in texts]
    if len(set(names)) < len(names):
        raise ValueError(f"Two classes have the same name in {names}.")
    return dict(zip(names, texts, strict=True))


def class_indices(classes: Sequence[str], labels: Iterable[Any]) -> Tensor:
    """Turn class names or indices into indices."""
    index: dict[Any, int] = {key: i for i, name in enumerate(classes) for key in (i, name)}
    keys = [label.item() if hasattr(label, "item") else label for label in labels]
    if unknown := [key for key in keys if key not in index]:
        raise ValueError(f"The label {unknown[0]!r} is not one of {classes} or an index into them.")
    return torch.tensor([index[key] for key in keys], dtype=torch.long)
