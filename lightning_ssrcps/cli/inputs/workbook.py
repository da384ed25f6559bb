"""Excel workbooks, through openpyxl."""

import datetime
import io
import re
import warnings
import zipfile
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
from lightning_ssrcps.cli.inputs.input_file import (
    LONGEST_FIELD,
    MOST_IN_MEMORY,
    FileError,
    InputFile,
    Record,
    seekable,
)
from lightning_ssrcps.llm.models.loading import require_extra

_MOST_ROWS = 2**20  # as in Excel
_ENTRY_END = re.compile(rb"</(?:\w+:)?(?:row|si)>|<(?:\w+:)?row\b")  # of a row, or of a shared string


def workbook_records(source: InputFile, file: io.BufferedIOBase, columns: Sequence[str]) -> Iterator[Record]:
    require_extra("tables", "openpyxl")
    source.unit = "row"
    with seekable(source, file) as whole:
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
        _check_size(source, file)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles and other parts that are not read
            return openpyxl.load_workbook(file, read_only=True, data_only=True)
    except FileError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise source.error(
            None,
            f"it is not an xlsx workbook, or is damaged ({error}). Unpack a zip archive, and save another "
            "kind of spreadsheet as .xlsx or CSV.",
        ) from None


def _check_size(source: InputFile, file: Any) -> None:
    """openpyxl holds all shared strings at once, a sheet one row at a time, and any other part whole."""
    with zipfile.ZipFile(file) as archive:
        parts = [part for part in archive.infolist() if part.filename.lower().endswith((".xml", ".rels"))]
        size = sum(part.file_size for part in parts)  # zipfile unpacks no more than is declared
        if size > MOST_IN_MEMORY:
            limit = f"the limit of {MOST_IN_MEMORY // 10**6} MB for a workbook"
            raise source.error(None, f"it unpacks to {size // 10**6:,} MB, over {limit}. Save it as CSV.")
        for part in parts:
            if part.file_size <= LONGEST_FIELD or re.search("calcChain|pivotCache|drawing", part.filename):
                continue  # openpyxl does not open those
            with archive.open(part) as content:
                unbroken = 0
                while block := content.read(2**16):
                    unbroken = 0 if _ENTRY_END.search(block) else unbroken + len(block)
                    if unbroken > LONGEST_FIELD:
                        raise source.too_long(None, f"a row or entry of {part.filename}", "Save it as CSV.")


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
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > _MOST_ROWS:
                raise source.error(None, f"{sheet.title!r} is over the limit of {_MOST_ROWS:,} rows.")
            cells = list(map(_as_text, values))
            if source.screen is not None:
                source.screen(" ".join(cells))
            while cells and not cells[-1].strip():
                cells.pop()
            yield cells
    except FileError:
        raise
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
