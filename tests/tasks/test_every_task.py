"""What every task must do."""

from functools import cache

import numpy as np
import pytest
import torch

from lightning_ssrcps import Certificate, CertificateWarning, certify
from lightning_ssrcps.calibration.finding import gather_evidence, make_goal, search
from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.methods import METHODS
from tests.support import quietly, too_many
from tests.tasks.cases import CASES, SIZE

each_case = pytest.mark.parametrize("name", CASES)


def served_risk(case, threshold):
    return case.risk(case.task.predict(case.task.outputs.parse(case.outputs), threshold).numpy(), case.labels)


@cache
def true_risks(name, method, count):
    """The served rule's risk on the population, for each resample that was certified."""
    case, rng = CASES[name], np.random.default_rng(0)
    goal = make_goal(case.task, method, case.alpha, 0.1, None)
    table, risks = summarize(case.task, goal.method, case.outputs, case.labels), []
    pool = gather_evidence(case.task, goal, table, table)
    for seed in range(count):
        found = search(
            case.task, goal, pool.rows(rng.integers(SIZE, size=case.n), rng.integers(SIZE, size=1500)), seed
        )
        risks += [served_risk(case, found.threshold)] if found.test else []
    return np.array(risks)


@each_case
def test_violation_rate(name, trials):
    risks = true_risks(name, "auto", trials(50))
    assert not too_many(np.sum(risks > CASES[name].alpha), trials(50), 0.1)


@each_case
def test_no_more_cautious_than_it_must_be(name, trials):
    risks = true_risks(name, "auto", trials(50))
    assert len(risks) > 0.8 * trials(50)
    assert np.median(risks) > 0.65 * CASES[name].alpha


@pytest.mark.parametrize("name", ["selective", "recall", "fnr", "point", "custom", "groups"])
def test_the_check_catches_the_invalid_method(name):
    assert too_many(np.sum(true_risks(name, "imputed", 8) > CASES[name].alpha), 8, 0.1)


@each_case
def test_the_calibrated_risk_is_the_served_risk(name):
    case = CASES[name]
    threshold = certify(case.task, case.rows(slice(1000)), case.labels[:1000], alpha=case.alpha).threshold
    table = summarize(case.task, None, case.outputs, case.labels).part("true")
    case = CASES["recall"] if name == "joint" else case  # the risk that alpha limits
    assert CASES[name].task.risk(table, threshold) == pytest.approx(served_risk(case, threshold), abs=1e-6)


@each_case
@pytest.mark.parametrize("method", METHODS)
def test_every_method_that_suits_the_loss(name, method):
    case = CASES[name]
    arguments = case.task, case.rows(slice(1000)), case.labels[:1000], case.rows(slice(1000, 4000))
    if method == "binary" and name in (
        "recall",
        "fpr",
        "fnr",
        "fdr",
        "dense",
        "per-class",
        "custom",
        "joint",
    ):
        with pytest.raises(ValueError, match=r"0 or 1.*auto"):
            certify(*arguments, method=method, alpha=case.alpha)
        return
    with quietly():
        certificate = certify(*arguments, method=method, alpha=case.alpha)
    assert Certificate.from_json(certificate.to_json(), task=case.task) == certificate
    assert certificate.certified == (method != "imputed")
    assert method == "imputed" or served_risk(case, certificate.threshold) < 1.25 * case.alpha


@each_case
def test_too_few_labels_give_the_safe_threshold(name):
    case = CASES[name]
    with pytest.warns(CertificateWarning) as caught:
        certificate = certify(case.task, case.rows(slice(3)), case.labels[:3], alpha=case.alpha)
    assert "Could not certify" in str(caught[-1].message)
    assert not certificate.certified
    assert name == "joint" or served_risk(case, certificate.threshold) == 0


@each_case
def test_true_labels_as_imputations_help(name):
    case = CASES[name]
    given = {"imputed": case.labels[:300], "unlabeled_imputed": case.labels[300:]}
    certificate = certify(
        case.task,
        case.rows(slice(300)),
        case.labels[:300],
        case.rows(slice(300, None)),
        alpha=case.alpha,
        **given,
    )
    assert certificate.unlabeled_worth > 600


@each_case
def test_nan_outputs_and_misshapen_labels_are_refused(name):
    case = CASES[name]
    outputs = case.rows(np.arange(50))
    with pytest.raises(ValueError, match="one for each example"):
        certify(case.task, outputs, case.labels[:49], alpha=case.alpha)
    (outputs[0] if isinstance(outputs, tuple) else outputs)[7] = np.nan
    with pytest.raises(ValueError, match=r"NaN.*row 7 of the labeled data"):
        certify(case.task, outputs, case.labels[:50], alpha=case.alpha)
    with pytest.raises(ValueError, match=r"NaN.*row 7 of the unlabeled data"):
        certify(case.task, case.rows(np.arange(50)), case.labels[:50], outputs, alpha=case.alpha)


@each_case
def test_an_empty_batch_gives_no_predictions(name):
    case = CASES[name]
    certificate = certify(case.task, case.outputs, case.labels, alpha=case.alpha, method="labeled")
    assert isinstance(predictions := certificate.predict(case.rows(slice(0))), torch.Tensor)
    assert len(predictions) == 0
