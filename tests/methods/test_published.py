import numpy as np
import pytest

from lightning_ssrcps.methods import METHODS, get_method
from lightning_ssrcps.methods.base import Losses, Verdict
from lightning_ssrcps.search.fixed_sequence import walk
from tests import paper

PUBLISHED = [name for name in METHODS if name != "auto"]


def sample(n, big_n, seed):
    rng = np.random.default_rng(seed)
    imputed, unlabeled = (1.0 * (rng.random(size) < 0.15) for size in (n, big_n))
    return Losses(np.where(rng.random(n) < 0.08, 1 - imputed, imputed), imputed, unlabeled, binary=True)


@pytest.mark.parametrize("method", PUBLISHED)
@pytest.mark.parametrize("seed", range(3))
def test_passes_exactly_above_the_papers_bound(method, seed):
    losses = sample(120, 1000, seed)
    bound = paper.upper_bound(
        method, *(x.tolist() for x in (losses.labeled, losses.imputed, losses.unlabeled)), 0.1
    )
    assert METHODS[method].test(losses, bound + 1e-6, 0.1).passed
    assert not METHODS[method].test(losses, bound - 1e-6, 0.1).passed


@pytest.mark.parametrize(("n", "split", "share"), [(999, None, 0.1), (1000, None, 0.5), (200, 0.3, 0.3)])
def test_binary_splits_delta_as_told(n, split, share):
    losses = sample(n, 1500, 0)
    bound = paper.clopper_pearson(losses.unlabeled, 0.1 * share)
    bound += paper.clopper_pearson(losses.labeled > losses.imputed, 0.1 * (1 - share))
    test = get_method("binary", split).test
    assert [test(losses, bound + step, 0.1).passed for step in (1e-6, -1e-6)] == [True, False]


@pytest.mark.parametrize("method", ["wsr", "wsr-split", "clt", "clt++"])
def test_empty_blocks_never_pass(method):
    assert (
        not METHODS[method].test(Losses(np.zeros(500), np.zeros(500), np.zeros(400), True), 0.5, 0.1).passed
    )


@pytest.mark.parametrize("method", [name for name in METHODS if name != "imputed"])
@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("big_n", [0, 500])
@pytest.mark.filterwarnings("error")
def test_no_labels_never_pass(method, binary, big_n):
    losses = Losses(np.empty(0), np.empty(0), np.linspace(0, 1, big_n), binary)
    assert not METHODS[method].test(losses, 0.9, 0.5).passed


def test_the_walk_ends_at_the_first_failure():
    def trials():
        yield from [("a", Verdict(True, "")), ("b", Verdict(True, "")), ("c", Verdict(False, ""))]
        raise AssertionError("tested past a failure")

    assert [candidate for candidate, _ in walk(trials())] == ["a", "b"]
