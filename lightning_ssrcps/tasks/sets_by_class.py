"""`PredictionSets` as `PerClass` needs it. Scores are negated here, so that a higher one is found first."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.tasks import sketches
from lightning_ssrcps.tasks.inputs import class_labels, class_probabilities, softmax
from lightning_ssrcps.tasks.prediction_sets import PredictionSets

SIZED = 32  # classes of an example from which the mean size of a set is estimated


@dataclass(frozen=True)
class SetsByClass:
    task: PredictionSets

    def level(self, threshold: float) -> float:
        return -self.task.exact_level(threshold)

    def cutoff(self, level: float) -> float:
        return self.task.cutoff(-level)

    def scores(self, outputs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        low, width = self.task.class_scores(outputs)
        if not self.task.is_randomized:
            return -low
        if generator is None:
            return -low - torch.rand_like(low[:, :1]) * width
        draws = torch.rand(len(low), 1, dtype=low.dtype, device=generator.device, generator=generator)
        return -low - draws.to(low.device) * width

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
