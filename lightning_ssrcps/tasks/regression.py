"""Intervals that contain real-valued targets."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.sample_checks.dependence import serial_caveats
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Goal, Search
from lightning_ssrcps.search.candidates import geometric
from lightning_ssrcps.search.several import AlongALine
from lightning_ssrcps.search.thresholds import Threshold, as_tuple
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import refuse_rows
from lightning_ssrcps.tasks.threshold import ThresholdTask

FORMS = ["point", "mean-scale", "quantiles"]
NORMAL_90 = 3.29  # width of a standard normal's central 90%: the surrogate's reading of two quantiles
GRID_PILOT = 10  # labels that tell one target's scale well enough to lay a grid over it
FAR_AWAY = 1e30  # a target that no finite interval holds


@dataclass(frozen=True)
class RealOutputs(Outputs):
    """A point for each target, or a pair of numbers."""

    form: str

    has_class_labels: ClassVar[bool] = False

    def parse(self, outputs: Any) -> Tensor:
        """[examples, *targets] for "point", where one target is a column. Other forms end in a pair."""
        what = f"outputs of form {self.form!r}"
        if isinstance(outputs, tuple):
            parts = [_real(part, what) for part in outputs]
            parts = [part[:, 0] if part.shape[1:] == (1,) else part for part in parts]
            if len({part.shape for part in parts}) != 1:
                raise ValueError(f"The {what} differ in shape: {[list(part.shape) for part in parts]}.")
            values = torch.stack(parts, dim=-1)
        else:
            values = _real(outputs, what)
        if self.form == "point" and values.ndim == 1:
            values = values[:, None]
        if values.ndim < 2 or 0 in values.shape[1:] or (self.form != "point" and values.shape[-1] != 2):
            shapes = (
                "[examples] or [examples, targets]"
                if self.form == "point"
                else "[examples, 2] or [examples, targets, 2]"
            )
            raise ValueError(f"The {what} must have shape {shapes}, got {list(values.shape)}.")
        refuse_rows(~values.isfinite(), f"The {what} contain NaN or infinity. Check the model and the data.")
        if self.form == "mean-scale":
            refuse_rows(
                values[..., 1] <= 0, "A scale is not positive. Pass a standard deviation, not its log."
            )
        return values

    def classes(self, outputs: Tensor) -> int:
        return math.prod(outputs.shape[1:])

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return False


@dataclass(frozen=True)
class RegressionIntervals(ThresholdTask):
    """Intervals around a model's outputs: [examples, 2], or [examples, targets, 2] for several targets.

    The risk is the share of examples with a target outside its interval. Several targets get a threshold
    each, in proportion to their errors on a fifth of the labels. An imputer returns a point for each
    target, or a mean and a scale.

    Args:
        form: with threshold q, "point" outputs y give y ± q. "mean-scale" gives mean ± q * scale, and
            "quantiles" gives [low - q, high + q], or its middle if that would turn inside out. Both take
            a pair of tensors, or a last dimension of 2.
        allow_missing: NaN targets are expected, and the promise is about the others. By default they get a
            caveat, and an example that has no target at all is an error.
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> RegressionIntervals("mean-scale").predict(torch.tensor([[10.0, 2.0]]), threshold=1.5)
    tensor([[ 7., 13.]], dtype=torch.float64)
    """

    form: str = "point"
    allow_missing: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form not in FORMS:
            raise ValueError(f"`form` must be one of {FORMS}, got {self.form!r}.")

    @property
    def outputs(self) -> Outputs:
        return RealOutputs(self.form)

    @property
    def search(self) -> Search:
        return AlongALine(
            at=self.jumps,
            pilot=_few_labels,
            border_pilot=pilots.spare_inputs,
            column="target",
            fit=self._line,
        )

    def describe(self) -> str:
        target = "a known target" if self.allow_missing else "a target"
        return f"the share of examples with {target} outside its interval"

    @property
    def safe_threshold(self) -> float:
        return math.inf

    def name_thresholds(self, threshold: Threshold) -> list[str]:
        if threshold == ():
            raise ValueError("RegressionIntervals takes one threshold, or one for each target.")
        return [f"target {index}" for index in range(len(as_tuple(threshold)))]

    def predict(self, outputs: Tensor, threshold: float | Sequence[float], generator: Any = None) -> Tensor:
        edges = self._edges(outputs)
        ends = _interval(edges, torch.tensor(threshold, dtype=torch.float64, device=outputs.device))
        return torch.stack(ends, dim=-1).reshape(outputs.shape[0], *self._target_shape(outputs), 2)

    def measure(self, outputs: Tensor, threshold: float | Sequence[float]) -> dict[str, Tensor]:
        return {"width": self.predict(outputs, threshold).diff(dim=-1).flatten(1).mean(dim=1)}

    def delivers(self, evidence: Evidence, threshold: float | Sequence[float]) -> dict[str, float]:
        low, high = _interval(evidence.inputs, np.asarray(threshold))
        return {"width": float(np.mean(high - low))}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return Table({**self._edges(outputs), "target": self._targets(outputs, labels, "targets")})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self._belief(outputs, imputed)[0].reshape(len(outputs), *self._target_shape(outputs))

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        mean, spread = self._belief(outputs, imputed)
        columns = {**self._edges(outputs), "target": mean}
        return Table(columns if spread is None else {**columns, "spread": spread.abs().clamp(min=1e-300)})

    def loss(self, table: Table, threshold: float | Sequence[float]) -> Array:
        (low, high), target = _interval(table, np.asarray(threshold)), table["target"]
        if "spread" not in table:
            return ((target < low) | (target > high)).any(axis=1).astype(np.float64)
        with np.errstate(over="ignore"):
            below, above = (
                scipy.special.ndtr(gap / table["spread"]) for gap in (low - target, target - high)
            )
        return 1 - np.nanprod(1 - np.minimum(below + above, 1), axis=1)

    def weight(self, table: Table) -> Array | None:
        if not self.allow_missing:
            return None
        return np.where(np.isnan(table["target"]).all(axis=1), 0.0, 1.0)

    def review(self, evidence: Evidence) -> list[Caveat]:
        table = evidence.true
        if not len(table):
            return []
        middle = (table["low"] + table["high"]) / 2
        caveats = serial_caveats((table["target"] - middle) / table["scale"], table["target"], middle)
        missing = np.count_nonzero(np.isnan(table["target"]))
        if missing and not self.allow_missing:
            text = (
                f"{missing:,} of the labeled examples' targets are NaN, and were ignored. The promise is "
                "about targets that are known, and says nothing of the others. If that is meant, pass "
                "`allow_missing=True`."
            )
            caveats.append(Caveat("missing_targets", text))
        return caveats

    def cutoff(self, value: float) -> float:
        return value if self.form == "quantiles" else max(value, 0.0)

    def jumps(self, table: Table) -> Array:
        return np.fmax.reduce(self._scores(table), axis=1)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        """Multiples of the size of the pilot's errors, so that no scale is better served than another."""
        errors = np.abs(self._typical_scores(pilot)) if len(pilot) else np.empty(0)
        errors = errors[np.isfinite(errors) & (errors > 0)]
        coarse = geometric(1e12, 1e-12, 1.25)
        steps = np.concatenate([coarse[coarse > 1e2], geometric(1e2, 1e-2, 1.005), coarse[coarse < 1e-2]])
        sizes = steps * (np.median(errors) if len(errors) else 1)
        return np.concatenate([sizes, [0], -sizes[::-1] if self.form == "quantiles" else []])

    def worst_case(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return outputs, torch.where(labels.isnan(), FAR_AWAY, labels.double())

    def _line(self, pilot: Table) -> "_Line":
        """The line of thresholds through a pilot's errors."""
        scores = np.ma.masked_invalid(self._scores(pilot))
        origins = (
            np.ma.median(scores, axis=0).filled(0) if self.form == "quantiles" else np.zeros(scores.shape[1])
        )
        units = np.abs(scores - origins).mean(axis=0).filled(0)
        # A target whose errors the pilot did not see gets a wide interval, lest it widen all the others.
        units[units == 0] = units.max() or 1
        return _Line(self.form, self.allow_missing, tuple(origins), tuple(units))

    def _scores(self, table: Table) -> Array:
        """The lowest threshold at which each target is covered."""
        low, high, target = table["low"], table["high"], table["target"]
        scores = np.maximum(low - target, target - high) / table["scale"]
        if self.form == "quantiles":
            scores[target == (low + high) / 2] = -math.inf
        return scores

    def _typical_scores(self, table: Table) -> Array:
        if "spread" in table:
            table = Table({**table.columns, "target": table["target"] + table["spread"]})
        return self.jumps(table)

    def _target_shape(self, outputs: Tensor) -> tuple[int, ...]:
        if self.form != "point":
            return tuple(outputs.shape[1:-1])
        return () if outputs.shape[1:] == (1,) else tuple(outputs.shape[1:])

    def _edges(self, outputs: Tensor) -> dict[str, Tensor]:
        """Each is [examples, targets]."""
        if self.form == "point":
            first = second = outputs.double().flatten(1)
        else:
            first, second = outputs.double().unsqueeze(1).flatten(1, -2).unbind(dim=-1)
        return {
            "low": first,
            "high": second if self.form == "quantiles" else first,
            "scale": second if self.form == "mean-scale" else torch.ones_like(first),
        }

    def _targets(self, outputs: Tensor, labels: Tensor, what: str) -> Tensor:
        """[examples, targets]"""
        shape = self._target_shape(outputs)
        if [size for size in labels.shape[1:] if size != 1] != [size for size in shape if size != 1]:
            raise ValueError(
                f"For outputs {list(outputs.shape[1:])} of form {self.form!r}, each example's {what} must "
                f'have shape {list(shape)}, got {list(labels.shape[1:])}. One target takes "point" outputs '
                '[examples, 1], or two numbers an example with form="mean-scale" or "quantiles".'
            )
        targets = _real(labels, what).to(outputs.device).reshape(len(labels), math.prod(shape))
        refuse_rows(targets.isinf(), f"The {what} contain infinity. Mark a missing target with NaN.")
        if not self.allow_missing:
            refuse_rows(
                targets.isnan().all(dim=1),
                f"The {what} contain NaN, which leaves an example with no target. Check the data, or pass "
                "`allow_missing=True` to ignore such examples.",
            )
        return targets

    def _belief(self, outputs: Tensor, imputed: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The targets' means, and their standard deviations if those are known."""
        if imputed is None:
            edges = self._edges(outputs)
            spreads = {"mean-scale": edges["scale"], "quantiles": (edges["high"] - edges["low"]) / NORMAL_90}
            return (edges["low"] + edges["high"]) / 2, spreads.get(self.form)
        if imputed.shape[1:] != (*self._target_shape(outputs), 2):
            return self._targets(outputs, imputed, "imputer's outputs"), None
        mean, spread = (self._targets(outputs, part, "imputer's outputs") for part in imputed.unbind(dim=-1))
        return mean, spread


@dataclass(frozen=True)
class _Line(RegressionIntervals):
    """Several targets with one number for a threshold: each has `origin + number * unit`."""

    origins: tuple[float, ...] = ()
    units: tuple[float, ...] = ()

    def thresholds(self, number: float) -> Array:
        return np.array(self.origins) + number * np.array(self.units)

    def loss(self, table: Table, threshold: Any) -> Array:
        return super().loss(table, self.thresholds(threshold).tolist())

    def _scores(self, table: Table) -> Array:
        return (super()._scores(table) - self.origins) / self.units


def _few_labels(evidence: Evidence) -> tuple[Table, Evidence]:
    return pilots.labeled(evidence, min(len(evidence.true) // 20, GRID_PILOT))


def _interval(edges: Any, threshold: Any) -> tuple[Any, Any]:
    """From tensors or from arrays. An interval that would turn inside out shrinks to its middle."""
    margin, middle = threshold * edges["scale"], (edges["low"] + edges["high"]) / 2
    library: Any = torch if isinstance(middle, Tensor) else np
    return library.minimum(edges["low"] - margin, middle), library.maximum(edges["high"] + margin, middle)


def _real(values: Any, what: str) -> Tensor:
    """In float64, which holds large whole numbers too."""
    tensor = as_tensor(values, what)
    return (tensor.cpu() if tensor.device.type == "mps" else tensor).double()
