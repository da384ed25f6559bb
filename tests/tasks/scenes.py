"""Made-up segmentation whose positions are strongly correlated, and its risks from served predictions."""

import numpy as np

from lightning_ssrcps.calibration.finding import gather_evidence, make_goal, search
from lightning_ssrcps.calibration.summaries import summarize


def scenes(n, classes=4, side=6, seed=0, rare=1.0):
    """Logits [n, classes, side, side], and masks in which a fifth of the labels are -100.

    A scene is background with a band of one class. Most of the noise is shared by all its pixels, so a
    scene tends to be right or wrong as a whole. The last class is in `rare` times as many as the others.
    """
    rng = np.random.default_rng(seed)
    odds = np.r_[np.ones(classes - 2), rare]
    item = 1 + rng.choice(classes - 1, size=(n, 1, 1), p=odds / odds.sum())
    height = rng.integers(1, side // 2 + 2, size=(n, 1, 1))
    masks = np.where(np.arange(side)[:, None] < height, item, 0) + np.zeros((n, side, side), int)
    noise = 1.5 * rng.normal(size=(n, classes, 1, 1)) + 0.4 * rng.normal(size=(n, classes, side, side))
    strength = np.r_[5, np.full(classes - 1, 2.0)][:, None, None]
    logits = noise + strength * (masks[:, None] == np.arange(classes)[:, None, None])
    return logits.astype(np.float32), np.where(rng.random(masks.shape) < 0.2, -100, masks)


def lesions(n, empty, side=6, seed=0):
    """Logits and binary masks [n, side, side], of which a share is empty."""
    rng = np.random.default_rng(seed)
    masks = (rng.random((n, side, side)) < 0.3) & (rng.random((n, 1, 1)) >= empty)
    logits = -4 + masks * (5 + 1.5 * rng.normal(size=(n, 1, 1))) + 0.5 * rng.normal(size=masks.shape)
    return logits.astype(np.float32), masks


def mean_share(part, whole):
    """Among the examples that have something to take a share of."""
    part, whole = (np.asarray(x).reshape(len(x), -1).sum(axis=1) for x in (part, whole))
    return float(np.mean(part[whole > 0] / whole[whole > 0]))


def dense_risk(sets, masks):
    held = np.take_along_axis(np.asarray(sets), masks.clip(min=0)[:, None], axis=1)[:, 0]
    return mean_share(~held & (masks >= 0), masks >= 0)


def class_risks(sets, masks):
    sets = np.asarray(sets)
    return np.array([mean_share(~sets[:, c] & (masks == c), masks == c) for c in range(sets.shape[1])])


def true_risks(task, outputs, labels, risk, n, unlabeled, count, alpha=0.1):
    """The served rule's `risk` on a population, for each of `count` calibrations on samples from it."""
    rng, goal = np.random.default_rng(0), make_goal(task, "auto", alpha, 0.1, None)
    table, parsed, risks = summarize(task, goal.method, outputs, labels), task.outputs.parse(outputs), []
    pool = gather_evidence(task, goal, table, table)
    for seed in range(count):
        sample = pool.rows(*(rng.integers(len(labels), size=size) for size in (n, unlabeled)))
        threshold = search(task, goal, sample, seed).threshold
        risks.append(risk(task.predict(parsed, threshold).numpy(), labels))
    return np.array(risks)
