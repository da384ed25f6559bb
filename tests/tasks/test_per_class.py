"""A threshold for each class, and the groups that people use in its place."""

import numpy as np
import pytest
import torch

from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    CertificateWarning,
    DenseSets,
    Monitor,
    MultiLabel,
    PerClass,
    PerGroup,
    PredictionSets,
    RegressionIntervals,
    certify,
)
from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.metrics import ClassCoverage, ExampleRecall
from tests.support import classifier, quietly, too_many
from tests.tasks.scenes import class_risks, lesions, mean_share, scenes, true_risks


def skewed(n, seed=0):
    """A calibrated model of three classes, of which the last is rare and the hardest to cover."""
    rng = np.random.default_rng(seed)
    logits = 2 * rng.normal(size=(n, 3)) + [2, 0, -1.5]
    return logits.astype(np.float32), (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def tags(n, shape=()):
    rng = np.random.default_rng(0)
    offsets = np.array([0, -1, -3]) + 2 * rng.normal(size=(n, 3))
    logits = offsets.reshape(n, 3, *[1] * len(shape)) + 0.5 * rng.normal(size=(n, 3, *shape))
    return logits.astype(np.float32), logits + rng.logistic(size=logits.shape) > 0


def tag_risks(found, labels):
    return np.array([mean_share(labels[:, c] & ~np.asarray(found)[:, c], labels[:, c]) for c in range(3)])


KINDS = {
    "lac": (PredictionSets(), *skewed(20_000), class_risks),
    "aps": (PredictionSets("aps"), *skewed(20_000), class_risks),
    "pixels": (DenseSets(), *scenes(6000, classes=3, side=4, rare=0.3), class_risks),
    "tags": (MultiLabel(), *tags(20_000), tag_risks),
    "channels": (MultiLabel(), *tags(6000, (2, 2)), tag_risks),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


@each_kind
def test_every_class_is_covered_together_and_none_too_much(kind, trials):
    task, logits, labels, risks_of = KINDS[kind]
    count = trials(6)
    risks = true_risks(PerClass(task), logits, labels, risks_of, 1500, 1500, count, alpha=0.15)
    assert not too_many(np.sum(risks.max(axis=1) > 0.15), count, 0.1)
    assert np.median(risks, axis=0).min() > 0.07


@each_kind
def test_one_threshold_would_hide_a_class(kind):
    task, logits, labels, risks_of = KINDS[kind]
    assert risks_of(certify(task, logits[:3000], labels[:3000]).predict(logits), labels).max() > 0.14


@each_kind
def test_the_calibrated_the_served_and_the_measured_risks_agree(kind):
    inner, logits, labels, risks_of = KINDS[kind]
    task = PerClass(inner, names=["a", "b", "c"])
    certificate = Certificate.from_json(certify(task, logits, labels).to_json())
    sets, target = certificate.predict(logits), torch.as_tensor(labels)
    served, noise = risks_of(sets, labels), 0.02 if kind == "aps" else 1e-5
    assert served.min() > 0.07
    table = summarize(task, None, logits, labels).part("true")
    assert task.risk(table, certificate.cutoff) == pytest.approx(served.max(), abs=noise)
    losses = task.example_losses(task.outputs.parse(logits), target, certificate.cutoff)
    assert np.nanmean(losses, axis=0) == pytest.approx(served, abs=noise)
    assert ClassCoverage(3)(sets, target).numpy() == pytest.approx(1 - served, abs=1e-5)
    size = task.measure(task.outputs.parse(logits), certificate.cutoff)["set_size"].float().mean().item()
    assert certificate.delivers["set_size"] == pytest.approx(size, rel=0.03)


@each_kind
def test_an_imputer_that_knows_the_labels_helps(kind):
    task, logits, labels, _ = KINDS[kind]
    given = {"imputed": labels[:1000], "unlabeled_imputed": labels[1000:6000]}
    with quietly():
        certificate = certify(PerClass(task), logits[:1000], labels[:1000], logits[1000:6000], **given)
    assert certificate.unlabeled_worth > 1000


@pytest.mark.parametrize("score", ["lac", "aps", "raps", lambda logits: -1e6 * logits])
def test_every_score_with_ties(score):
    logits, labels = skewed(6000)
    task = PerClass(PredictionSets(score, non_empty=True, randomized=False))
    sets = certify(task, logits.round(), labels).predict(logits.round())
    assert sets.any(dim=1).all()
    assert class_risks(sets, labels).max() < 0.1
    assert class_risks(sets, labels).max() > 0.02


@pytest.mark.parametrize("kind", ["lac", "pixels", "tags"])
def test_a_grid_holds_every_threshold(kind):
    task, logits, labels, risks_of = KINDS[kind]
    grid = np.linspace(1, 0, 41) if kind == "lac" else np.linspace(0, 1, 41)
    certificate = certify(PerClass(type(task)(grid=grid)), logits[:5000], labels[:5000])
    assert set(certificate.threshold) <= set(grid)
    assert 0.07 < risks_of(certificate.predict(logits[:5000]), labels[:5000]).max() < 0.1


def test_a_class_with_too_few_labels_is_always_included_and_named():
    logits, labels = classifier(1000, classes=4)
    keep = (labels < 2) | ((labels == 2) & (np.arange(1000) < 40))
    task = PerClass(PredictionSets(), names=["cat", "dog", "lynx", "yeti"])
    with pytest.warns(CertificateWarning, match=r"'lynx' \(\d+ labeled\), 'yeti' \(0 labeled\).*at least 36"):
        certificate = certify(task, logits[keep], labels[keep])
    assert certificate.certified
    assert [caveat.code for caveat in certificate.caveats] == ["safe_class"]
    assert certificate.predict(logits).all(dim=0).tolist() == [False, False, True, True]


def test_a_thousand_classes():
    rng = np.random.default_rng(0)
    labels = np.r_[np.arange(30).repeat(150), np.arange(30, 1000)]
    logits = rng.standard_normal((len(labels), 1000), dtype=np.float32)
    logits[np.arange(len(labels)), labels] += 5
    with pytest.warns(CertificateWarning, match="970 classes are always included.*920 more"):
        certificate = certify(PerClass(PredictionSets()), logits, labels, logits[::-1])
    included = Certificate.from_json(certificate.to_json()).predict(logits).all(dim=0)
    assert included.tolist() == [False] * 30 + [True] * 970


def test_the_monitor_names_the_class_that_fails():
    task, logits, labels, _ = KINDS["pixels"]
    monitor = Monitor(certify(PerClass(task, names=["sky", "road", "sign"]), logits[:2000], labels[:2000]))
    monitor.update(logits[2000:3000], labels[2000:3000])
    assert not monitor.alarm
    monitor.update(logits[3000:] - np.array([0, 0, 2], np.float32)[:, None, None], labels[3000:])
    assert monitor.alarm
    assert "'sign'" in str(monitor)


def test_example_recall_leaves_out_empty_masks():
    logits, masks = lesions(200, 0.8)
    recall = ExampleRecall()(torch.as_tensor(logits > 0), torch.as_tensor(masks))
    assert recall == pytest.approx(mean_share(masks & (logits > 0), masks))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PerClass(BinaryDecision()), "PerClass wraps"),
        (lambda: PerClass(MultiLabel("fdr")), "PerClass wraps"),
        (lambda: PerClass(PredictionSets(), 3), "a name for each class"),
        (lambda: certify(PerClass(PredictionSets(), ["a"]), *skewed(9)), "1 `names` for 3 classes"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


LOGITS, LABELS = skewed(900)


@pytest.mark.parametrize(
    ("groups", "codes"),
    [
        (LABELS, ["groups_are_labels"]),
        (2 - LABELS, ["groups_are_labels"]),
        (LABELS > 0, ["groups_follow_labels"]),
        (LOGITS.argmax(axis=1), []),
        (np.arange(900) % 3, []),
    ],
)
def test_groups_that_are_made_from_the_labels_are_flagged(groups, codes):
    task = PerGroup(PredictionSets(), list("abc")[: groups.max() + 1])
    with quietly():
        certificate = certify(task, (LOGITS, groups), LABELS, alpha=0.2)
    assert [caveat.code for caveat in certificate.caveats] == codes
    assert all("PerClass" in caveat for caveat in certificate.caveats)
    assert str(certificate).startswith("Not guaranteed") == (codes == ["groups_are_labels"])


def test_groups_that_are_cut_from_a_target_are_flagged():
    predictions = LOGITS[:, 0]
    targets, task = predictions + LOGITS[:, 1], PerGroup(RegressionIntervals(), ["low", "high"])
    with pytest.warns(CertificateWarning, match="can be told from its label"):
        certify(task, (predictions, targets > 2), targets)
    assert certify(task, (predictions, predictions > 2), targets).caveats == ()
