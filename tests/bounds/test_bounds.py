import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from lightning_ssrcps import bounds
from lightning_ssrcps.bounds.waudby_smith import wsr_below
from tests import paper
from tests.support import too_many

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
samples = st.lists(st.floats(0, 1), min_size=1, max_size=60)
deltas = st.floats(1e-4, 0.3)
BOUNDED = [bounds.hoeffding, bounds.hoeffding_bentkus, bounds.wsr]


@pytest.mark.parametrize("name", bounds.__all__)
@pytest.mark.parametrize("errors", [0, 7, 40])
def test_matches_the_paper_on_binary_values(name, errors):
    values = np.random.default_rng(errors).permutation([1.0] * errors + [0.0] * (100 - errors)).tolist()
    assert getattr(bounds, name)(values, 0.1) == pytest.approx(getattr(paper, name)(values, 0.1), abs=1e-8)


def test_the_methods_wsr_matches_the_paper_on_a_wider_range():
    values = np.random.default_rng(0).uniform(-1, 2, 80)
    bound = paper.wsr(values.tolist(), 0.05, -1, 2)
    assert wsr_below(values, bound + 1e-7, 0.05, -1, 2)
    assert not wsr_below(values, bound - 1e-7, 0.05, -1, 2)


@pytest.mark.parametrize("bound", [bounds.wsr, bounds.hoeffding, bounds.hoeffding_bentkus])
@pytest.mark.parametrize(("low", "high"), [(0, 0.001), (1000, 1001), (-1e6, 1e6)])
def test_a_bound_follows_its_range(bound, low, high):
    values = np.random.default_rng(0).beta(1, 5, 200)
    scaled = bound(low + (high - low) * values, 0.1, low, high)
    assert (scaled - low) / (high - low) == pytest.approx(bound(values, 0.1))


@pytest.mark.parametrize("bound", [bounds.clopper_pearson, bounds.hoeffding, bounds.hoeffding_bentkus])
@pytest.mark.parametrize("n", [1, 9, 100])
def test_exact_miss_probability_is_at_most_delta(bound, n):
    upper = np.array([bound([1] * k + [0] * (n - k), 0.1) for k in range(n + 1)])
    misses = [binom.pmf(np.arange(n + 1), n, p)[upper < p].sum() for p in np.linspace(0.001, 0.999, 500)]
    assert max(misses) <= 0.1


def test_wsr_misses_at_most_delta(trials):
    rng, count = np.random.default_rng(0), trials(1500)
    misses = sum(bounds.wsr(rng.random(200) < 0.3, 0.1) < 0.3 for _ in range(count))
    assert misses > 0
    assert not too_many(misses, count, 0.1)


@seeded
@given(samples, deltas, st.sampled_from(BOUNDED))
def test_bounds_stay_in_range(values, delta, bound):
    assert 0 < bound(values, delta) <= 1


@seeded
@given(samples, deltas, st.sampled_from(BOUNDED[:2]))
def test_a_smaller_delta_never_lowers_a_bound_below_the_mean(values, delta, bound):
    assert np.mean(values) - 1e-9 <= bound(values, delta) <= bound(values, delta / 2) + 1e-9


@seeded
@given(samples, deltas, st.sampled_from(BOUNDED[:2]))
def test_bounds_follow_a_change_of_scale(values, delta, bound):
    eighths = np.round(np.array(values) * 8) / 8  # exact in binary, so that scaling cannot round a sum
    assert bound(4 * eighths - 1, delta, -1, 3) == pytest.approx(4 * bound(eighths, delta) - 1, abs=1e-7)


@seeded
@given(samples, deltas, st.floats(0.01, 0.99))
def test_the_wsr_test_agrees_with_its_bound(values, delta, risk):
    bound = bounds.wsr(values, delta)
    assert abs(bound - risk) < 1e-9 or wsr_below(np.array(values), risk, delta) == (bound < risk)


@pytest.mark.parametrize("name", bounds.__all__)
def test_no_values_prove_nothing(name):
    assert getattr(bounds, name)([], 0.1) >= 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.wsr([0.5], 1), "`delta`"),
        (lambda: bounds.wsr([1.5], 0.1), r"in \[0, 1\], got 1.5"),
        (lambda: bounds.clt([np.nan, 0], 0.1), "finite"),
        (lambda: bounds.hoeffding([[0.5]], 0.1), "one dimension"),
        (lambda: bounds.hoeffding([0.5], 0.1, 1, 0), "`low`"),
        (lambda: bounds.clopper_pearson([0.5], 0.1), "0 or 1"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
