"""`auto` where people work: small alpha, rare positives, confident models and raw scores."""

import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import binom

from benchmarks.sweep import Cell, measure
from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    EarlyExit,
    PredictionSets,
    SelectiveClassification,
    certify,
    plan,
)
from lightning_ssrcps.calibration.finding import make_goal
from lightning_ssrcps.search.top_scores import walk_by_count
from lightning_ssrcps.tasks.outputs.checks import top_log_odds
from tests.labeling.worlds import two_models
from tests.support import classifier, quietly, recorded, sequences, too_many


def detector(n, prevalence, gap=4.0, seed=0):
    rng = np.random.default_rng(seed)
    labels = (rng.random(n) < prevalence).astype(np.int64)
    return gap * (labels - 0.5) + rng.normal(size=n), labels


@pytest.mark.parametrize(
    "cell",
    [
        Cell("sets", alpha=0.005, errors=5),
        Cell("sets", alpha=0.05, sharpness=20),
        Cell("selective", alpha=0.01),
        Cell("precision", alpha=0.1, prevalence=0.01),
        Cell("recall", alpha=0.1, prevalence=0.02, errors=5),
        Cell("fpr", alpha=0.005, delta=0.01),
    ],
    ids=str,
)
def test_auto_is_valid_and_no_worse_than_the_exact_test(cell, trials):
    result = measure(cell, trials(10))
    assert result.is_valid
    assert result.holds


@pytest.mark.parametrize("method", ["auto", "labeled", "binary", "wsr"])
def test_a_perfect_detector_of_rare_positives_is_certified(method):
    scores, labels = detector(100_000, 0.01, gap=20)
    data = scores[:30_000], labels[:30_000], scores[30_000:]
    certificate = certify(BinaryDecision("precision"), *data, method=method)
    assert certificate.predict(scores)[labels == 1].float().mean() > 0.95


@pytest.mark.parametrize("control", ["recall", "precision", "fpr"])
@pytest.mark.parametrize(
    ("scale", "offset", "method"),
    [(1, 55, "auto"), (1, -1e6, "auto"), (1e-6, 0, "auto"), (1e4, 0, "auto"), (1, 55, "wsr")],
)
def test_the_scale_of_a_score_does_not_matter(control, scale, offset, method):
    scores, labels = detector(5000, 0.4, gap=3)

    def flags(z):
        with quietly():
            return certify(BinaryDecision(control), z[:1500], labels[:1500], z[1500:], method=method).predict(
                z
            )

    plain = flags(scores)
    assert 0.2 < plain.float().mean() < 0.6
    assert (flags(scale * scores + offset) != plain).float().mean() < (0.02 if method == "auto" else 0.06)


@pytest.mark.parametrize("task", [EarlyExit(), EarlyExit(marginal=True)], ids=str)
def test_sharpening_does_not_change_where_examples_exit(task):
    logits, _ = sequences(6000)
    plain, sharp = (certify(task, None, None, k * logits, alpha=0.03) for k in (1, 64))
    read = [found.predict(k * logits).step.numpy().mean() for found, k in ((plain, 1), (sharp, 64))]
    assert read[1] == pytest.approx(read[0], abs=0.05)
    assert read[0] < 3  # of 4 at most


def test_sharpening_does_not_ruin_adaptive_sets():
    logits, labels = classifier(3000)
    certificate = certify(PredictionSets("aps"), 40 * logits[:1000], labels[:1000], alpha=0.05)
    assert certificate.predict(40 * logits).sum(dim=1).float().mean() < 2.8


@pytest.mark.parametrize("control", ["recall", "precision", "fpr"])
def test_votes_of_exactly_0_and_1_are_accepted(control):
    scores, labels = detector(2000, 0.3)
    votes = torch.as_tensor(expit(2 * scores)).round(decimals=1)
    for logits in (votes.logit(), torch.stack([1 - votes, votes], dim=1).log()):
        certificate = certify(BinaryDecision(control), logits[:1000], labels[:1000], logits[1000:])
        assert (certificate.predict(logits).numpy() == labels).mean() > 0.9


@pytest.mark.parametrize("control", ["recall", "fpr"])
def test_the_exact_rule_is_stored_and_follows_a_replaced_threshold(control):
    scores, labels = detector(500, 0.5)
    scores += 60
    certificate = certify(BinaryDecision(control), scores, labels)
    flags = certificate.predict(scores)
    assert type(certificate.threshold) is float
    assert "cutoff" in str(certificate)
    assert torch.equal(Certificate.from_json(certificate.to_json()).predict(scores), flags)
    assert torch.equal(dataclasses.replace(certificate, seed=1).predict(scores), flags)
    assert dataclasses.replace(certificate, threshold=0.5).predict(scores).all()
    # A program that applies the rounded threshold itself errs on the safe side.
    assert np.all((expit(scores) >= certificate.threshold) == (control == "recall"))


