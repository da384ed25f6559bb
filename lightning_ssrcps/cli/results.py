"""A row and its classification, as a record of CSV or JSON Lines.

A record has two parts, so that a resumed run can tell whose it is: the row, and then the rest of the line.
"""

import csv
import json
from abc import ABC, abstractmethod
from typing import Any

from lightning_ssrcps.cli.inputs import Row
from lightning_ssrcps.cli.spreadsheet import BYTE_ORDER_MARK, csv_line

Result = dict[str, Any]  # the fields of a Classification

NO_RESULT: Result = {
    **dict.fromkeys(["label", "index", "confidence", "step"]),
    "tokens_read": 0,
    "tokens_total": 0,
    "truncated": False,
}
_WORDS = ("label", "answered_by", "error")


class Format(ABC):
    """`blank` is the result of a row with no text. A student adds two fields to every result."""

    def __init__(self, has_student: bool = False) -> None:
        self.blank = NO_RESULT | (dict.fromkeys(["answered_by", "error"]) if has_student else {})

    @abstractmethod
    def header(self, to_file: bool) -> str: ...

    @abstractmethod
    def row_part(self, row: Row) -> str: ...

    @abstractmethod
    def result_part(self, result: Result) -> str: ...

    @abstractmethod
    def parse_result(self, part: str) -> Result:
        """Read what `result_part` wrote, or raise ValueError."""


class JsonLines(Format):
    def header(self, to_file: bool) -> str:
        return ""

    def row_part(self, row: Row) -> str:
        return json.dumps({"text": row.text, "line": row.line}).removesuffix("}") + ", "

    def result_part(self, result: Result) -> str:
        return json.dumps(result).removeprefix("{") + "\n"

    def parse_result(self, part: str) -> Result:
        return json.loads("{" + part)


class Csv(Format):
    def header(self, to_file: bool) -> str:
        return (BYTE_ORDER_MARK if to_file else "") + csv_line(["text", "line", *self.blank])

    def row_part(self, row: Row) -> str:
        return csv_line([row.text, row.line]).removesuffix("\r\n") + ","

    def result_part(self, result: Result) -> str:
        return csv_line(result.values(), starts_the_line=False)

    def parse_result(self, part: str) -> Result:
        try:
            cells = dict(zip(self.blank, next(csv.reader([part], strict=True)), strict=True))
        except csv.Error as error:
            raise ValueError(error) from None
        return {
            name: (cell or None) if name in _WORDS else json.loads(cell.lower() or "null")
            for name, cell in cells.items()
        }


FORMATS: dict[str, type[Format]] = {"jsonl": JsonLines, "csv": Csv}
