"""Checking what a user asks to have certified, before any data is read."""

from numbers import Integral

from lightning_ssrcps.methods import get_method
from lightning_ssrcps.tasks.base import Goal, Task


def make_goal(task: Task, method: str, alpha: float, delta: float, delta_split: float | None) -> Goal:
    if not isinstance(task, Task):
        raise TypeError(f"`task` must be a task such as PredictionSets() or EarlyExit(), got {task!r:.80}.")
    if method == "binary" and delta_split is None:
        delta_split = task.delta_split
    chosen = get_method(method, delta_split)
    task.check(chosen, alpha)
    return Goal(chosen, alpha, delta)


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"`seed` must be a whole number, 0 or more, got {seed!r}.")
