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

    def __str__(self) -> str:
        return f"{self.message} The first is row {self.row}."


@contextmanager
def rows_from(start: int) -> Iterator[None]:
    """Number the rows of a slice as in the whole, where the slice begins at `start`."""
    try:
        yield
    except RowError as error:
        error.row += start
        raise
