import math

import numpy as np
import pytest
import torch

from lightning_ssrcps import CertificateWarning, EarlyExit, certify
from lightning_ssrcps.calibration.finding import make_goal, search
from lightning_ssrcps.evidence import Evidence
from lightning_ssrcps.methods import METHODS
from lightning_ssrcps.methods.base import Method, Verdict
from lightning_ssrcps.search.base import Goal
from tests import paper
from tests.support import quietly, sequences, too_many


def ragged(logits):
    return [row[: 2 + i % (len(row) - 1)] for i, row in enumerate(logits)]


def evidence_of(task, logits, labels, n):
    logits = task.outputs.parse(logits)
    imputed = task.surrogate(logits, None)
    return Evidence(
        task.reduce(logits[:n], torch.as_tensor(labels[:n])),
        imputed.rows(slice(n)),
        imputed.rows(slice(n, None)),
    )


def true_gap(logits, labels, threshold, marginal=False):
    """The worst gap among those halted by a step, and the share read. Written apart from the package."""
    confidence = torch.as_tensor(logits).double().softmax(dim=2).amax(dim=2).numpy()
    stop = confidence >= np.array(threshold)
    stop[:, -1] = True
    step, right = stop.argmax(axis=1), logits.argmax(axis=2) == labels[:, None]
    lost = right[:, -1] & ~right[np.arange(len(step)), step]
    gaps = [lost[step <= t].mean() for t in np.unique(step)]
    return gaps[-1] if marginal else max(gaps), (step.mean() + 1) / len(threshold)


@pytest.mark.parametrize("method", ["labeled", "binary", "wsr", "wsr-split", "clt", "clt++", "imputed"])
@pytest.mark.parametrize("uneven", [False, True])
def test_both_stages_match_the_paper(method, uneven):
    logits, labels = sequences(1400, steps=4)
    rows, grid = ragged(logits) if uneven else list(logits), np.arange(21) / 20
    xs = [[paper.softmax(step) for step in row] for row in rows]
    data = list(zip(xs[:500], labels, strict=False))
    eta = paper.screen(data[:250], 4, grid, 0.15)
    expected = paper.stage_two(method, eta, data[250:], xs[500:], 0.15, 0.1)
    task = EarlyExit(grid=grid)
    found = task.search.run(
        task, evidence_of(task, rows, labels, 500), make_goal(task, method, 0.15, 0.1, None)
    )
    assert found.threshold == (*expected[:-1], math.inf)
    assert found.test is not None


def test_a_rule_is_accepted_only_after_every_later_step_has_passed():
    verdicts = iter([True, True, True, True, False])  # the third rule passes its own step, then fails
    method = Method("scripted", lambda *_: Verdict(next(verdicts), "scripted"))
    task = EarlyExit()
    found = task.search.run(task, evidence_of(task, *sequences(400, steps=4), 400), Goal(method, 0.2, 0.1))
    assert [level < math.inf for level in found.threshold] == [False, False, True, False]


def test_predictions_match_the_definition_on_uneven_lengths():
    rows, threshold = ragged(sequences(200)[0]), (0.95, math.inf, 0.8, 0.7, math.inf)
    result = EarlyExit().predict(EarlyExit().outputs.parse(rows), threshold)
    for row, label, step, confidence in zip(rows, *result, strict=True):
        x = [paper.softmax(logits) for logits in row]
        assert (step, label) == (paper.halt(x, threshold), np.argmax(x[step]))
        assert confidence == pytest.approx(max(x[step]))


def test_longer_sequences_do_not_halt_at_uncalibrated_steps():
    logits = torch.tensor([[[0.0, 0.1], [0, 9], [0, 9], [9, 0]]])
    assert EarlyExit().predict(logits, (0.9, math.inf)).step.item() == 3


def worst_case(logits):
    """Labels under which every disagreement is a loss, so the label-free bound has no room to spare."""
    return logits[:, -1].argmax(axis=1)


