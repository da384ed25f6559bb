"""The one writer of CSV that a spreadsheet may open, under which a text stays a text."""

import csv
import io
import re
from collections.abc import Iterable

BYTE_ORDER_MARK = "\ufeff"  # without it, Excel reads a file in the system's code page

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
# What a spreadsheet turns into a number, a date or a truth value: 007, 1/2, 1e5, $5, 3 pm, May 2, TRUE.
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_VALUE = re.compile(rf"true|false|(?=.*\d)(?:[\d\W]|[et]|[ap]m|{_MONTH})+", re.IGNORECASE)
_LONGEST_VALUE = 40  # characters
_UNHARMED = re.compile(r"0|[1-9]\d{0,9}|true|false", re.IGNORECASE)  # these read the same as values
_AFTER_A_SEPARATOR = re.compile(r"(?<=[;\t\r\n])[^;\t\r\n]*")


def csv_line(cells: Iterable[object], starts_the_line: bool = True) -> str:
    """Write cells with commas. No text is run or retyped, even by a program that splits at semicolons.

    Such a program heeds only the quotes of a line's first cell, so it cuts the later ones into pieces.

    >>> print(csv_line(["a;=1", "=1", "a;=1", "007", "7", 7]).strip())
    "a;=1","'=1","a;'=1","'007","7",7
    """
    guarded = []
    for i, cell in enumerate(cells):
        if isinstance(cell, str) and i == 0 and starts_the_line:
            cell = _as_text(cell)
        elif isinstance(cell, str) and not _UNHARMED.fullmatch(cell):
            cell = _AFTER_A_SEPARATOR.sub(_piece_as_text, _as_text(cell))
        guarded.append(cell)
    line = io.StringIO()
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(guarded)
    return line.getvalue()


def _as_text(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would run, or take for a value."""
    is_value = len(text) <= _LONGEST_VALUE and _VALUE.fullmatch(text)
    return f"'{text}" if is_value or _FORMULA.match(text) else text


def _piece_as_text(piece: re.Match[str]) -> str:
    # A quote at a piece's start, be it the cell's closing one, would open a field and hide what follows.
    opens_a_field = piece[0].startswith('"') or piece.start() == len(piece.string)
    return f"'{piece[0]}" if opens_a_field else _as_text(piece[0])
