"""Prediction sets that contain the true class."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search import pilots
from lightning_ssrcps.search.base import Goal, LossKind, Search
from lightning_ssrcps.search.candidates import log_odds_grid, probability_grid, quantile_grid, resolution
from lightning_ssrcps.search.jumps import Jumps
from lightning_ssrcps.search.thresholds import Cutoff, exact
from lightning_ssrcps.tasks import sketches
from lightning_ssrcps.tasks.outputs.arrays import as_float
from lightning_ssrcps.tasks.outputs.checks import (
    class_labels,
    class_probabilities,
    is_captured,
    refuse_rows,
    softmax,
)
from lightning_ssrcps.tasks.threshold import ThresholdTask

SURROGATE_CLASSES = 8  # the imputer's likeliest classes; the others are lumped into one tail
SKETCH_RANKS = 16  # an example keeps its scores at so many ranks, which tell the size of its set
CHUNK = 2**17  # logits at a time, so that float64 copies stay in cache
SIZED = 32  # classes of an example from which the mean size of a set is estimated


@dataclass(frozen=True)
class PredictionSets(ThresholdTask):
    """The set `{y : score(x, y) <= threshold}`, from logits [examples, classes]. The risk is miscoverage.

    Labels are class indices [examples], and predictions are boolean [examples, classes].

    Args:
        score: "lac" is 1 - p(y). "aps" is the probability of the likelier classes plus U * p(y), with U
            uniform. "raps" adds `penalty` for each rank beyond `free_ranks`. A function takes logits and
            returns scores of the same shape, each row from that row alone.
        non_empty: always include the class with the lowest score.
        randomized: False sets U to 0 for "aps" and "raps".
        penalty: for "raps", what each further rank adds to the score.
        free_ranks: for "raps", the ranks that have no penalty.
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> task = PredictionSets()
    >>> task.predict(torch.tensor([[0.6, 0.3, 0.1]]).log(), threshold=0.8)
    tensor([[ True,  True, False]])
    """

    score: str | Callable[[Tensor], Tensor] = "lac"
    non_empty: bool = False
    randomized: bool = True
    penalty: float = 0.01
    free_ranks: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.score) and self.score not in ("lac", "aps", "raps"):
            raise ValueError(f'`score` must be "lac", "aps", "raps" or a function, got {self.score!r}.')
        for name in ("penalty", "free_ranks"):
            if not isinstance(value := getattr(self, name), Real) or not 0 <= float(value) < math.inf:
                raise ValueError(f"`{name}` must be a finite number that is not negative, got {value!r:.60}.")

    @property
    def loss_kind(self) -> LossKind:
        return LossKind(monotone=True, randomized=self._ranked and self.randomized)

    @property
    def search(self) -> Search:
        if callable(self.score):  # only a pilot can tell its scale
            return Jumps(at=_jumps, pilot=pilots.inputs, border_pilot=pilots.spare_inputs)
        return Jumps(at=_jumps)

    def describe(self) -> str:
        return "the share of prediction sets that miss the true class"

    @property
    def safe_threshold(self) -> float:
        return math.inf

    def predict(self, outputs: Tensor, threshold: float, generator: torch.Generator | None = None) -> Tensor:
        if is_captured():
            return self._sets(outputs, threshold, generator)
        chunks = outputs.split(max(CHUNK // outputs.shape[1], 1))
        return torch.cat([self._sets(logits, threshold, generator) for logits in chunks])

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return {"set_size": self.predict(outputs, threshold).sum(dim=1)}

    def delivers(self, evidence: Evidence, threshold: float) -> dict[str, float]:
        table = evidence.inputs
        if "are_best" in table:  # a surrogate, whose classes tell the size if they are the model's likeliest
            included = 1 - _missed(table["low"][:, :-1], table["width"][:, :-1], float(threshold))
            is_whole = included[:, -1].mean() < 1e-3 or included.shape[1] < SURROGATE_CLASSES
            if is_whole and table["are_best"].all():
                return {"set_size": float(included.sum(axis=1).mean())}
            table = evidence.true
        sketch = table.part("sketch")
        level = self.exact_level(threshold)
        included = 1 - _missed(sketch["low"], sketch["width"], level).mean(axis=0)
        ranks = _sketch_ranks(int(sketch["classes"][0]))
        return {"set_size": float(np.interp(np.arange(ranks[-1] + 1), ranks, included).sum())}

    # A table holds scores as `low + U * width`, for one class or for several with a `weight` each. For one
    # class, `exact` is `low` on the scale that does not saturate: -log p for "lac", and low - 1 for "aps".

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        return Table(self._scores_of(outputs, class_labels(labels, *outputs.shape)[:, None]))

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        count = min(SURROGATE_CLASSES, outputs.shape[1])
        belief = softmax(outputs) if imputed is None else class_probabilities(imputed, *outputs.shape)
        classes = (outputs if imputed is None else belief).topk(count, dim=1).indices  # float32 is faster
        weight = belief.gather(1, classes)
        if imputed is not None or callable(self.score):
            columns = self._scores_of(outputs, classes)
            kept = ("low", "width", "sketch/low") if callable(self.score) else ("low", "width")
            columns = {name: columns[name] for name in kept}
        elif self._ranked:  # a class's score depends on likelier classes only: no sort
            columns = dict(zip(("low", "width"), self._ranked_scores(weight, exact=False), strict=True))
        else:
            columns = {"low": self._admit_best(1 - weight), "width": torch.zeros_like(weight)}
        edge = (columns["low"] + columns["width"]).amax(dim=1, keepdim=True).clamp(min=0)
        tail = {"low": edge, "width": (1 - edge).clamp(min=0), "weight": 1 - weight.sum(dim=1, keepdim=True)}
        columns["weight"] = weight
        columns.update({name: torch.cat([columns[name], tail[name]], dim=1) for name in tail})
        are_best = torch.full((len(outputs),), imputed is None and not callable(self.score))
        return Table({**columns, "weight": columns["weight"].float(), "are_best": are_best})

    def realize(self, table: Table, draws: Array) -> Table:
        drawn = {name: table[name] + draws[:, None] * table["width"] for name in ("low", "exact")}
        return Table({name: column for name, column in table.columns.items() if name != "width"} | drawn)

    def loss(self, table: Table, threshold: float) -> Array:
        if "weight" in table:  # a surrogate, which need not be exact
            return np.einsum("ij,ij->i", _missed(table["low"], table["width"], threshold), table["weight"])
        low = table["exact" if isinstance(threshold, Cutoff) else "low"][:, 0]
        if not (self._ranked and self.randomized) or "width" not in table:  # no draw is left in the scores
            return (low > exact(threshold)).astype(np.float64)
        return _missed(low, table["width"][:, 0], exact(threshold))

    def cutoff(self, value: float) -> float:
        if self.score not in ("lac", "aps"):
            return value
        threshold = -math.expm1(-value) if self.score == "lac" else 1 + value
        # Rounded up, so that whoever applies the threshold itself errs on the safe side.
        return Cutoff(min(max(threshold + math.ulp(1), 0), 1), value)

    def candidates(self, pilot: Table, n: int, goal: Goal) -> Array:
        if callable(self.score):
            return quantile_grid(pilot["sketch/low"] if len(pilot) else np.array([0, 1]), 2000)[::-1]
        if self.score == "raps":
            return np.union1d(probability_grid(n), 1 + self.penalty * np.geomspace(0.01, 1e5, 800))[::-1]
        surprise = np.logaddexp(0, log_odds_grid(resolution(n)))  # -log(1 - threshold)
        if self.score == "lac":
            return np.unique(surprise)[::-1]
        return np.unique(np.append(-np.exp(-surprise[surprise < 600]), 0))[::-1]  # far from underflow

    def worst_case(self, outputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        low, width = self.class_scores(outputs)
        return outputs, (low + width / 2).argmax(dim=1)  # the class that a set takes in last

    def by_class(self) -> "SetsByClass":
        return SetsByClass(self)

    def exact_level(self, threshold: float) -> float:
        """The inverse of `cutoff`."""
        if isinstance(threshold, Cutoff):
            return threshold.exact
        if self.score == "lac":
            return -math.log1p(-threshold) if threshold < 1 else math.inf
        return threshold - 1 if self.score == "aps" else threshold

    def class_scores(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """`low` and `width` for every class, on the scale of `exact_level`. Ties go by the classes' order."""
        if not self._ranked:
            low = self._plain_scores(logits, exact=True)
            return low, low.new_zeros(()).expand_as(low)
        # A graph's sort is stable as it is, and ONNX cannot be asked for that.
        ranked, order = (
            logits.sort(dim=1, descending=True)
            if is_captured()
            else logits.sort(dim=1, descending=True, stable=True)
        )
        low, width = self._ranked_scores(softmax(ranked), exact=True)
        return low.scatter(1, order, low), width.scatter(1, order, width)

    @property
    def _ranked(self) -> bool:
        return self.score in ("aps", "raps")

    def _sets(self, logits: Tensor, threshold: float, generator: torch.Generator | None) -> Tensor:
        if not self._ranked:
            return self._plain_scores(logits, isinstance(threshold, Cutoff)) <= exact(threshold)
        ranked = _sort_descending(logits)
        low, width = self._ranked_scores(softmax(ranked), isinstance(threshold, Cutoff))
        if self.randomized and is_captured():  # torch 2.6 cannot take `addcmul` to ONNX
            low = low + width * torch.rand_like(low[:, :1])
        elif self.randomized and generator is None:
            low = low.addcmul_(width, torch.rand_like(low[:, :1]))
        elif self.randomized and generator is not None:
            draws = torch.rand(len(logits), 1, dtype=low.dtype, device=generator.device, generator=generator)
            low = low.addcmul_(width, draws.to(low.device))
        if is_captured():  # ONNX has no binary search
            size = (low <= exact(threshold)).sum(dim=1, keepdim=True)
        else:
            size = torch.searchsorted(low, low.new_full((len(low), 1), exact(threshold)), right=True)
        return (logits >= ranked.gather(1, (size - 1).clamp(min=0))) & (size > 0)

    def _scores_of(self, logits: Tensor, classes: Tensor) -> dict[str, Tensor]:
        ranks = torch.as_tensor(_sketch_ranks(logits.shape[1]), device=logits.device)
        if self._ranked:
            ranked = _sort_descending(logits)
            probabilities = softmax(ranked)
            (low, width), (precise, _) = (
                self._ranked_scores(probabilities, exact) for exact in (False, True)
            )
            places = torch.searchsorted(-ranked, -logits.gather(1, classes))  # tied classes share the first
            sketch = precise[:, ranks]
        else:
            precise = self._plain_scores(logits, exact=True)
            low = precise if callable(self.score) else self._plain_scores(logits, exact=False)
            width, places = low.new_zeros(()).expand_as(low), classes
            sketch = -_sort_descending(-precise)[:, ranks]
        return {
            "low": low.gather(1, places),
            "exact": precise.gather(1, places),
            "width": width.gather(1, places),
            "sketch/low": sketch,
            "sketch/width": width[:, ranks],
            "sketch/classes": torch.full((len(logits),), logits.shape[1]),
        }

    def _ranked_scores(self, probabilities: Tensor, exact: bool) -> tuple[Tensor, Tensor]:
        """`low` and `width` for probabilities in descending order."""
        if exact and self.score == "aps":  # summed from the small end, so that nothing is lost beside 1
            low = probabilities.flip(1).cumsum_(dim=1).neg_().flip(1)
        else:
            low = torch.nn.functional.pad(probabilities[:, :-1], (1, 0)).cumsum_(dim=1)
        if self.score == "raps":
            ranks = torch.arange(1, low.shape[1] + 1, dtype=low.dtype, device=low.device)
            low += self.penalty * (ranks - self.free_ranks).clamp(min=0)
        if self.non_empty:
            low[:, 0] = -math.inf
        return low, probabilities if self.randomized else torch.zeros_like(low)

    def _plain_scores(self, logits: Tensor, exact: bool) -> Tensor:
        if not callable(self.score):
            scores = -logits.log_softmax(dim=1, dtype=torch.float64) if exact else 1 - softmax(logits)
            return self._admit_best(scores)
        scores = as_float(self.score(logits), "result of `score`").double()
        if scores.shape != logits.shape:
            raise ValueError(f"`score` must return shape {list(logits.shape)}, got {list(scores.shape)}.")
        if not is_captured():
            refuse_rows(~(scores < math.inf), "`score` returned NaN or +inf. Clamp it to finite values.")
        return self._admit_best(scores)

    def _admit_best(self, scores: Tensor) -> Tensor:
        if not self.non_empty:
            return scores
        return scores.masked_fill(scores == scores.amin(dim=1, keepdim=True), -math.inf)


