"""CSV and TSV, where a stray quote can swallow the rows after it."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from lightning_ssrcps.cli.inputs.columns import (
    HEADER_WITHIN,
    is_header,
    locate,
    missing_column,
    names_column,
    note_title,
    table_records,
)
from lightning_ssrcps.cli.inputs.input_file import LONGEST_FIELD, InputFile, Record, Tally

DELIMITERS = ",;\t|"

_HEAD = 200  # lines that are looked at before the first row is given out
_WHOLE_QUOTE = re.compile(r'"[^"]*(""[^"]*)*"')
_HOW_TO_QUOTE = 'Put the whole text in double quotes, and write each quote inside it as "".'


def delimited_records(
    source: InputFile, lines: Iterator[str], columns: Sequence[str], usual: str
) -> Iterator[Record]:
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_FIELD))
    head, size = [], 0
    for line in islice(lines, _HEAD):
        head.append(line)
        if (size := size + len(line)) > LONGEST_FIELD:
            break
    if not "".join(head).strip():
        return
    index, delimiter = _find_header(source, head[:HEADER_WITHIN], columns, usual)
    header = cells_of(head[index], delimiter)
    places = locate(source, index + 1, header, columns)
    splitter = _Splitter(source, delimiter, len(header), places[columns[0]])
    splitter.look_ahead(head[index + 1 :])
    rows = splitter.rows(chain(head[index + 1 :], lines), index + 2)
    advice = f"A text with {delimiter!r} or a line break in it must be in double quotes."
    yield from table_records(source, header, places, rows, advice)


def cells_of(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True), [])


def _find_header(source: InputFile, lines: list[str], columns: Sequence[str], usual: str) -> tuple[int, str]:
    """Return the index of the line that names the first column, and the delimiter that shows it."""
    doubt = ""
    for index, line in enumerate(lines):
        delimiter = next((d for d in usual + DELIMITERS if names_column(cells_of(line, d), columns[0])), None)
        if delimiter is None:
            continue
        above = [_title_cells(earlier, delimiter, line) for earlier in lines[:index]]
        if is_header(cells_of(line, delimiter), above, columns):
            note_title(source, above)
            return index, delimiter
        doubt = f"Line {index + 1} has that word, but reads as data. If it is the header, delete those above."
        break
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()] or [(1, "")]
    tables = [(number, cells_of(line, d)) for number, line in filled[:5] for d in usual + DELIMITERS]
    number, names = next((table for table in tables if len(table[1]) > 1), tables[0])
    raise missing_column(
        source, number, names, columns[0], doubt or "For one text a line, pass --format txt."
    )


def _title_cells(line: str, delimiter: str, header: str) -> list[str]:
    """A comment, Excel's `sep=;` or a sentence with commas is one cell, and no row of the table."""
    is_prose = line.count(delimiter) == line.count(f"{delimiter} ") and f"{delimiter} " not in header
    if is_prose or line.startswith(("# ", "sep=")):
        return [line.strip()]
    return cells_of(line, delimiter)


