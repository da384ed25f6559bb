"""Attempts to get a false certificate out of chosen labels and the net loss."""

import numpy as np
import pytest
import scipy

from lightning_ssrcps import EarlyExit, SelectiveClassification, certify
from lightning_ssrcps.labeling.counting import carried_level
from lightning_ssrcps.methods.product import ProductTest, Stairs
from tests.labeling.worlds import NET, PRECISION, chosen
from tests.support import quietly, too_many

DELTA = 0.2  # a larger delta shows a broken promise in fewer trials


@pytest.mark.parametrize(("level", "counts", "planned", "alpha"), [(0.1, 50, 70, 0.1), (0.03, 7, 3, 0.4)])
def test_a_carried_level_has_the_mean_that_it_began_with(level, counts, planned, alpha):
    errors = np.arange(counts + 1)
    carried = carried_level(np.array(level), errors, counts, planned, alpha)
    assert carried @ scipy.stats.binom.pmf(errors, counts, alpha) == pytest.approx(level)
    assert np.all(np.diff(carried) <= 0)


@pytest.mark.parametrize("delta", [0.001, 0.1, 0.7])
def test_the_stairs_spend_no_more_than_delta(delta):
    rng = np.random.default_rng(0)
    stairs = Stairs.plan(rng.random(500) ** 3, np.geomspace(1, 1e6, 500), np.full(500, 1e4), 0.01, delta, -1)
    spent = stairs.tails[:, 0] + (stairs.levels * np.diff(stairs.tails, append=1, axis=1)).sum(axis=1)
    assert np.all(spent <= delta * (1 + 1e-12))
    assert np.all(np.diff(stairs.levels, axis=1) <= 0)


def product_test(rng, runs, share, total, labeled, alpha, low):
    """One claim for each run."""
    stairs = Stairs.plan(*(np.full(runs, x) for x in (share, labeled / share, total)), alpha, DELTA, low)
    return ProductTest(rng.binomial(total, share, runs), np.full(runs, total), stairs, alpha, low)


