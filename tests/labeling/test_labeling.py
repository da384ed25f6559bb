import copy
import pickle

import numpy as np
import pytest
import torch

from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    CertificateWarning,
    EarlyExit,
    Labeling,
    Monitor,
    MultiLabel,
    PerGroup,
    PredictionSets,
    RegressionIntervals,
    SelectiveClassification,
    certify,
    plan,
)
from tests.labeling.worlds import NET, PRECISION, answered, chosen, detector, two_models
from tests.support import classifier, quietly, recorded, sequences

DETECTOR, MODELS, CLASSES = detector(30_000), two_models(6000), classifier(3000)
CHOOSING = {
    "precision": (PRECISION, *DETECTOR, {"budget": 200, "alpha": 0.1}),
    "abstention": (SelectiveClassification(), *CLASSES, {"budget": 120, "alpha": 0.15}),
    "net": (NET, *MODELS, {"budget": 100, "alpha": 0.02}),
    "every step": (EarlyExit(), *sequences(4000), {"budget": 80, "alpha": 0.05}),
}


def begin(name):
    task, logits, labels, options = CHOOSING[name]
    return Labeling(task, logits, **options), labels


@pytest.mark.parametrize("name", CHOOSING)
def test_chosen_labels_deliver_more_than_random_ones(name, monkeypatch):
    monkeypatch.setattr("lightning_ssrcps.calibration.certifying._advice", lambda *_: "")
    task, logits, labels, options = CHOOSING[name]
    if name == "abstention":  # choosing pays where few examples are accepted
        options = options | {"alpha": 0.08}
    budget, gain = options["budget"], 0
    for seed in range(6):
        order = np.random.default_rng(seed).permutation(len(labels))
        with quietly():
            samples = logits[order[:budget]], labels[order[:budget]], logits[order[budget:]]
            at_random = certify(task, *samples, alpha=options["alpha"])
        ((key, value),) = chosen(task, logits, labels, seed=seed, **options).delivers.items()
        gain += value - at_random.delivers[key]
    assert gain < 0 if task.stepwise else gain > 0


