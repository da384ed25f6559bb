"""Reading texts and labels from CSV, TSV, JSON Lines or plain lines, as people really save them.

What a file marks or plainly shows is detected. What it leaves open is an error that names the line.
"""

import codecs
import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_ssrcps.llm.prompts.texts import check_text

FORMATS = ("csv", "tsv", "jsonl", "txt")

_SUFFIXES = {f".{name}": name for name in FORMATS} | {".tab": "tsv", ".ndjson": "jsonl", ".json": "jsonl"}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t|"
_QUOTED = re.compile(r'"[^"]*(""[^"]*)+"')  # a doubled quote shows that the writer did quote
_HEADER_WITHIN = 20  # lines

Record = tuple[int, dict[str, Any]]  # a line number, and the wanted fields


@dataclass(frozen=True)
class Row:
    line: int
    text: str
    label: str | None


class TextFileError(ValueError):
    def __init__(self, path: Path, line: int | None, cause: str) -> None:
        super().__init__(f"{path}{'' if line is None else f', line {line}'}: {cause}")


def read_rows(
    path: Path,
    text_column: str = "text",
    label_column: str | None = None,
    encoding: str | None = None,
    file_format: str | None = None,
) -> list[Row]:
    """Read a file's texts, and their labels if `label_column` is given. Blank rows are skipped."""
    file_format = file_format or _SUFFIXES.get(path.suffix.lower())
    if file_format is None:
        raise TextFileError(
            path, None, f"the name does not end in .{', .'.join(FORMATS)}. Rename it or pass --format."
        )
    content = _decode(path, encoding)
    columns = [text_column] if label_column is None else [text_column, label_column]
    if file_format == "txt":
        records = _plain_records(path, content, columns)
    elif file_format == "jsonl":
        records = _json_records(path, content, columns)
    else:
        records = _table_records(path, content, columns, "\t" if file_format == "tsv" else ",")

    rows = []
    for line, fields in records:
        try:
            check_text(fields[text_column], f"the {text_column!r} field")
        except (TypeError, ValueError) as error:
            raise TextFileError(path, line, str(error)) from None
        label = None if label_column is None else fields[label_column]
        if label_column is not None and not isinstance(label, str):
            label = "" if label is None else json.dumps(label)
        rows.append(Row(line, fields[text_column].strip(), label))
    if not rows:
        raise TextFileError(path, None, "there are no texts in it.")
    return rows


