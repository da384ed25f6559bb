"""What a method is, and what it sees."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_ssrcps.bounds.checks import Array


@dataclass(frozen=True)
class Losses:
    """The losses of one candidate threshold: in [0, 1], and in random order."""

    labeled: Array  # L: labeled examples, true labels
    imputed: Array  # S: the same examples, imputed labels; empty when there is no unlabeled data
    unlabeled: Array  # S on the unlabeled examples
    binary: bool  # L is 0 or 1 by construction, not just in this sample
    counted: "Counted | None" = None  # where the label decides who counts. The others have a loss of alpha.
    spread: float | None = None  # a first guess at L's variance, as a share of that of 0s and 1s

    def on_labels(self, start: int = 0) -> "Losses":
        """What a test without unlabeled data sees of the examples from `start` on."""
        labeled, none = self.labeled[start:], np.empty(0)
        if self.counted is None:
            return Losses(labeled, none, none, self.binary)
        return Losses(labeled[self.counted.rows[start:]], none, none, self.counted.binary)


class Counted(NamedTuple):
    rows: NDArray[np.bool_]  # the labeled examples that count
    binary: bool  # their losses are 0 or 1 by construction
    chance: Array  # for each unlabeled example, the imputer's probability that it counts


class Verdict(NamedTuple):
    passed: bool
    test: str
    worth: float | None = None  # extra labels that the unlabeled data stood in for, if the test can tell


@dataclass(frozen=True)
class Method:
    """A level-delta test of the null "risk >= alpha", called as `test(losses, alpha, delta)`."""

    name: str
    test: Callable[[Losses, float, float], Verdict]
    # "label": the loss of one imputed label. "expected": the loss averaged over the imputer's
    # probabilities, and over the task's own random draw.
    imputation: Literal["none", "label", "expected"] = "label"
    guarantee: Literal["finite-sample", "asymptotic", "none"] = "finite-sample"
    needs_binary: bool = False
    # A quick test that passes only what `test` does, and can only get harder as a loss grows.
    shortcut: Callable[[Losses, float, float], bool] | None = None
