"""Attempts to make a test pass a candidate whose true risk is just above alpha."""

import itertools

import numpy as np
import pytest
from scipy.stats import binom

from lightning_ssrcps.methods import METHODS, auto, stakes
from lightning_ssrcps.methods.base import Counted, Losses
from lightning_ssrcps.methods.exact import exact_test
from tests.support import too_many

ALPHA, RISK = 0.2, 0.2001
FINITE = [name for name, method in METHODS.items() if method.guarantee == "finite-sample"]

# Each maps the true losses, and noise, to imputed ones.
IMPUTERS = {
    "perfect": lambda loss, noise: loss,
    "noisy": lambda loss, noise: np.where(noise < 0.1, 1 - loss, loss),
    "confidently wrong": lambda loss, noise: 1 - loss,
    "blind": lambda loss, noise: 0 * loss,
    "constant": lambda loss, noise: 0 * loss + 1,
    "useless": lambda loss, noise: 1.0 * (noise < 0.3),
    "rare": lambda loss, noise: loss * (noise < 0.3),
}


def passes(method, imputer, n, big_n, delta, count, risk=RISK, binary=True):
    rng, total = np.random.default_rng(0), 0
    for _ in range(count):
        loss = 1.0 * (rng.random(n + big_n) < risk) if binary else rng.beta(0.5, 0.5 / risk - 0.5, n + big_n)
        imputed = IMPUTERS[imputer](loss, rng.random(n + big_n))
        total += METHODS[method].test(Losses(loss[:n], imputed[:n], imputed[n:], binary), ALPHA, delta).passed
    return total


@pytest.mark.parametrize("method", FINITE)
@pytest.mark.parametrize("imputer", IMPUTERS)
def test_violation_rate(method, imputer, trials):
    assert not too_many(passes(method, imputer, 100, 2000, 0.1, trials(500)), trials(500), 0.1)


def test_the_check_catches_invalid_methods():
    assert too_many(passes("imputed", "rare", 100, 2000, 0.1, 500), 500, 0.1)
    assert too_many(passes("clt", "perfect", 3, 6, 0.01, 500), 500, 0.01)


@pytest.mark.parametrize("imputer", ["perfect", "noisy", "confidently wrong"])
@pytest.mark.parametrize(("n", "big_n"), [(8, 5000), (30, 120), (400, 110), (300, 0), (25, 25)])
@pytest.mark.parametrize("binary", [True, False])
def test_auto_on_tiny_and_lopsided_samples(imputer, n, big_n, binary, trials):
    assert not too_many(passes("auto", imputer, n, big_n, 0.1, trials(300), binary=binary), trials(300), 0.1)


@pytest.mark.parametrize("imputer", ["perfect", "noisy", "useless"])
def test_auto_at_a_small_delta(imputer, trials):
    assert not too_many(passes("auto", imputer, 120, 1500, 0.01, trials(2000)), trials(2000), 0.01)


@pytest.mark.parametrize(("alpha", "delta"), [(0.3, 0.1), (0.5, 0.01), (0.2, 0.25)])
def test_betting_on_labels_by_enumeration(alpha, delta):
    n, probability = 12, 0
    for outcome in itertools.product([0.0, 1.0], repeat=n):
        if auto.auto(Losses(np.array(outcome), np.empty(0), np.empty(0), binary=False), alpha, delta).passed:
            probability += alpha ** sum(outcome) * (1 - alpha) ** (n - sum(outcome))
    clopper_pearson = binom.cdf(binom.ppf(delta, n, alpha) - 1, n, alpha)
    assert min(0.5 * delta, clopper_pearson) < probability <= delta


