"""The callback's arguments that bear on one calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.calibration.finding import check_seed, make_goal
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.search.base import Goal
from lightning_ssrcps.tasks.base import Task


@dataclass(frozen=True)
class Settings:
    task: Task | None
    alpha: float
    delta: float
    method: str
    labeled: Any
    unlabeled: Any
    imputer: Callable[..., Any] | None
    seed: int
    delta_split: float | None
    keys: Keys

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_between("delta", self.delta)
        if self.imputer is not None and not callable(self.imputer):
            raise TypeError(
                '`imputer` must be a model. To give imputed labels, add "imputed" to dict batches.'
            )
        if self.task is None:
            check_between("alpha", self.alpha)
            get_method(self.method, self.delta_split)
        else:
            self.goal(self.task)

    def goal(self, task: Task, shared_over: int = 1) -> Goal:
        return make_goal(task, self.method, self.alpha, self.delta / shared_over, self.delta_split)
