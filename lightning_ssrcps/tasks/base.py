"""The interface between a task and everything else."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.compatibility import adopt_old_members
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search.base import LossKind, Search
from lightning_ssrcps.search.thresholds import Threshold
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import class_probabilities


class Promise(NamedTuple):
    """That the mean of a loss within `bounds` is at most `limit`."""

    risk: str  # in words
    limit: float
    bounds: tuple[float, float] = (0.0, 1.0)


TASKS: dict[str, type["Task"]] = {}  # by their names in a certificate's JSON


class Task(ABC):
    """A family of prediction rules, and the risk to control. Subclasses are frozen dataclasses.

    A task declares three small objects, and gives its rule and its loss. The defaults suit class logits of
    shape [examples, classes]. A task with one threshold has less to write: see `ThresholdTask`.
    """

    stepwise: ClassVar[bool] = False  # served by EarlyExitModule

    def __init_subclass__(cls) -> None:
        TASKS.setdefault(cls.__name__, cls)
        if {"reduce", "loss", "weight", "scope"} & vars(cls).keys():
            # What holds for the parent's loss need not hold for another.
            cls.worst_case = vars(cls).get("worst_case")
        adopt_old_members(cls)

    # What it declares

    @property
    def outputs(self) -> Outputs:
        """How a model's outputs are read. The other members take them as its `parse` returns them."""
        return Outputs()

    @property
    def loss_kind(self) -> LossKind:
        """The range of the loss, and what else the tests may rely on."""
        return LossKind()

    @property
    @abstractmethod
    def search(self) -> Search:
        """Which thresholds are tested, and in what order."""

    # The rule

    @abstractmethod
    def predict(self, outputs: Any, threshold: Any, generator: torch.Generator | None = None) -> Any:
        """Apply the rule to parsed outputs, in plain torch. The threshold may hold a `Cutoff`."""

    @property
    @abstractmethod
    def safe_threshold(self) -> float:
        """The threshold for when nothing can be certified. Where there are several, that of each."""

    def name_thresholds(self, threshold: Threshold) -> list[str]:
        """What each entry of a threshold is for. It raises ValueError for one of another shape."""
        if isinstance(threshold, tuple):
            raise ValueError(f"{type(self).__name__} takes one threshold, got {len(threshold)}.")
        return ["threshold"]

    # The loss, from a batch of outputs to a few numbers an example

    @abstractmethod
    def describe(self) -> str:
        """The risk, as the subject of "... is at most alpha"."""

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

    # For rows that a labeler skips, a method `worst_case(outputs, labels)` may give outputs and labels whose
    # risk is no lower than with any true label, at any threshold.
    worst_case: ClassVar[Any] = None

    # What is reported

    def review(self, evidence: Evidence) -> list[Caveat]:
        """What the evidence shows to be amiss. Its rows are still in the order that they were given in."""
        return []

    @abstractmethod
    def risk(self, table: Table, threshold: Any) -> float:
        """The empirical value of what `alpha` limits."""

    @abstractmethod
    def example_losses(self, outputs: Any, labels: Tensor, threshold: Any) -> Array:
        """The served rule's losses, [examples, promises], with NaN where an example does not count."""

    def promise(self, index: int, alpha: float) -> Promise:
        """What is promised of one column of `example_losses`."""
        return Promise(self.describe(), alpha, self.loss_kind.bounds)

    def measure(self, outputs: Any, threshold: Any) -> dict[str, Tensor]:
        """What the rule costs, such as the size of a set: one value an example, to be averaged."""
        return {}

    def delivers(self, evidence: Evidence, threshold: Any) -> dict[str, float]:
        """The means of `measure`, estimated from the calibration data. `Evidence.inputs` suits most tasks."""
        return {}
