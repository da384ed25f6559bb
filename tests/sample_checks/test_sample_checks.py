"""Samples that are not what they seem get a caveat, and honest ones get none."""

import numpy as np
import pytest
from scipy.stats import hypergeom

from lightning_ssrcps import (
    BinaryDecision,
    DenseSets,
    Joint,
    Monitor,
    MultiLabel,
    PerClass,
    PredictionSets,
    certify,
)
from lightning_ssrcps.calibration.certifying import SAMPLE_CHECKS
from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.sample_checks.drift import surprise
from tests.labeling.worlds import detector
from tests.support import classifier, quietly

LOGITS, LABELS = classifier(20_000)
DRAWN = np.random.default_rng(0).integers(100, size=1000)


def codes(*arguments, **options):
    with quietly():
        return [caveat.code for caveat in certify(*arguments, **options).caveats]


@pytest.mark.parametrize(
    ("labeled", "unlabeled", "code"),
    [
        (np.repeat(np.arange(100), 10), None, "copies"),
        (np.tile(np.arange(40), 2), None, "copies"),
        (np.r_[np.arange(1000), np.arange(200)], None, "copies"),
        (np.r_[np.arange(1000), np.tile(np.arange(30), 9)], None, "copies"),
        (DRAWN, np.arange(1000, 5000), "copies"),  # only the other sample shows that these are no honest ties
        (np.arange(300), np.repeat(np.arange(1000, 2000), 3), "copies"),
        (np.arange(300), np.arange(5000), "overlap"),
    ],
)
def test_copied_rows(labeled, unlabeled, code):
    other = None if unlabeled is None else LOGITS[unlabeled]
    assert code in codes(PredictionSets(), LOGITS[labeled], LABELS[labeled], other)


@pytest.mark.parametrize("values", [2, 11, 101, 1000, 20_000])
def test_honest_ties_are_no_copies_and_no_drift(values, trials):
    """As of a forest's votes, or of draws from a small population."""
    table, rng = summarize(PredictionSets(), None, LOGITS[:values]).part("outputs"), np.random.default_rng(0)
    alarms = 0
    for _ in range(trials(100)):
        samples = [table.rows(rng.integers(values, size=n)) for n in rng.choice([30, 300, 2000], 2)]
        alarms += any(any(check(*samples)) for check in SAMPLE_CHECKS)
    assert alarms <= trials(100) // 500


@pytest.mark.parametrize("two_logits", [False, True])
def test_enriched_positives(two_logits):
    scores, labels = detector(200_000, shift=-11)
    scores -= 30  # so that no logit of the positive class is the top one
    logits = np.c_[np.zeros_like(scores), scores] if two_logits else scores
    rows = np.r_[np.flatnonzero(labels[:100_000] == 1)[:150], np.flatnonzero(labels == 0)[:4850]]
    with quietly():
        (caveat,) = certify(BinaryDecision("precision"), logits[rows], labels[rows], logits[150_000:]).caveats
    assert (caveat.code, "class_shares" in caveat) == ("drift", True)


def test_one_enriched_class_of_many():
    logits, labels = classifier(24_000, classes=100, sharpness=5)
    rows = np.r_[np.arange(2000), 2000 + np.flatnonzero(labels[2000:10_000] == 40)]
    assert codes(PredictionSets(), logits[rows], labels[rows], logits[10_000:]) == ["drift"]


@pytest.mark.parametrize(("size", "other_size"), [(20, 20), (100, 6400), (5000, 400)])
def test_the_surprise_of_two_shares_has_the_stated_level(size, other_size):
    for total in (3, 20, (size + other_size) // 10, (size + other_size) // 2):
        count = np.arange(max(total - other_size, 0), min(total, size) + 1)
        found = surprise(count, size, total - count, other_size, ratio=1)
        chances = hypergeom.pmf(count, size + other_size, total, size)
        assert all(chances[found > x].sum() <= 2 * np.exp(-x) for x in (3, 6, 12))


def test_a_stream_in_which_nothing_is_flagged_is_drift():
    scores, labels = detector(30_000, shift=-13)
    certificate = certify(BinaryDecision("recall"), scores[:10_000], labels[:10_000], alpha=0.3)
    stream = scores[10_000:]
    assert certificate.delivers["flagged"] < 0.02
    for served, drifts in [(stream, False), (stream[~certificate.predict(stream).numpy()], True)]:
        (monitor := Monitor(certificate)).update(served)
        assert monitor.drift == drifts


@pytest.mark.parametrize(
    "task",
    [MultiLabel("fdr"), PerClass(MultiLabel()), Joint(MultiLabel(), [(MultiLabel("fdr"), 0.9)]), DenseSets()],
    ids=str,
)
def test_blank_cells_are_named_in_the_promise(task):
    logits = LOGITS[:2000].reshape(500, 4, 5)
    labels = (logits.argmax(axis=1) if isinstance(task, DenseSets) else logits > 0).astype(float)
    assert codes(task, logits, labels) == []
    labels[..., :2] = np.nan
    with quietly():
        certificate = certify(task, logits, labels)
    assert "going by the labels that are filled in" in str(certificate).splitlines()[0]
    assert [(caveat.code, caveat[:3]) for caveat in certificate.caveats] == [("blank_labels", "40%")]
