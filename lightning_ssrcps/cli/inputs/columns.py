"""Finding named columns: in a list of names, and in a table whose header may sit below a title."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

from lightning_ssrcps.cli.inputs.input_file import FileError, InputFile, Record, Tally

HEADER_WITHIN = 20  # lines

_OTHER_NAMES = {
    "text": "text review message sentence content body comment tweet document description question input",
    "label": "label class category sentiment target intent topic rating stars answer y",
}
_NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*\s*")

Cells = Sequence[str]


@lru_cache(maxsize=1024)
def fold(name: str) -> str:
    """Remove what people do not count as a difference between names."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def names_column(names: Iterable[str], column: str) -> bool:
    return any(len(name) < 200 and fold(name) == fold(column) for name in names)


def locate(source: InputFile, line: int | None, names: Cells, columns: Sequence[str]) -> dict[str, int]:
    """Return each column's place among `names`."""
    places = {}
    for column in columns:
        matches = [i for i, name in enumerate(names) if fold(name) == fold(column)]
        if not matches:
            raise missing_column(source, line, names, column)
        if len(matches) > 1:
            raise source.error(line, f"more than one column is called {column!r}. Rename all but one.")
        places[column] = matches[0]
    return places


def missing_column(
    source: InputFile, line: int | None, names: Cells, column: str, more: str = ""
) -> FileError:
    names = [name.strip()[:40] for name in names if name.strip()]
    found = ", ".join(map(repr, names[:30])) or "none"
    cause = f"there is no {column!r} column. The columns found are {found}."
    if option := source.options.get(column):
        likely = _likely(names, column, "label" if "label" in option else "text")
        cause += f" Did you mean {option} {likely!r}?" if likely else f" Name the right one with {option}."
    return source.error(line, f"{cause} {more}".strip())


def _likely(names: Cells, column: str, role: str) -> str | None:
    for usual in _OTHER_NAMES[role].split():
        for name in names:
            words = re.findall(r"[a-z]+", fold(name))
            if len(words) <= 3 and "id" not in words and {usual, f"{usual}s"} & set(words):
                return name
    return next(iter(difflib.get_close_matches(column, names, n=1)), None)


def is_header(cells: Cells, above: Sequence[Cells], columns: Sequence[str]) -> bool:
    """Whether `cells`, which name the first column, are the header and not a row that holds that word."""
    filled = [row for row in above if _width(row)]
    others = {*map(fold, columns), "label", "id"} - {fold(columns[0])}
    if not filled or others & set(map(fold, cells)):
        return True
    if any(_NUMBER.fullmatch(cell) for cell in cells):
        return False
    if _width(cells) == 1 and len(filled) > 1 and _width(above[-1]) and " " not in filled[0][0]:
        return False  # one column, under a word that is more like a header than like a title
    return not any(_width(row) >= _width(cells) and sum(map(bool, row)) > 1 for row in filled)


def _width(cells: Cells) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell.strip()), default=0)


def note_title(source: InputFile, above: Sequence[Cells]) -> None:
    if count := sum(_width(row) > 0 for row in above):
        source.note(f"the header is {source.unit} {len(above) + 1}. Skipped {count} above it as a title.")


def table_records(
    source: InputFile, header: Cells, places: dict[str, int], rows: Iterable[tuple[int, Cells]], advice: str
) -> Iterator[Record]:
    """Pick the columns from the numbered rows below a header. `advice` is for a row of the wrong width."""
    named, needed = _width(header), max(places.values()) + 1
    blanks, repeats, gap = Tally(), Tally(), Tally()
    for line, cells in rows:
        is_empty_text = len(header) == 1 and list(cells) == [""]  # as pandas writes it: ""
        if not any(map(str.strip, cells)) and not is_empty_text:
            gap.add(line)
            continue
        if gap.count:  # blank rows at the end are not worth a note
            blanks.add(gap.first, gap.count)
            gap = Tally()
        if len(header) > 1 and cells == header:
            repeats.add(line)
        elif len(cells) < needed or any(map(str.strip, cells[named:])):
            raise source.error(
                line, f"the row has {len(cells)} field(s) and the header names {named}. {advice}"
            )
        else:
            yield Record(line, {column: cells[place] for column, place in places.items()})
    blanks.report(source, "blank rows skipped")
    repeats.report(source, "repeats of the header skipped")
