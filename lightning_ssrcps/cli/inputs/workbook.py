"""Excel workbooks, through openpyxl."""

import datetime
import io
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from lightning_ssrcps.cli.inputs.columns import (
    HEADER_WITHIN,
    is_header,
    locate,
    missing_column,
    names_column,
    note_title,
    table_records,
)
from lightning_ssrcps.cli.inputs.input_file import InputFile, Record, seekable
from lightning_ssrcps.llm.models.loading import require_extra


def workbook_records(source: InputFile, file: io.BufferedIOBase, columns: Sequence[str]) -> Iterator[Record]:
    require_extra("tables", "openpyxl")
    source.unit = "row"
    with seekable(file) as whole:
        sheet, top = _choose_sheet(source, _open(source, whole), columns)
        *above, header = top
        note_title(source, above)
        places = locate(source, len(top), header, columns)
        # A sheet cannot split a text across cells, so a remark beside the table is just an unnamed column.
        cut = (_fit(cells, len(header)) for cells in _rows(source, sheet))
        yield from table_records(source, header, places, islice(enumerate(cut, 1), len(top), None), "")


def _open(source: InputFile, file: Any) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and other parts that are not read
            return openpyxl.load_workbook(file, read_only=True, data_only=True)
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise source.error(
            None,
            f"it is not an xlsx workbook, or is damaged ({error}). Unpack a zip archive, and save another "
            "kind of spreadsheet as .xlsx or CSV.",
        ) from None


def _choose_sheet(source: InputFile, book: Any, columns: Sequence[str]) -> tuple[Any, list[list[str]]]:
    """Return the first sheet that has the column, and its rows down to the header."""
    sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    if source.sheet is not None:
        sheets = [sheet for sheet in sheets if names_column([sheet.title], source.sheet)]
        if not sheets:
            raise source.error(None, f"no sheet is called {source.sheet!r}. It has {book.sheetnames}.")
    tops = [(sheet, list(islice(_rows(source, sheet), HEADER_WITHIN))) for sheet in sheets]
    tops = [(sheet, top) for sheet, top in tops if any(top)]
    for sheet, top in tops:
        index = next((i for i, cells in enumerate(top) if names_column(cells, columns[0])), None)
        if index is not None and is_header(top[index], top[:index], columns):
            if others := [other.title for other, _ in tops if other is not sheet]:
                source.note(f"read the sheet {sheet.title!r}, and not {others}. --sheet picks another.")
            return sheet, top[: index + 1]
    names = max(tops[0][1], key=len) if tops else []
    raise missing_column(source, None, names, columns[0])


def _rows(source: InputFile, sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs declare too few rows, and the rest would be lost
    try:
        for values in sheet.iter_rows(values_only=True):
            cells = list(map(_as_text, values))
            while cells and not cells[-1].strip():
                cells.pop()
            yield cells
    except Exception as error:  # as in _open
        raise source.error(None, f"the sheet {sheet.title!r} is damaged ({error}).") from None


def _fit(cells: list[str], width: int) -> list[str]:
    return (cells + [""] * width)[:width] if cells else []


def _as_text(value: Any) -> str:
    from openpyxl.utils.escape import unescape

    if isinstance(value, str):
        return unescape(value).replace("\r\n", "\n")  # Excel writes a carriage return as _x000D_
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return "" if value is None else str(value)
