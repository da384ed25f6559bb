"""Reading users' files as people really save them, one row at a time.

What a file marks or plainly shows is detected. What it leaves open is an error that names the line. Whatever
is skipped or guessed is said.
"""

from lightning_ssrcps.cli.inputs.input_file import FileError, InputFile, Record
from lightning_ssrcps.cli.inputs.records import read_records
from lightning_ssrcps.cli.inputs.rows import Row, class_indices, read_rows

__all__ = ["FileError", "InputFile", "Record", "Row", "class_indices", "read_records", "read_rows"]
