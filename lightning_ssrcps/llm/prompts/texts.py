"""Checking, cleaning and tokenizing a user's text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from lightning_ssrcps.tasks.outputs.names import column_names, could_mean_either, ordered, row_names

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_MARKER = re.compile(r"<.+>|\[.+\]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_MARGIN = 256  # tokens. Cutting a text changes only the last few before the cut.
_LONG_TOKEN = 16  # characters


class TextEncoder:
    """Tokenizes a user's text as it would be inside the prompt, and never into a control token."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, lead: str | None) -> None:
        self.tokenizer = tokenizer
        self.lead = lead
        added = tokenizer.added_tokens_decoder
        # Some control tokens, such as <think>, are not flagged as special.
        control = {i for i, token in added.items() if token.special or _MARKER.fullmatch(token.content)}
        self.control = (control | set(tokenizer.all_special_ids)) - {tokenizer.unk_token_id}

    def __call__(self, text: str) -> list[int]:
        text = clean(text)
        if self.lead is None:
            tokens = tokens_of(self.tokenizer, text, literal=True)
        else:
            tokens = tokens_after(self.tokenizer, "\n", self.lead + text, literal=True)
        return [piece for token in tokens for piece in self._spell(token)]

    def at_least(self, text: str, count: int) -> list[int]:
        """The first `count` tokens or more, if there are as many, without tokenizing all of a huge text."""
        needed = count + _MARGIN
        if len(text) > needed * _LONG_TOKEN:
            tokens = self(text[: needed * _LONG_TOKEN])
            if len(tokens) >= needed:
                return tokens[:count]
        return self(text)

    def _spell(self, token: int) -> list[int]:
        if token not in self.control:
            return [token]
        letters = str(self.tokenizer.convert_ids_to_tokens(token))
        pieces = [piece for letter in letters for piece in tokens_after(self.tokenizer, "\n", letter)]
        return [piece for piece in pieces if piece not in self.control]


def clean(text: str) -> str:
    """Remove the differences that come from how a text was saved, which would otherwise change its tokens."""
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\xa0", " ").strip()


def check_texts(texts: Iterable[str], name: str = "texts") -> list[str]:
    check_is_listed(texts, name)
    listed = list(texts)
    for i, text in enumerate(listed):
        check_text(text, f"{name}[{i}]")
    return listed


def check_is_listed(texts: object, name: str) -> None:
    """The letters of a string, and the column names of a data frame, would pass for texts."""
    if isinstance(texts, str):
        raise TypeError(f"{name} must be a list of texts, got one string. Put it in a list.")
    if not isinstance(texts, tuple) and column_names(texts) is not None:
        raise TypeError(f"{name} must be texts, got a table. Pass its column of texts.")


def in_order_of(texts: Iterable[str], values: Any, what: str) -> Any:
    """`values` in the order of `texts`. Keys or an index decide: the texts themselves, or their own index."""
    names, own = (None if isinstance(x, tuple) else row_names(x) for x in (values, texts))
    if names is None:
        return values
    if set(names.tolist()).issuperset(texts):
        by_text = dict(zip(names.tolist(), ordered(values, what, names), strict=True))
        return [by_text[text] for text in texts]
    if could_mean_either(own, names) and not isinstance(values, Mapping):
        raise ValueError(
            f"The {what} and the texts are numbered in different orders, so either order could be meant. "
            f"Give both the same index, or pass `{what}.to_numpy()` if their rows are in the same order."
        )
    values = ordered(values, what, own)
    if isinstance(values, Mapping):
        raise ValueError(f"The keys of the {what} must be the texts, all of them, or their row numbers.")
    return values


def check_text(text: object, name: str) -> None:
    if not isinstance(text, str):
        raise TypeError(f"{name} must be a string, got {type(text).__name__}.")
    if not text.strip():
        raise ValueError(f"{name} is empty.")
    if _SURROGATE.search(text):
        raise ValueError(f"{name} is not valid Unicode: it holds half of a surrogate pair.")


def tokens_of(tokenizer: PreTrainedTokenizerBase, text: str, literal: bool = False) -> list[int]:
    return tokenizer.encode(text, add_special_tokens=False, split_special_tokens=literal, verbose=False)


def tokens_after(
    tokenizer: PreTrainedTokenizerBase, context: str, text: str, literal: bool = False
) -> list[int]:
    """Tokenize `text` as a continuation: alone, SentencePiece would put a space before it."""
    head, both = tokens_of(tokenizer, context, literal), tokens_of(tokenizer, context + text, literal)
    return both[len(head) :] if both[: len(head)] == head else tokens_of(tokenizer, text, literal)
