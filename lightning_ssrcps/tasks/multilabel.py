"""Multi-label sets and binary masks."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Goal, LossKind, Search
from lightning_ssrcps.search.candidates import easiest_first
from lightning_ssrcps.search.grid import Grid
from lightning_ssrcps.search.losses import difficulty
from lightning_ssrcps.search.thresholds import LARGE, Cutoff, from_log_odds
from lightning_ssrcps.tasks import sketches
from lightning_ssrcps.tasks.missed_share import ShareTask, mean_size, sketch_table, weigh
from lightning_ssrcps.tasks.outputs import positions
from lightning_ssrcps.tasks.outputs.arrays import as_float
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import in_unit_range, refuse_rows

RISKS = {
    "fnr": "the mean share of an example's positives that are missed",
    "fdr": "the mean share of an example's predicted positives that are false",
}
SAMPLED = 2**15  # of a larger mask's pixels, a surrogate reads so many


class SigmoidLogits(Outputs):
    """A logit for each tag or pixel, in any shape [examples, ...]."""

    has_class_labels: ClassVar[bool] = False

    def parse(self, outputs: Any) -> Tensor:
        logits = as_float(outputs, "logits")
        if logits.ndim < 2 or 0 in logits.shape[1:]:
            raise ValueError(
                f"MultiLabel takes logits of shape [examples, ...], got {list(logits.shape)}. For one logit "
                "an example, use BinaryDecision."
            )
        peak = logits.flatten(1).amax(dim=1)
        refuse_rows(peak.isnan(), "The logits contain NaN. Check the model for divergence.")
        return logits

    def classes(self, outputs: Tensor) -> int | None:
        return outputs.shape[1] if outputs.ndim == 2 else None  # images may differ in size

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        return in_unit_range(outputs)

    def features(self, outputs: Tensor) -> Tensor:
        if outputs.ndim == 2:
            return super().features(outputs)
        flat = outputs.flatten(1)
        return torch.stack([flat.amax(dim=1), flat[:, 0]], dim=1)  # no place: it would depend on the size


@dataclass(frozen=True)
class MultiLabel(ShareTask):
    """Every label or pixel whose sigmoid reaches the threshold.

    Logits have any shape [examples, ...], and labels are 0 or 1 in the same shape.

    Args:
        control: "fnr" is each example's share of positives missed, among the examples that have any. "fdr"
            is its share of predictions that are false, or 0 if it has none. The FDR is not monotone, so a
            fifth of the labels is spent on the order of the walk, unless you give a `grid`.
        ignore_index: a label, or several, that is neither positive nor negative. NaN never is either.
        count_empty: for "fnr", take an example with no positives for a success. Where many are empty, that
            certifies a rule that finds nothing.
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> MultiLabel("fnr").predict(torch.tensor([[-2.0, 0.0, 3.0]]), threshold=0.3)
    tensor([[False,  True,  True]])
    """

    control: str = "fnr"
    ignore_index: positions.IgnoreIndex = None
    count_empty: bool = field(default=False, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.control not in RISKS:
            raise ValueError(f"`control` must be one of {list(RISKS)}, got {self.control!r}.")
        object.__setattr__(self, "ignore_index", positions.checked_ignore_index(self.ignore_index))

    @property
    def outputs(self) -> Outputs:
        return SigmoidLogits()

    @property
    def loss_kind(self) -> LossKind:
        if self.control == "fdr":
            return replace(super().loss_kind, monotone=False)
        return replace(super().loss_kind, counted="examples with a positive")

    @property
    def search(self) -> Search:
        return Grid(pilots.fifth_of_labels) if self.control == "fdr" else super().search

    def describe(self) -> str:
        if self.control == "fdr" and self.ignore_index is not None:
            return f"{RISKS['fdr']}, among those whose label is not ignored,"
        if self.control == "fdr":
            return RISKS["fdr"]
        if self.count_empty:
            return f"{RISKS['fnr']}, counting an example with no positives as 0,"
        return f"{RISKS['fnr']}, among the examples that have any,"

    @property
    def safe_threshold(self) -> float:
        return 0.0 if self.control == "fnr" else math.inf

    def rule_key(self) -> object:
        return MultiLabel

    def cutoff(self, value: float) -> float:
        return from_log_odds(value, higher_is_safer=self.control == "fdr")

    def level(self, threshold: float) -> float:
        return threshold.exact if isinstance(threshold, Cutoff) else _lowest_logit(threshold)

    def scores(self, outputs: Tensor, generator: Any = None) -> Tensor:
        return outputs.clamp(-LARGE, LARGE)

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        if isinstance(threshold, Cutoff):
            return self.scores(outputs).double() >= threshold.exact
        return outputs.double().sigmoid() >= threshold

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return {"set_size": self.predict(outputs, threshold).flatten(1).sum(dim=1)}

    def delivers(self, evidence: Evidence, threshold: float) -> dict[str, float]:
        return {"set_size": mean_size(evidence.true.part("sizes"), self.level(threshold))}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        scores = self.scores(outputs).flatten(1)
        positive, counted = (part.flatten(1) for part in self._read(outputs, labels))
        if self.control == "fnr":
            table = sketch_table(*sketches.by_rank(scores, positive))
        else:  # counted from the top, and rounded so that the FDR can only come out too high
            found = sketches.by_rank(-scores, positive, overcount=False)
            table = _discoveries(found, sketches.by_rank(-scores, counted & ~positive), counted.any(dim=1))
        return Table({**table.columns, **self._notes(outputs, labels, counted)})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        return self._belief(outputs, imputed) > 0.5

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        scores, belief = outputs.flatten(1), self._belief(outputs, imputed).flatten(1)
        live = scores > -math.inf
        if self.control == "fnr":
            table = sketch_table(*_expected_positives(scores, belief))
        else:
            scores, belief, real = _sampled(scores, belief)
            found, false = (sketches.by_weight(-scores, part * real) for part in (belief, 1 - belief))
            table = _discoveries(found, false, live.any(dim=1))
        return Table({**table.columns, "padding": positions.padding_table(live, live)})

    def loss(self, table: Table, threshold: float) -> Array:
        if self.control == "fnr":
            return super().loss(table, threshold)
        level = np.float64(self.level(threshold))
        found, false = (weigh(part, part["score"] >= level) for part in (table, table.part("false")))
        return false / np.maximum(found + false, 1e-30)

    def weight(self, table: Table) -> Array | None:
        if self.control == "fdr":
            return table["labeled"]
        return None if self.count_empty else super().weight(table)

    def example_losses(self, outputs: Tensor, labels: Tensor, threshold: float) -> Array:
        predicted, (positive, counted) = self.predict(outputs, threshold), self._read(outputs, labels)
        whole = positive if self.control == "fnr" else predicted & counted
        wrong = whole & (predicted != positive)
        losses = positions.shares(wrong.flatten(1).sum(dim=1), whole.flatten(1).sum(dim=1))
        if self.control == "fdr" or self.count_empty:
            has_labels = counted.flatten(1).any(dim=1).numpy(force=True)
            losses = np.where(has_labels, np.nan_to_num(losses), np.nan)
        return losses[:, None]

    def review(self, evidence: Evidence) -> list[Caveat]:
        return positions.label_caveats(evidence)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        grid = super().candidates(pilot, n, goal)
        if self.control == "fnr":
            return grid
        hardness = [difficulty(self, pilot, self.cutoff(value), goal.alpha) for value in grid[::-1]]
        return easiest_first(grid[::-1], np.array(hardness))

    # For PerClass

    class_dim: ClassVar[int] = 1

    def by_class(self) -> Self | None:
        return self if self.control == "fnr" else None

    def set_sizes(self, outputs: Tensor, sets: Tensor) -> Tensor:
        return sets.flatten(1).sum(dim=1)

    def reduce_by_class(self, outputs: Tensor, labels: Tensor) -> Table:
        positive, counted = self._read(outputs, labels)
        sketch = sketches.by_rank(_class_rows(self.scores(outputs)), _class_rows(positive))
        return Table(
            {**sketches.by_class(sketch, len(outputs)), **self._notes(outputs, labels, counted.flatten(1))}
        )

    def surrogate_by_class(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        sketch = _expected_positives(_class_rows(outputs), _class_rows(self._belief(outputs, imputed)))
        live = outputs.flatten(1) > -math.inf
        return Table(
            {**sketches.by_class(sketch, len(outputs)), "padding": positions.padding_table(live, live)}
        )

    def losses_by_class(self, sets: Tensor, labels: Tensor) -> Array:
        positive = self._read(sets, labels)[0].unsqueeze(-1).flatten(2)
        return positions.shares((positive & ~sets.reshape_as(positive)).sum(dim=2), positive.sum(dim=2))

    def _read(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return positions.binary_labels(labels.to(outputs.device), outputs.shape, self.ignore_index)

    def _notes(self, outputs: Tensor, labels: Tensor, counted: Tensor) -> dict[str, Any]:
        """What `delivers` and `review` read."""
        flat = outputs.flatten(1)
        # Every so many entries will do for an estimate. An odd step does not fall in with even image sizes.
        step = flat.shape[1] // SAMPLED | 1
        places, sketch = sketches.from_the_top(self.scores(flat[:, ::step]))
        classes = places * step // (flat.shape[1] // outputs.shape[1])
        sizes = Table({"score": sketch.score, "weight": sketch.weight * step, "class": classes.int()})
        live = flat > -math.inf
        return {
            "sizes": sizes,
            "padding": positions.padding_table(live, counted),
            "blank": positions.blank_shares(labels, live),
        }

    def _belief(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        """The imputer's probability that each label is positive."""
        if imputed is None:
            return outputs.sigmoid()
        if imputed.is_floating_point():
            return positions.shaped_like(
                self.outputs.parse(imputed), outputs.shape, "imputer's logits"
            ).sigmoid()
        return positions.binary_labels(imputed, outputs.shape, self.ignore_index, "imputed labels")[0].float()