@pytest.mark.parametrize(
    ("share", "chances", "total", "labeled"),  # the chances are those of a loss of -1, 0 and 1
    [
        (0.05, (0.4, 0, 0.6), 20_000, 120),
        (0.05, (0.1, 0.6, 0.3), 2000, 90),
        (0.0125, (0.1, 0, 0.9), 3000, 30),
        (0.01, (0, 0, 1), 5000, 9),
        (0.02, (0, 0.5, 0.5), 3000, 45),
    ],
)
def test_the_product_test_holds_its_level_at_the_boundary(share, chances, total, labeled, trials):
    rng, runs = np.random.default_rng(0), trials(1500)
    test = product_test(rng, runs, share, total, labeled, 0.01, -1 if chances[0] else 0)
    planned = np.full(runs, labeled)
    for _ in range(3):  # a run that has been lucky plans a quick end
        losses = rng.choice([-1.0, 0, 1], (labeled // 3, runs), p=chances)
        test.update(losses, planned)
        planned = np.where(losses.mean(axis=0) < 0.01 / share, 0, labeled // 3)
    assert not too_many(test.passed.sum(), runs, DELTA)
    assert test.passed.mean() > DELTA / 30


def test_no_skipped_row_can_help_a_bet():
    rng = np.random.default_rng(0)
    losses = rng.choice([-1.0, 0, 1], (25, 2000), p=(0.4, 0.2, 0.4))
    worse = np.where(rng.random(losses.shape) < 0.05, 1, losses)
    tests = [product_test(np.random.default_rng(1), 2000, 0.04, 5000, 25, 0.01, -1) for _ in range(2)]
    for test, values in zip(tests, (losses, worse), strict=True):
        test.update(values, np.zeros(2000))
    assert np.all(tests[1].wealth <= tests[0].wealth + 1e-12)
    assert tests[1].passed.sum() < tests[0].passed.sum()


# Every threshold's risk is just above alpha = 0.2, so any certificate that flags something is false.
SCORES = {
    "misleading": lambda rng: 6 + 3 * rng.normal(size=3000),
    "rare": lambda rng: 4 * rng.normal(size=3000) - 6,
    "ties": lambda rng: rng.integers(3, size=3000).astype(float),
    "tiny": lambda rng: rng.normal(size=90),
}


@pytest.mark.parametrize("kind", SCORES)
def test_precision_holds_when_every_threshold_is_just_too_risky(kind, trials):
    rng, false = np.random.default_rng(1), 0
    for seed in range(runs := trials(25)):
        scores = SCORES[kind](rng)
        labels = rng.random(len(scores)) > 0.201
        budget = 60 if kind == "tiny" else 120
        false += chosen(PRECISION, scores, labels, budget=budget, alpha=0.2, delta=DELTA, seed=seed).certified
    assert not too_many(false, runs, DELTA)


def test_abstention_holds_when_the_wrong_answers_are_the_ones_skipped(trials):
    rng, false = np.random.default_rng(2), 0
    for _ in range(runs := trials(20)):
        logits = np.stack([np.zeros(2000), rng.exponential(3, 2000)], axis=1)
        labels = np.where(rng.random(2000) > 0.201, 1, np.nan)
        false += chosen(
            SelectiveClassification(), logits, labels, budget=100, alpha=0.2, delta=DELTA
        ).certified
    assert not too_many(false, runs, DELTA)


def risky_exits(rng, n, ties, skips):
    """Of three classes. The most confident tenth differs: a net loss of 0.0501, a gap of 0.0701."""
    differs = rng.random(n) < 0.1
    logits = np.zeros((n, 2, 3), dtype=np.float32)
    logits[:, 1, 0] = 1
    logits[:, 0, 0] = 3 if ties else rng.uniform(1, 4, n)
    logits[differs, 0] = [0, 3 if ties else 5, 0]
    labels = rng.choice(3, n, p=(0.701, 0.2, 0.099)).astype(float)
    return logits, np.where(labels == 0, np.nan, labels) if skips else labels


@pytest.mark.parametrize(
    ("task", "alpha", "n", "ties", "skips"),
    [
        (NET, 0.05, 3000, False, False),
        (NET, 0.05, 3000, True, True),
        (NET, 0.05, 60, True, False),
        (EarlyExit(marginal=True), 0.07, 1000, True, False),
        (EarlyExit(), 0.07, 2000, True, True),
    ],
)
def test_early_exit_holds_when_every_rule_is_just_too_risky(task, alpha, n, ties, skips, trials):
    rng, false = np.random.default_rng(3), 0
    for _ in range(runs := trials(25)):
        logits, labels = risky_exits(rng, n, ties, skips)
        certificate = chosen(task, logits, labels, budget=80, alpha=alpha, delta=DELTA)
        false += bool((certificate.predict(logits).step == 0).any())
    assert not too_many(false, runs, DELTA)


@pytest.mark.parametrize(("method", "n", "big_n"), [("auto", 600, 2000), ("auto", 600, 0), ("wsr", 200, 400)])
def test_the_net_loss_holds_with_random_labels(method, n, big_n, trials, monkeypatch):
    monkeypatch.setattr(
        "lightning_ssrcps.calibration.certifying._advice", lambda *_: ""
    )  # which is slow to estimate
    rng, false = np.random.default_rng(4), 0
    task = EarlyExit(marginal=True, loss="net", grid=[0.95, 0.5])
    for _ in range(runs := trials(30)):
        logits, labels = risky_exits(rng, n + big_n, ties=True, skips=False)
        unlabeled = logits[n:] if big_n else None
        with quietly():
            certificate = certify(
                task, logits[:n], labels[:n], unlabeled, alpha=0.05, delta=DELTA, method=method
            )
        false += bool((certificate.predict(logits).step == 0).any())
    assert not too_many(false, runs, DELTA)
