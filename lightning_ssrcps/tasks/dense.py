"""A prediction set for each token or pixel."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.search.thresholds import LARGE
from lightning_ssrcps.tasks import sketches
from lightning_ssrcps.tasks.missed_share import ShareTask, mean_size, sketch_table
from lightning_ssrcps.tasks.outputs import positions
from lightning_ssrcps.tasks.outputs.arrays import as_float, as_tensor
from lightning_ssrcps.tasks.outputs.base import Outputs
from lightning_ssrcps.tasks.outputs.checks import check_finite, refuse_rows

CHUNK = 2**18  # logits at a time, so that their copies stay in cache
SAMPLED = 2**14  # logits of an example that a surrogate reads
# `predict` rounds in another order than `reduce`, which therefore takes each score for slightly lower.
ROUNDING = 1e-5


@dataclass(frozen=True)
class PositionLogits(Outputs):
    """Logits for each class at each token or pixel."""

    class_dim: int

    has_class_labels: ClassVar[bool] = False

    def parse(self, outputs: Any) -> Tensor:
        logits = as_tensor(outputs, "logits")
        if logits.device.type == "mps" or not logits.is_floating_point():  # half precision is widened later
            logits = as_float(logits, "logits")
        shape = list(logits.shape)
        if logits.ndim < 3 or 0 in shape[1:] or not -logits.ndim < self.class_dim < logits.ndim:
            raise ValueError(
                f"DenseSets takes logits with examples, positions, and classes in dimension "
                f"{self.class_dim}, got shape {shape}. For one set an example, use PredictionSets."
            )
        if shape[self.class_dim] < 2:
            raise ValueError(
                f"Logits {shape} have one class in dimension {self.class_dim}. Correct `class_dim`, or for "
                "one sigmoid logit a position, use MultiLabel."
            )
        check_finite(logits.amax(dim=tuple(range(1, logits.ndim))), "logits")
        return logits

    def classes(self, outputs: Tensor) -> int:
        return outputs.shape[self.class_dim]

    def looks_like_probabilities(self, outputs: Tensor) -> bool:
        sample, real = self._sample(outputs, positions.GLANCE)
        rows = sample.transpose(1, 2)[real]
        return len(rows) > 0 and super().looks_like_probabilities(rows)

    def features(self, outputs: Tensor) -> Tensor:
        sample, real = self._sample(outputs, positions.GLANCE)
        each = torch.stack([sample.amax(dim=1), sample.softmax(dim=1)[:, 0]], dim=2)
        return each.masked_fill(~real[..., None], 0).sum(dim=1) / real.sum(dim=1, keepdim=True).clamp(min=1)

    def flat(self, values: Tensor) -> Tensor:
        """[examples, classes, positions]"""
        return values.movedim(self.class_dim, 1).flatten(2)

    def _sample(self, outputs: Tensor, limit: int) -> tuple[Tensor, Tensor]:
        """The logits of some positions that are not padding, and which of the results are real."""
        logits = self.flat(outputs)
        places, real = sketches.spread_over(_live(logits), limit)
        return _at(logits, places), real

    def with_padding_marked(self, outputs: Any, mask: Tensor) -> Any:
        """-inf for every class where the mask is 0, since unlabeled examples have no label to ignore."""
        if not isinstance(outputs, Tensor) or outputs.ndim != 3 or not outputs.is_floating_point():
            return outputs
        fitting = positions.class_dims_that_fit(outputs.shape, mask.shape)
        if mask.ndim != 2 or self.class_dim % 3 not in [dim % 3 for dim in fitting]:
            return outputs
        return outputs.masked_fill(mask.to(outputs.device).unsqueeze(self.class_dim) == 0, -torch.inf)


@dataclass(frozen=True)
class DenseSets(ShareTask):
    """At each position, the classes whose softmax probability reaches the threshold.

    Logits are [examples, classes, ...] or have the classes in `class_dim`. Labels are class indices in the
    same shape without that dimension. An example's loss is the share of its positions whose set misses the
    label: positions are never taken for independent examples. Logits of -inf for every class mark padding.

    Args:
        class_dim: 1 for segmentation, and -1 for logits [examples, tokens, classes].
        ignore_index: the label, or labels, of positions that do not count. NaN never does.
        grid: your own candidate thresholds, safest first. Choose them without the calibration data.

    >>> logits = torch.tensor([[[0.7, 0.2, 0.1], [0.4, 0.2, 0.4]]]).log()  # one sentence of two tokens
    >>> DenseSets(class_dim=-1).predict(logits, threshold=0.3)
    tensor([[[ True, False, False],
             [ True, False,  True]]])
    """

    class_dim: int = 1
    ignore_index: positions.IgnoreIndex = positions.PADDING

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.class_dim, Integral) or self.class_dim == 0:
            raise ValueError(f"`class_dim` must be a dimension after the examples', got {self.class_dim!r}.")
        object.__setattr__(self, "ignore_index", positions.checked_ignore_index(self.ignore_index))

    @property
    def outputs(self) -> PositionLogits:
        return PositionLogits(self.class_dim)

    def describe(self) -> str:
        return "the mean share of an example's positions whose set misses the true class"

    def scores(self, outputs: Tensor, generator: Any = None) -> Tensor:
        return _log_odds(_widened(outputs), self.class_dim % outputs.ndim)

    def predict(self, outputs: Tensor, threshold: float, generator: Any = None) -> Tensor:
        return self.scores(outputs) >= self.level(threshold)

    def measure(self, outputs: Tensor, threshold: float) -> dict[str, Tensor]:
        return {"set_size": self.set_sizes(outputs, self.predict(outputs, threshold))}

    def set_sizes(self, outputs: Tensor, sets: Tensor) -> Tensor:
        """Each example's mean, over the positions that are not marked as padding."""
        return sets.flatten(1).sum(dim=1) / _live(self.outputs.flat(outputs)).sum(dim=1).clamp(min=1)

    def delivers(self, evidence: Evidence, threshold: float) -> dict[str, float]:
        return {"set_size": mean_size(evidence.true.part("sizes"), self.level(threshold))}

    def reduce(self, outputs: Tensor, labels: Tensor) -> Table:
        indices, counted = self._read(outputs, labels)
        sketch = sketches.by_rank(self._scores_of(outputs, indices), counted)
        return Table({**sketch_table(*sketch).columns, **self._notes(outputs, labels, counted)})

    def impute(self, outputs: Tensor, imputed: Tensor | None) -> Tensor:
        if imputed is not None and not imputed.is_floating_point():
            labels, counted = self._read(outputs, imputed, "imputed labels")
        else:
            logits = self.outputs.flat(outputs if imputed is None else self._imputer(outputs, imputed))
            labels, counted = logits.argmax(dim=1), _live(logits)
        labels = labels.float().masked_fill(~(counted & _live(self.outputs.flat(outputs))), math.nan)
        return labels.reshape(outputs.select(self.class_dim, 0).shape)

    def surrogate(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        scores, belief, padding = self._expect(outputs, imputed)
        sketch = sketches.by_weight(scores.flatten(1), belief.flatten(1))
        weight = sketch.weight / sketch.weight.sum(dim=1, keepdim=True).clamp(min=1e-30)
        return Table({**sketch_table(sketch.score, weight).columns, "padding": padding})

    def example_losses(self, outputs: Tensor, labels: Tensor, threshold: float) -> Array:
        missed, _, counted = self._misses(self.predict(outputs, threshold), labels)
        return positions.shares(missed.sum(dim=1), counted.sum(dim=1))[:, None]

    def review(self, evidence: Evidence) -> list[Caveat]:
        return positions.label_caveats(evidence)

    # For PerClass

    def by_class(self) -> Self:
        return self

    def reduce_by_class(self, outputs: Tensor, labels: Tensor) -> Table:
        indices, counted = self._read(outputs, labels)
        classes = self.outputs.classes(outputs)
        rows = indices + classes * torch.arange(len(labels), device=indices.device)[:, None]
        present, sketch = sketches.by_rank_in_parts(self._scores_of(outputs, indices), rows, counted)
        return Table(
            {
                **sketches.by_class(sketch, len(labels), present, classes),
                **self._notes(outputs, labels, counted),
            }
        )

    def surrogate_by_class(self, outputs: Tensor, imputed: Tensor | None) -> Table:
        scores, belief, padding = self._expect(outputs, imputed)
        sketch = sketches.expected(scores.flatten(0, 1), belief.flatten(0, 1))
        return Table({**sketches.by_class(sketch, len(outputs)), "padding": padding})

    def losses_by_class(self, sets: Tensor, labels: Tensor) -> Array:
        missed, labels, counted = self._misses(sets, labels)
        zeros = labels.new_zeros(len(labels), self.outputs.classes(sets))
        return positions.shares(*(zeros.scatter_add(1, labels, part.long()) for part in (missed, counted)))

    def _read(self, outputs: Tensor, labels: Tensor, what: str = "labels") -> tuple[Tensor, Tensor]:
        labels = labels.to(outputs.device)
        return positions.dense_labels(labels, outputs.shape, self.class_dim, self.ignore_index, what)

    def _misses(self, sets: Tensor, labels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        labels, counted = self._read(sets, labels)
        return counted & ~self.outputs.flat(sets).gather(1, labels[:, None])[:, 0], labels, counted

    def _scores_of(self, outputs: Tensor, labels: Tensor) -> Tensor:
        """The score of each position's label, without making the scores of the other classes."""
        logits = self.outputs.flat(outputs)
        size = max(CHUNK // (len(logits) * logits.shape[1]), 1)
        chunks = zip(logits.split(size, dim=2), labels[:, None].split(size, dim=2), strict=True)
        scores = torch.cat([_log_odds_of(_widened(part), own, dim=1) for part, own in chunks], dim=2)[:, 0]
        scores = scores.clamp_(-LARGE, LARGE)
        return scores.sub_(scores.abs().add_(1), alpha=ROUNDING)

    def _notes(self, outputs: Tensor, labels: Tensor, counted: Tensor) -> dict[str, Any]:
        """What `delivers` and `review` read."""
        logits = self.outputs.flat(outputs)
        live = _live(logits)
        refuse_rows(
            counted & ~live,
            "A position has a label, but is marked as padding, by an attention mask or by logits of -inf for "
            f"every class. Give padding a label that is ignored: `ignore_index` is {self.ignore_index}.",
        )
        # The same places in every image would not be typical, so each takes its own from its logits' digits.
        digits = 1000 * logits[:, 0].nan_to_num(neginf=0).sum(dim=1, keepdim=True, dtype=torch.float64) % 1
        places, real = sketches.spread_over(counted, positions.GLANCE, digits)
        scores = _log_odds(_at(logits, places), dim=1).transpose(1, 2).flatten(0, 1)
        classes, sketch = sketches.from_the_top(scores)
        weight = sketch.weight * (real / real.sum(dim=1, keepdim=True).clamp(min=1)).reshape(-1, 1)
        columns = {"score": sketch.score, "weight": weight, "class": classes.int()}
        sizes = Table({name: column.reshape(len(logits), -1) for name, column in columns.items()})
        return {
            "sizes": sizes,
            "padding": positions.padding_table(live, counted),
            "blank": positions.blank_shares(labels, live),
        }

    def _expect(self, outputs: Tensor, imputed: Tensor | None) -> tuple[Tensor, Tensor, Table]:
        """At a sample of positions, every class's score and the imputer's probability for it."""
        logits = self.outputs.flat(outputs)
        live = _live(logits)
        places, real = sketches.spread_over(live, max(SAMPLED // logits.shape[1], positions.GLANCE))
        sample = _at(logits, places)
        if imputed is None:
            belief = sample.softmax(dim=1)
        elif imputed.is_floating_point():
            belief = _at(self.outputs.flat(self._imputer(outputs, imputed)), places).softmax(dim=1)
        else:
            labels, counted = (x.gather(1, places) for x in self._read(outputs, imputed, "imputed labels"))
            belief = torch.zeros_like(sample).scatter_(1, labels[:, None], counted[:, None].to(sample.dtype))
        scores = _log_odds(sample, dim=1).nan_to_num_()
        return scores, belief.nan_to_num_() * real[:, None], positions.padding_table(live, live)

    def _imputer(self, outputs: Tensor, imputed: Tensor) -> Tensor:
        if imputed.shape != outputs.shape:
            raise ValueError(
                f"Each example's imputed logits must have the model's shape, {list(outputs.shape[1:])}, got "
                f"{list(imputed.shape[1:])}. Give imputed labels as integers."
            )
        return self.outputs.parse(imputed)


def _widened(logits: Tensor) -> Tensor:
    return logits if logits.dtype == torch.float64 else logits.float()


def _live(logits: Tensor) -> Tensor:
    """The positions that are not marked as padding. The first class nearly always settles it."""
    live = logits[:, 0] > -math.inf
    return live if live.all() else logits.amax(dim=1) > -math.inf


def _at(logits: Tensor, places: Tensor) -> Tensor:
    return _widened(logits.gather(2, places[:, None].expand(-1, logits.shape[1], -1)))


def _log_odds_of(logits: Tensor, classes: Tensor, dim: int) -> Tensor:
    """log(p / (1 - p)) for one class a position. Unlike p, it tells confident positions apart."""
    others = logits.scatter(dim, classes, -LARGE)
    top = others.amax(dim=dim, keepdim=True)
    total = others.sub_(top).clamp_(min=-60).exp_().sum(dim=dim, keepdim=True)  # an underflow would be slow
    return (logits.gather(dim, classes) - top) - total.log()


def _log_odds(logits: Tensor, dim: int) -> Tensor:
    """The same for every class. Only the likeliest can have a p that rounds to 1."""
    best = logits.max(dim=dim, keepdim=True).indices  # several times as fast as argmax
    of_best = _log_odds_of(logits, best, dim)
    log_p = logits.log_softmax(dim=dim)
    return log_p.sub_(log_p.exp().neg_().log1p_()).scatter_(dim, best, of_best).clamp_(-LARGE, LARGE)
