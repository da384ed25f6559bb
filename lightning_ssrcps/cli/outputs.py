"""Where `classify` writes. Each result is written at once, and a file can be continued by a later run."""

from __future__ import annotations

import hashlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from lightning_ssrcps.cli.inputs import Row
from lightning_ssrcps.cli.inputs.input_file import Tally
from lightning_ssrcps.cli.results import Format, Result

if TYPE_CHECKING:
    from lightning_ssrcps.llm import Classification


@dataclass
class Totals:
    rows: int = 0
    truncated: int = 0
    tokens_read: int = 0
    tokens: int = 0
    by_student: int | None = None  # None without a student
    empty: Tally = field(default_factory=Tally)
    failed: Tally = field(default_factory=Tally)

    def add(self, row: Row, result: Result) -> None:
        self.rows += 1
        self.truncated += result["truncated"]
        self.tokens_read += result["tokens_read"]
        self.tokens += result["tokens_total"]
        if "answered_by" in result:
            self.by_student = (self.by_student or 0) + (result["answered_by"] == "student")
        if result["index"] is None:
            (self.failed if result.get("error") else self.empty).add(row.line)

    def __str__(self) -> str:
        texts = self.rows - self.empty.count
        start = f"{texts} texts, {self.truncated} truncated."
        if self.by_student is None:
            share = self.tokens_read / max(self.tokens, 1)
            return f"{start} Read {self.tokens_read} of {self.tokens} tokens ({share:.0%})."
        sent = texts - self.by_student
        share = sent / max(texts, 1)
        return f"{start} The student answered {self.by_student}, and sent {sent} on ({share:.0%})."


class Output:
    """A stream, which can only be started afresh."""

    def __init__(self, file: BinaryIO, layout: Format) -> None:
        self.file, self.layout, self.totals = file, layout, Totals()

    def resume(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Get ready to write, and return the rows that have no result yet."""
        self.file.write(self.layout.header(to_file=False).encode())
        return rows

    def write(self, row: Row, classification: Classification | None) -> None:
        result = self.layout.blank if classification is None else vars(classification)
        self.file.write((self.layout.row_part(row) + self.layout.result_part(result)).encode())
        self.file.flush()
        self.totals.add(row, result)


class _PartialFile(Output):
    def __init__(self, file: BinaryIO, layout: Format, say: Callable[[str], None]) -> None:
        super().__init__(file, layout)
        self.say = say

    def resume(self, rows: Iterator[Row]) -> Iterator[Row]:
        """Keep the records that are whole and belong to the same rows, and cut the file after them."""
        header = self.layout.header(to_file=True).encode()
        self.file.seek(0)
        if self.file.read(len(header)) != header:
            self.file.truncate(0)
            self.file.write(header)
        end = self.file.tell()
        for row in rows:
            result = self._next_result(row)
            if result is None:
                rows = chain([row], rows)
                break
            self.totals.add(row, result)
            end = self.file.tell()
        if self.totals.rows:
            self.say(f"continuing after the {self.totals.rows:,} results of an earlier run.")
        self.file.seek(end)
        self.file.truncate()
        return rows

    def _next_result(self, row: Row) -> Result | None:
        expected = self.layout.row_part(row).encode()
        found = self.file.read(len(expected))
        if not expected.startswith(found):
            self.say(f"the input differs from an earlier run's from result {self.totals.rows + 1:,} on.")
            return None
        rest = self.file.readline()
        try:
            result = self.layout.parse_result(rest.decode())
        except ValueError:
            return None
        return result if rest.endswith(b"\n") and result.keys() == self.layout.blank.keys() else None


@contextmanager
def resumable_file(path: Path, layout: Format, job: object, say: Callable[[str], None]) -> Iterator[Output]:
    """Write beside `path`, under a name that depends on `job`, and take its place once complete."""
    digest = hashlib.sha256(json.dumps(job).encode()).hexdigest()[:12]
    partial = path.with_name(f"{path.name}.{digest}.partial")
    with partial.open("a+b") as file:
        _lock(file, path)
        was_empty = file.tell() == 0
        output = _PartialFile(file, layout, say)
        try:
            yield output
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            if was_empty and not output.totals.rows:
                file.close()
                partial.unlink()
            else:
                say(f"the finished results are in {partial}. Run the same command to continue.")
            raise
    partial.replace(path)


def _lock(file: BinaryIO, path: Path) -> None:
    """Two runs that append to one file would mix their records."""
    try:
        if sys.platform == "win32":
            import msvcrt

            end = file.tell()
            file.seek(2**31 - 2)  # any byte will do that both runs agree on
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            file.seek(end)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise ValueError(f"Another run is writing {path}. Wait for it, or choose another --out.") from None
    except OSError:
        pass  # some network file systems have no locks
