"""A population for each task, and its risk computed from served predictions, apart from the task's losses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit

from lightning_ssrcps import (
    BinaryDecision,
    CustomRisk,
    DenseSets,
    Joint,
    MultiLabel,
    PerClass,
    PerGroup,
    PredictionSets,
    RegressionIntervals,
    SelectiveClassification,
)
from tests.support import classifier
from tests.tasks.scenes import dense_risk, scenes

SIZE, ALPHA = 8000, 0.15


class Case(NamedTuple):
    task: Any
    outputs: Any
    labels: Any
    risk: Callable  # of predictions and labels, on the scale of alpha
    alpha: float = ALPHA
    n: int = 300  # labels. More where only some of them count.

    def rows(self, rows):
        return tuple(x[rows] for x in self.outputs) if isinstance(self.outputs, tuple) else self.outputs[rows]


def mean(values):
    return values.mean() if len(values) else 0.0


def top_k(logits, k):
    return logits >= logits.topk(int(k)).values[:, -1:]


def within(logits, gap):
    return logits >= logits.amax(dim=1, keepdim=True) - gap


def cost(sets, labels):
    """Missing class 0 costs 5, and missing another 1."""
    return ~sets[torch.arange(len(sets)), labels] * torch.where(labels == 0, 5.0, 1.0)


def build():
    rng = np.random.default_rng(0)
    logits, labels = classifier(SIZE)
    z = (2.5 * rng.normal(size=SIZE) - 0.5).astype(np.float32)
    positive = (rng.random(SIZE) < expit(z)).astype(np.int64)
    many = (2.5 * rng.normal(size=(SIZE, 2, 4)) + rng.normal(size=(SIZE, 1, 1))).astype(np.float32)
    masks = rng.random(many.shape) < expit(many)
    centre, scale = 100 * rng.normal(size=SIZE), rng.uniform(5, 20, SIZE)
    target = centre + scale * rng.standard_t(5, SIZE)
    groups = (logits[:, 0] > 0).astype(np.int64)

    maps, classes = scenes(SIZE, classes=3, side=3)
    centres = rng.normal(size=(SIZE, 3)) * [1e-3, 1, 1e3]
    targets = centres + (rng.normal(size=(SIZE, 1)) + 0.5 * rng.normal(size=(SIZE, 3))) * [1e-3, 1, 1e3]

    def missed(sets, y):
        return ~sets[np.arange(len(y)), y]

    def outside(interval, y):
        return np.mean(((y < interval[..., 0]) | (y > interval[..., 1])).reshape(len(y), -1).any(axis=1))

    def share(part, whole):
        return part.sum(axis=(1, 2)) / np.maximum(whole.sum(axis=(1, 2)), 1)

    return {
        "selective": Case(SelectiveClassification(), logits, labels, lambda p, y: mean((p != y)[p >= 0])),
        "recall": Case(BinaryDecision("recall"), z, positive, lambda p, y: mean(~p[y == 1])),
        "precision": Case(BinaryDecision("precision"), z, positive, lambda p, y: mean(y[p] == 0), n=700),
        "fpr": Case(BinaryDecision("fpr"), z, positive, lambda p, y: mean(p[y == 0])),
        "fnr": Case(MultiLabel("fnr"), many, masks, lambda p, y: mean(share(y & ~p, y)[y.any(axis=(1, 2))])),
        "fdr": Case(MultiLabel("fdr"), many, masks, lambda p, y: mean(share(p & ~y, p))),
        "point": Case(RegressionIntervals(), centre, target, outside),
        "mean-scale": Case(RegressionIntervals("mean-scale"), np.c_[centre, scale], target, outside),
        "quantiles": Case(
            RegressionIntervals("quantiles"), np.c_[centre - 3 * scale, centre + 3 * scale], target, outside
        ),
        "targets": Case(RegressionIntervals(), centres, targets, outside),
        "dense": Case(DenseSets(), maps, classes, dense_risk),
        "per-class": Case(
            PerClass(PredictionSets()),
            logits,
            labels,
            lambda p, y: max(missed(p, y)[y == label].mean() for label in range(5)),
            n=1000,
        ),
        "custom": Case(
            CustomRisk(rule=within, loss_fn=cost, grid=np.linspace(6, 0, 25), safe=np.inf, loss_range=(0, 5)),
            logits,
            labels,
            lambda p, y: np.mean(missed(p, y) * np.where(y == 0, 5, 1)),
            alpha=0.35,
        ),
        "groups": Case(
            PerGroup(PredictionSets(), ["low", "high"]),
            (logits, groups),
            labels,
            lambda p, y: max(missed(p, y)[groups == g].mean() for g in (0, 1)),
        ),
        "joint": Case(
            Joint(BinaryDecision("recall"), also=[(BinaryDecision("precision"), 0.4)]),
            z,
            positive,
            lambda p, y: max(mean(~p[y == 1]), mean(y[p] == 0) * ALPHA / 0.4),
            n=1200,
        ),
    }


CASES = build()