@pytest.mark.parametrize("name", CHOOSING)
def test_it_goes_on_from_a_file_at_any_point(name, tmp_path):
    (whole, labels), (resumed, _) = begin(name), begin(name)
    rounds = answered(whole, labels)
    assert len(set(np.concatenate(rounds))) == sum(map(len, rounds))
    while len(rows := resumed.ask()):
        some = rows[::-1][: max(len(rows) // 2, 15)]
        resumed.tell(labels[some], some)
        resumed.save(tmp_path / "state")
        resumed = Labeling.load(tmp_path / "state")
    assert resumed.answers == whole.answers
    assert resumed.certificate.to_json() == whole.certificate.to_json()
    assert Certificate.from_json(whole.certificate.to_json()) == whole.certificate


@pytest.mark.parametrize("name", ["precision", "net"])
def test_an_interrupted_round_can_be_told_again(name, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (whole, labels), (broken, _) = begin(name), begin(name)
    for rows in answered(whole, labels):
        with monkeypatch.context() as patch:
            patch.setattr("lightning_ssrcps.labeling.curves.Curves.learn", interrupt)
            patch.setattr("lightning_ssrcps.labeling.disagreements.Outlook.learn", interrupt)
            with pytest.raises(KeyboardInterrupt):
                broken.tell(labels[rows])
        assert np.array_equal(broken.ask(), rows)
        broken.tell(labels[rows])
    with quietly():
        assert broken.certificate == whole.certificate


def test_copies_go_their_own_way():
    labeling, labels = begin("net")
    labeling.tell(labels[labeling.ask()])
    for other in (copy.deepcopy(labeling), pickle.loads(pickle.dumps(labeling))):
        assert np.array_equal(other.ask(), labeling.ask())
        answered(other, labels)
    assert labeling.round == 2


def test_files_that_cannot_be_resumed_say_why(tmp_path):
    labeling, labels = begin("precision")
    labeling.tell(labels[labeling.ask()])
    labeling.save(path := tmp_path / "state")
    with pytest.raises(ValueError, match="not for"):
        Labeling.load(path, task=NET)
    arrays = dict(np.load(path))
    np.savez(tmp_path / "edited.npz", **arrays | {"outputs_0": arrays["outputs_0"][::-1]})
    with pytest.raises(ValueError, match="other rows in round 1"):
        Labeling.load(tmp_path / "edited.npz")
    for content in (path.read_bytes()[:5000], b"", b"id,label\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            Labeling.load(path)


def test_bad_answers_are_refused_whole():
    labeling, labels = begin("net")
    rows = labeling.ask()
    good = labels[rows].tolist()
    for answer, given_rows, message in [
        (good[1:], None, f"each of {len(rows)} rows"),
        ([*good[:-1], 4], None, f"from 0 to 3, got 4.*row {rows[-1]}"),
        ([*good[:-1], 0.5], None, "whole numbers"),
        (["cat"] * len(rows), None, "strings"),
        ([0], [np.setdiff1d(np.arange(100), rows)[0]], "was not asked for"),
        ([0, 1], [rows[0], rows[0]], "twice"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            labeling.tell(answer, given_rows)
        assert not labeling.answers
    with pytest.raises(RuntimeError, match="no certificate yet"):
        labeling.certificate  # noqa: B018

    labeling.tell([3], rows[:1])
    labeling.tell([None], rows[:1])  # a correction
    assert np.array_equal(labeling.ask(), rows[1:])
    labeling.tell(torch.tensor(good[1:]))
    assert labeling.answers[rows[0]] is None
    assert "1 rows were skipped" in str(labeling)
    with pytest.raises(ValueError, match="earlier rounds are final"):
        labeling.tell([0], rows[:1])
    answered(labeling, labels)
    with pytest.raises(RuntimeError, match="is done"):
        labeling.tell([])


@pytest.mark.parametrize("budget", [0, -5, 2.5, True, None])
def test_a_budget_is_a_count(budget):
    with pytest.raises(ValueError, match="`budget`"):
        Labeling(PRECISION, DETECTOR[0], budget=budget)


@pytest.mark.parametrize("mark", [None, np.nan, -1])
@pytest.mark.parametrize(
    ("task", "logits", "labels", "worst"),
    [
        (PRECISION, *DETECTOR, np.zeros(30_000)),
        (NET, *MODELS, MODELS[0][:, -1].argmax(axis=1)),
        (PredictionSets("aps"), *CLASSES, CLASSES[0].argmin(axis=1)),
    ],
)
def test_a_skipped_row_counts_as_the_worst_case(task, logits, labels, worst, mark):
    skipped = np.arange(len(labels)) % 40 == 0
    marked = np.where(skipped, mark, labels)
    first, second = (
        chosen(task, logits, answers, budget=150, alpha=0.1)
        for answers in (marked, np.where(skipped, worst, labels))
    )
    assert first.certified
    assert first.cutoff == second.cutoff


@pytest.mark.parametrize("control", ["recall", "fpr"])
def test_skipping_the_hard_rows_cannot_loosen_a_random_sample(control):
    logits, labels = detector(3000, shift=0)
    hard = (labels == (control == "recall")) & ((logits > 0) != labels) & (np.abs(logits) > 2)
    honest, skipping = (
        chosen(BinaryDecision(control), logits, answers, budget=600).delivers["flagged"]
        for answers in (labels, np.where(hard, None, labels))
    )
    assert skipping >= honest if control == "recall" else skipping <= honest


def test_other_tasks_get_a_random_sample_and_are_told_so(tmp_path):
    rng = np.random.default_rng(0)
    points, (logits, labels) = rng.normal(size=3000), CLASSES
    for task, outputs, answers in [
        (PredictionSets(), logits, labels),
        (PerGroup(PredictionSets(), groups=["a", "b"]), (logits, np.arange(3000) % 2), labels),
        (
            RegressionIntervals(),
            points,
            np.where(rng.random(3000) < 0.01, np.nan, points + rng.normal(size=3000)),
        ),
        (MultiLabel("fnr"), logits, logits + rng.logistic(size=logits.shape) > 0),
    ]:
        with pytest.warns(CertificateWarning, match="random sample"):
            labeling = Labeling(task, outputs, budget=200)
        labeling.save(tmp_path / "state")
        labeling = Labeling.load(tmp_path / "state")
        assert list(map(len, answered(labeling, answers))) == [200]
        certificate = labeling.certificate
        assert (certificate.certified, certificate.n_labeled, certificate.n_unlabeled) == (True, 200, 2800)
    with quietly(), pytest.raises(ValueError, match="no worst case"):
        Labeling(MultiLabel("fnr"), logits, budget=1).tell([[None] * 5])


def test_it_stops_when_more_labels_would_not_help():
    agreeing = np.repeat(MODELS[0][:, 1:], 2, axis=1)
    labeling = Labeling(NET, agreeing, budget=100, alpha=0.02)
    assert not len(labeling.ask())
    assert labeling.certificate.delivers["share_read"] == pytest.approx(0.5, abs=0.002)

    labeling = Labeling(PRECISION, DETECTOR[0], budget=400)
    assert sum(map(len, answered(labeling, np.zeros(30_000)))) < 260
    with pytest.warns(CertificateWarning, match="Could not certify"):
        assert not labeling.certificate.certified

    with pytest.warns(CertificateWarning, match="needs a budget of 230"):
        assert not Labeling(PRECISION, DETECTOR[0], budget=200, alpha=0.01).certificate.certified


def test_finishing_early_keeps_what_has_been_shown():
    (early, labels), (whole, _) = begin("net"), begin("net")
    early.tell(labels[early.ask()])
    answered(whole, labels)
    with pytest.warns(CertificateWarning, match="rows were skipped"):
        assert early.finish().certified
    assert early.certificate.n_labeled == 20
    assert whole.certificate.delivers["share_read"] < early.certificate.delivers["share_read"] < 1


@pytest.mark.parametrize("size", [1, 2, 11, 49, 50, 61])
@pytest.mark.parametrize("name", CHOOSING)
def test_tiny_pools_give_a_certificate(name, size, monkeypatch):
    monkeypatch.setattr("lightning_ssrcps.calibration.certifying._advice", lambda *_: "")
    task, logits, labels, _ = CHOOSING[name]
    certificate = chosen(task, logits[:size], labels[:size], budget=12, alpha=0.4)
    assert certificate.n_labeled + certificate.n_unlabeled == size


def test_scores_may_be_tied_infinite_or_held_to_a_grid():
    logits, labels = DETECTOR
    assert chosen(PRECISION, np.zeros(500), np.ones(500), budget=100).delivers["flagged"] == 1
    infinite = chosen(PRECISION, np.where(logits > 2, np.inf, -np.inf), labels, budget=200)
    assert infinite.delivers["flagged"] == np.mean(logits > 2)
    grid = (0.99, 0.95, 0.9, 0.8, 0.7, 0.6, 0.3)
    assert chosen(BinaryDecision("precision", grid=grid), logits, labels, budget=300).threshold in grid


def test_rounding_cannot_move_a_tie_across_the_threshold():
    logits = np.random.default_rng(0).choice([-3.0, 0, 2, 5], 20_000, p=(0.5, 0.3, 0.1, 0.1))
    labels = (logits > 0) & (np.arange(20_000) % 50 > 0)
    certificate = chosen(PRECISION, logits, labels, budget=100)
    for served in (logits - 1e-5, logits + 1e-5):
        assert np.array_equal(certificate.predict(served), logits > 0)
    assert np.array_equal(PRECISION.predict(torch.tensor(logits)[:, None], certificate.threshold), logits > 0)


def test_a_skipped_row_is_lost_however_close_its_full_logits_are():
    logits = np.tile([[1, 0], [0, 1e-20]], (500, 1, 1))  # their softmax is a tie
    certificate = chosen(NET, logits, np.full(500, np.nan), budget=100, alpha=0.2)
    assert (certificate.predict(logits).step == 1).all()


def test_its_certificate_can_be_monitored():
    certificate = chosen(NET, *MODELS, budget=100, alpha=0.02)
    assert certificate.profile.examples == 6000
    assert 0.02 < certificate.disagreement < 0.2
    logits, labels = two_models(4000, seed=1)
    calm, alarmed = Monitor(certificate), Monitor(certificate)
    calm.update(logits, labels)
    calm.update(logits)
    logits[:400, 0] = np.roll(logits[:400, 0], 1, axis=1)
    alarmed.update(logits[:400], labels[:400])
    assert (calm.alarm, alarmed.alarm) == (False, True)


def test_the_advice_and_the_planner_point_to_it_where_it_helps():
    logits, labels = DETECTOR
    with recorded() as messages:
        certify(PRECISION, logits[:100], labels[:100], logits[100:3000])
        certify(BinaryDecision("recall"), logits[:100], labels[:100], logits[100:3000])
    assert ["Labeling" in message for message in messages if "Could not" in message] == [True, False]
    assert "Labeling" in str(plan(PRECISION, logits[:500], labels[:500], trials=3))


def test_a_subclass_skips_as_its_parent_unless_it_has_another_loss():
    class Renamed(SelectiveClassification):
        def describe(self):
            return "my error rate"

    class Lenient(SelectiveClassification):
        def loss(self, table, threshold):
            return super().loss(table, threshold) * (table["confidence"] > 0.3)

    logits, labels = classifier(3000)
    labels = np.where(np.arange(3000) % 50, labels, None)
    expected = chosen(SelectiveClassification(), logits, labels, budget=300)
    assert chosen(Renamed(), logits, labels, budget=300).cutoff == expected.cutoff
    with pytest.raises(ValueError, match="Lenient has no worst case"):
        chosen(Lenient(), logits, labels, budget=300)


def test_a_doubtful_budget_is_named_before_any_label_and_a_retry_has_its_price():
    logits, _ = detector(20_000)
    with recorded() as said:
        Labeling(PRECISION, logits, budget=300)
    assert said == []
    with pytest.warns(CertificateWarning, match="budget of 50 may well certify nothing"):
        labeling = Labeling(PRECISION, logits, budget=50)
    answered(labeling, np.zeros(20_000))
    with pytest.warns(CertificateWarning, match=r"these add up.*extended\(budget=150, delta=0.05\)"):
        assert not labeling.certificate.certified


def test_an_extended_labeling_reuses_its_labels_and_states_both_deltas(tmp_path):
    logits, labels = detector(20_000)
    with quietly():
        answered(first := Labeling(PRECISION, logits, budget=60), labels)
    second = first.extended(budget=400, delta=0.05)
    second.tell(labels[asked := second.ask()])
    second.save(tmp_path / "second.npz")
    asked = np.concatenate([asked, *answered(second := Labeling.load(tmp_path / "second.npz"), labels)])
    assert not set(asked) & set(first.answers)
    assert len(asked) < len(second.answers)
    assert second.certificate.delta == 0.15
    assert second.certificate.cutoff == chosen(PRECISION, logits, labels, budget=400, delta=0.05).cutoff
