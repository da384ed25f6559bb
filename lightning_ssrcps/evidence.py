"""What is kept of each example once its outputs have been reduced."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Column = NDArray[Any]
Rows = slice | Column


class Table:
    """Named arrays on the CPU, with one row an example. A name "a/b" is column "b" of part "a"."""

    def __init__(self, columns: Mapping[str, "Column | Tensor | Table"] | None = None) -> None:
        self.columns: dict[str, Column] = {}
        for name, value in (columns or {}).items():
            if isinstance(value, Table):
                self.columns.update({f"{name}/{key}": column for key, column in value.columns.items()})
            elif isinstance(value, Tensor):
                # The copy keeps a slice from pinning the batch that it came from.
                self.columns[name] = value.numpy(force=True).copy()
            else:
                self.columns[name] = value

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def rows(self, rows: Rows) -> "Table":
        return Table({name: column[rows] for name, column in self.columns.items()})

    def part(self, name: str) -> "Table":
        prefix = f"{name}/"
        return Table({k.removeprefix(prefix): v for k, v in self.columns.items() if k.startswith(prefix)})

    def without(self, name: str) -> "Table":
        return Table({key: column for key, column in self.columns.items() if not key.startswith(f"{name}/")})

    @staticmethod
    def join(tables: Sequence["Table"]) -> "Table":
        """Stack tables. A column that is narrower in some, as with shorter sequences, is padded with 0."""
        tables = [table for table in tables if len(table)]
        if len(tables) < 2:
            return tables[0] if tables else Table()
        if any(table.columns.keys() != tables[0].columns.keys() for table in tables):
            raise ValueError("Batches differ in what they hold. Give labels and imputations for all or none.")
        return Table({name: _stack([table[name] for table in tables]) for name in tables[0].columns})


def _stack(parts: list[Column]) -> Column:
    if len({part.shape[1:] for part in parts}) > 1:
        width = max(part.shape[1] for part in parts)
        parts = [np.pad(part, [(0, 0), (0, width - part.shape[1])]) for part in parts]
    return np.concatenate(parts)


@dataclass(frozen=True)
class Evidence:
    """The calibration data, reduced by a task."""

    true: Table  # labeled examples, with their true labels
    imputed: Table = field(default_factory=Table)  # the same examples, with imputed labels
    unlabeled: Table = field(default_factory=Table)  # unlabeled examples, with imputed labels

    @property
    def tables(self) -> tuple[Table, Table, Table]:
        return self.true, self.imputed, self.unlabeled

    @property
    def inputs(self) -> Table:
        """The larger sample, for what can be told without labels."""
        return max(self.true, self.unlabeled, key=len)

    def rows(self, labeled: Rows, unlabeled: Rows) -> "Evidence":
        return Evidence(self.true.rows(labeled), self.imputed.rows(labeled), self.unlabeled.rows(unlabeled))

    def split(self, labeled: int, unlabeled: int) -> tuple["Evidence", "Evidence"]:
        """The first rows, to tune on, and the rest, to test on."""
        head = self.rows(slice(labeled), slice(unlabeled))
        return head, self.rows(slice(labeled, None), slice(unlabeled, None))

    def part(self, name: str) -> "Evidence":
        return Evidence(self.true.part(name), self.imputed.part(name), self.unlabeled.part(name))