@pytest.mark.parametrize(
    ("method", "n", "big_n", "labeling", "marginal"),
    [
        ("auto", 0, 3000, "worst", False),
        ("auto", 0, 200, "worst", False),
        ("auto", 0, 2000, "worst", True),
        ("auto", 1500, 8000, "drawn", False),
        ("auto", 600, 8000, "worst", False),
        ("auto", 800, 0, "drawn", False),
        ("auto", 150, 0, "drawn", True),
        ("auto", 300, 2000, "worst", True),
        ("labeled", 600, 0, "drawn", False),
        ("labeled", 300, 0, "drawn", True),
        ("binary", 600, 3000, "worst", False),
        ("wsr", 1500, 3000, "drawn", False),
        ("wsr-split", 1500, 3000, "drawn", False),
    ],
)
def test_violation_rate(method, n, big_n, labeling, marginal, trials):
    logits, labels = sequences(20_000)
    labels = worst_case(logits) if labeling == "worst" else labels
    task, rng, results = EarlyExit(marginal), np.random.default_rng(0), []
    pool = evidence_of(task, logits, labels, 20_000)
    pool = Evidence(pool.true, pool.imputed, pool.imputed)
    for seed in range(trials(60)):
        sample = pool.rows(rng.integers(20_000, size=n), rng.integers(20_000, size=big_n))
        found = search(task, make_goal(task, method, 0.1, 0.1, None), sample, seed)
        results.append(true_gap(logits, labels, found.threshold, marginal))
    gaps, shares = np.array(results).T
    assert not too_many(np.sum(gaps > 0.1), len(gaps), 0.1)
    assert gaps.max() > 0.08
    assert shares.mean() < (0.6 if method == "auto" and n + big_n > 500 else 0.9)


def test_a_wrong_imputer_breaks_only_the_invalid_method():
    (logits, labels), rng = sequences(20_000), np.random.default_rng(0)
    labels, violations = worst_case(logits), {"auto": 0, "imputed": 0}
    for seed in range(40):
        i, j = rng.integers(20_000, size=600), rng.integers(20_000, size=4000)
        for method in violations:
            wrong = {"imputed": -logits[i, -1], "unlabeled_imputed": -logits[j, -1]}
            with quietly():
                certificate = certify(
                    EarlyExit(), logits[i], labels[i], logits[j], method=method, seed=seed, **wrong
                )
            violations[method] += true_gap(logits, labels, certificate.threshold)[0] > 0.1
    assert not too_many(violations["auto"], 40, 0.1)
    assert too_many(violations["imputed"], 40, 0.1)


def test_labels_and_a_good_imputer_each_help_auto():
    logits, labels = sequences(30_000)

    def share(n, **options):
        labeled = (logits[:n], labels[:n]) if n else (None, None)
        certificate = certify(EarlyExit(), *labeled, logits[3000:], alpha=0.05, **options)
        return true_gap(logits, labels, certificate.threshold)[1]

    assert share(3000, imputed=labels[:3000], unlabeled_imputed=labels[3000:]) < share(3000) < share(0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("marginal", [False, True])
def test_every_method_takes_uneven_lengths(method, marginal):
    logits, labels = sequences(4000)
    certificate = certify(
        EarlyExit(marginal), ragged(logits[:1000]), labels[:1000], ragged(logits[1000:]), method=method
    )
    assert len(certificate.threshold) == 5
    assert min(certificate.threshold) < 1
    assert not marginal or method == "auto" or len(set(certificate.threshold[:-1])) == 1


@pytest.mark.parametrize(("n", "steps"), [(1, 5), (2, 5), (12, 5), (300, 1)])
@pytest.mark.parametrize("method", ["auto", "binary"])
def test_too_little_to_go_on_never_exits(n, steps, method):
    logits, labels = sequences(n + 3, steps)
    with pytest.warns(CertificateWarning, match="Could not certify"):
        certificate = certify(EarlyExit(), logits[:n], labels[:n], logits[n:], method=method)
    assert not certificate.certified
    assert certificate.threshold == (math.inf,) * steps


def test_only_auto_does_without_labels():
    logits, _ = sequences(3000)
    certificate = certify(EarlyExit(), None, None, logits)
    assert (certificate.certified, certificate.n_labeled, certificate.n_unlabeled) == (True, 0, 3000)
    assert certificate.unlabeled_worth > 0
    with pytest.raises(ValueError, match="no labeled examples"):
        certify(EarlyExit(), None, None, logits, method="binary")


def test_padding_may_only_trail():
    logits, labels = sequences(20)
    logits[7, 1] = -np.inf
    with pytest.raises(ValueError, match=r"padding.*row 7"):
        certify(EarlyExit(), logits, labels)
