"""What a search is, what it is given, and what it may ask of a task."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from lightning_ssrcps.bounds.checks import Array, check_between
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Column, Evidence, Table
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.search.thresholds import Threshold

Values = TypeVar("Values", float, Array)


@dataclass(frozen=True)
class Design:
    """What the user says of how the sample differs from the data in service. Units need no setting."""

    class_shares: tuple[float, ...] | None = None
    max_weight: float | None = None

    def __post_init__(self) -> None:
        if self.class_shares is not None and self.max_weight is not None:
            raise ValueError(
                "Give `class_shares` or `weights`, not both. Weights can hold the shares: multiply each by "
                "its class's share in service, over the share that the sampling design gives that class."
            )
        if self.max_weight is not None:
            if not isinstance(self.max_weight, Real) or not 0 < float(self.max_weight) < math.inf:
                raise ValueError(
                    f"`max_weight` must be a finite number above 0, got {self.max_weight!r:.60}."
                )
            object.__setattr__(self, "max_weight", float(self.max_weight))
        if self.class_shares is not None:
            object.__setattr__(self, "class_shares", _checked_shares(self.class_shares))


@dataclass(frozen=True)
class Goal:
    """P(risk <= alpha) >= 1 - delta, shown by `method`."""

    method: Method
    alpha: float
    delta: float
    design: Design = field(default_factory=Design)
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


class Support(NamedTuple):
    """The labeled examples that could speak for a threshold."""

    size: int
    kind: str | None = None  # what they are, as in "12 are positives", if that holds for any model


@dataclass(frozen=True)
class LossKind:
    """What is known of a loss before any data is seen. The tests rely on it, so it must be true.

    Attributes:
        bounds: the least and the greatest loss.
        binary: it takes only those two values.
        monotone: the same examples count at every candidate, and no loss falls from one to the next.
        randomized: the rule draws a random number for each example, which `Task.realize` fixes.
        safe_is_lossless: the safe threshold has no loss, and so needs no test.
        within_a_class: each risk is among the examples of one class, as recall is, so class shares do not
            change it.
        counted: in words, the examples that can speak for a threshold, such as "positives".
        sketched: `Task.reduce` keeps only a sketch of large outputs, which rounds their losses up.
        spread: a guess at its variance, as a share of that of 0s and 1s. It bears on power alone.
    """

    bounds: tuple[float, float] = (0.0, 1.0)
    binary: bool = True
    monotone: bool = False
    randomized: bool = False
    safe_is_lossless: bool = True
    within_a_class: bool = False
    counted: str | None = None
    sketched: bool = False
    spread: float | None = None

    def scaled(self, losses: Values) -> Values:
        """Losses or alpha on the scale from 0 to 1, which methods work on."""
        low, high = self.bounds
        return losses if (low, high) == (0, 1) else (losses - low) / (high - low)

    def is_binary_for(self, method: Method) -> bool:
        """`auto` averages over a rule's own draw, which leaves fractions."""
        return self.binary and not (self.randomized and method.imputation == "expected")


class Family(Protocol):
    """A family of rules with one number for a threshold. `ThresholdTask` explains each member."""

    @property
    def grid(self) -> Sequence[float] | None: ...
    @property
    def safe_threshold(self) -> float: ...
    @property
    def loss_kind(self) -> LossKind: ...
    @property
    def search(self) -> "Search": ...
    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array: ...
    def cutoff(self, value: float) -> float: ...
    def loss(self, table: Table, threshold: float) -> Array: ...
    def weight(self, table: Table) -> Array | None: ...
    def scope(self, table: Table, threshold: float) -> Column | None: ...


class Search(ABC):
    """A strategy that finds the boldest threshold which can be certified. Each task names one."""

    always_draws: ClassVar[bool] = False  # the rule's own draw is fixed for `auto` too
    delta_split: ClassVar[float | None] = None  # the default of method="binary"
    can_choose_labels: ClassVar[bool] = False  # the outputs tell `Labeling` which examples bear on the risk

    @abstractmethod
    def run(self, task: Any, evidence: Evidence, goal: Goal) -> Finding:
        """The evidence is in random order."""

    def check(self, task: Any, method: Method, alpha: float) -> None:
        """Refuse a goal that this search cannot test."""
        check_between("alpha", alpha, *task.loss_kind.bounds)
        if method.needs_binary and not task.loss_kind.binary:
            raise ValueError(
                f"method={method.name!r} needs a loss that is 0 or 1, which {task.describe()} is not. "
                'Use method="auto".'
            )
        if method.needs_binary and task.loss_kind.within_a_class:
            raise ValueError(
                f"method={method.name!r} needs a loss that is 0 or 1 on examples that the input selects, but "
                'for this risk the label selects them. Use method="auto".'
            )

    def is_one_walk(self, task: Any, table: Table) -> bool:
        """Whether it tests one list of candidates against one loss, so that `UnitMeans` may stand in."""
        return False

    def needs_labels(self, method: Method) -> bool:
        return True

    def support(self, task: Any, table: Table) -> Support:
        """How many of the labeled examples could speak for a threshold, for advice when none passes."""
        return Support(len(table))


def _checked_shares(given: Any) -> tuple[float, ...]:
    """A dict or a Series goes by its keys, which are the classes' numbers."""
    refusal = (
        f"`class_shares` must hold a share for each class from 0 on, which add up to 1, got {given!r:.80}."
    )
    try:
        by_class = dict(given.items()) if hasattr(given, "items") else dict(enumerate(given))
        shares = np.array([float(by_class[index]) for index in range(len(by_class))])
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(refusal) from error
    if len(shares) < 2 or not (shares >= 0).all() or not abs(shares.sum() - 1) < 0.02:  # they may be rounded
        raise ValueError(refusal)
    return tuple((shares if math.isclose(shares.sum(), 1) else shares / shares.sum()).tolist())
