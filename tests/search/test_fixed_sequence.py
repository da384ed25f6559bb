"""The steps of the walks' proofs, checked exactly on small cases."""

import itertools

import numpy as np
import pytest

from lightning_ssrcps import SelectiveClassification
from lightning_ssrcps.calibration.finding import make_goal
from lightning_ssrcps.methods.base import Verdict
from lightning_ssrcps.methods.exact import p_value
from lightning_ssrcps.search.fixed_sequence import stretches, walk_from
from lightning_ssrcps.search.top_scores import _top_p_values


@pytest.mark.parametrize("edges", [[3.0], [-1e30, 0, 1e-300, 2, 1e30], 1 + np.spacing(1) * np.arange(4)])
@pytest.mark.parametrize("side", ["left", "right"])
def test_no_stretch_between_jumps_is_skipped(edges, side):
    """`side` is whether a loss jumps at its edge or just after it."""
    edges = np.array(edges)
    assert set(np.searchsorted(edges, stretches(edges), side)) == set(range(len(edges) + 1))


def test_a_test_that_is_not_monotone_in_its_level_cannot_pick_its_share():
    """Candidate 0 is good, and passes half the time. Candidate 1 is bad, and passes at exactly each level,
    but on different draws: at half of delta where 0 fails, and at all of it where 0 passes.
    """
    delta, draws = 0.2, (np.arange(100) + 0.5) / 100

    def passes_the_bad_one(u):
        def verdicts(places, share):
            bad = u < delta if share == 1 else u > 1 - share * delta
            return (Verdict(bad if place else u < 0.5, "") for place in places)

        return 1 in dict(walk_from({0: 0.5, 1: 0.5}, 2, verdicts))

    assert np.mean([passes_the_bad_one(u) for u in draws]) == delta


@pytest.mark.parametrize("scores", [[4, 3, 2, 1, 0], [1, 1, 1, 0, 0], [2, 2, 1, 1, 0], [0, 0, 0, 0, 0]])
def test_the_top_examples_have_valid_p_values_whatever_the_ties(scores):
    """Over every order and every pattern of errors, at a risk of exactly alpha."""
    alpha, n = 0.6, len(scores)
    goal = make_goal(SelectiveClassification(), "auto", alpha, 0.1, None)
    orders, p_values, chances = set(itertools.permutations(scores)), [], []
    for order, errors in itertools.product(orders, itertools.product([False, True], repeat=n)):
        p_values.append(_top_p_values(np.array(order, dtype=float), np.array(errors), goal)[1])
        chances.append(alpha ** sum(errors) * (1 - alpha) ** (n - sum(errors)) / len(orders))
    for count, column in enumerate(np.transpose(p_values)):
        assert column.min() == pytest.approx(p_value(0, count, count, alpha))
        for level in np.unique(column):
            assert np.dot(column <= level, chances) <= level + 1e-12
