import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.special import softmax

from lightning_ssrcps import CertificateWarning, EarlyExit, PredictionSets, SelectiveClassification, certify
from lightning_ssrcps.calibration.summaries import summarize
from lightning_ssrcps.sample_checks.drift import same_distribution
from tests.support import classifier, recorded

LOGITS, LABELS = classifier(3000)
X, Y, U = LOGITS[:200], LABELS[:200], LOGITS[200:]


def changed(array, index, value):
    array = array.astype(np.float64)
    array[index] = value
    return array


@pytest.mark.filterwarnings("error")
def test_the_fields_describe_the_run():
    certificate = certify(PredictionSets(), X, Y, U, alpha=0.3, delta=0.05, seed=3)
    assert (certificate.certified, certificate.finite_sample, certificate.caveats) == (True, True, ())
    assert (certificate.alpha, certificate.delta, certificate.method, certificate.seed) == (
        0.3,
        0.05,
        "auto",
        3,
    )
    assert (certificate.n_labeled, certificate.n_unlabeled, certificate.classes) == (200, 2800, 5)
    assert certificate.test == "betting with a control variate"
    assert certificate.unlabeled_worth > 0


def test_a_useless_imputer_is_reported_as_such():
    noise = np.random.default_rng(1).permutation(LABELS)
    certificate = certify(PredictionSets(), X, Y, U, imputed=noise[:200], unlabeled_imputed=noise[200:])
    assert certificate.unlabeled_worth < 10


def test_arrays_tensors_and_lists_agree_and_are_left_alone():
    frozen = X.copy()
    frozen.flags.writeable = False
    forms = [
        (frozen, Y),
        (torch.tensor(X, requires_grad=True), torch.tensor(Y).int()),
        (X.tolist(), Y * 1.0),
        (X[::-1][::-1], Y.astype(np.uint8)),
    ]
    state = torch.get_rng_state(), np.random.get_state()[1].copy()
    assert len({certify(PredictionSets("aps"), x, y, U).threshold for x, y in forms}) == 1
    assert torch.equal(state[0], torch.get_rng_state())
    assert np.array_equal(state[1], np.random.get_state()[1])


@pytest.mark.parametrize("method", ["binary", "wsr", "auto"])
def test_imputed_labels_and_logits_of_the_same_opinion_agree(method):
    certain = 1e3 * np.eye(5)[LABELS]
    given = [
        certify(PredictionSets(), X, Y, U, method=method, imputed=g[:200], unlabeled_imputed=g[200:])
        for g in (LABELS, certain)
    ]
    assert (
        given[0].threshold
        == given[1].threshold
        != certify(PredictionSets(), X, Y, U, method=method).threshold
    )


@pytest.mark.parametrize(("method", "certified"), [("clt", True), ("clt++", True), ("imputed", False)])
def test_methods_without_the_guarantee_say_so(method, certified):
    certificate = certify(PredictionSets(), X, Y, U, method=method)
    assert (certificate.certified, certificate.finite_sample, len(certificate.caveats)) == (
        certified,
        False,
        1,
    )
    assert not str(certificate).startswith("Certified:")


@pytest.mark.parametrize("unlabeled", [None, U[:0]])
def test_without_unlabeled_data_the_papers_methods_use_the_labels(unlabeled):
    with pytest.warns(CertificateWarning, match="gives way to 'labeled'"):
        certificate = certify(PredictionSets(), X, Y, unlabeled, method="wsr")
    assert certificate == certify(PredictionSets(), X, Y, method="labeled")


def test_fewer_unlabeled_than_labeled_examples():
    assert certify(PredictionSets(), U, LABELS[200:], X).certified
    with pytest.warns(CertificateWarning, match="more unlabeled examples"):
        assert not certify(PredictionSets(), LOGITS[:600], LABELS[:600], U[-300:], method="wsr").certified


def test_too_few_labels_say_how_many_more():
    with pytest.warns(CertificateWarning, match=r"about 1[2-4] more labeled"):
        certificate = certify(PredictionSets(), X[:10], Y[:10], U)
    assert not certificate.certified
    assert certificate.predict(U).all()


def test_probabilities_get_a_warning_and_log_probabilities_do_not():
    with recorded() as messages:
        certify(PredictionSets(), np.log(softmax(X, axis=1)), Y)
        certify(PredictionSets(), softmax(X, axis=1), Y, softmax(U, axis=1))
    assert len(messages) == 1
    assert "look like probabilities" in messages[0]


@pytest.mark.parametrize("shift", [lambda z: 2 * z, lambda z: z[z.argmax(axis=1) < 2]])
def test_drift_is_flagged(shift):
    with pytest.warns(CertificateWarning, match="different distributions"):
        certificate = certify(SelectiveClassification(), X, Y, shift(U), alpha=0.3)
    assert "different distributions" in certificate.caveats[0]


def test_drift_is_rarely_a_false_alarm(trials):
    table, rng = summarize(PredictionSets(), None, LOGITS).part("outputs"), np.random.default_rng(0)
    alarms = sum(
        any(same_distribution(*(table.rows(rng.integers(3000, size=n)) for n in (100, 1000))))
        for _ in range(trials(300))
    )
    assert alarms <= trials(300) / 200


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((changed(X, (4, 1), np.nan), Y), {}, r"NaN or \+inf.*row 4"),
        ((X, Y, changed(U, (9, 0), np.inf)), {}, r"NaN or \+inf.*row 9"),
        ((changed(X, 3, -np.inf), Y), {}, "every class"),
        ((X, changed(Y, 0, 5)), {}, "from 0 to 4, got 5"),
        ((X, changed(Y, 0, -100)), {}, "got -100"),
        ((X, changed(Y, 0, 0.5)), {}, "whole numbers"),
        ((X, np.eye(5)[Y]), {}, "argmax"),
        ((X, ["cat"] * 200), {}, "array of numbers"),
        ((X[:, 0], Y), {}, r"\[examples, classes\]"),
        ((X, Y, U[:, :4]), {}, "number of classes"),
        ((X, None), {}, "both `logits` and `labels`"),
        ((None, None, U), {}, "no labeled examples"),
        ((X[:0], Y[:0], U), {}, "no labeled examples"),
        ((X, Y, U), {"imputed": Y}, "both the labeled and the unlabeled"),
        ((X, Y, U), {"imputed": X[:, :3], "unlabeled_imputed": U[:, :3]}, "imputer's logits"),
        ((X, Y, U), {"imputed": Y, "unlabeled_imputed": U}, "one form"),
        ((X, Y), {"alpha": 10}, "`alpha`.*0.1"),
        ((X, Y), {"alpha": np.nan}, "`alpha`"),
        ((X, Y), {"delta": 0}, "`delta`"),
        ((X, Y), {"seed": None}, "`seed`"),
        ((X, Y), {"method": "best"}, "Unknown method 'best'.*auto, labeled"),
        ((X, Y), {"delta_split": 0.5}, "binary"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        certify(PredictionSets(), *arguments, **options)


def test_the_wrong_task_is_named():
    with pytest.raises(TypeError, match="must be a task"):
        certify(PredictionSets, X, Y)
    with pytest.raises(ValueError, match=r"\[examples, steps, classes\]"):
        certify(EarlyExit(), X, Y)


def test_importing_the_package_is_light():
    heavy = {"transformers", "matplotlib", "fastapi", "lightning"}
    code = f"import sys, lightning_ssrcps; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
