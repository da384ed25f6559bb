"""What sets single tasks apart."""

import math

import numpy as np
import pytest
import torch

from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    CertificateWarning,
    CustomRisk,
    EarlyExit,
    Joint,
    LossMatrix,
    MultiLabel,
    PerGroup,
    PredictionSets,
    RegressionIntervals,
    SelectiveClassification,
    certify,
)
from lightning_ssrcps.calibration.finding import make_goal, search
from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods import METHODS
from tests.support import classifier, quietly, too_many
from tests.tasks.cases import CASES, cost, top_k, within


@pytest.mark.parametrize("method", [name for name, m in METHODS.items() if m.guarantee == "finite-sample"])
def test_a_risk_that_is_not_monotone(method, trials):
    """Thirty independent candidates sit just above alpha, so testing each in turn would pass one."""
    risks, rng = np.r_[0.02, [0.2001] * 30, 0.02], np.random.default_rng(0)
    task, chosen = LossMatrix(grid=range(32), safe=-1, binary=True), []
    for seed in range(trials(200)):
        losses = 1.0 * (rng.random((1000, 32)) < risks)
        tables = (Table({"losses": part}) for part in (losses[:100], losses[:100], losses[100:]))
        chosen.append(
            search(task, make_goal(task, method, 0.2, 0.1, None), Evidence(*tables), seed).threshold
        )
    assert not too_many(np.sum(np.array(chosen) > 0), len(chosen), 0.1)
    assert np.median(chosen) == 0


def test_the_fdr_walk_steps_over_a_bump():
    """The most confident label is often false, so the FDR is high, then low, then high again."""
    rng = np.random.default_rng(0)
    logits = np.tile(np.r_[8.0, [3.0] * 12, [-3.0] * 12], (500, 1)) + 0.1 * rng.normal(size=(500, 25))
    labels = rng.random((500, 25)) < np.r_[0.5, [0.98] * 12, [0.02] * 12]
    assert certify(MultiLabel("fdr"), logits, labels).predict(logits)[:, :13].all()
    in_order = certify(MultiLabel("fdr", grid=[1, 0.99, 0.5]), logits, labels)
    assert not in_order.predict(logits).any()


def test_label_noise_does_not_end_the_selective_walk_for_good():
    """Errors are at 0.08 whatever the confidence. The first few tests rarely show it, but the whole does."""
    certified = 0
    for seed in range(10):
        logits, _ = classifier(5000, seed=seed)
        labels = (logits.argmax(axis=1) + (np.random.default_rng(seed + 10).random(5000) < 0.08)) % 5
        with quietly():
            certified += certify(SelectiveClassification(), logits, labels).threshold == 0
    assert certified >= 8


def test_a_small_group_is_named_and_the_others_are_certified():
    logits, labels = classifier(2005)
    groups = np.r_[[0] * 2000, [2] * 5]
    with pytest.warns(CertificateWarning, match="Group"):
        certificate = certify(
            PerGroup(SelectiveClassification(), ["big", "absent", "tiny"]), (logits, groups), labels
        )
    assert certificate.certified
    assert certificate.threshold[0] < 1 < certificate.threshold[1] == certificate.threshold[2] == math.inf
    assert [caveat.split("'")[1] for caveat in certificate.caveats] == ["absent", "tiny"]
    assert (certificate.predict((logits, groups))[2000:] == -1).all()
    with pytest.raises(ValueError, match="group indices"):
        certificate.predict((logits, groups + 1))


@pytest.mark.parametrize("name", ["joint", "custom"])
def test_a_small_group_voids_all_where_the_safe_threshold_may_have_a_loss(name):
    case, groups = CASES[name], np.r_[[0] * 2000, [1] * 5]
    inputs = (case.outputs[:2005], groups), case.labels[:2005]
    with pytest.warns(CertificateWarning):
        certificate = certify(PerGroup(case.task, ["big", "tiny"]), *inputs, alpha=case.alpha)
    assert not certificate.certified
    assert [caveat[:12] for caveat in certificate.caveats] == ["Group 'tiny'", "No group is "]


def test_imputations_that_would_be_read_differently_are_refused():
    """Integers are labels and floats are logits, so 0.0 and 1.0 would mean 50% and 73%."""
    case = CASES["recall"]
    logits, labels, guesses = case.outputs, case.labels, case.outputs > 0
    with pytest.raises(ValueError, match="in one form"):
        certify(
            case.task,
            logits[:300],
            labels[:300],
            logits[300:],
            imputed=guesses[:300].astype(float),
            unlabeled_imputed=guesses[300:].astype(int),
        )


def test_groups_share_delta():
    logits, labels = classifier(400)
    alone = certify(PredictionSets(), logits, labels, delta=0.05, method="labeled")
    with quietly():
        both = certify(
            PerGroup(PredictionSets(), ["all", "none"]),
            (logits, np.zeros(400, int)),
            labels,
            method="labeled",
        )
    assert both.threshold[0] == alone.threshold