@pytest.mark.parametrize(
    ("task", "data"),
    [
        (PredictionSets(), classifier(4000)),
        (PredictionSets(), classifier(4000, classes=60, sharpness=2)),
        (PredictionSets("aps", non_empty=True), classifier(4000, classes=30, sharpness=2)),
        (SelectiveClassification(), classifier(4000)),
        (BinaryDecision("fpr"), detector(4000, 0.2)),
        (EarlyExit(marginal=True), sequences(4000)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_certificate_states_what_its_rule_delivers(task, data):
    logits, labels = data
    certificate = certify(task, logits[:1000], labels[:1000], logits[1000:])
    ((name, served),) = task.measure(task.outputs.parse(logits), certificate.cutoff).items()
    assert certificate.delivers == {name: pytest.approx(served.double().mean().item(), rel=0.05)}
    assert "Delivers: " in str(certificate)
    # Where nothing saturates, the threshold alone gives the same rule.
    plain = task.measure(task.outputs.parse(logits), certificate.threshold)[name]
    assert plain.numpy().mean() == pytest.approx(served.numpy().mean(), rel=0.01)


@pytest.mark.parametrize("shape", ["flat", "waves", "clean top", "ties"])
def test_the_walk_by_count_at_a_risk_just_above_alpha(shape, trials):
    """Scores are uniform, so the risk at each threshold is known exactly."""
    rng, alpha, cells = np.random.default_rng(0), 0.2, 2000
    place = (np.arange(cells) + 0.5) / cells
    chance = {
        "flat": np.full(cells, alpha),
        "waves": alpha * (1 + np.cos(40 * np.pi * place)),
        "clean top": np.where(place < 0.1, 0, np.where(place < 0.125, 1, alpha)),
        "ties": np.where(place < 0.1, 0.1, np.where(place < 0.2, 0.3, alpha)),
    }[shape] + 1e-4
    risks = chance.cumsum() / np.arange(1, cells + 1)
    goal, violations = make_goal(SelectiveClassification(), "auto", alpha, 0.1, None), 0
    for _ in range(trials(600)):
        ranks = rng.random(150)
        errors = rng.random(150) < chance[(ranks * cells).astype(int)]
        scores = -np.floor(10 * ranks) / 10 if shape == "ties" else -ranks
        if (cutoff := walk_by_count(scores, errors, goal)) is not None:
            depth = min(-cutoff, 1)
            depth = min(math.floor(10 * depth + 1) / 10, 1) if shape == "ties" else depth
            violations += risks[max(round(depth * cells) - 1, 0)] > alpha
    assert violations > 0
    assert not too_many(violations, trials(600), 0.1)


def test_a_marginal_exit_reads_less_than_the_default_and_records_its_disagreement():
    logits, _ = sequences(12_000, steps=8)
    logits *= np.geomspace(4, 0.5, 8, dtype=np.float32)[:, None]  # no one threshold suits every step
    default, marginal = (certify(EarlyExit(flag), None, None, logits, alpha=0.01) for flag in (False, True))
    assert marginal.delivers["share_read"] < default.delivers["share_read"]
    differs = marginal.predict(logits).label.numpy() != logits[:, -1].argmax(axis=1)
    assert 0.006 < differs.mean() <= marginal.disagreement == 0.01


def advice(task, scores, labels, alpha):
    with recorded() as messages:
        assert not certify(task, scores, labels, alpha=alpha).certified
    return messages[-1]


@pytest.mark.parametrize("control", ["recall", "precision"])
def test_advice_does_not_blame_a_perfect_model(control):
    scores, labels = detector(15_000, 0.01, gap=20)
    message = advice(BinaryDecision(control), scores, labels, 0.01)
    assert f"only {labels.sum()} positives" in message
    assert "improve" not in message
    assert 5000 < plan(BinaryDecision(control), scores, labels, alpha=0.01, trials=3).more_labeled < 25_000


@pytest.mark.parametrize(("control", "label"), [("recall", 0), ("precision", 0), ("fpr", 1)])
def test_advice_names_a_class_that_is_missing(control, label):
    message = advice(BinaryDecision(control), detector(500, 0.5)[0], np.full(500, label), 0.1)
    assert ("no negatives" if label else "no positives") in message
    assert "improve" not in message


def test_advice_reaches_past_20_000_labels():
    estimate = plan(PredictionSets(), *classifier(100), alpha=5e-5, trials=1)
    assert 46_000 < 100 + estimate.more_labeled < 52_000  # log(0.1) / log(1 - alpha) is 46,051


@pytest.mark.parametrize("loss", ["gap", "net"])
def test_a_cascade_with_labels_alone_halts_as_many_as_one_exact_walk(loss):
    for seed in range(10):
        logits, labels = two_models(400, seed)
        log_odds, early = top_log_odds(torch.as_tensor(logits))
        lost = (early[:, 1].numpy() == labels) & (early[:, 0].numpy() != labels)
        allowed = np.sum(binom.cdf(np.arange(401), 400, 0.02) < 0.1) - 1
        textbook = log_odds[:, 0] > log_odds[lost, 0].sort(descending=True).values[allowed]
        certificate = certify(EarlyExit(marginal=True, loss=loss), logits, labels, alpha=0.02)
        halted = certificate.predict(logits).step == 0
        assert halted[textbook].all()
        assert lost[halted].sum() <= allowed + 1  # the exact test may allow one more


@pytest.mark.parametrize(("n", "alpha", "clean"), [(100, 0.05, 46), (50, 0.1, 23)])
def test_few_labels_abstain_no_more_than_one_exact_walk(n, alpha, clean):
    """Enough of the top answers are right for a test at the whole of delta, but not at half of it."""
    logits = np.c_[np.linspace(9, 1, n), np.zeros(n)]
    certificate = certify(SelectiveClassification(), logits, np.arange(n) >= clean, alpha=alpha)
    assert (certificate.predict(logits) >= 0).sum() >= clean
