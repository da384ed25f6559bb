"""The interface between a task and everything else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array, check_between
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.tasks.outputs.checks import class_logits, class_probabilities, sums_to_one

Threshold = float | tuple[float, ...]


@dataclass(frozen=True)
class Goal:
    """P(risk <= alpha) >= 1 - delta, shown by `method`."""

    method: Method
    alpha: float
    delta: float
    first_pass: bool = False  # stop at the first candidate that passes: enough to know that one would
    traced: bool = True  # keep a few numbers for plots

    def __post_init__(self) -> None:
        check_between("delta", self.delta)


@dataclass(frozen=True)
class Finding:
    """The end of a search. With no `test`, nothing passed and the threshold is the safe one."""

    threshold: Threshold
    test: str | None = None
    worth: float | None = None
    caveats: tuple[Caveat, ...] = ()
    trace: Mapping[str, Sequence[float]] = field(default_factory=dict)  # for plots
    disagreement: float | None = None  # see `Certificate`


class Promise(NamedTuple):
    """That the mean of a loss within `bounds` is at most `limit`."""

    risk: str  # in words
    limit: float
    bounds: tuple[float, float] = (0.0, 1.0)


class Support(NamedTuple):
    """The labeled examples that could speak for a threshold."""

    size: int
    kind: str | None = None  # what they are, as in "12 are positives", if that holds for any model


class Task(ABC):
    """A family of prediction rules, and the risk to control. Subclasses are frozen dataclasses.

    The defaults suit a task on class logits of shape [examples, classes].
    """

    registry: ClassVar[dict[str, type["Task"]]] = {}
    stepwise: ClassVar[bool] = False  # served by EarlyExitModule
    outputs_optional: ClassVar[bool] = False  # the labels alone give the losses
    always_draws: ClassVar[bool] = False  # `realize` is called for `auto` too
    delta_split: ClassVar[float | None] = None  # the default of method="binary"

    def __init_subclass__(cls) -> None:
        Task.registry.setdefault(cls.__name__, cls)

    # What is promised

    @abstractmethod
    def describe(self) -> str:
        """The risk, as the subject of "... is at most alpha"."""

    @property
    def is_binary(self) -> bool:
        """Whether the loss is always 0 or 1."""
        return True

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of the loss."""
        return 0.0, 1.0

    def check(self, method: Method, alpha: float) -> None:
        check_between("alpha", alpha, *self.bounds)
        if method.needs_binary and not self.is_binary:
            raise ValueError(
                f"method={method.name!r} needs a loss that is 0 or 1, which {self.describe()} is not. "
                'Use method="auto".'
            )

    def needs_labels(self, method: Method) -> bool:
        return True

    @property
    def can_choose_labels(self) -> bool:
        """Whether the outputs tell which examples bear on the risk, for `Labeling` to ask for."""
        return False

    # The rule

    def parse(self, outputs: Any) -> Any:
        """Check a model's outputs, and return them as the tensors that the other methods take."""
        return class_logits(outputs)

    def main_output(self, outputs: Any) -> Tensor:
        return outputs

    def classes(self, outputs: Any) -> int | None:
        return outputs.shape[-1]

    def looks_like_probabilities(self, outputs: Any) -> bool:
        return sums_to_one(outputs)

    def features(self, outputs: Any) -> Tensor:
        """A few numbers an example, [examples, features], in which drift would show."""
        main = self.main_output(outputs)
        flat = main.reshape(len(main), -1)
        peak, position = flat.max(dim=1)
        return torch.stack([peak, flat[:, 0], position % (main.shape[-1] if main.ndim > 1 else 1)], dim=1)

    @abstractmethod
    def predict(self, outputs: Any, threshold: Any, generator: torch.Generator | None = None) -> Any:
        """Apply the rule to parsed outputs, in plain torch. The threshold may hold a `Cutoff`."""

    def safest(self, threshold: Threshold) -> Threshold:
        """The threshold of the same shape that gives the safe answer, such as the set of all classes."""
        raise TypeError(f"{type(self).__name__} has no safe answer for a graph to give.")

    def check_threshold(self, threshold: Threshold) -> None:
        if isinstance(threshold, tuple):
            raise ValueError(f"{type(self).__name__} takes one threshold, got {len(threshold)}.")

    # From a batch of outputs to a few numbers an example

    @abstractmethod
    def reduce(self, outputs: Any, labels: Tensor) -> Table:
        """Check the labels, and keep what gives each example's loss at any threshold."""

    def impute(self, outputs: Any, imputed: Tensor | None) -> Tensor:
        """Likeliest labels, by the imputer's outputs or labels if there are any, else by the model's."""
        if imputed is None:
            return outputs.argmax(dim=1)
        return class_probabilities(imputed, *outputs.shape).argmax(dim=1)

    def surrogate(self, outputs: Any, imputed: Tensor | None) -> Table:
        """Like `reduce`, for the loss that the imputer expects. Any function of the input is valid."""
        return self.reduce(outputs, self.impute(outputs, imputed))

    def realize(self, table: Table, draws: Array) -> Table:
        """Fix the rule's own randomness, given one uniform draw an example."""
        return table

    # Calibration and evaluation

    def review(self, evidence: Evidence) -> list[Caveat]:
        """What the evidence shows to be amiss. Its rows are still in the order that they were given in."""
        return []

    @abstractmethod
    def search(self, evidence: Evidence, goal: Goal) -> Finding:
        """Find the boldest threshold that can be certified. The evidence is in random order."""

    def support(self, table: Table) -> Support:
        """How many of the labeled examples could speak for a threshold, for advice when none passes."""
        return Support(len(table))

    @abstractmethod
    def risk(self, table: Table, threshold: Any) -> float:
        """The empirical value of what `alpha` limits."""

    @abstractmethod
    def example_losses(self, outputs: Any, labels: Tensor, threshold: Any) -> Array:
        """The served rule's losses, [examples, promises], with NaN where an example does not count."""

    def promise(self, index: int, alpha: float) -> Promise:
        """What is promised of one column of `example_losses`."""
        return Promise(self.describe(), alpha, self.bounds)

    def measure(self, outputs: Any, threshold: Any) -> dict[str, Tensor]:
        """What the rule costs, such as the size of a set: one value an example, to be averaged."""
        return {}

    def delivers(self, evidence: Evidence, threshold: Any) -> dict[str, float]:
        """The means of `measure`, estimated from the calibration data. `Evidence.inputs` suits most tasks."""
        return {}


def mean_or_nan(values: Array) -> float:
    return float(values.mean()) if len(values) else math.nan
