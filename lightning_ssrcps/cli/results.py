"""A row and its classification, as a record of CSV or JSON Lines.

A record has two parts, so that a resumed run can tell whose it is: the row, and then the rest of the line.
"""

import csv
import io
import json
import re
from collections.abc import Iterable
from typing import Any, Protocol

from lightning_ssrcps.cli.inputs import Row

Result = dict[str, Any]  # the fields of a Classification

NO_RESULT: Result = {
    **dict.fromkeys(["label", "index", "confidence", "step"]),
    "tokens_read": 0,
    "tokens_total": 0,
    "truncated": False,
}

_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")
# What a spreadsheet turns into a number, a date or a truth value: 007, 1/2, 1e5, $5, 3 pm, May 2, TRUE.
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_VALUE = re.compile(rf"true|false|(?=.*\d)(?:[\d\W]|[et]|[ap]m|{_MONTH})+", re.IGNORECASE)
_LONGEST_VALUE = 40  # characters


class Format(Protocol):
    def header(self, to_file: bool) -> str: ...

    def row_part(self, row: Row) -> str: ...

    def result_part(self, result: Result) -> str: ...

    def parse_result(self, part: str) -> Result:
        """Read what `result_part` wrote, or raise ValueError."""


class JsonLines:
    def header(self, to_file: bool) -> str:
        return ""

    def row_part(self, row: Row) -> str:
        return json.dumps({"text": row.text, "line": row.line}).removesuffix("}") + ", "

    def result_part(self, result: Result) -> str:
        return json.dumps(result).removeprefix("{") + "\n"

    def parse_result(self, part: str) -> Result:
        return json.loads("{" + part)


class Csv:
    def header(self, to_file: bool) -> str:
        # Without a byte-order mark, Excel reads a CSV file in the system's code page.
        mark = "\ufeff" if to_file else ""
        # The text comes first, where its quotes also hold in a spreadsheet that splits at semicolons.
        return mark + csv_line(["text", "line", *NO_RESULT])

    def row_part(self, row: Row) -> str:
        return csv_line([spreadsheet_text(row.text), row.line]).removesuffix("\r\n") + ","

    def result_part(self, result: Result) -> str:
        if _FORMULA.match(result["label"] or ""):
            result = result | {"label": f"'{result['label']}"}
        return csv_line(result.values())

    def parse_result(self, part: str) -> Result:
        try:
            label, *numbers = next(csv.reader([part], strict=True))
        except csv.Error as error:
            raise ValueError(error) from None
        values = [json.loads(number.lower() or "null") for number in numbers]
        return dict(zip(NO_RESULT, [label or None, *values], strict=True))


FORMATS: dict[str, Format] = {"jsonl": JsonLines(), "csv": Csv()}


def spreadsheet_text(text: str) -> str:
    """Put an apostrophe before a text that a spreadsheet would run, or take for a value."""
    is_value = len(text) <= _LONGEST_VALUE and _VALUE.fullmatch(text)
    return f"'{text}" if is_value or _FORMULA.match(text) else text


def csv_line(values: Iterable[Any]) -> str:
    line = io.StringIO()
    csv.writer(line, quoting=csv.QUOTE_NONNUMERIC).writerow(values)
    return line.getvalue()
