"""Reading users' files as people really save them, one row at a time.

What a file marks or plainly shows is detected. What it leaves open is an error that names the line. Whatever
is skipped or guessed is said.
"""

from lightning_ssrcps.cli.reading.records import read_records
from lightning_ssrcps.cli.reading.source import FileError, Record, Source
from lightning_ssrcps.cli.reading.texts import Row, class_indices, read_rows

__all__ = ["FileError", "Record", "Row", "Source", "class_indices", "read_records", "read_rows"]