@pytest.mark.parametrize("joint", [[0.6, 0, 0, 0.4], [0.5, 0.1, 0.1, 0.3], [0.2, 0.4, 0.4, 0]])
@pytest.mark.parametrize("binary", [True, False])
def test_the_control_variate_by_enumeration(joint, binary, monkeypatch):
    """`joint` is the law of (L, S). The pilot is typical, and all else is enumerated."""
    n, alpha, delta = 4, 0.4, 0.5
    monkeypatch.setattr(auto, "CLIP_BIAS", 0)  # no clipping, which assumes independence within a block
    monkeypatch.setattr(stakes, "ENDGAME", 0.5)  # so that so few examples are bet on at all
    pairs, mean = [(0, 0), (0, 1), (1, 0), (1, 1)], joint[1] + joint[3]
    pilot = 1.0 * (np.arange(10) < 10 * mean)
    outcomes = [(pair, block) for pair in range(4) if joint[pair] for block in (0, 1)]
    probability = 0
    for outcome in itertools.product(outcomes, repeat=n):
        loss, imputed = np.array([pairs[pair] for pair, _ in outcome], dtype=float).T
        # All-equal blocks have the right mean and the most variance.
        unlabeled = np.concatenate([pilot, pilot, np.repeat([block for _, block in outcome], 20)])
        verdict = auto.auto(Losses(loss, imputed, unlabeled, binary), alpha, delta)
        assert "control variate" in verdict.test
        weights = [joint[pair] * (mean if block else 1 - mean) for pair, block in outcome]
        probability += verdict.passed * np.prod(weights)
    assert 0 < probability <= delta


@pytest.mark.parametrize("surrogate_variance", [0, 0.02, 1])
@pytest.mark.parametrize("delta", [0.01, 0.1])
def test_a_capped_stake_by_enumeration(surrogate_variance, delta):
    """Every loss comes with the control's worst payoff, so a stake that risked over the wealth would show."""
    n, alpha, reach, probability = 10, 0.4, 0.5, 0
    plan = stakes.Forecast(*np.outer([1, 0.01, 0.4, surrogate_variance], np.ones(n)), stop=n)
    for outcome in itertools.product([0.0, 1.0], repeat=n):
        gain = alpha - np.array(outcome)
        wealth = auto.bet(gain, reach * gain / (1 - alpha), reach, plan, delta, alpha)
        assert wealth > -1e-15
        probability += (wealth >= 1) * alpha ** sum(outcome) * (1 - alpha) ** (n - sum(outcome))
    assert 0.5 * delta < probability <= delta


@pytest.mark.parametrize(("size", "mean"), [(1, 0.3), (12, 0.2), (170, 0.15), (50, 1.0)])
def test_the_clip_loses_no_more_than_its_bias(size, mean):
    clip, bias = auto.clip_level(size, mean, 1e-4)
    k = np.arange(size + 1)
    assert bias == pytest.approx(binom.pmf(k, size, mean) @ np.maximum(k / size - clip, 0), abs=1e-12)
    assert bias <= 1e-4 < binom.pmf(k, size, mean) @ np.maximum(k / size - clip + 1 / size, 0)


@pytest.mark.parametrize("n", [10, 200])
def test_the_pilot_bound_by_enumeration(n):
    upper = np.array([auto.mean_bound(1.0 * (np.arange(n) < k), 0.01) for k in range(n + 1)])
    assert max(binom.pmf(np.arange(n + 1), n, p)[upper < p].sum() for p in np.linspace(0, 1, 300)) <= 0.01


def test_a_bet_pays_for_the_shortcut_and_for_the_bound_on_the_surrogate(monkeypatch):
    levels = []
    monkeypatch.setattr(
        auto, "bet", lambda gain, control, reach, plan, wealth, alpha: levels.append(wealth) or 0
    )
    for big_n in (0, 1000):
        auto.auto(Losses(np.ones(50), np.zeros(50), np.zeros(big_n), binary=False), 0.1, 0.1)
    assert levels == pytest.approx([0.1 * (1 - auto.SIDE_DELTA), 0.1 * (1 - 2 * auto.SIDE_DELTA)])


@pytest.mark.parametrize("counted", [False, True])
def test_the_forecast_never_sees_the_example_it_bets_on(counted):
    rng = np.random.default_rng(0)
    imputed, unlabeled, counts = rng.random(200), rng.random(1000), rng.random(200) < 0.7
    loss = 1.0 * (rng.random(200) < imputed)

    def outlooks():
        rows = Counted(counts, True, np.full(1000, 0.7)) if counted else None
        return list(
            stakes.forecast(Losses(loss, imputed, unlabeled, True, rows), 100, 4, 200, 0.5).outlooks()
        )

    before = outlooks()
    loss[30:], imputed[30:], unlabeled[100:], counts[30:] = 1, 0, 1, ~counts[30:]
    after = outlooks()
    assert before[:31] == after[:31]
    assert before[31] != after[31]


