"""A row and its classification, as a record of CSV or JSON Lines.

A record has two parts, so that a resumed run can tell whose it is: the row, and then the rest of the line.
"""

import csv
import json
from typing import Any, Protocol

from lightning_ssrcps.cli.inputs import Row
from lightning_ssrcps.cli.spreadsheet import BYTE_ORDER_MARK, csv_line

Result = dict[str, Any]  # the fields of a Classification

NO_RESULT: Result = {
    **dict.fromkeys(["label", "index", "confidence", "step"]),
    "tokens_read": 0,
    "tokens_total": 0,
    "truncated": False,
}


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
        return (BYTE_ORDER_MARK if to_file else "") + csv_line(["text", "line", *NO_RESULT])

    def row_part(self, row: Row) -> str:
        return csv_line([row.text, row.line]).removesuffix("\r\n") + ","

    def result_part(self, result: Result) -> str:
        return csv_line(result.values(), starts_the_line=False)

    def parse_result(self, part: str) -> Result:
        try:
            label, *numbers = next(csv.reader([part], strict=True))
        except csv.Error as error:
            raise ValueError(error) from None
        values = [json.loads(number.lower() or "null") for number in numbers]
        return dict(zip(NO_RESULT, [label or None, *values], strict=True))


FORMATS: dict[str, Format] = {"jsonl": JsonLines(), "csv": Csv()}
