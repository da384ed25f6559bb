"""Early exit with a limit on the accuracy lost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search.base import LossKind
from lightning_ssrcps.search.candidates import checked_grid
from lightning_ssrcps.search.steps.halting import accumulate, halt_steps, halted, scored
from lightning_ssrcps.search.steps.rules import HaltingRules
from lightning_ssrcps.search.thresholds import Threshold, is_exact
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.early_exit.outputs import Exit, StepLogits, last_steps, read_logits
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import (
    class_labels,
    class_probabilities,
    top_class,
    top_log_odds,
)


@dataclass(frozen=True)
class EarlyExit(Task):
    """Halt at the first step whose top probability reaches that step's threshold, or at the last.

    Logits have shape [examples, steps, classes]. For sequences of different lengths, fill the steps past a
    sequence's end with -inf, or pass a list of [steps, classes] tensors. The risk is the accuracy gap, the
    share of examples that are right after every step and wrong when halted.

    Args:
        marginal: limit the gap over all examples, which reads less. By default it is limited among the
            examples halted by t, for every step t.
        loss: "net", with `marginal`, limits the full model's accuracy less that with early exit. Unlike the
            gap, it gives credit for the early answers that are better.
        costs: with `marginal`, what each step adds to the cost of an example that reaches it, in any unit.
            The thresholds then minimize the mean cost. By default all steps cost the same.
        grid: the values that a threshold may take.

    >>> logits = torch.tensor([[[0.0, 0.1], [3.0, 0.0], [0.0, 5.0]]])
    >>> result = EarlyExit().predict(logits, threshold=(0.9, 0.9, float("inf")))
    >>> result.label, result.step
    (tensor([0]), tensor([1]))
    """

    marginal: bool = False
    loss: str = field(default="gap", kw_only=True)
    costs: Sequence[float] | None = field(default=None, kw_only=True)
    grid: Sequence[float] | None = field(default=None, kw_only=True, repr=False)

    stepwise: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "grid", checked_grid(self.grid))
        object.__setattr__(self, "costs", _checked_costs(self.costs))
        if self.loss not in ("gap", "net"):
            raise ValueError(f'`loss` must be "gap" or "net", got {self.loss!r}.')
        if not self.marginal and (self.loss == "net" or self.costs is not None):
            raise ValueError(
                '`loss="net"` and `costs` are for a promise about all examples. Add marginal=True.'
            )

    @property
    def outputs(self) -> Outputs:
        return StepLogits()

    @property
    def loss_kind(self) -> LossKind:
        return LossKind((-1.0, 1.0), binary=False) if self.loss == "net" else LossKind()

    @property
    def search(self) -> HaltingRules:
        return HaltingRules(self.marginal, self.loss, self.costs, self.grid)

    @property
    def safe_threshold(self) -> float:
        return math.inf

    def describe(self) -> str:
        if self.loss == "net":
            return "the net loss of accuracy from exiting early"
        return "the accuracy lost by exiting early" + (
            "" if self.marginal else ", among those halted by any step,"
        )

    def name_thresholds(self, threshold: Threshold) -> list[str]:
        if not isinstance(threshold, tuple) or not threshold:
            raise ValueError(f"EarlyExit takes a threshold for each step, got {threshold}.")
        return [f"step {index}" for index in range(len(threshold))]

    def predict(self, outputs: Tensor, threshold: Sequence[float], generator: Any = None) -> Exit:
        score, confidence, label = read_logits(outputs, threshold)
        step = halt_steps(score, last_steps(outputs), threshold)
        return Exit(_at(label, step), step, _at(confidence, step))

    def measure(self, outputs: Tensor, threshold: Sequence[float]) -> dict[str, Tensor]:
        return self._shares(self.predict(outputs, threshold).step, last_steps(outputs))

    def delivers(self, evidence: Evidence, threshold: Sequence[float]) -> dict[str, float]:
        table = scored(evidence.inputs, is_exact(threshold))
        step, _ = halted(table, threshold, "differs")
        shares = self._shares(torch.from_numpy(step), torch.from_numpy(table["last"]))
        return {name: float(values.double().mean()) for name, values in shares.items()}

    def example_losses(self, outputs: Tensor, labels: Tensor, threshold: Sequence[float]) -> Array:
        """The served rule's losses, [examples, promises], with NaN where an example does not count."""
        table = scored(self.reduce(outputs, labels), is_exact(threshold))
        step, lost = halted(table, threshold, self.search.loss_column)
        if self.marginal:
            return lost[:, None].astype(np.float64)
        # One promise a calibrated step. The last takes in every example, however long.
        counts = np.minimum(step, len(threshold) - 1)[:, None] <= np.arange(len(threshold))
        return np.where(counts, lost[:, None], np.nan)

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        labels = class_labels(labels, len(outputs), outputs.shape[2])
        (log_odds, early), last = top_log_odds(outputs), last_steps(outputs)
        # Padding has no probabilities.
        scores = {"log_odds": log_odds.nan_to_num(0.0), "confidence": top_class(outputs)[0].nan_to_num(0.0)}
        full = _at(early, last)
        differs = early != full[:, None]
        lost = differs & (full == labels)[:, None]
        columns = {**scores, "last": last, "differs": differs, "lost": lost}
        if self.loss == "net":
            gained = differs & (early == labels[:, None])
            columns["net"] = lost.to(torch.int8) - gained.to(torch.int8)
        return Table(columns)

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self._belief(outputs, imputed).argmax(dim=1)

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        full = self.impute(outputs, None)
        trust = _at(self._belief(outputs, imputed), full)  # the imputer's P(lost | differs)
        return Table({**self.reduce(outputs, full).columns, "trust": trust})

    def worst_case(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        """The full answer is right, so every early one that differs is lost."""
        return outputs, top_log_odds(_at(outputs, last_steps(outputs)))[1]

    def risk(self, table: Table, threshold: Sequence[float]) -> float:
        table = scored(table, is_exact(threshold))
        step, loss = halted(table, threshold, self.search.loss_column)
        if self.marginal:
            return float(loss.mean())
        count, errors = accumulate(step, loss, table["score"].shape[1])
        return float(np.max(errors / np.maximum(count, 1)))

    def _shares(self, step: Tensor, last: Tensor) -> dict[str, Tensor]:
        shares = {"share_read": (step + 1) / (last + 1)}
        if self.costs is not None:
            spent = torch.tensor(self.costs, device=step.device).cumsum(dim=0)
            paid, in_full = (spent[index.clamp(max=len(spent) - 1)] for index in (step, last))
            shares["share_of_cost"] = (paid / in_full).nan_to_num(1.0)
        return shares

    def _belief(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        source = outputs if imputed is None else imputed
        if source.ndim == 3:
            source = _at(source, last_steps(self.outputs.parse(source)))
        return class_probabilities(source, len(outputs), outputs.shape[2])


def _at(values: Tensor, column: Tensor) -> Tensor:
    if values.ndim == 2:
        return values.gather(1, column[:, None])[:, 0]
    return values[torch.arange(len(values), device=values.device), column]


def _checked_costs(costs: Any) -> tuple[float, ...] | None:
    if costs is None:
        return None
    refusal = (
        f"`costs` must hold a finite number, 0 or more, for each step, and not only 0s, got {costs!r:.80}."
    )
    try:
        values = np.asarray(costs, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(refusal) from error
    if values.ndim != 1 or not np.all((values >= 0) & (values < math.inf)) or not values.any():
        raise ValueError(refusal)
    return tuple(values.tolist())
