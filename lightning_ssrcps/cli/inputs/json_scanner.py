"""Walking a JSON text of any size, one small value at a time.

The standard library decodes each value. Streaming parsers refuse the NaN that Python writes for a missing
text, and give no line numbers.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from lightning_ssrcps.cli.inputs.input_file import LONGEST_FIELD, FileError, InputFile

_SPACE = re.compile(r"\s*")
# An object becomes a tuple of pairs, so that a repeated key shows. Raw line breaks in strings are refused.
_DECODER = json.JSONDecoder(object_pairs_hook=tuple)
_MARGIN = 3  # characters: "1e+" may be the start of a longer number
_LONGEST_WORD = 12  # characters that a cut can leave unreadable, as in "-Infinit" or an escape


class _Invalid(FileError):
    """The fault is in the JSON, and not in the bytes beneath it."""


class Scanner:
    def __init__(self, source: InputFile, pieces: Iterator[str]) -> None:
        self.source, self._pieces = source, pieces
        self._text, self._at = "", 0
        self.line = 1

    def peek(self) -> str:
        """Skip white space, and return the next character, or "" at the end."""
        while True:
            self._move(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def preview(self) -> tuple[Any, bool]:
        """Return the next value without taking it, and whether more follows. One that is too long is None."""
        try:
            value, length = self._decode()
        except _Invalid:
            return None, False
        while not (rest := self._text[self._at + length :].strip()) and self._read_more():
            if len(self._text) - self._at > 2 * LONGEST_FIELD:
                raise self.source.too_long(None, "the white space after the first value")
        return value, bool(rest)

    def value(self) -> Any:
        value, length = self._decode()
        self._move(self._at + length)
        return value

    def entries(self) -> Iterator[str | None]:
        """Enter an object or an array. Yield each key, or None in an array; the caller takes the value."""
        opening = self._take("{[")
        closing = "}" if opening == "{" else "]"
        if self.peek() == closing:
            self._take(closing)
            return
        while True:
            yield self._key() if opening == "{" else None
            if self._take(f",{closing}") == closing:
                return

    def values(self) -> Iterator[tuple[str | None, Any]]:
        return ((key, self.value()) for key in self.entries())

    def _key(self) -> str:
        if self.peek() != '"':
            raise self._invalid("expected a name in double quotes")
        key = self.value()
        self._take(":")
        return key

    def _take(self, expected: str) -> str:
        found = self.peek()
        if not found or found not in expected:
            raise self._invalid(f"expected {' or '.join(expected)}" if found else "the file is cut short")
        self._at += 1
        return found

    def _decode(self) -> tuple[Any, int]:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._at)
            except (ValueError, RecursionError) as error:
                cause = getattr(error, "msg", str(error)).removesuffix(" at")
                is_full = len(self._text) - self._at > LONGEST_FIELD
                at_the_end = getattr(error, "pos", 0) >= len(self._text) - _LONGEST_WORD
                if is_full and (at_the_end or cause.startswith("Unterminated")):
                    raise self._too_long() from None
                if is_full or not self._read_more():
                    raise self._invalid(cause) from None
                continue
            length = end - self._at
            if length > LONGEST_FIELD:
                raise self._too_long()
            if len(self._text) - end >= _MARGIN or not self._read_more():
                return value, length

    def _move(self, to: int) -> None:
        self.line += self._text.count("\n", self._at, to)
        self._at = to

    def _read_more(self) -> bool:
        piece = next(self._pieces, None)
        if piece is not None:
            self._text, self._at = self._text[self._at :] + piece, 0
        return piece is not None

    def _too_long(self) -> FileError:
        limit = f"the limit of {LONGEST_FIELD:,} characters"
        return _Invalid(f"{self.source.name}, line {self.line}: a JSON value is over {limit}.")

    def _invalid(self, cause: str) -> FileError:
        return _Invalid(f"{self.source.name}, line {self.line}: this is not one whole JSON value ({cause}).")