def test_joint_risks_that_cannot_both_hold_certify_nothing():
    case = CASES["joint"]
    with pytest.warns(CertificateWarning, match="would not do"):
        certificate = certify(
            Joint(case.task.task, [(BinaryDecision("precision"), 0.02)]),
            case.outputs[:400],
            case.labels[:400],
            alpha=0.02,
        )
    assert not certificate.certified


def test_joint_takes_both_multilabel_risks():
    case = CASES["fnr"]
    certificate = certify(
        Joint(MultiLabel("fnr"), [(MultiLabel("fdr"), 0.3)]),
        case.outputs[:600],
        case.labels[:600],
        case.outputs[600:],
        alpha=0.2,
    )
    predictions = certificate.predict(case.outputs).numpy()
    assert 0.15 < case.risk(predictions, case.labels) < 0.21
    assert CASES["fdr"].risk(predictions, case.labels) < 0.3


def test_one_and_two_logits_decide_alike():
    case = CASES["recall"]
    z, labels = case.outputs[:400], case.labels[:400]
    thresholds = {certify(BinaryDecision(), x, labels).threshold for x in (z, z[:, None], np.c_[0 * z, z])}
    assert len(thresholds) == 1


def test_a_custom_certificate_loads_without_its_code():
    case = CASES["custom"]
    certificate = certify(case.task, case.outputs, case.labels, alpha=case.alpha)
    loaded = Certificate.from_json(certificate.to_json())
    assert (loaded.threshold, str(loaded)) == (certificate.threshold, str(certificate))
    with pytest.raises(RuntimeError, match="'within'"):
        loaded.predict(case.outputs)


def test_a_loss_matrix_certifies_as_its_task_does():
    (logits, labels), grid = classifier(400), np.linspace(1, 0, 30)
    scores = 1 - torch.as_tensor(logits).double().softmax(dim=1).numpy()[np.arange(400), labels]
    certificate = certify(LossMatrix(grid=grid, safe=np.inf, binary=True), None, scores[:, None] > grid)
    assert certificate.threshold == certify(PredictionSets(grid=grid), logits, labels).threshold


def test_a_custom_regression_loss_imputes_with_its_own_function():
    case = CASES["point"]
    settings = {
        "rule": lambda y, q: y + q,
        "loss_fn": lambda upper, y: y > upper,
        "grid": range(60, 0, -1),
        "safe": np.inf,
    }
    data = case.outputs[:500], case.labels[:500], case.outputs[500:]
    with pytest.raises(ValueError, match="impute_fn"):
        certify(CustomRisk(**settings), *data)
    assert 15 < certify(CustomRisk(**settings, impute_fn=lambda y: y), *data).threshold < 30


def custom(**options):
    return CustomRisk(**{"rule": top_k, "loss_fn": cost, "grid": [3, 2, 1], "safe": 5, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: certify(custom(), *classifier(200)), r"within loss_range=\(0.0, 1.0\), got 5"),
        (lambda: certify(custom(loss_range=(0, 5), binary=True), *classifier(200)), "Correct `binary`"),
        (lambda: certify(custom(loss_range=(0, 5)), *classifier(9), alpha=6), "between 0 and 5"),
        (lambda: certify(custom(loss_fn=lambda sets, y: sets), *classifier(9)), "one loss an example"),
        (lambda: certify(custom(loss_fn=lambda sets, y: y * math.nan), *classifier(9)), "got nan"),
        (lambda: custom(grid=None), "needs a `grid`"),
        (lambda: certify(LossMatrix(grid=[1, 2], safe=0), None, np.zeros((9, 3))), "2 candidates"),
        (lambda: Joint(PredictionSets(), [(SelectiveClassification(), 0.1)]), "different rules"),
        (lambda: Joint(custom(), [(custom(rule=within), 0.1)]), "different rules"),
        (lambda: Joint(custom(), [(custom(grid=[2]), 0.1)]), "same `grid`"),
        (lambda: PerGroup(EarlyExit(), ["a"]), "one threshold"),
        (lambda: PerGroup(PredictionSets(), 3), "distinct names"),
        (lambda: certify(PerGroup(PredictionSets(), ["a"]), *classifier(9)), "pair"),
        (lambda: BinaryDecision("f1"), "`control`"),
        (lambda: certify(BinaryDecision(), *classifier(9)), "one or two logits"),
        (lambda: certify(MultiLabel(), -np.ones((9, 4)), np.full((9, 4), 255)), "0 or 1, got 255"),
        (lambda: certify(MultiLabel(), -np.ones((9, 4)), np.ones(9)), "shape of its logits"),
        (lambda: certify(RegressionIntervals("mean-scale"), -np.ones((9, 2)), np.ones(9)), "not positive"),
        (lambda: certify(RegressionIntervals(), np.ones((9, 2)), np.ones(9)), r"\[examples, 1\]"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
