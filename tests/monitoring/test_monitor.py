"""The alarm keeps its level, is quick, and survives a restart. Drift is reported apart from it."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from lightning_ssrcps import Certificate, EarlyExit, Monitor, PredictionSets, certify
from lightning_ssrcps.monitoring import betting
from tests.support import classifier, quietly, sequences, too_many
from tests.tasks.cases import CASES, SIZE

LOGITS, LABELS = classifier(20_000)
SETS = certify(PredictionSets(), LOGITS[:2000], LABELS[:2000])


def first_alarm(losses, limit, level=0.05):
    crossed = betting.Bet(limit).update(losses) >= math.log(1 / level)
    return int(crossed.argmax()) + 1 if crossed.any() else math.inf


@pytest.mark.parametrize("limit", [0.002, 0.1, 0.505])
@pytest.mark.parametrize("law", ["binary", "spread"])
def test_at_a_risk_of_exactly_alpha_it_seldom_ever_alarms(limit, law, trials):
    rng, count = np.random.default_rng(0), trials(150)
    draws = {"binary": lambda: rng.random(3000) < limit, "spread": lambda: rng.beta(limit, 1 - limit, 3000)}
    alarms = sum(first_alarm(draws[law]().astype(float), limit, level=0.2) < math.inf for _ in range(count))
    assert not too_many(alarms, count, 0.2)


def test_the_capital_is_fair_and_is_the_plain_recursion():
    sequences = (np.arange(2**8)[:, None] >> np.arange(8) & 1).astype(float)
    chances = np.where(sequences, 0.3, 0.7).prod(axis=1)
    capital = np.exp([betting.Bet(0.3).update(losses) for losses in sequences])
    np.testing.assert_allclose(chances @ capital, 1)

    wealth, unstaked = 0.0, betting.reserve(np.arange(9), 0.3)
    for step, loss in enumerate(sequences[77]):
        wealth = (wealth + unstaked[step] - unstaked[step + 1]) * (1 + betting.stakes(0.3) * (loss - 0.3))
    assert capital[77, -1] == pytest.approx(wealth @ np.exp(betting.LOG_PRIOR) + unstaked[-1])


@pytest.mark.parametrize(("limit", "risk"), [(0.001, 0.004), (0.06, 0.094), (0.2, 0.5)])
@pytest.mark.parametrize(("before", "most"), [(0, 1.75), (5000, 5.25)])  # a late start costs ln(time / delay)
def test_its_delay_is_near_the_floor(limit, risk, before, most):
    rng = np.random.default_rng(0)
    divergence = risk * math.log(risk / limit) + (1 - risk) * math.log((1 - risk) / (1 - limit))
    floor = math.log(20) / divergence
    chances = np.r_[np.full(before, 0.85 * limit), np.full(int(8 * floor), risk)]
    delays = [
        first_alarm((rng.random(len(chances)) < chances).astype(float), limit) - before for _ in range(31)
    ]
    assert 0 < np.median(delays) < most * floor


@pytest.mark.parametrize("name", CASES)
def test_every_task_is_quiet_on_its_own_data_and_alarms_on_wrong_labels(name):
    case, half = CASES[name], SIZE // 2
    with quietly():
        monitor = Monitor(certify(case.task, case.rows(slice(half)), case.labels[:half], alpha=case.alpha))
    monitor.update(case.rows(slice(half, None)), case.labels[half:])
    assert (monitor.alarm, monitor.drift) == (False, False)
    monitor.update(case.rows(slice(half)), case.labels[half:], again=True)
    assert (monitor.alarm, monitor.drift) == (True, False)
    assert half < monitor.alarm_at < half + 1500
    assert str(monitor).startswith(f"Alarm after {monitor.alarm_at:,} examples")


def test_one_group_cannot_hide_behind_the_others():
    case = CASES["groups"]
    monitor = Monitor(certify(case.task, case.outputs, case.labels, alpha=case.alpha))
    logits, groups = case.outputs
    easy = np.where(groups == 0, logits.argmax(axis=1), case.labels)
    harmed = (groups == 1) & (np.arange(SIZE) % 8 == 0)
    monitor.update(case.outputs, np.where(harmed, logits.argmin(axis=1), easy))
    assert "in group 'high'" in str(monitor)


@pytest.mark.parametrize("marginal", [False, True])
@pytest.mark.parametrize("labels", [0, 500])
def test_early_exit_is_watched_without_labels(marginal, labels):
    logits, truth = sequences(9000)
    labeled = (logits[:labels], truth[:labels]) if labels else (None, None)
    monitor = Monitor(certify(EarlyExit(marginal), *labeled, logits[1000:5000], alpha=0.05))
    monitor.update(logits[5000:])
    assert not monitor.alarm
    twisted = logits[:1000].copy()
    twisted[::2, -1] *= -1  # texts whose ending turns their meaning around
    monitor.update(twisted)
    assert monitor.alarm
    assert "differ from the full one" in str(monitor)


def test_forgotten_preprocessing_shows_as_drift_and_not_as_an_alarm():
    monitor = Monitor(certify(PredictionSets(), LOGITS[:130], LABELS[:130]))
    monitor.update(LOGITS[130:])
    assert monitor.drift is False
    monitor.update(LOGITS[:300] * 3)
    assert (monitor.drift, monitor.alarm) == (True, False)
    assert "nothing has been tested yet" in str(monitor)


def test_drift_is_seldom_reported_where_there_is_none(trials):
    rng, count, found = np.random.default_rng(0), trials(30), 0
    for _ in range(count):
        rows = rng.integers(len(LOGITS), size=3100)
        monitor = Monitor(certify(PredictionSets(), LOGITS[rows[:100]], LABELS[rows[:100]]))
        monitor.update(LOGITS[rows[100:]])
        found += monitor.drift
    assert not too_many(found, count, 0.05)


def test_the_profile_is_small_and_holds_no_example():
    assert len(json.dumps(SETS.profile.to_data())) < 2000
    assert not np.isin(np.concatenate(SETS.profile.edges), LOGITS.astype(np.float64)[:2000]).any()
    assert Certificate.from_json(SETS.to_json()).profile == SETS.profile


def test_a_format_1_certificate_says_that_drift_is_not_watched():
    certificate = Certificate.from_json((Path(__file__).parents[1] / "data" / "format_1.json").read_text())
    (monitor := Monitor(certificate)).update(LOGITS[:200, :3], LOGITS[:200, :3].argmin(axis=1))
    assert (monitor.alarm, monitor.drift) == (True, None)
    assert "Drift: not watched" in str(monitor)


def test_batches_and_restarts_change_nothing_and_the_state_does_not_grow(tmp_path):
    labels = np.where((np.arange(20_000) > 15_000) & (np.arange(20_000) % 10 == 0), 0, LABELS)
    (whole := Monitor(SETS)).update(LOGITS, labels)
    sizes, pieces = [], Monitor(SETS)
    for start in range(0, 20_000, 777):
        pieces.update(LOGITS[start : start + 777], labels[start : start + 777])
        pieces.save(tmp_path / "state.json")
        (pieces := Monitor(Certificate.from_json(SETS.to_json()))).load(tmp_path / "state.json")
        sizes.append((tmp_path / "state.json").stat().st_size)
    assert whole.alarm_at == pieces.alarm_at > 15_000
    assert whole.evidence == pytest.approx(pieces.evidence)
    assert max(sizes) < 25_000


def test_a_bad_batch_or_state_is_refused_and_changes_nothing(tmp_path):
    monitor = Monitor(SETS)
    monitor.update(LOGITS[:50], LABELS[:50])
    before = monitor.state_dict()
    for outputs, labels, message in [
        (LOGITS[:9, :3], None, "5 classes"),
        (LOGITS[:9], LABELS[:8], "one for each example"),
        (LOGITS[:9], np.arange(9), "row 5"),
    ]:
        with pytest.raises(ValueError, match=message):
            monitor.update(outputs, labels)
    (tmp_path / "cut.json").write_text(json.dumps(before)[:100])
    with pytest.raises(ValueError, match=r"cut\.json"):
        monitor.load(tmp_path / "cut.json")
    with pytest.raises(ValueError, match="another certificate"):
        Monitor(replace(SETS, threshold=0.5)).load_state_dict(before)
    assert monitor.state_dict() == before


def test_rows_with_nan_for_a_label_count_as_unlabeled():
    logits, labels = classifier(1400)
    certificate = certify(PredictionSets(), logits[:1000], labels[:1000])
    wrong = np.where(np.arange(400) % 4, np.nan, (labels[1000:] + 1) % 5)
    mixed, only_labeled = Monitor(certificate), Monitor(certificate)
    mixed.update(logits[1000:], wrong)
    only_labeled.update(logits[1000::4], wrong[::4])
    assert mixed.alarm_at == 4 * only_labeled.alarm_at - 3
    assert "400 examples, 100 of them with labels" in str(mixed)
    wrong[8] = 9
    with pytest.raises(ValueError, match="row 8"):
        mixed.update(logits[1000:], wrong)
