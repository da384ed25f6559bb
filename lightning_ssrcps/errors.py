"""The package's own errors and warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class StaleCertificateError(RuntimeError):
    """The certificate was issued for other weights, or another rule, than the ones at hand."""


class CertificateWarning(UserWarning):
    """Nothing was certified, or something may void the guarantee.

    To stop on those, turn it into an error with `warnings.simplefilter`.
    """


def warn(message: str) -> None:
    warnings.warn(message, CertificateWarning, stacklevel=3)


class RowError(ValueError):
    """Bad input in one row. Whoever cut the data into batches corrects `row` on the way out."""

    def __init__(self, message: str, row: int) -> None:
        super().__init__(message, row)
        self.message, self.row = message, row
        self.sample: str | None = None  # such as "unlabeled", where there is more than one

    def __str__(self) -> str:
        where = f" of the {self.sample} data" if self.sample else ""
        return f"{self.message} The first is row {self.row}{where}."


@contextmanager
def rows_from(start: int) -> Iterator[None]:
    """Number the rows of a slice as in the whole, where the slice begins at `start`."""
    try:
        yield
    except RowError as error:
        error.row += start
        raise


@contextmanager
def rows_of(sample: str) -> Iterator[None]:
    """Say which sample a bad row is in."""
    try:
        yield
    except RowError as error:
        error.sample = sample
        raise
