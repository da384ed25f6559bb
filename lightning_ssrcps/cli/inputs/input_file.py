"""A user's file: how to read it, its bytes, and how to speak of places in it."""

import bz2
import gzip
import io
import lzma
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# Files are streamed, so their size is free. These limit what must be held at once, in characters or bytes.
LONGEST_FIELD = 10_000_000  # a line, row or value: one open quote would load the rest of the file
MOST_IN_MEMORY = 200_000_000  # whatever cannot be streamed
LARGEST_COPY = 1_000_000_000  # on disk, of a workbook or Parquet file that is piped or compressed
_ITEM_BYTES = 100  # what Python takes to hold a value, beside its text

_UNPACKERS: dict[tuple[bytes, ...], Callable[[Any], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
}
_START = 16  # bytes that hold any format's signature


class FileError(ValueError):
    """A file cannot be read. The message names the file, the place and the cause."""


@dataclass(frozen=True)
class Record:
    """The wanted fields of a row. `line` is where it starts, or its number from 1 in a file with no lines."""

    line: int
    fields: dict[str, Any]


@dataclass
class InputFile:
    """A file, or `-` for standard input, with the user's options for it. `say` is given each note."""

    path: Path
    format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    quotes: str | None = None
    say: Callable[[str], None] = lambda note: None
    options: dict[str, str] = field(default_factory=dict)  # for each column, the option that names another
    screen: Callable[[str], None] | None = None  # sees the content, other columns too, and may refuse it
    unit: str = "line"  # the reader changes it to "row" where records are not lines

    @property
    def name(self) -> str:
        return "standard input" if str(self.path) == "-" else str(self.path)

    @property
    def can_be_read_twice(self) -> bool:
        return str(self.path) != "-" and self.path.is_file()

    def error(self, line: int | None, cause: str) -> FileError:
        place = "" if line is None else f", {self.unit} {line}"
        return FileError(f"{self.name}{place}: {cause}")

    def too_long(self, line: int | None, what: str, advice: str = "") -> FileError:
        return self.error(line, f"{what} is over the limit of {LONGEST_FIELD:,} characters. {advice}".strip())

    def note(self, words: str) -> None:
        self.say(f"{self.name}: {words}")


@dataclass
class Allowance:
    """Counts the values that a reader keeps in memory, and refuses the file once they are too many."""

    what: str
    advice: str
    used: int = 0

    def spend(self, source: InputFile, value: object) -> None:
        self.used += len(str(value)) + _ITEM_BYTES
        if self.used > MOST_IN_MEMORY:
            limit = f"the limit of {MOST_IN_MEMORY // 10**6} MB in memory"
            raise source.error(None, f"{self.what} are over {limit}. {self.advice}")


@dataclass
class Tally:
    """How often something happened in a file, and where it first did."""

    count: int = 0
    first: int = 0

    def add(self, line: int, count: int = 1) -> None:
        self.first = self.first or line
        self.count += count

    def describe(self, source: InputFile, what: str) -> str:
        return f"{what}: {self.count:,}, the first at {source.unit} {self.first}."

    def report(self, source: InputFile, what: str) -> None:
        if self.count:
            source.note(self.describe(source, what))


@contextmanager
def open_bytes(source: InputFile) -> Iterator[tuple[bytes, io.BufferedIOBase]]:
    """Yield the file's first bytes and a stream of all of them, unpacked if they were compressed."""
    with ExitStack() as stack:
        try:
            file: Any = (
                sys.stdin.buffer if str(source.path) == "-" else stack.enter_context(source.path.open("rb"))
            )
        except OSError as error:
            raise source.error(None, f"it cannot be opened: {error.strerror}.") from None
        start, file = _peek(file)
        unpack = next((opener for marks, opener in _UNPACKERS.items() if start.startswith(marks)), None)
        if unpack is None:
            yield start, file
            return
        try:
            yield _peek(stack.enter_context(unpack(file)), rewind=False)
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            raise source.error(None, f"the compressed data is cut short or damaged ({error}).") from None


@contextmanager
def seekable(source: InputFile, file: io.BufferedIOBase) -> Iterator[Any]:
    """Parquet and xlsx keep their index at the end, so a pipe is copied to a temporary file first."""
    if file.seekable():
        yield file
        return
    with tempfile.TemporaryFile() as copy:
        while block := file.read(2**20):
            copy.write(block)
            if copy.tell() > LARGEST_COPY:
                limit = f"the limit of {LARGEST_COPY // 10**6:,} MB for one that is piped or compressed"
                raise source.error(None, f"the file is over {limit}. Unpack it, and give its name.")
        copy.seek(0)
        yield copy


def _peek(file: io.BufferedIOBase, rewind: bool = True) -> tuple[bytes, io.BufferedIOBase]:
    start = file.read(_START)
    if rewind and file.seekable():
        file.seek(-len(start), io.SEEK_CUR)
        return start, file
    return start, io.BufferedReader(_Rejoined(start, file))


class _Rejoined(io.RawIOBase):
    """Bytes that were taken from a stream, followed by the rest of it."""

    def __init__(self, start: bytes, rest: io.BufferedIOBase) -> None:
        self.start, self.rest = io.BytesIO(start), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self.start.readinto(buffer) or self.rest.readinto1(buffer)
