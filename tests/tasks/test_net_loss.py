import numpy as np
import pytest
import torch

from lightning_ssrcps import Certificate, EarlyExit, certify
from tests.labeling.worlds import NET, two_models
from tests.support import sequences

LOGITS, LABELS = two_models(9000)


def test_the_loss_is_the_difference_in_accuracy():
    logits, labels, threshold = torch.tensor(LOGITS), torch.tensor(LABELS), (0.6, np.inf)
    expected = (logits[:, 1].argmax(dim=1) == labels).int() - (
        NET.predict(logits, threshold).label == labels
    ).int()
    assert set(expected.tolist()) == {-1, 0, 1}
    assert np.array_equal(NET.example_losses(logits, labels, threshold)[:, 0], expected)
    assert NET.risk(NET.reduce(logits, labels), threshold) == pytest.approx(expected.double().mean())
    assert NET.promise(0, 0.01).bounds == (-1, 1)


def test_labels_earn_credit_for_better_early_answers():
    net, gap = (
        certify(task, LOGITS[:3000], LABELS[:3000], LOGITS[3000:], alpha=0.02)
        for task in (NET, EarlyExit(marginal=True))
    )
    assert net.delivers["share_read"] < gap.delivers["share_read"] - 0.005
    assert "net loss of accuracy" in str(net)


def test_with_no_labels_it_rests_on_disagreement():
    net, gap = (
        certify(task, unlabeled_logits=LOGITS, alpha=0.02) for task in (NET, EarlyExit(marginal=True))
    )
    assert net.certified
    assert net.cutoff == gap.cutoff


def test_thresholds_minimize_the_costs_given():
    logits, _ = sequences(9000)
    task = EarlyExit(marginal=True, costs=np.array([1, 100, 1, 1, 1]))
    aware, blind = (certify(t, unlabeled_logits=logits, alpha=0.03) for t in (task, EarlyExit(marginal=True)))
    spent = np.cumsum(task.costs) / sum(task.costs)
    aware_cost, blind_cost = (spent[c.predict(logits).step].mean() for c in (aware, blind))
    assert aware_cost < blind_cost - 0.05
    assert aware.delivers["share_of_cost"] == pytest.approx(aware_cost)
    assert Certificate.from_json(aware.to_json()).task == task


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ({"marginal": False, "loss": "net"}, {}, "marginal=True"),
        ({"marginal": False, "costs": (1, 2)}, {}, "marginal=True"),
        ({"loss": "gross"}, {}, '"gap" or "net"'),
        *[({"costs": costs}, {}, "`costs` must") for costs in [(1, -1), (0, 0), (1, np.nan), 3, "ab", ()]],
        *[({"costs": costs}, {}, "logits have 2 steps") for costs in [(1,), (1, 2, 3)]],
        ({"loss": "net"}, {"alpha": -0.1}, "between 0 and 1"),
        ({"loss": "net"}, {"method": "binary"}, "0 or 1"),
    ],
)
def test_mistakes_are_named(settings, options, message):
    with pytest.raises(ValueError, match=message):
        certify(EarlyExit(**{"marginal": True, **settings}), LOGITS[:50], LABELS[:50], **options)
