"""JSON Lines, JSON arrays, and the layouts of pandas' `to_json`."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

from lightning_ssrcps.cli.inputs.columns import fold, locate, missing_column, names_column
from lightning_ssrcps.cli.inputs.input_file import Allowance, InputFile, Record
from lightning_ssrcps.cli.inputs.json_scanner import Scanner


def json_records(source: InputFile, pieces: Iterator[str], columns: Sequence[str]) -> Iterator[Record]:
    scanner = Scanner(source, pieces)
    if scanner.peek() == "[":
        source.unit = "row"
        for number, item in enumerate(_array_items(scanner), 1):
            yield _record(source, number, item, columns)
    elif scanner.peek() == "{" and _is_one_document(scanner, columns[0]):
        source.unit = "row"
        yield from _Document(source, scanner, columns).records()
    else:
        while scanner.peek():
            line = scanner.line
            yield _record(source, line, scanner.value(), columns)


def _array_items(scanner: Scanner) -> Iterator[Any]:
    while scanner.peek():  # files joined end to end have several arrays
        yield from (item for _, item in scanner.values())


def _is_one_document(scanner: Scanner, column: str) -> bool:
    """Whether the first object holds the whole table, and is not its first row."""
    pairs, more_follows = scanner.preview()
    if pairs is None:
        return True
    plain = [key for key, value in pairs if not isinstance(value, tuple | list)]
    return not more_follows and not names_column(plain, column)


def _record(source: InputFile, line: int, value: Any, columns: Sequence[str]) -> Record:
    if value is None or isinstance(value, str):
        value = ((columns[0], value),)
    if not isinstance(value, tuple):
        raise source.error(line, f'expected an object with named fields, such as {{"{columns[0]}": "..."}}.')
    places = locate(source, line, [key for key, _ in value], columns)
    return Record(line, {column: value[place][1] for column, place in places.items()})


class _Document:
    """One object that holds a table: as columns, as rows under their index, or as a list under some key."""

    def __init__(self, source: InputFile, scanner: Scanner, columns: Sequence[str]) -> None:
        self.source, self.scanner, self.columns = source, scanner, columns
        self.count = 0
        self.found_in: str | None = None
        self.held: dict[str, dict[Any, Any]] = {}  # whole columns, when several must be joined
        self.allowance = Allowance("its columns", "Save it as JSON Lines or CSV, which are streamed.")
        self.names: list[str] = []  # of the columns, where rows are lists
        self.other_keys: list[str] = []
        self.inner_keys: list[str] = []  # of an object that was no row, for the error if none is

    def records(self) -> Iterator[Record]:
        for row in self._rows():
            self.count += 1
            yield _record(self.source, self.count, row, self.columns)
        if self.scanner.peek():
            raise self.source.error(None, f"more follows the table, on line {self.scanner.line}.")
        if self.found_in is None:
            raise missing_column(self.source, None, self.inner_keys or self.other_keys, self.columns[0])
        if self.found_in == "an index" and self.other_keys:
            cause = f"the entry {self.other_keys[0]!r} has no {self.columns[0]!r}, as the others do."
            raise self.source.error(None, cause)

    def _rows(self) -> Iterator[Any]:
        for key in map(str, self.scanner.entries()):
            opening = self.scanner.peek()
            column = next((name for name in self.columns if fold(name) == fold(key)), None)
            if opening not in ("{", "["):
                self.scanner.value()
                self._pass_over(key)
            elif column is not None:
                yield from self._column(column)
            elif opening == "[":
                yield from self._list(key)
            else:
                yield from self._indexed_row(key)
        if self.found_in == "a column" and self.held:
            yield from self._joined_columns()

    def _column(self, column: str) -> Iterator[Any]:
        if column == self.columns[0]:
            self._found("a column")
        if len(self.columns) == 1:
            yield from (((column, value),) for _, value in self.scanner.values())
            return
        entries = list(self._kept(self.scanner.values()))
        cells = {str(i) if key is None else key: value for i, (key, value) in enumerate(entries)}
        if column in self.held or len(cells) < len(entries):
            raise self.source.error(None, f"the column {column!r} comes twice, or its index has repeats.")
        self.held[column] = cells

    def _joined_columns(self) -> Iterator[Any]:
        locate(self.source, None, [*self.held, *self.other_keys], self.columns)
        first = self.held[self.columns[0]]
        for column in self.columns:
            if self.held.get(column, {}).keys() != first.keys():
                raise self.source.error(
                    None, f"{column!r} and {self.columns[0]!r} do not have the same rows."
                )
        for key in first:
            yield tuple((column, cells[key]) for column, cells in self.held.items())

    def _list(self, key: str) -> Iterator[Any]:
        items = (item for _, item in self.scanner.values())
        if key == "columns":
            self.names = list(map(str, self._kept(items)))
            self._pass_over(key)
            return
        first = next(items, None)
        if isinstance(first, list) and self.names and key == "data":
            self._found(repr(key))
            locate(self.source, None, self.names, self.columns)
            yield from map(self._named, chain([first], items))
        elif isinstance(first, tuple) and names_column(dict(first), self.columns[0]):
            self._found(repr(key))
            yield from chain([first], items)
        elif isinstance(first, str) and fold(key) == f"{fold(self.columns[0])}s":
            self._found(repr(key))  # {"texts": [...]}, as the server takes it
            yield from chain([first], items)
        else:
            self._pass_over(key)
            if isinstance(first, tuple):
                self.inner_keys = list(dict(first))
            for _ in items:
                pass

    def _named(self, cells: Any) -> Any:
        if not isinstance(cells, list) or len(cells) != len(self.names):
            raise self.source.error(self.count + 1, f"expected a list of {len(self.names)} values.")
        return tuple(zip(self.names, cells, strict=True))

    def _indexed_row(self, key: str) -> Iterator[Any]:
        # This may also be a whole column that is not wanted, so only its start is kept.
        pairs = tuple(
            (str(name), value if names_column(self.columns, str(name)) else None)
            for i, (name, value) in enumerate(self.scanner.values())
            if i < 30 or names_column(self.columns, str(name))
        )
        if names_column(dict(pairs), self.columns[0]):
            if self.found_in != "an index":
                self._found("an index")
            yield pairs
            return
        self._pass_over(key)
        if key.isdecimal():
            self.inner_keys = list(dict(pairs))

    def _kept(self, values: Iterator[Any]) -> Iterator[Any]:
        for value in values:
            self.allowance.spend(self.source, value)
            yield value

    def _found(self, place: str) -> None:
        if self.found_in is not None:
            cause = f"it has {self.columns[0]!r} both in {self.found_in} and in {place}. Save each apart."
            raise self.source.error(None, cause)
        self.found_in = place

    def _pass_over(self, key: str) -> None:
        if len(self.other_keys) < 30:
            self.other_keys.append(key)