class _Splitter:
    """Splits lines into rows. Many programs write TSV with no quoting, where a quote is just a character."""

    def __init__(self, source: InputFile, delimiter: str, width: int, text_place: int) -> None:
        self.source, self.delimiter, self.width, self.text_place = source, delimiter, width, text_place
        self.literal = source.quotes == "literal"
        self.may_be_literal = source.quotes is None and delimiter == "\t"

    def look_ahead(self, lines: list[str]) -> None:
        quoted = [cell for line in lines for cell in self._plain(line) if cell.startswith('"')]
        if any(map(_proves_quoting, quoted)):
            self.may_be_literal = False
        if self.may_be_literal and self.width > 1 and self._are_rows(lines):
            self.literal = not all(map(_WHOLE_QUOTE.fullmatch, quoted))
            if self.literal:
                self.source.note("every line is a whole row, so its double quotes were read as text.")

    def rows(self, lines: Iterator[str], number: int) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with the number of its first line."""
        joined, whole = Tally(), Tally()
        for line in lines:
            if self._is_one_sentence(line):
                taken, rows = [line], [[line.rstrip("\n")]]
                whole.add(number)
            elif self.literal or line.isspace():
                taken, rows = [line], [self._plain(line)]
            else:
                taken, cells = self._parse(number, line, lines)
                rows = self._checked(number, taken, cells)
            if len(rows) < len(taken):
                joined.add(number)
            yield from enumerate(rows, number)
            number += len(taken)
        joined.report(self.source, "rows that span several lines inside double quotes")
        whole.report(self.source, "lines with commas that were read whole, as there is only one column")

    def _is_one_sentence(self, line: str) -> bool:
        """Where spreadsheets separate with semicolons, they save one column with its commas unquoted."""
        return (
            self.width == 1 and self.delimiter == "," and ", " in line and not line.lstrip().startswith('"')
        )

    def _parse(self, number: int, first: str, lines: Iterator[str]) -> tuple[list[str], list[str] | None]:
        """Return the lines of one row, and its cells unless its quotes are broken."""
        taken = []

        def feed() -> Iterator[str]:
            size = -1  # the last line's end does not count
            for line in chain([first], lines):
                if (size := size + len(line)) > LONGEST_FIELD:
                    raise self.source.too_long(number, "the row", "A double quote in it may not close.")
                taken.append(line)
                yield line

        try:
            return taken, next(
                csv.reader(feed(), delimiter=self.delimiter, skipinitialspace=True, strict=True)
            )
        except csv.Error:
            return taken, None

    def _checked(self, number: int, taken: list[str], cells: list[str] | None) -> list[list[str]]:
        if cells is not None and not self._swallows_rows(taken, cells):
            if self.may_be_literal and '""' in taken[0]:
                self.may_be_literal = not any(map(_proves_quoting, self._plain(taken[0])))
            return [cells]
        if self.may_be_literal and self._are_rows(taken):
            self.literal = True
            self.source.note(
                f"from line {number} on, its double quotes were read as text, as they do not pair."
            )
            return [self._plain(line) for line in taken]
        if cells is None:
            cause = f"a field opens with a double quote that does not close at its end. {_HOW_TO_QUOTE}"
            raise self.source.error(number, f"{cause} If no field is quoted, pass --quotes literal.")
        raise self.source.error(
            number,
            f"a double quote opens here and closes on line {number + len(taken) - 1}, but the lines between "
            f"look like rows of their own. If they are, correct the quotes. {_HOW_TO_QUOTE} "
            "If they are one text, pass --quotes paired.",
        )

    def _swallows_rows(self, taken: list[str], cells: list[str]) -> bool:
        if len(taken) == 1 or self.width == 1 or self.source.quotes == "paired":
            return False
        if self.may_be_literal:
            return self._are_rows(taken)
        # Commas are common in texts, so the cells beside the text must also resemble the row's own.
        after = self.width - self.text_place - 1
        own = self._beside_text(cells, after)
        for line in filter(str.strip, taken):
            parts = self._plain(line)
            if len(parts) < self.width or not all(map(_resembles, self._beside_text(parts, after), own)):
                return False
        return True

    def _beside_text(self, cells: list[str], after: int) -> list[str]:
        return cells[: self.text_place] + cells[len(cells) - after :]

    def _are_rows(self, lines: list[str]) -> bool:
        return all(line.count(self.delimiter) == self.width - 1 for line in lines if line.strip())

    def _plain(self, line: str) -> list[str]:
        return line.rstrip("\n").split(self.delimiter) if line.strip() else []


def _proves_quoting(cell: str) -> bool:
    """Only a writer that quotes would double a quote."""
    return '""' in cell[1:-1] and _WHOLE_QUOTE.fullmatch(cell) is not None


def _resembles(cell: str, own: str) -> bool:
    """Whether two values could share a column: both have digits or neither, and as many spaces."""
    if cell[:1].isspace() != own[:1].isspace() or cell.count(" ") != own.count(" ") or '"' in cell:
        return False
    return bool(cell) == bool(own) and any(map(str.isdigit, cell)) == any(map(str.isdigit, own))
