"""The rows of the pool that are tested on, read once and in order."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column


@dataclass
class Stream:
    """Each round goes on from where the last one stopped, so its rows owe nothing to what came before."""

    position: int
    end: int
    labels_left: int

    @property
    def rows_left(self) -> int:
        return self.end - self.position

    def span(self, share: Array | float) -> Array:
        """How many rows the labels that are left would cover, if this share of rows needs one."""
        return np.minimum(self.labels_left / np.maximum(share, 1e-12), self.rows_left)

    def take(self, wanted: Column, of_labels: float, of_rows: float = 1.0) -> Column:
        """The next rows that are `wanted`, up to these shares of the labels and of the rows that are left."""
        count = math.ceil(of_labels * self.labels_left)
        stop = self.position + math.ceil(of_rows * self.rows_left)
        rows = self.position + np.flatnonzero(wanted[self.position : stop])[:count]
        if len(rows) == count:
            stop = int(rows[-1]) + 1 if count else self.position
        self.position, self.labels_left = stop, self.labels_left - len(rows)
        return rows
