"""The classes, the answers that stand for them, and finding an answer in a reply."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

_THOUGHT = re.compile(r"\A.*</think>|<think>.*", re.DOTALL)
_DECORATION = r"""[\s*"'`#>()\[\]{}“”‘’«»「」]"""
_OPENS = re.compile(rf"(?:- |{_DECORATION})*")
_INTRODUCES = re.compile(rf"(?::|\b(?:is|it's|was|be|as|about)(?: an?)?){_DECORATION}*\Z")
_CLOSES = re.compile(rf"{_DECORATION}*(?:[,;:(–—]|- |\Z)")
_SENTENCE_END = re.compile(r"[.!](?!\w)|[\n。]|\Z")
_DOUBT = re.compile(r"\b(?:not|no|never|neither|cannot|unable|unclear|sorry|whether|if)\b|n['’]t\b|\?")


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


class AnswerReader:
    """Finds the class that a reply plainly names: it opens with it, or says that it "is" the answer.

    >>> read = AnswerReader({"negative": "negative", "positive": "positive"})
    >>> read("**Positive.**"), read("The review is negative."), read("It is not positive"), read("Hello")
    (1, 0, None, None)
    """

    def __init__(self, answers: Mapping[str, str]) -> None:
        spellings = [_plain(answer).rstrip(".") for answer in answers.values()]
        if "" in spellings or len(set(spellings)) < len(spellings):
            raise ValueError(f"The answers must differ in more than case, and not be empty, got {answers}.")
        self.index = {spelling: i for i, spelling in enumerate(spellings)}
        longest_first = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
        self.pattern = re.compile(rf"(?<!\w)(?:{longest_first})(?!\w)")

    def __call__(self, reply: str) -> int | None:
        reply = _plain(_THOUGHT.sub("", reply))
        first = self.pattern.search(reply)
        if first is None:
            return None
        before = reply[: first.start()]
        after = _SENTENCE_END.split(reply[first.end() :], maxsplit=1)[0]  # the rest of its sentence
        if any(other != first[0] for other in self.pattern.findall(after)):
            return None
        opens_with_it = _OPENS.fullmatch(before) and _CLOSES.match(after)
        states_it = _INTRODUCES.search(before) and not _DOUBT.search(before + " " + after)
        return self.index[first[0]] if opens_with_it or states_it else None


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold()
    return re.sub(r"[^\S\n]+", " ", text.replace("_", " ")).strip()
