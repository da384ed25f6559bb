"""`Jumps`: every float is a candidate, for a loss that jumps once from 0 to 1.

The order of the floats owes nothing to the data, so the argument for `Grid` applies. The labeled examples
only tell where a verdict can change, so that one float is tested for each stretch between two such places.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Family, Goal
from lightning_ssrcps.search.fixed_sequence import stretches
from lightning_ssrcps.search.grid import (
    Course,
    Grid,
    anchors,
    cell_size,
    enough_unlabeled,
    is_free,
    last_clear,
)


@dataclass(frozen=True, kw_only=True)
class Jumps(Grid):
    """It suits any scale, and costs no label. The paper's methods and a user's grid go as in `Grid`.

    The task's `candidates` must be sorted and hold two values or more. They give the direction, and the
    borders at which the surrogate is taken anew.

    Args:
        at: from a table, where each example's loss jumps, on the scale of `candidates`.
        border_pilot: takes the place of `pilot` where every float is walked.
    """

    at: Callable[[Table], Array]
    border_pilot: pilots.Pilot = pilots.nothing

    def set_aside(self, task: Family, evidence: Evidence, goal: Goal) -> tuple[Table, Evidence]:
        if not _walks_every_float(task, goal):
            return super().set_aside(task, evidence, goal)
        return self.border_pilot(enough_unlabeled(evidence, goal))

    def lay_out(self, task: Family, pilot: Table, evidence: Evidence, goal: Goal) -> Course:
        if not _walks_every_float(task, goal):
            return super().lay_out(task, pilot, evidence, goal)
        grid = task.candidates(pilot, len(evidence.true), goal)
        borders = grid[:: cell_size(grid, goal)] if len(evidence.unlabeled) else grid[:0]
        values, cells = _every_float(self.at(evidence.true), borders, ascending=grid[0] < grid[-1])
        return Course(
            values, anchors(grid, cells, goal), {last_clear(task, values, evidence.true, goal): 1.0}
        )


def _walks_every_float(task: Family, goal: Goal) -> bool:
    return is_free(task, goal) and task.loss_kind.is_binary_for(goal.method)


def _every_float(jumps: Array, borders: Array, ascending: bool) -> tuple[Array, Column]:
    """A value for each stretch between jumps and borders, and the number of the border before it."""
    sign = 1 if ascending else -1
    edges = np.unique(sign * np.concatenate([borders, jumps]))
    edges = edges[np.isfinite(edges)]
    values = stretches(edges if len(edges) else np.zeros(1))
    return sign * values, np.maximum(np.searchsorted(sign * borders, values) - 1, 0)