def _class_rows(values: Tensor) -> Tensor:
    """[examples * classes, positions]"""
    return values.unsqueeze(-1).flatten(2).flatten(0, 1)


def _sampled(scores: Tensor, belief: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Scores and beliefs at places that are not padding, and which of the results are real."""
    places, real = sketches.spread_over(scores > -math.inf, SAMPLED)
    return scores.gather(1, places).clamp(-LARGE, LARGE), belief.gather(1, places), real


def _expected_positives(scores: Tensor, belief: Tensor) -> sketches.Sketch:
    scores, belief, real = _sampled(scores, belief)
    return sketches.expected(scores, belief * real)


def _discoveries(found: sketches.Sketch, false: sketches.Sketch, labeled: Tensor) -> Table:
    """The table for the FDR, from sketches of the negated scores of positives and of negatives."""
    true_table, false_table = (sketch_table(-part.score, part.weight) for part in (found, false))
    return Table({**true_table.columns, "false": false_table, "labeled": labeled.double()})


@lru_cache(maxsize=4096)
def _lowest_logit(threshold: float) -> float:
    """The lowest logit whose sigmoid, as torch rounds it, reaches a threshold that is a plain probability."""
    if not 0 < threshold <= 1:
        return math.inf if threshold > 1 else -math.inf
    low, high = -800.0, 40.0  # the sigmoid is 0 at one and 1 at the other
    for _ in range(12):
        trials = torch.linspace(low, high, 65, dtype=torch.float64)
        first = int((trials.sigmoid() >= threshold).byte().argmax())
        low, high = trials[max(first - 1, 0)].item(), trials[first].item()
    return high