def class_indices(path: Path, rows: Sequence[Row], classes: Sequence[str]) -> list[int]:
    """Match labels to class names in any letter case, or else read them all as indices from 0."""
    folded = [_fold(name) for name in classes]
    index = {name: i for i, name in enumerate(folded) if folded.count(name) == 1}
    index |= {name: i for i, name in enumerate(classes)}
    # Where classes are called 1 to 5, the label 1 is a name.
    numbered = any(name.isdecimal() for name in folded)
    if not numbered:
        index |= {str(i): i for i in range(len(classes))}
    indices = []
    for row in rows:
        label = re.sub(r"^(\d+)[.,]0+$", r"\1", (row.label or "").strip())
        found = index.get((row.label or "").strip(), index.get(_fold(label)))
        if found is None:
            problem = f"the label {row.label!r} is not a class" if label else "the label is missing"
            numbers = "" if numbered else f", or a number from 0 to {len(classes) - 1}"
            raise TextFileError(path, row.line, f"{problem}. Use one of {', '.join(classes)}{numbers}.")
        indices.append(found)
    return indices


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _decode(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise TextFileError(path, None, "this is a workbook or an archive. Save or unpack it as CSV.")
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or "utf-8"
    advice = (
        "Name its encoding, such as --encoding cp1252 (Western Windows) or utf-16-le, or save it as UTF-8."
    )
    try:
        content = data.decode(encoding)
    except LookupError:
        raise TextFileError(path, None, f"there is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = _newlines(data[: error.start].decode(encoding, "replace")).count("\n") + 1
        cause = f"the byte 0x{data[error.start]:02X} is not valid {encoding}."
        raise TextFileError(path, line, f"{cause} {'The file is damaged.' if marked else advice}") from None
    # Files joined end to end have a mark on later lines too, and DOS tools end a file with Ctrl-Z.
    content = re.sub(r"(?m)^\ufeff+", "", _newlines(content)).removesuffix("\x1a")
    if "\0" in content:
        line = content.count("\n", 0, content.index("\0")) + 1
        raise TextFileError(path, line, f"it has NUL bytes, so it is not {encoding} text. {advice}")
    return content


def _newlines(content: str) -> str:
    return re.sub(r"\r*\n|\r", "\n", content)


def _lines(content: str) -> Iterator[tuple[int, str]]:
    # str.splitlines would also split at characters that texts contain, such as U+2028.
    return ((number, line) for number, line in enumerate(content.split("\n"), 1) if line.strip())


def _plain_records(path: Path, content: str, columns: list[str]) -> Iterator[Record]:
    if len(columns) > 1:
        raise TextFileError(path, None, "plain lines have no labels. Use CSV, TSV or JSON Lines (--format).")
    for number, line in _lines(content):
        # Excel's "Text" and "Unicode Text" are tables under the name .txt.
        if number == 1 and "\t" in line and _fold(columns[0]) in map(_fold, line.split("\t")):
            raise TextFileError(path, number, "this is the header of a table. Pass --format tsv.")
        yield number, {columns[0]: line}


def _json_records(path: Path, content: str, columns: list[str]) -> Iterator[Record]:
    for number, line in _lines(content):
        try:
            value = json.loads(line, object_pairs_hook=tuple)  # pairs, so that a repeated key shows
        except (ValueError, RecursionError) as error:
            cause = f"this is not one whole JSON value ({getattr(error, 'msg', error)})"
            raise TextFileError(path, number, f"{cause}. JSON Lines has one object on each line.") from None
        if isinstance(value, str):
            value = ((columns[0], value),)
        if not isinstance(value, tuple):
            raise TextFileError(
                path, number, f'expected one object a line, such as {{"{columns[0]}": "..."}}.'
            )
        places = _locate(path, number, [key for key, _ in value], columns)
        yield number, {column: value[place][1] for column, place in places.items()}


def _table_records(path: Path, content: str, columns: list[str], usual: str) -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), len(content)))
    lines = io.StringIO(content).readlines()
    start, delimiter, header = _find_header(path, lines, columns[0], usual)
    places = _locate(path, start + 1, header, columns)
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    for number, cells in _split(path, lines, start + 1, delimiter):
        if not "".join(cells).strip() or (len(header) > 1 and cells == header):
            continue  # a blank row, or the header of a file that was appended
        if len(cells) <= max(places.values()) or "".join(cells[named:]).strip():
            raise TextFileError(
                path,
                number,
                f"the row has {len(cells)} field(s) and the header names {named}. "
                f"A text with {delimiter!r} or a line break in it must be in double quotes.",
            )
        yield number, {column: cells[place] for column, place in places.items()}


def _find_header(path: Path, lines: list[str], column: str, usual: str) -> tuple[int, str, list[str]]:
    """Find the first line that names the column, under any title, and the delimiter that shows it."""
    for index, line in enumerate(lines[:_HEADER_WITHIN]):
        for delimiter in usual + _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            if _fold(column) in map(_fold, cells):
                return index, delimiter, cells
    number, first = next(_lines("".join(lines)), (None, ""))
    if number is None:
        raise TextFileError(path, None, "there are no texts in it.")
    raise TextFileError(
        path,
        number,
        f"no header names a column {column!r}; the file starts with {first[:60]!r}. "
        "Add a header, pass --text-column, or pass --format txt for one text a line.",
    )


def _split(path: Path, lines: list[str], start: int, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return each row with its first line's number. Strictly, since a stray quote would swallow rows."""
    reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, number = [], start + 1
    try:
        for cells in reader:
            rows.append((number, cells))
            number = start + reader.line_num + 1
    except csv.Error:
        if delimiter == "\t" and _is_unquoted_tsv(lines[start - 1 :]):
            return [(n, line.rstrip("\n").split("\t")) for n, line in enumerate(lines[start:], start + 1)]
        raise TextFileError(
            path,
            number,
            "a field opens with a double quote that does not close at its end. "
            'Put the whole text in double quotes, and write each quote inside it as "".',
        ) from None
    return rows


def _is_unquoted_tsv(lines: list[str]) -> bool:
    """Many programs write TSV with no quoting: every line is a whole row, and quotes are just text."""
    rows = [line.rstrip("\n").split("\t") for line in lines if line.strip()]
    quoted = any(_QUOTED.fullmatch(cell) for cells in rows for cell in cells)
    return len(set(map(len, rows))) == 1 and not quoted


def _locate(path: Path, line: int, names: list[str], columns: list[str]) -> dict[str, int]:
    places = {}
    for column in columns:
        matches = [i for i, name in enumerate(names) if _fold(name) == _fold(column)]
        if len(matches) != 1:
            option = "--text-column" if column == columns[0] else "--label-column"
            problem = "more than one field is" if matches else "no field is"
            raise TextFileError(
                path, line, f"{problem} called {column!r} in {names}. Rename it or pass {option}."
            )
        places[column] = matches[0]
    return places