@dataclass(frozen=True)
class SetsByClass:
    """`PredictionSets` as `PerClass` needs it. Scores are negated, so that a higher one is found first."""

    task: PredictionSets

    class_dim: ClassVar[int] = 1
    one_label: ClassVar[bool] = True

    def level(self, threshold: float) -> float:
        return -self.task.exact_level(threshold)

    def cutoff(self, level: float) -> float:
        return self.task.cutoff(-level)

    def scores(self, outputs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        low, width = self.task.class_scores(outputs)
        if not self.task.loss_kind.randomized:
            return -low
        if generator is None:
            return -low - torch.rand_like(low[:, :1]) * width
        draws = torch.rand(len(low), 1, dtype=low.dtype, device=generator.device, generator=generator)
        return -low - draws.to(low.device) * width

    def set_sizes(self, outputs: Tensor, sets: Tensor) -> Tensor:
        return sets.sum(dim=1)

    def reduce_by_class(self, outputs: Tensor, labels: Tensor) -> Table:
        labels = class_labels(labels, *outputs.shape)[:, None]
        low, width = self.task.class_scores(outputs)
        points = _points(low, width, labels, torch.ones_like(labels))
        # A rare class is in many sets that rank it low, so the sample is even over the classes.
        classes = outputs.shape[1]
        count = min(classes, SIZED)
        even = torch.arange(len(low), device=low.device)[:, None] * sketches.GOLDEN % 1
        sampled = (
            (even * classes).long() + torch.arange(count, device=low.device) * classes // count
        ) % classes
        sizes = _points(
            low + width * (even * classes % 1), width, sampled, torch.full_like(sampled, classes) / count
        )
        return Table({**points.columns, "sizes": sizes})

    def surrogate_by_class(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        belief = softmax(outputs) if imputed is None else class_probabilities(imputed, *outputs.shape)
        every = torch.arange(outputs.shape[1], device=outputs.device).expand_as(outputs)
        return _points(*self.task.class_scores(outputs), every, belief)

    def losses_by_class(self, sets: Tensor, labels: Tensor) -> Array:
        own = torch.nn.functional.one_hot(class_labels(labels.to(sets.device), *sets.shape), sets.shape[1])
        return np.where(own.numpy(force=True), ~sets.numpy(force=True), np.nan)


def _points(low: Tensor, width: Tensor, classes: Tensor, weight: Tensor) -> Table:
    """A point's score is "score" - U * "width", for the example's draw U."""
    columns = {"score": -low.gather(1, classes), "width": width.gather(1, classes)}
    return Table({**columns, "class": classes.int(), "weight": weight.float()})


def _jumps(table: Table) -> Array:
    return table["exact"][:, 0]


def _missed(low: Array, width: Array, threshold: float) -> Array:
    """P(low + U * width > threshold): the loss's mean, without the noise of drawing U."""
    if threshold == math.inf:
        return np.zeros(low.shape)
    missed = low - threshold
    missed += width
    np.clip(missed, 0, width + 1e-300, out=missed)
    missed /= width + 1e-300
    return missed


def _sketch_ranks(classes: int) -> Array:
    """The first ranks, from 0, and then ever fewer up to the last."""
    first = min(classes, SKETCH_RANKS // 2)
    return np.union1d(np.arange(first), np.geomspace(first, classes, first + 1).round().astype(int) - 1)


def _sort_descending(values: Tensor) -> Tensor:
    if values.device.type != "cpu" or is_captured():
        return values.sort(dim=1, descending=True).values
    negated = -values.detach()
    negated.numpy().sort(axis=1)  # vectorized, unlike torch's
    return negated.neg_()
