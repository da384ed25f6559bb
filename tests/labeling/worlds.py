"""Populations whose true risks are known, and a labeler for them."""

import numpy as np

from lightning_ssrcps import BinaryDecision, EarlyExit, Labeling
from tests.support import quietly

PRECISION, NET = BinaryDecision("precision"), EarlyExit(marginal=True, loss="net")


def detector(n, seed=0, shift=-8):
    """Calibrated log-odds of rare positives, and their labels."""
    rng = np.random.default_rng(seed)
    logits = 4 * rng.normal(size=n) + shift
    return logits, (logits + rng.logistic(size=n) > 0).astype(np.int64)


def two_models(n, seed=0, classes=4):
    """Logits [n, 2, classes] of a calibrated model and of one that sees more, and the labels."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=n)
    looks = 1.6 * np.eye(classes)[labels, None] + rng.normal(size=(n, 2, classes))
    return (1.6 * looks.cumsum(axis=1)).astype(np.float32), labels


def answered(labeling, labels):
    """Answer every round, and return the rows that each asked for."""
    rounds = []
    while len(rows := labeling.ask()):
        labeling.tell(labels[rows])
        rounds.append(rows)
    return rounds


def chosen(task, logits, labels, **options):
    with quietly():
        labeling = Labeling(task, logits, **options)
        rounds = answered(labeling, labels)
        assert len(rounds) <= 4
        assert sum(map(len, rounds)) <= options["budget"]
        return labeling.certificate
