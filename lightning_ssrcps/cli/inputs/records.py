"""Rows with named columns, from a file of any format."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

from lightning_ssrcps.cli.inputs.columns import HEADER_WITHIN, names_column
from lightning_ssrcps.cli.inputs.decoding import decode, split_lines
from lightning_ssrcps.cli.inputs.delimited import DELIMITERS, cells_of, delimited_records
from lightning_ssrcps.cli.inputs.input_file import InputFile, Record, Tally, open_bytes
from lightning_ssrcps.cli.inputs.json_files import json_records
from lightning_ssrcps.cli.inputs.parquet import parquet_records
from lightning_ssrcps.cli.inputs.workbook import workbook_records

_SUFFIXES = {
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".json": "json",
    ".jsonl": "json",
    ".ndjson": "json",
    ".txt": "txt",
}
_COMPRESSED = (".gz", ".bz2", ".xz")
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected Excel workbook. Save it as .xlsx or CSV.",
    b"\x28\xb5\x2f\xfd": "this is compressed with Zstandard. Pipe it in with `zstd -dc FILE`, and read `-`.",
    b"ARROW1\0": "this is an Arrow file. Save it as Parquet.",
    b"%PDF-": "this is a PDF document, and not a table of texts.",
}


def read_records(source: InputFile, columns: Sequence[str]) -> Iterator[Record]:
    """Yield the named columns of each row. A header is found by the first of them.

    CSV, TSV, plain lines and workbooks give strings. JSON and Parquet give their own values, or None.
    """
    with open_bytes(source) as (start, file):
        for signature, cause in _REFUSED.items():
            if start.startswith(signature):
                raise source.error(None, cause)
        if start.startswith(b"PAR1\x15") or source.format == "parquet":
            yield from parquet_records(source, file, columns)
        elif start.startswith(b"PK\x03\x04") or source.format == "xlsx":
            yield from workbook_records(source, file, columns)
        else:
            yield from _text_records(source, decode(source, file), columns)


def _text_records(source: InputFile, pieces: Iterator[str], columns: Sequence[str]) -> Iterator[Record]:
    pieces = _screened(source, pieces)
    first = next(pieces, "")
    pieces = chain([first], pieces)
    kind = source.format or _format_of(source, first[:100_000], columns)
    if kind in ("json", "jsonl"):
        return json_records(source, pieces, columns)
    if kind == "txt":
        return _plain_records(source, split_lines(source, pieces), columns)
    return delimited_records(source, split_lines(source, pieces), columns, "\t" if kind == "tsv" else ",")


def _screened(source: InputFile, pieces: Iterator[str]) -> Iterator[str]:
    for piece in pieces:
        if source.screen is not None:
            source.screen(piece)
        yield piece


def _format_of(source: InputFile, start: str, columns: Sequence[str]) -> str:
    suffixes = [suffix.lower() for suffix in source.path.suffixes if suffix.lower() not in _COMPRESSED]
    suffix = suffixes[-1] if suffixes else ""
    if start and suffix in (".parquet", ".xlsx", ".xls", ".ods"):
        raise source.error(None, f"its name ends in {suffix}, but it holds plain text. Pass --format.")
    lines = [line for line in start.split("\n")[:HEADER_WITHIN] if line.strip()]
    if suffix == ".txt" and lines and "\t" in lines[0] and names_column(cells_of(lines[0], "\t"), columns[0]):
        source.note("read as a table, since its first line is a header.")  # Excel's "Unicode Text"
        return "tsv"
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if re.match(r'\s*(\{\s*"|\[\s*["{\[\]])', start):
        return "json"
    if len(columns) > 1 or _looks_like_a_table(lines, columns[0]):
        return "csv"
    if lines:
        source.note("read as one text a line. If it is something else, pass --format.")
    return "txt"


def _looks_like_a_table(lines: list[str], column: str) -> bool:
    for delimiter in DELIMITERS if lines else ():
        rows = [cells_of(line, delimiter) for line in lines]
        if any(names_column(cells, column) for cells in rows if cells is rows[0] or len(cells) > 1):
            return True
        is_prose = f"{delimiter} " in lines[0]
        if not is_prose and len(rows[0]) > 1 and all(len(cells) == len(rows[0]) for cells in rows[:2]):
            return True
    return False


def _plain_records(source: InputFile, lines: Iterator[str], columns: Sequence[str]) -> Iterator[Record]:
    if len(columns) > 1:
        raise source.error(
            None, f"plain lines have no {columns[1]!r} column. If it is a table, pass --format."
        )
    blanks, last = Tally(), 0
    for number, line in enumerate(lines, 1):
        if line.strip():
            if number > last + 1:
                blanks.add(last + 1, number - last - 1)
            last = number
            yield Record(number, {columns[0]: line.removesuffix("\n")})
    blanks.report(source, "blank lines skipped")
