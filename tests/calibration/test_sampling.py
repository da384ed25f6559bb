"""Units, class shares and weights, on populations whose risk is just above alpha where a sample hides it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, norm

from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    CertificateWarning,
    EarlyExit,
    LossMatrix,
    Monitor,
    PredictionSets,
    certify,
    plan,
)
from lightning_ssrcps.labeling.session import Labeling
from lightning_ssrcps.search.designs import drawing
from lightning_ssrcps.search.thresholds import exact
from lightning_ssrcps.tasks.joint import Joint
from tests.labeling.worlds import detector
from tests.support import classifier, quietly, recorded, sequences, too_many
from tests.tasks.cases import CASES

ONE_RULE = LossMatrix(grid=[1], safe=0, binary=True)
SETS, PRECISION, RECALL = PredictionSets(), BinaryDecision("precision"), BinaryDecision("recall")
LOGITS, LABELS = classifier(6000)


@pytest.fixture
def without_advice(monkeypatch):
    monkeypatch.setattr("lightning_ssrcps.calibration.certifying._advice", lambda *_: "")  # it is slow


def one_huge_unit(rng, risk):
    sizes = np.append(3000, np.full(119, 4))
    units = np.repeat(np.arange(120), sizes)
    return (rng.random(len(units)) < risk) & (units > 0), {"units": units}


def small_units_lose(rng, risk):
    loses = rng.random(150) < risk
    units = np.repeat(np.arange(150), np.where(loses, 1, 20))
    return loses[units], {"units": units}


def units_differ(rng, risk):
    rates = rng.beta(0.5, 0.5 * (1 - risk) / risk, size=150)
    units = np.repeat(np.arange(150), 2 + rng.poisson(12 * (1 - rates) ** 4))
    return rng.random(len(units)) < rates[units], {"units": units}


def few_alike_units(rng, risk):
    units = np.repeat(np.arange(40), 20)
    return (rng.random(40) < risk)[units], {"units": units}


def one_heavy_kind(rng, risk):
    """One row in 400 weighs so much that its kind makes up all of the risk."""
    is_heavy, heavy = rng.random(2000) < 1 / 400, 399 * risk / (1 - risk)
    return is_heavy, {"weights": np.where(is_heavy, heavy, 1), "max_weight": heavy}


def weighted_units(rng, risk):
    units = np.repeat(np.arange(300), 6)
    is_heavy = rng.random(len(units)) < 0.5
    losses = is_heavy & (rng.random(len(units)) < risk * 4 / 3)
    return losses, {"units": units, "weights": np.where(is_heavy, 3, 1), "max_weight": 3}


WORLDS = [one_huge_unit, small_units_lose, units_differ, few_alike_units, one_heavy_kind, weighted_units]


def passes(world, risk, count, ignored=False):
    rng, passed = np.random.default_rng(0), 0
    for seed in range(count):
        losses, design = world(rng, risk)
        with quietly():
            passed += certify(
                ONE_RULE, None, losses[:, None], seed=seed, **{} if ignored else design
            ).certified
    return passed


@pytest.mark.usefixtures("without_advice")
@pytest.mark.parametrize("world", WORLDS)
def test_a_risk_just_above_alpha_is_rarely_certified(world, trials):
    assert not too_many(passes(world, 0.1001, trials(150)), trials(150), 0.1)
    assert too_many(passes(world, 0.1001, 150, ignored=True), 150, 0.1)
    assert passes(world, 0.01, 20) >= 15


@pytest.mark.usefixtures("without_advice")
@pytest.mark.parametrize(
    ("counts", "shares", "rates"),
    [
        ((200, 200), (0.9, 0.1), (0.1113, 0)),
        ((40, 400), (0.5, 0.5), (0.2002, 0)),
        ((300, 0), (0.8999, 0.1001), (0, 1)),  # the class that has no labels is always missed
        ((300, 3), (0.7, 0.3), (0, 0.334)),
    ],
)
def test_fixed_counts_of_each_class(counts, shares, rates, trials):
    task, rng, passed = PredictionSets(grid=[0.5]), np.random.default_rng(0), 0
    labels = np.repeat([0, 1], counts)
    for seed in range(trials(150)):
        logits = 4 * np.eye(2)[labels ^ (rng.random(len(labels)) < np.array(rates)[labels])]
        with quietly():
            passed += certify(task, logits, labels, class_shares=shares, seed=seed).certified
    assert not too_many(passed, trials(150), 0.1)


def test_drawn_classes_are_iid_given_that_none_runs_out():
    classes, rng = np.repeat([0, 1], [6, 30]), np.random.default_rng(0)
    draws = [classes[drawing.draw_classes(classes, np.array([0.3, 0.7]), rng)] for _ in range(2000)]
    (size,) = set(map(len, draws))
    assert binom.sf(6, size, 0.3) <= drawing.RUNS_OUT < binom.sf(6, size + 1, 0.3)
    expected = binom.pmf(np.arange(7), size, 0.3) / binom.cdf(6, size, 0.3)
    assert np.bincount([np.sum(draw == 0) for draw in draws]) / 2000 == pytest.approx(expected, abs=0.03)


@pytest.mark.usefixtures("without_advice")
def test_precision_with_rare_positives_is_valid_and_beats_drawing_rows(trials):
    rng, labels, found = np.random.default_rng(0), np.arange(6000) % 2, []
    for seed in range(trials(100)):
        scores, kept = 4.5 * labels + rng.normal(size=6000), (labels == 0) | (rng.random(6000) < 1 / 99)
        with quietly():
            ours = certify(PRECISION, scores, labels, class_shares=[0.99, 0.01], seed=seed)
            drawn = certify(PRECISION, scores[kept], labels[kept], seed=seed)
        found.append([exact(ours.cutoff), exact(drawn.cutoff)])
    recall, false_positives = norm.sf(np.array(found) - 4.5), norm.sf(found)
    assert not too_many(
        np.sum(0.9 * 0.99 * false_positives[:, 0] > 0.1 * 0.01 * recall[:, 0]), len(found), 0.1
    )
    assert recall[:, 0].mean() > recall[:, 1].mean() + 0.03


@pytest.mark.usefixtures("without_advice")
@pytest.mark.parametrize("control", ["precision", "recall"])
def test_units_with_unlabeled_ones_are_valid_and_beat_one_row_each(control, trials):
    """A unit shifts all its scores, and the smaller units are the harder ones."""
    rng, task = np.random.default_rng(0), BinaryDecision(control)

    def sample(count):
        shift = rng.normal(size=count)
        units = np.repeat(np.arange(count), np.where(shift > 0, 6, 20))
        labels = rng.random(len(units)) < 0.6
        return (3 - 0.6 * shift[units]) * (labels - 0.5) + rng.normal(size=len(units)), labels, units

    scores, labels, units = sample(6000)
    weights, risks, flagged = 1 / np.bincount(units)[units], [], []
    for seed in range(trials(25)):
        (z, y, ids), (other, _, other_ids) = sample(150), sample(300)
        first = np.unique(ids, return_index=True)[1]
        with quietly():
            ours = certify(task, z, y, other, units=ids, unlabeled_units=other_ids + 150, seed=seed)
            one_each = certify(task, z[first], y[first], seed=seed)
        assert ours.caveats == ()
        flags = ours.predict(scores).numpy()
        counts = flags if control == "precision" else labels
        risks.append(weights[counts & (flags != labels)].sum() / max(weights[counts].sum(), 1e-9))
        flagged.append([flags.mean(), one_each.predict(scores).numpy().mean()])
    assert not too_many(np.sum(np.array(risks) > 0.1), len(risks), 0.1)
    ours, one_each = np.mean(flagged, axis=0)
    assert ours > one_each if control == "precision" else ours < one_each + 0.01


@pytest.mark.parametrize("name", [*CASES, "exit"])
def test_every_task_takes_each_design(name):
    case = CASES.get(name) or CASES["selective"]._replace(
        task=EarlyExit(), outputs=sequences(4000)[0], labels=sequences(4000)[1]
    )
    outputs, labels = case.rows(slice(4000)), case.labels[:4000]
    designs = [{"units": np.arange(4000) // 3}, {"weights": 1 + np.arange(4000) % 2, "max_weight": 2}]
    if labels.ndim == 1 and labels.dtype.kind == "i":
        designs.append({"class_shares": np.bincount(labels) / 4000})
    for design in designs:
        certificate = certify(case.task, outputs, labels, alpha=case.alpha, **design)
        assert (certificate.certified, certificate.caveats) == (True, ())
        assert Certificate.from_json(certificate.to_json(), task=case.task) == certificate
        if name != "exit":
            assert (
                0.4 * case.alpha
                < case.risk(certificate.predict(case.outputs).numpy(), case.labels)
                < 1.2 * case.alpha
            )
    with pytest.warns(CertificateWarning):
        nothing = certify(
            case.task, case.rows(slice(9)), labels[:9], alpha=case.alpha, weights=np.zeros(9), max_weight=1
        )
    assert not nothing.certified
    assert len(nothing.predict(outputs)) in (3, 4000)  # an Exit has three parts


def test_ids_of_any_kind_and_units_in_both_samples():
    numbers = np.arange(6000) // 10
    found = [
        certify(
            SETS, LOGITS[:2005], LABELS[:2005], LOGITS[2005:], units=ids[:2005], unlabeled_units=ids[2005:]
        )
        for ids in (
            numbers,
            numbers.astype(float),
            list(map(str, numbers)),
            pd.Series(numbers, dtype="category"),
        )
    ]
    assert len({certificate.cutoff for certificate in found}) == 1
    assert (found[0].n_labeled, found[0].n_unlabeled) == (201, 399)
    assert "for a random row of a new unit" in str(found[0])
    assert "201 labeled and 399 unlabeled units, from 6,000 rows" in str(found[0])
    names = [f"patient {number}" for number in numbers]
    assert certify(EarlyExit(), None, None, sequences(6000)[0], unlabeled_units=names).n_unlabeled == 600


def test_the_certificate_and_the_monitor_are_about_the_service():
    scores, labels = detector(300_000, shift=-9)
    shares = np.bincount(labels) / len(labels)
    rows = np.r_[np.flatnonzero(labels == 0)[:9000], np.flatnonzero(labels)[:3000]]
    weights = {"weights": (shares / [3, 1])[labels[rows]], "max_weight": shares[0] / 3}
    for design in ({"class_shares": dict(enumerate(shares))}, weights):
        with recorded() as said:
            certificate = certify(
                PRECISION, scores[rows], labels[rows], scores[-20_000:], alpha=0.3, **design
            )
        assert (certificate.certified, said) == (True, [])
        assert "20,000 unlabeled rows were not used" in str(certificate)
        assert certificate.delivers["flagged"] == pytest.approx(
            certificate.predict(scores).numpy().mean(), rel=0.2
        )
        (monitor := Monitor(certificate)).update(scores[-20_000:], labels[-20_000:])
        assert (monitor.alarm, monitor.drift) == (False, False)


@pytest.mark.parametrize("task", [RECALL, Joint(RECALL, [(BinaryDecision("fpr"), 0.5)])], ids=str)
def test_a_risk_within_a_class_uses_all_of_its_rows(task):
    scores, labels = detector(2000, shift=0)
    found = certify(task, scores, labels, class_shares=[0.999, 0.001])
    assert found.threshold == pytest.approx(certify(task, scores, labels).threshold, abs=0.06)


def test_rows_that_were_picked_in_place_of_units_get_a_caveat():
    units = np.repeat(np.arange(400), np.tile([28, 2], 200))
    by_row, by_unit = np.random.default_rng(0).random(6000) < 0.03, (units < 150) & (np.arange(6000) % 2 == 0)
    for chosen, codes in [(by_row, ["drift"]), (by_unit, [])]:
        with quietly():
            found = certify(
                SETS,
                LOGITS[chosen],
                LABELS[chosen],
                LOGITS[~chosen],
                units=units[chosen],
                unlabeled_units=units[~chosen],
            )
        assert [caveat.code for caveat in found.caveats] == codes


def test_a_monitor_takes_one_row_of_each_unit():
    certificate = certify(SETS, LOGITS[:3000], LABELS[:3000], units=np.arange(3000) // 3)
    rows = np.repeat(
        np.arange(3000, 4000), np.where(LABELS[3000:4000] == LOGITS[3000:4000].argmin(axis=1), 900, 3)
    )
    as_rows, as_units = Monitor(replace(certificate, sampling=None)), Monitor(certificate)
    as_rows.update(LOGITS[rows], LABELS[rows])
    with pytest.warns(CertificateWarning, match="not watched"):
        as_units.update(LOGITS[rows], LABELS[rows])
    as_units.update(LOGITS[rows], LABELS[rows], units=rows)
    assert (as_rows.alarm, as_units.alarm, as_units.drift, as_units.examples) == (True, False, False, 1000)
    as_units.update(LOGITS[:200], LOGITS[:200].argmin(axis=1), units=np.arange(200) // 2)
    assert as_units.alarm


def test_a_plan_counts_units_and_names_a_class_with_no_labels():
    found = plan(SETS, LOGITS[:500], LABELS[:500], units=np.arange(500) // 50, trials=3)
    assert 10 <= found.more_labeled <= 15  # 22 in all
    assert "more labeled units" in str(found)
    rows = LABELS != 3
    assert "classes [3] have a share" in str(plan(SETS, LOGITS[rows], LABELS[rows], class_shares=[0.2] * 5))
    assert (
        plan(SETS, LOGITS[:100], LABELS[:100], weights=np.ones(100), max_weight=10, trials=5).more_labeled
        > 50
    )


def with_row_7(value, rest=1.0):
    return [rest] * 7 + [value] + [rest] * 92


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        *[
            ({"weights": with_row_7(bad), "max_weight": 2}, "from 0 to max_weight=2.*row 7")
            for bad in (-1, np.nan, 2.1)
        ],
        *[
            ({"units": with_row_7(bad, "a")}, "whole number or a string.*row 7")
            for bad in (None, np.nan, pd.NA, "", 0.5)
        ],
        ({"weights": np.ones(100)}, "need `max_weight`"),
        ({"max_weight": 2}, "no weights"),
        ({"weights": np.ones(100), "max_weight": np.inf}, "finite number"),
        ({"units": np.arange(99)}, "100 outputs, but 99 units"),
        ({"units": np.arange(100), "unlabeled_logits": LOGITS[100:]}, "Only one sample has units"),
        (
            {"unlabeled_logits": LOGITS, "unlabeled_units": LABELS, "class_shares": [0.2] * 5},
            "Only one sample",
        ),
        ({"unlabeled_units": np.arange(100)}, "has no outputs"),
        ({"class_shares": [20] * 5}, "add up to 1"),
        ({"class_shares": [0.1] * 10}, "10 `class_shares` for 5 classes"),
        ({"class_shares": [0.2] * 5, "units": np.arange(100) // 5}, "same class"),
        ({"class_shares": [0.2] * 5, "weights": np.ones(100), "max_weight": 1}, "not both"),
    ],
)
def test_what_has_no_proof_is_refused(design, cause):
    with pytest.raises(ValueError, match=cause):
        certify(SETS, LOGITS[:100], LABELS[:100], **design)


def test_a_labeling_says_why_it_takes_no_design():
    with pytest.raises(TypeError, match=r"no `units`.*proof"):
        Labeling(PRECISION, LOGITS[:, 0], budget=200, units=np.arange(6000) // 2)
