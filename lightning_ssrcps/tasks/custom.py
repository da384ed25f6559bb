"""The user's own loss, as a function or as matrices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_ssrcps.evidence import Table
from lightning_ssrcps.search.base import LossKind
from lightning_ssrcps.tasks.outputs.arrays import as_float, as_tensor
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import check_finite, class_probabilities
from lightning_ssrcps.tasks.threshold import TabulatedTask

SURROGATE_CLASSES = 10


class AnyNumbers(Outputs):
    """Numbers of any shape, with a row for each example."""

    has_class_labels: ClassVar[bool] = False

    def parse(self, outputs: Any) -> Tensor:
        values = as_float(outputs, "outputs")
        if not values.ndim:
            raise ValueError("The outputs must have a row for each example, got a single number.")
        check_finite(values, "outputs")
        return values

    def classes(self, outputs: Tensor) -> None:
        return None

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return False


@dataclass(frozen=True)
class ImputedLosses(AnyNumbers):
    """A matrix [examples, candidates], which `check` sees to be in range."""

    check: Callable[..., Tensor]

    optional: ClassVar[bool] = True

    def parse(self, outputs: Any) -> Tensor:
        return self.check(as_tensor(outputs, "losses"), "losses", binary=False)


@dataclass(frozen=True, kw_only=True)
class DeclaredLoss(TabulatedTask):
    """What the user declares of a loss. The range and `binary` are checked on every value."""

    name: str = "the risk"
    safe: float
    loss_range: tuple[float, float] = (0.0, 1.0)
    binary: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = map(float, self.loss_range)
        if not -torch.inf < low < high < torch.inf:
            raise ValueError(f"`loss_range` must be a finite (low, high), got {self.loss_range}.")
        if not self.grid:
            raise ValueError(f"{type(self).__name__} needs a `grid` of candidates, safest first.")
        object.__setattr__(self, "safe", float(self.safe))
        object.__setattr__(self, "loss_range", (low, high))

    @property
    def loss_kind(self) -> LossKind:
        return LossKind(self.loss_range, self.binary, safe_is_lossless=False)

    def describe(self) -> str:
        return self.name

    @property
    def safe_threshold(self) -> float:
        return self.safe

    @property
    def levels(self) -> Sequence[float]:
        return self.grid or ()

    def _checked(self, losses: Tensor, what: str, binary: bool) -> Tensor:
        if losses.shape[1:] != (len(self.levels),):
            raise ValueError(
                f"The {what} need one value for each example and each of the {len(self.levels)} candidates, "
                f"got shape {list(losses.shape)}."
            )
        # Compared in the losses' own dtype, where a limit such as 0.3 rounds as they do.
        losses = as_float(losses, what)
        low, high = losses.new_tensor(self.loss_range)
        bad = ~((losses == low) | (losses == high) if binary else (low <= losses) & (losses <= high))
        if bad.any():
            allowed = "at an end of" if binary else "within"
            raise ValueError(
                f"The {what} must be {allowed} loss_range={self.loss_range}, got {losses[bad][0].item():g}. "
                f"Correct {'`binary`' if binary else 'the range'} or the loss."
            )
        ends = losses.new_tensor(self.loss_range, dtype=torch.float64)
        return torch.where(losses == low, ends[0], torch.where(losses == high, ends[1], losses.double()))


@dataclass(frozen=True, kw_only=True)
class CustomRisk(DeclaredLoss):
    """Your own rule and loss.

    Args:
        rule: `rule(outputs, threshold)` gives the predictions. It is calibrated and served as it is.
        loss_fn: `loss_fn(predictions, labels)` gives a loss for each example.
        grid: the candidates, safest first.
        safe: the threshold to use when nothing can be certified.
        loss_range: the least and the greatest loss. `alpha` is on the same scale.
        binary: the loss takes only those two values, which allows exact tests.
        name: the risk, as the certificate should call it.
        impute_fn: labels from the model's or the imputer's outputs. By default these are class logits.

    >>> task = CustomRisk(
    ...     rule=lambda logits, k: logits >= logits.topk(int(k)).values[:, -1:],
    ...     loss_fn=lambda sets, labels: ~sets[torch.arange(len(sets)), labels],
    ...     grid=[3, 2, 1], safe=3, binary=True, name="the top-k error",
    ... )
    >>> task.predict(torch.tensor([[0.0, 2.0, 1.0]]), threshold=2)
    tensor([[False,  True,  True]])
    """

    rule: Callable[[Tensor, float], Any]
    loss_fn: Callable[[Any, Tensor], Tensor]
    impute_fn: Callable[[Tensor], Tensor] | None = None

    @property
    def outputs(self) -> Outputs:
        return AnyNumbers()

    def rule_key(self) -> object:
        return self.rule

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Any:
        return self.rule(outputs, threshold)

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return Table({"losses": self._losses(outputs, [labels])[0]})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        if self.impute_fn is None:
            return self._belief(outputs, imputed).argmax(dim=1)
        return self.impute_fn(outputs if imputed is None else imputed)

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        if self.impute_fn is not None:
            return super().surrogate(outputs, imputed)
        belief = self._belief(outputs, imputed)
        weight, classes = belief.topk(min(SURROGATE_CLASSES, belief.shape[1]), dim=1)
        weight = weight / weight.sum(dim=1, keepdim=True)
        return Table({"losses": torch.einsum("nk,kng->ng", weight, self._losses(outputs, classes.unbind(1)))})

    def _losses(self, outputs: Tensor, labelings: Sequence[Tensor]) -> Tensor:
        """[labelings, examples, candidates]"""
        columns = []
        for level in self.levels:
            predictions = self.rule(outputs, level)
            values = [as_tensor(self.loss_fn(predictions, labels), "losses") for labels in labelings]
            if values[0].shape != outputs.shape[:1]:
                raise ValueError(
                    f"`loss_fn` must return one loss an example, got shape {list(values[0].shape)}."
                )
            columns.append(torch.stack(values))
        losses = torch.stack(columns, dim=2).to(outputs.device)
        return self._checked(losses.flatten(0, 1), "losses", self.binary).view(losses.shape)

    def _belief(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        if outputs.ndim != 2 or outputs.shape[1] < 2:
            raise ValueError("These outputs are not class logits, so unlabeled data needs an `impute_fn`.")
        return class_probabilities(outputs if imputed is None else imputed, *outputs.shape)


@dataclass(frozen=True, kw_only=True)
class LossMatrix(DeclaredLoss):
    """Losses that you computed, as matrices [examples, candidates].

    The true losses take the place of labels, and imputed losses that of logits:
    `certify(task, imputed_losses, losses, unlabeled_losses)`, or `certify(task, None, losses)`.

    Args:
        grid: a threshold for each column, safest first.
        safe: the threshold to use when nothing can be certified.
        loss_range: the least and the greatest loss. `alpha` is on the same scale.
        binary: the true loss takes only those two values, which allows exact tests.
        name: the risk, as the certificate should call it.
    """

    @property
    def outputs(self) -> Outputs:
        return ImputedLosses(self._checked)

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Any:
        raise TypeError("A LossMatrix has no rule to apply. Use `certificate.threshold` in your own.")

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return Table({"losses": self._checked(labels, "losses", self.binary)})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return outputs if imputed is None else imputed

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        return Table({"losses": outputs if imputed is None else self.outputs.parse(imputed)})
