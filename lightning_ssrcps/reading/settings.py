"""The arguments of the callback, or of `certify_model`, that bear on one calibration."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.calibration.finding import check_seed, make_goal
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.search.base import Design, Goal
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
    design: Design = Design()  # noqa: RUF009 (it is frozen, and pickles of earlier releases need the default)

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_between("delta", self.delta)
        if self.imputer is not None and not callable(self.imputer):
            raise TypeError(
                '`imputer` must be a model. To give imputed labels, add "imputed" to dict batches.'
            )
        if (self.keys.weight is None) != (self.design.max_weight is None):
            raise ValueError(
                "Give both `weight_key` and `max_weight`, the most that any weight could be by the sampling "
                "design. The largest in the sample is not that."
            )
        if self.task is None:
            check_between("alpha", self.alpha)
            get_method(self.method, self.delta_split)
        else:
            self.goal(self.task)

    def check_allows_labeling(self) -> None:
        if self.keys.aside or self.design != Design():
            raise ValueError(
                "A labeling cannot take `unit_key`, `weight_key` or `class_shares`: its proof needs a pool "
                "of independent rows from the service. Label a random sample, and pass it as `labeled`."
            )

    def goal(self, task: Task, shared_over: int = 1) -> Goal:
        return make_goal(
            task, self.method, self.alpha, self.delta / shared_over, self.delta_split, self.design
        )
