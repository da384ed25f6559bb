import numpy as np
import pytest

from lightning_ssrcps import EarlyExit, PredictionSets, SelectiveClassification, certify, plan
from lightning_ssrcps.calibration.finding import gather_evidence, make_goal, search
from lightning_ssrcps.calibration.summaries import summarize
from tests.support import classifier, sequences

LOGITS, LABELS = classifier(20_000)
SETS = PredictionSets(grid=np.linspace(1, 0.4, 100))


def success_rate(task, data, n, big_n, alpha, slack=1):
    """By simulation on a population that the planner saw only a little of."""
    goal, rng, successes = make_goal(task, "auto", alpha, 0.1, None), np.random.default_rng(0), 0
    table = summarize(task, goal.method, *data)
    pool = gather_evidence(task, goal, table, table)
    for seed in range(60):
        found = search(task, goal, pool.rows(*(rng.integers(len(table), size=k) for k in (n, big_n))), seed)
        successes += found.test is not None and task.risk(pool.true, found.threshold) >= alpha - slack
    return successes / 60


def test_labels_to_certify_match_the_exact_count():
    estimate = plan(SETS, LOGITS[:20], LABELS[:20], alpha=0.02)
    assert 114 <= 20 + estimate.more_labeled <= 127  # 0.98 ** 114 < 0.1, and the search stops within a tenth
    assert estimate.more_unlabeled is None
    assert "estimate" in str(estimate)


def test_labels_for_a_slack_match_simulation():
    estimate = plan(SETS, LOGITS[:300], LABELS[:300], alpha=0.2, slack=0.015, trials=31)
    needed = 300 + estimate.more_labeled
    assert success_rate(SETS, (LOGITS, LABELS), needed // 4, 0, 0.2, 0.015) < 0.5
    assert success_rate(SETS, (LOGITS, LABELS), needed * 3, 0, 0.2, 0.015) > 0.5


def test_unlabeled_examples_for_early_exit_match_simulation():
    data = sequences(10_000)
    needed = 100 + plan(EarlyExit(), None, None, data[0][:100], alpha=0.02).more_unlabeled
    assert (
        success_rate(EarlyExit(), data, 0, needed // 2, 0.02)
        < 0.5
        < success_rate(EarlyExit(), data, 0, 2 * needed, 0.02)
    )


def test_a_strong_imputer_makes_unlabeled_data_an_option():
    estimate = plan(
        PredictionSets(), LOGITS[:300], LABELS[:300], imputed=LABELS[:300], alpha=0.2, slack=0.022, trials=5
    )
    assert estimate.more_unlabeled > 0


def test_enough_data_needs_no_more():
    assert certify(SETS, LOGITS[:300], LABELS[:300]).certified
    assert "usually enough" in str(plan(SETS, LOGITS[:300], LABELS[:300]))


def test_a_hopeless_model_is_told_so():
    estimate = plan(SelectiveClassification(), LOGITS[:200], LABELS[200:400], trials=3)
    assert (estimate.more_labeled, estimate.more_unlabeled) == (None, None)


def test_a_slack_beyond_alpha_is_refused():
    with pytest.raises(ValueError, match="`slack`"):
        plan(SETS, LOGITS[:50], LABELS[:50], slack=0.2)
