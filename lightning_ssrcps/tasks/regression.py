"""Intervals that contain a real-valued target."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.tasks.base import Goal
from lightning_ssrcps.tasks.grids import geometric
from lightning_ssrcps.tasks.inputs import as_tensor, refuse_rows
from lightning_ssrcps.tasks.threshold import ThresholdTask

WIDTHS = {"point": 1, "mean-scale": 2, "quantiles": 2}
NORMAL_90 = 3.29  # width of a standard normal's central 90%: the surrogate's reading of two quantiles


@dataclass(frozen=True)
class RegressionIntervals(ThresholdTask):
    """Intervals [examples, 2] around a model's outputs. The risk is miscoverage.

    An imputer returns a point, or a mean and a scale.

    Args:
        form: with threshold q, "point" outputs [examples] give y ± q. "mean-scale" outputs [examples, 2]
            give mean ± q * scale. "quantiles" outputs [examples, 2] give [low - q, high + q].

    >>> RegressionIntervals("mean-scale").predict(torch.tensor([[10.0, 2.0]]), threshold=1.5)
    tensor([[ 7., 13.]], dtype=torch.float64)
    """

    form: str = "point"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form not in WIDTHS:
            raise ValueError(f"`form` must be one of {list(WIDTHS)}, got {self.form!r}.")

    def describe(self) -> str:
        return "the share of intervals that miss the target"

    @property
    def safe_threshold(self) -> float:
        return math.inf

    def parse(self, outputs: Any) -> Tensor:
        if isinstance(outputs, tuple):
            outputs = torch.cat([_columns(part, "outputs", 1) for part in outputs], dim=1)
        values = _columns(outputs, f"outputs of form {self.form!r}", WIDTHS[self.form])
        if self.form == "mean-scale":
            refuse_rows(values[:, 1] <= 0, "A scale is not positive. Pass a standard deviation, not its log.")
        return values

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return False

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        return torch.stack(_interval(self._edges(outputs), threshold), dim=1)

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return {"width": self.predict(outputs, threshold).diff(dim=1)[:, 0].clamp(min=0)}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return Table({**self._edges(outputs), "target": _columns(labels, "targets", 1)[:, 0]})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self._belief(outputs, imputed)[0]

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        mean, spread = self._belief(outputs, imputed)
        table = self.reduce(outputs, mean)
        return table if spread is None else Table({**table.columns, "spread": spread.abs().clamp(min=1e-30)})

    def loss(self, table: Table, threshold: float) -> Array:
        (low, high), target = _interval(table, threshold), table["target"]
        if "spread" in table:
            return np.minimum(
                scipy.special.ndtr((low - target) / table["spread"])
                + scipy.special.ndtr((target - high) / table["spread"]),
                1,
            )
        return ((target < low) | (target > high)).astype(np.float64)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        # The targets' scale is unknown without spending labels, so the grid spans every likely one.
        top, bottom, ratio = (1e2, 1e-2, 1.005) if self.form == "mean-scale" else (1e6, 1e-3, 1.01)
        coarse = geometric(1e15, 1e-12, 1.1)
        sizes = np.concatenate([coarse[coarse > top], geometric(top, bottom, ratio), coarse[coarse < bottom]])
        return np.concatenate([sizes, [0], -sizes[::-1] if self.form == "quantiles" else []])

    def _edges(self, outputs: Tensor) -> dict[str, Tensor]:
        first, second = outputs[:, 0].double(), outputs[:, -1].double()
        return {
            "low": first,
            "high": second if self.form == "quantiles" else first,
            "scale": second if self.form == "mean-scale" else torch.ones_like(first),
        }

    def _belief(self, outputs: Tensor, imputed: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The target's mean, and its standard deviation if that is known."""
        if imputed is not None:
            values = _columns(imputed, "imputer's outputs", 2 if imputed.shape[1:] == (2,) else 1)
            return values[:, 0], values[:, 1] if values.shape[1] == 2 else None
        edges = self._edges(outputs)
        spreads = {"mean-scale": edges["scale"], "quantiles": (edges["high"] - edges["low"]) / NORMAL_90}
        return (edges["low"] + edges["high"]) / 2, spreads.get(self.form)


def _interval(edges: Any, threshold: float) -> tuple[Any, Any]:
    margin = threshold * edges["scale"]
    return edges["low"] - margin, edges["high"] + margin


def _columns(values: Any, what: str, width: int) -> Tensor:
    tensor = as_tensor(values, what).cpu().double()
    tensor = tensor[:, None] if tensor.ndim == 1 else tensor
    if tensor.shape[1:] != (width,):
        raise ValueError(f"The {what} must have shape [examples, {width}], got {list(tensor.shape)}.")
    refuse_rows(~tensor.isfinite(), f"The {what} contain NaN or infinity. Check the model and the data.")
    return tensor
