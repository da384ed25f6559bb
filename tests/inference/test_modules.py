import math
from dataclasses import replace

import pytest
import torch
from torch import nn

from lightning_ssrcps import (
    CertificateWarning,
    CertifiedModule,
    EarlyExit,
    EarlyExitModule,
    PredictionSets,
    StaleCertificateError,
    certify,
)
from lightning_ssrcps.inference.model_outputs import model_outputs
from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from tests.inference.models import Layered, Recurrent
from tests.support import classifier


def calibrated(model, *inputs):
    with evaluating(model):
        logits = model_outputs(model, *inputs)
    certificate = certify(EarlyExit(), None, None, logits, alpha=0.2)
    model.reads.clear()
    return EarlyExitModule(model, certificate), certificate.predict(logits)


def assert_same(result, expected):
    assert torch.equal(result.label, expected.label)
    assert torch.equal(result.step, expected.step)
    torch.testing.assert_close(result.confidence, expected.confidence, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["recurrent", "uneven", "layered"])
def test_it_decides_as_on_full_logits_and_reads_nothing_after_a_halt(kind):
    model = Layered() if kind == "layered" else Recurrent()
    inputs = [
        torch.randn(1500, 3) if kind == "layered" else torch.randn(1500, 1, 3) + torch.randn(1500, 6, 3) / 2
    ]
    inputs += [torch.randint(1, 7, (1500,))] if kind == "uneven" else []
    module, expected = calibrated(model, *inputs)
    assert_same(module(*inputs), expected)
    assert len(expected.step.unique()) > 1
    assert model.reads == [int((expected.step >= t).sum()) for t in range(expected.step.max() + 1)]
    assert model.training


def test_steps_that_cannot_halt_are_not_probed():
    model, x = Recurrent(), torch.randn(400, 5, 3)
    module, _ = calibrated(model, x)
    module.certificate = replace(module.certificate, threshold=(math.inf, math.inf, 0.7, math.inf, math.inf))
    module(x)
    assert model.probes == [2, 4]


def test_a_stream_decides_as_a_batch_does():
    x, lengths = torch.randn(800, 6, 3), torch.randint(1, 7, (800,))
    module, expected = calibrated(Recurrent(), x, lengths)
    stream = module.stream()
    for step in range(6):
        result = stream.feed(x[:, step : step + 1], last=lengths == step + 1)
        assert torch.equal(result.step, torch.where(expected.step <= step, expected.step, -1))
    assert stream.done
    assert_same(result, expected)


def test_a_stream_gives_nothing_until_a_row_halts():
    module, _ = calibrated(Recurrent(), x := torch.randn(400, 3, 3))
    module.certificate = replace(module.certificate, threshold=(1.0, 1.0, math.inf))
    stream = module.stream()
    assert stream.feed(x[:1, :1]) is None
    assert stream.feed(x[:1, 1:2], last=True).step.item() == 1


def test_a_plain_model_is_run_in_full_with_a_warning():
    model, x = nn.Linear(3, 3), 5 * (torch.randn(900, 1, 3) + torch.randn(900, 4, 3) / 3)
    certificate = certify(EarlyExit(), None, None, model(x))
    with pytest.warns(CertificateWarning, match="saves no work"):
        assert_same(EarlyExitModule(model, certificate)(x), certificate.predict(model(x)))
    with pytest.raises(TypeError, match="read_step"):
        EarlyExitModule(model, certificate).stream()


def test_a_state_that_is_not_batch_first_is_refused(monkeypatch):
    module, _ = calibrated(Recurrent(), x := torch.randn(800, 5, 3))
    monkeypatch.delattr(Recurrent, "select_rows")
    with pytest.raises(ValueError, match="select_rows"):
        module(x)


def test_nan_while_serving_is_an_error():
    module, _ = calibrated(Layered(), torch.randn(500, 3))
    with pytest.raises(ValueError, match="NaN"):
        module(torch.full((2, 3), math.nan))


def test_a_certified_module_serves_in_eval_mode():
    logits, labels = classifier(300)
    certificate = certify(PredictionSets(), logits, labels)
    assert torch.equal(
        CertifiedModule(nn.Dropout(0.9), certificate)(torch.as_tensor(logits)), certificate.predict(logits)
    )


def test_other_weights_are_refused_unless_allowed():
    certificate = replace(
        certify(PredictionSets(), *classifier(300)), fingerprint=fingerprint(nn.Linear(5, 5).state_dict())
    )
    with pytest.raises(StaleCertificateError, match="allow_stale"):
        CertifiedModule(nn.Linear(5, 5), certificate)
    with pytest.warns(CertificateWarning, match="not the ones"):
        module = CertifiedModule(nn.Linear(5, 5), certificate, allow_stale=True)
    assert (module.certificate.certified, module.certificate.threshold) == (False, certificate.threshold)


def test_a_missing_or_unsuitable_certificate_is_refused():
    with pytest.raises(RuntimeError, match="no certificate"):
        CertifiedModule(nn.Identity())(torch.zeros(1, 2))
    with pytest.raises(ValueError, match="served by CertifiedModule"):
        EarlyExitModule(nn.Identity(), certify(PredictionSets(), *classifier(300)))


def test_the_fingerprint_sees_every_difference():
    base = {"a": torch.zeros(2, 2), "_extra_state": {"template": "x"}}
    variants = [
        {"a": torch.zeros(4)},
        {"a": torch.zeros(2, 2, dtype=torch.int32)},
        {"a": torch.eye(2) * 1e-30},
        {"b": torch.zeros(0)},
        {"b": torch.tensor(1, dtype=torch.bfloat16)},
        {"_extra_state": {"template": "y"}},
    ]
    assert len({fingerprint(base | change) for change in [{}, *variants]}) == len(variants) + 1
    assert fingerprint(dict(reversed(base.items()))) == fingerprint(base)