def rare_class(rng, n, big_n, miss_rate, alpha, calibrated):
    """Losses for a recall with 3% positives, of whom those with the lowest scores are missed."""
    chance = rng.choice([0.01, 0.3, 0.9], n + big_n, p=[0.96, 0.02, 0.02])
    positive = rng.random(n + big_n) < chance
    missed = (chance == 0.3) & (rng.random(n + big_n) < miss_rate * 0.0336 / 0.006)
    chance = chance if calibrated else np.ones(n + big_n)
    loss, imputed = np.where(positive, missed, alpha), alpha + chance * (missed - alpha)
    return Losses(loss[:n], imputed[:n], imputed[n:], False, Counted(positive[:n], True, chance[n:]))


@pytest.mark.parametrize("calibrated", [True, False])
def test_auto_where_few_examples_count(calibrated, trials):
    rng = np.random.default_rng(0)
    verdicts = [
        auto.auto(rare_class(rng, 2500, 8000, 0.1501, 0.15, calibrated), 0.15, 0.1)
        for _ in range(trials(200))
    ]
    assert not too_many(sum(verdict.passed for verdict in verdicts), len(verdicts), 0.1)
    assert not calibrated or "control variate" in verdicts[0].test


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("imputer", ["perfect", "useless"])
def test_auto_at_a_small_alpha(imputer, binary, trials):
    rng, passed = np.random.default_rng(0), 0
    for _ in range(trials(200)):
        loss, other = 1.0 * (rng.random((2, 8000)) < 0.00501)
        imputed = loss if imputer == "perfect" else other
        passed += auto.auto(Losses(loss[:1000], imputed[:1000], imputed[1000:], binary), 0.005, 0.1).passed
    assert not too_many(passed, trials(200), 0.1)


@pytest.mark.parametrize("imputer", ["blind", "perfect", "useless"])
def test_auto_fails_no_more_than_the_exact_test_at_a_small_delta(imputer):
    rng, failures = np.random.default_rng(0), np.zeros(2)
    for _ in range(400):
        loss = 1.0 * (rng.random(3120) < 0.01)
        imputed = IMPUTERS[imputer](loss, rng.random(3120))
        losses = Losses(loss[:120], imputed[:120], imputed[120:], binary=True)
        failures += [not METHODS[name].test(losses, 0.1, 0.004).passed for name in ("auto", "labeled")]
    assert failures[0] <= failures[1] + 4


def test_auto_gains_from_a_good_imputer_and_loses_little_to_a_bad_one():
    def power(method, imputer):
        return passes(method, imputer, 130, 5000, 0.1, 600, risk=0.155) / 600

    baseline = power("labeled", "blind")
    assert power("auto", "noisy") > max(baseline, *(power(name, "noisy") for name in FINITE[1:])) + 0.05
    assert min(power("auto", "useless"), power("auto", "confidently wrong")) > baseline - 0.08


def test_a_weak_control_variate_does_not_crowd_out_the_stake():
    """A loss with little variance calls for stakes above the cap, and the weight lowers that cap."""
    rng, passed = np.random.default_rng(0), np.zeros(2)
    for _ in range(400):
        chance = rng.beta(2, 22, 3300)
        loss, imputed, unlabeled = rng.binomial(8, chance[:300]) / 8, chance[:300], chance[300:]
        passed += [auto.auto(Losses(loss, imputed, u, False), 0.093, 0.1).passed for u in (unlabeled, [])]
    assert passed[0] > passed[1] > 0


@pytest.mark.parametrize(("alpha", "delta"), [(0.3, 0.1), (0.5, 0.01), (0.4, 0.25)])
def test_the_exact_test_by_enumeration(alpha, delta):
    """It passes all that Clopper-Pearson does, and spends some of what that leaves of delta."""
    n, probability = 12, 0
    for outcome in itertools.product([0.0, 1.0], repeat=n):
        passed = exact_test(np.array(outcome), alpha, delta)
        assert passed or binom.cdf(sum(outcome), n, alpha) >= delta
        probability += passed * alpha ** sum(outcome) * (1 - alpha) ** (n - sum(outcome))
    assert binom.cdf(binom.ppf(delta, n, alpha) - 1, n, alpha) < probability <= delta


def test_auto_certifies_a_clean_sample_from_as_few_labels_as_the_exact_test():
    assert auto.auto(Losses(np.zeros(22), np.empty(0), np.empty(0), binary=False), 0.1, 0.1).passed
    assert not auto.auto(Losses(np.zeros(21), np.empty(0), np.empty(0), binary=False), 0.1, 0.1).passed
