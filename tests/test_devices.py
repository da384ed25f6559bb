"""On a simulated accelerator, every task gives the CPU's results, on the model's device."""

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map

from lightning_ssrcps import EarlyExit, EarlyExitModule, PredictionSets, SSRCPSCallback, certify, metrics
from tests.accelerator import DEVICE, Accelerator, Simulated
from tests.inference.models import Layered, Recurrent
from tests.support import classifier, quietly, sequences
from tests.tasks.cases import CASES, Case
from tests.training.setups import QUIET, Passive

EVERY_TASK = CASES | {
    "lac": Case(PredictionSets(), *classifier(3000), None),
    "aps": Case(PredictionSets("aps", non_empty=True, randomized=False), *classifier(3000), None),
    "early exit": Case(EarlyExit(), *sequences(3000), None),
    "marginal exit": Case(EarlyExit(marginal=True), *sequences(3000), None),
}


class WithWeights(Passive):
    def __init__(self):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(1))


def single(value):
    tensor = torch.as_tensor(value)
    return tensor.float() if tensor.is_floating_point() else tensor


def test_the_simulation_refuses_what_mps_does():
    with Simulated():
        x = torch.ones(3).to(DEVICE)
        assert (x[:2].device, x.cpu().device.type) == (DEVICE, "cpu")
        for mistake in (x.double, x.numpy, lambda: x + torch.ones(3), lambda: torch.ones(3)[x > 0]):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()


@pytest.mark.parametrize("name", EVERY_TASK)
def test_every_task_from_the_trainer_to_serving(name, monkeypatch):
    case, restored = EVERY_TASK[name], []
    monkeypatch.setattr(torch.mps, "get_rng_state", lambda device: "state")
    monkeypatch.setattr(torch.mps, "set_rng_state", lambda state, device: restored.append(state))
    first, second = (tree_map(single, case.rows(slice(start, start + 1500))) for start in (0, 1500))
    labels = single(case.labels[:1500])
    labeled, unlabeled = (torch.utils.data.DataLoader([b], None) for b in ((first, labels), (second,)))
    callback = SSRCPSCallback(case.task, case.alpha, unlabeled=unlabeled)
    strategy = pl.strategies.SingleDeviceStrategy(DEVICE, accelerator=Accelerator())
    run = pl.Trainer(callbacks=[callback], strategy=strategy, **QUIET | {"accelerator": "auto"})
    with quietly():
        expected = certify(case.task, first, labels, second, alpha=case.alpha)
        with Simulated():
            run.validate(model := WithWeights(), labeled, verbose=False)
            found = callback.wrap(model.to(DEVICE)).predict_batch((second,))
            assert set(tree_map(lambda x: x.device, [*found] if case.task.stepwise else [found])) == {DEVICE}
    assert callback.certificate.threshold == pytest.approx(expected.threshold, rel=1e-5)
    wanted = callback.certificate.predict(second)
    torch.testing.assert_close(found, wanted, check_dtype=False, rtol=1e-5, atol=1e-5)
    assert restored == ["state"]


@pytest.mark.parametrize("kind", [Recurrent, Layered])
def test_early_exit_selects_rows_on_the_device(kind):
    model = kind().eval()
    x = torch.randn(900, 1, 3) + torch.randn(900, 4, 3) / 3 if kind is Recurrent else torch.randn(900, 3)
    served = EarlyExitModule(model, certify(EarlyExit(), None, None, sequences(900)[0][:, :, [0, 1, 0]]))
    expected = served(x)
    with Simulated():
        found = served.to(DEVICE)(x.to(DEVICE))
        assert {part.device for part in found} == {DEVICE}
    assert torch.equal(found.step, expected.step)
    assert len(found.step.unique()) > 1


def test_predictions_feed_the_metrics():
    logits, labels = map(torch.as_tensor, classifier(500))
    certificate = certify(PredictionSets("aps"), logits, labels)
    with Simulated():
        coverage = metrics.Coverage().to(DEVICE)(certificate.predict(logits.to(DEVICE)), labels.to(DEVICE))
        assert coverage.device == DEVICE
    assert 0.87 < coverage < 0.97
