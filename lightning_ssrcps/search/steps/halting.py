"""The halting rule, shared by calibration, `Certificate.predict` and step-by-step inference."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.search.thresholds import exact


class Rule(NamedTuple):
    """A candidate: a level for each step but the last, and the bound that its test put on disagreement."""

    levels: list[float]
    disagreement: float | None = None


def threshold_at(threshold: Sequence[float], step: int) -> float:
    """What a step's score must reach. Steps beyond the calibrated ones never halt early."""
    return exact(threshold[step]) if step < len(threshold) else math.inf


def halts(score: Tensor, threshold: Tensor | float, is_last: Tensor) -> Tensor:
    return (score >= threshold) | is_last


def halt_steps(score: Tensor, last: Tensor, threshold: Sequence[float]) -> Tensor:
    """The first step that halts, from scores [rows, steps] and each row's last step."""
    steps = score.shape[1]
    levels = score.new_tensor([threshold_at(threshold, step) for step in range(steps)])
    is_last = torch.arange(steps, device=last.device) == last[:, None]
    return halts(score, levels, is_last).to(torch.uint8).argmax(dim=1)


def scored(table: Table, on_log_odds: bool) -> Table:
    """The table with a column "score", which `halted` and `Screener` compare thresholds with."""
    if not len(table):
        return table
    return Table({**table.columns, "score": table["log_odds" if on_log_odds else "confidence"]})


def halted(table: Table, threshold: Sequence[float], column: str) -> tuple[Column, Column]:
    """For each example, the step at which it halts, and the value of `column` at that step."""
    if not len(table):
        return np.empty(0, dtype=np.int64), np.empty(0, dtype=bool)
    step = halt_steps(torch.from_numpy(table["score"]), torch.from_numpy(table["last"]), threshold).numpy()
    return step, table[column][np.arange(len(step)), step]


def accumulate(step: Column, error: Column, steps: int) -> tuple[Column, Column]:
    """For each t, the number of examples halted by t, and of errors among them."""
    return np.bincount(step, minlength=steps).cumsum(), np.bincount(step[error], minlength=steps).cumsum()


class Screener:
    """Stage 1: picks a threshold from ascending `levels` for one step after another."""

    def __init__(self, table: Table, column: str, levels: Array) -> None:
        self.levels, self.last = levels, table["last"]
        self.errors = np.ascontiguousarray(table[column].T)
        # An example halts at every level whose index is below its bin.
        self.bins = np.searchsorted(levels, np.ascontiguousarray(table["score"].T), side="right")

    def screen(self, choose: Callable[[Column, Column], int | None]) -> list[float]:
        """`choose(halted, errors)` gets the totals so far under each level, and under none as a last entry.

        The result ends before the longest sequence's last step, where no threshold is needed.
        """
        live, size = np.arange(len(self.last)), len(self.levels) + 1
        threshold, errors_so_far = [], 0
        for step in range(self.last.max()):
            live = live[self.last[live] > step]
            bins, wrong = self.bins[step, live], self.errors[step, live]
            count = len(self.last) - np.bincount(bins, minlength=size).cumsum()
            errors = errors_so_far + wrong.sum() - np.bincount(bins[wrong], minlength=size).cumsum()
            index = choose(count, errors)
            threshold.append(math.inf if index is None else float(self.levels[index]))
            if index is not None:
                live, errors_so_far = live[bins <= index], errors[index]
        return threshold
