import numpy as np
import pytest
import torch

from lightning_ssrcps import Certificate, PredictionSets, certify
from lightning_ssrcps.calibration.finding import make_goal
from lightning_ssrcps.evidence import Evidence
from tests import paper
from tests.support import classifier, quietly, too_many

SCORES = ["lac", "aps", "raps"]


def margin(logits):
    return logits.amax(dim=1, keepdim=True) - logits


def true_risk(task, logits, labels, threshold):
    return task.risk(task.reduce(torch.as_tensor(logits), torch.as_tensor(labels)), threshold)


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("ties", [False, True])
def test_sets_match_the_definition(score, ties):
    logits = torch.as_tensor(classifier(60)[0])
    logits = logits.round() if ties else logits
    draws = torch.rand(60, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    sets = PredictionSets(score).predict(logits, 0.9, torch.Generator().manual_seed(1))
    expected = [
        [paper.score(score, x, y, u) <= 0.9 for y in range(5)]
        for x, u in zip(logits.tolist(), draws.tolist(), strict=True)
    ]
    assert sets.tolist() == expected


@pytest.mark.parametrize("method", ["labeled", "binary", "wsr", "wsr-split", "clt", "clt++", "imputed"])
@pytest.mark.parametrize("score", ["lac", "aps"])
def test_the_search_matches_the_paper(method, score):
    (logits, labels), draws = classifier(700), np.random.default_rng(1).random(700)
    task = PredictionSets(score, grid=np.linspace(1, 0, 21))

    def table(rows, y):
        return task.realize(task.reduce(torch.as_tensor(logits[rows]), torch.as_tensor(y[rows])), draws[rows])

    guess, first, rest = logits.argmax(axis=1), slice(100), slice(100, None)
    evidence = Evidence(table(first, labels), table(first, guess), table(rest, guess))
    true, imputed = (
        np.array([paper.score(score, *row) for row in zip(logits, y, draws, strict=True)])
        for y in (labels, guess)
    )

    def bound(q):
        return paper.upper_bound(
            method, *((1.0 * (s > q)).tolist() for s in (true[first], imputed[first], imputed[rest])), 0.1
        )

    expected = paper.fixed_sequence(task.grid, bound, 0.3)
    assert 0 < expected < 1
    assert task.search.run(task, evidence, make_goal(task, method, 0.3, 0.1, None)).threshold == expected


@pytest.mark.parametrize("score", [*SCORES, margin])
@pytest.mark.parametrize("non_empty", [False, True])
@pytest.mark.parametrize("randomized", [False, True])
def test_the_calibrated_loss_is_the_served_loss(score, non_empty, randomized):
    logits, labels = classifier(40)
    logits, task = np.round(logits), PredictionSets(score, non_empty, randomized)
    sets = task.predict(torch.as_tensor(logits).repeat(2000, 1), 0.6).view(2000, 40, 5)
    served = 1 - sets[:, np.arange(40), labels].double().mean(dim=0)
    calibrated = task.loss(task.reduce(torch.as_tensor(logits), torch.as_tensor(labels)), 0.6)
    np.testing.assert_allclose(served, calibrated, atol=0.05 if task.loss_kind.randomized else 0)
    assert not non_empty or sets.any(dim=2).all()


@pytest.mark.parametrize(
    ("method", "score", "valid"),
    [
        ("auto", "aps", True),
        ("auto", "lac", True),
        ("auto", margin, True),
        ("wsr", "aps", True),
        ("imputed", "lac", False),
    ],
)
def test_violation_rate_on_sorted_data(method, score, valid, trials):
    (logits, labels), rng = classifier(5000), np.random.default_rng(0)
    task = PredictionSets(score, grid=None if callable(score) else np.linspace(1, 0.3, 60))
    population, risks = task.reduce(torch.as_tensor(logits), torch.as_tensor(labels)), []
    for seed in range(trials(100 if valid else 20)):
        i, j = rng.integers(5000, size=80), rng.integers(5000, size=800)
        i = i[np.argsort(logits[i].argmax(axis=1) != labels[i])]  # errors last, where a bet would miss them
        with quietly():
            certificate = certify(task, logits[i], labels[i], logits[j], alpha=0.2, method=method, seed=seed)
        risks.append(task.risk(population, certificate.threshold))
    assert too_many(np.sum(np.array(risks) > 0.2), len(risks), 0.1) != valid
    assert np.mean(risks) > (0.12 if method == "auto" else 0.05)


@pytest.mark.parametrize("score", ["lac", "aps"])
def test_overconfident_scores_are_resolved(score):
    logits, labels = classifier(3000, sharpness=1.5)
    task = PredictionSets(score)
    certificate = certify(task, 12 * logits[:1000], labels[:1000], alpha=0.15)
    assert 1 - 1e-4 < certificate.threshold < 1
    assert 0.11 < true_risk(task, 12 * logits[1000:], labels[1000:], certificate.threshold) < 0.17


def test_a_model_that_ties_every_class_gets_all_or_nothing():
    labels = np.arange(200) % 4
    certificate = certify(PredictionSets(), np.full((200, 4), 2.0), labels, np.full((900, 4), 2.0))
    assert certificate.threshold >= 0.75
    assert certificate.predict(np.full((3, 4), 2.0)).all()


def test_masked_classes_and_many_classes():
    logits, labels = classifier(3000, classes=40)
    logits[:, 0], labels = -np.inf, np.maximum(labels, 1)
    for score in SCORES:
        certificate = certify(PredictionSets(score), logits[:300], labels[:300], logits[300:], alpha=0.2)
        assert certificate.certified
        assert not certificate.predict(logits)[:, 0].any()


def test_each_call_draws_afresh():
    certificate = certify(PredictionSets("aps"), *classifier(300), alpha=0.3)
    sizes = {int(certificate.predict([[5.0, 0, 0, 0, 0]]).sum()) for _ in range(60)}
    assert sizes == {0, 1}


def test_a_score_function_is_not_stored_and_must_be_given_back():
    logits, labels = classifier(300)
    certificate = certify(PredictionSets(margin), logits, labels)
    with pytest.raises(RuntimeError, match=r"'margin'.*`task=`"):
        Certificate.from_json(certificate.to_json()).predict(logits)
    assert Certificate.from_json(certificate.to_json(), task=PredictionSets(margin)) == certificate
    with pytest.raises(ValueError, match="is for"):
        Certificate.from_json(certificate.to_json(), task=PredictionSets(margin, non_empty=True))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"score": "thr"}, "`score` must be"),
        ({"penalty": -1}, "negative"),
        ({"free_ranks": "1"}, "`free_ranks` must be a finite number"),
        ({"grid": []}, "A grid needs"),
        ({"grid": [0.5, np.nan]}, "NaN"),
        ({"score": lambda z: z[:, 0]}, "must return shape"),
        ({"score": lambda z: z / 0 * 0}, "returned NaN"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        certify(PredictionSets(**options), *classifier(50))
