"""Objects that a release pickled open with the same decisions. Never regenerate the files."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_ssrcps import Certificate, LossMatrix, PredictionSets
from tests.labeling.worlds import answered
from tests.training import setups

each_release = pytest.mark.parametrize("release", [1, 2])


@cache
def pickled(release):
    return torch.load(Path(__file__).parents[1] / "data" / f"pickled_{release}.pt", weights_only=False)


@each_release
def test_certificates_and_their_tasks(release):
    for case in pickled(release)["cases"].values():
        certificate = case["certificate"]
        assert certificate.to_json() == Certificate.from_json(case["json"]).to_json()
        torch.testing.assert_close(certificate.predict(case["outputs"]), case["decisions"])


@each_release
def test_what_a_certificate_or_a_plan_may_hold(release):
    stored = pickled(release)
    assert [caveat.code for caveat in stored["caveated"].caveats] == ["asymptotic"]
    assert stored["matrix"] == LossMatrix(grid=[0, 1], safe=0)
    assert "enough" in str(stored["plan"])
    with pytest.raises(RuntimeError, match="code is never stored"):
        stored["without code"].task.rule(torch.zeros(2, 3), 0)


@each_release
def test_a_served_module(release):
    case = pickled(release)["cases"]["sets"]
    assert torch.equal(pickled(release)["served"](case["outputs"]), case["decisions"])


def test_a_cascade_a_monitor_and_a_labeling():
    stored = pickled(2)
    assert stored["cascade"](torch.eye(3)).label.tolist() == [0, 1, 2]
    stored["monitor"].update(torch.tensor([[9.0, 0, 0]] * 50), [1] * 50)
    assert (stored["monitor"].examples, stored["monitor"].alarm) == (250, True)
    answered(stored["labeling"], np.array(stored["labels"]))
    assert stored["labeling"].certificate.threshold == pytest.approx(stored["labeling's end"])


def test_a_callback_and_its_certificate():
    assert pickled(2)["from a callback"].route.layout.label == 1
    setups.fit(callback := pickled(2)["callback"])
    assert (callback.certificate.task, callback.certificate.alpha) == (PredictionSets("aps"), 0.2)
