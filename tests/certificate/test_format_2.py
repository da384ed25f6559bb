"""Files of format 2 open whole, with the same decisions. They were written once: never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from lightning_ssrcps import Certificate, CertifiedModule, Labeling, Monitor, SSRCPSCallback, load_certificate
from lightning_ssrcps.llm import CertifiedClassifier
from tests.llm import tiny
from tests.support import quietly

STORED = Path(__file__).parents[1] / "data" / "format_2"
TASKS = [json.loads(line) for line in (STORED / "tasks.jsonl").read_text().splitlines()]
X = torch.tensor([[3.0, 0, 0, 0], [0, 0, 3, 0]])


class Model(nn.Module):
    """The checkpoint holds neither the frozen layer nor the buffer, but its certificate is bound to both."""

    def __init__(self):
        super().__init__()
        self.frozen, self.net = nn.PReLU(init=1.0), nn.Linear(4, 3)
        self.register_buffer("scale", torch.tensor(2.0), persistent=False)

    def forward(self, x):
        return self.net(self.frozen(x) * self.scale)


@pytest.mark.parametrize("stored", TASKS, ids=[stored["name"] for stored in TASKS])
def test_every_task(stored):
    certificate = Certificate.from_json(json.dumps(stored["certificate"]))
    current = json.loads(certificate.to_json())
    written = {name: value for name, value in stored["certificate"].items() if name != "format_version"}
    assert written.pop("task").items() <= current["task"].items()
    assert written.items() <= current.items()
    outputs = tuple(map(torch.tensor, stored["outputs"]))
    decisions = certificate.predict(outputs if len(outputs) > 1 else outputs[0])
    decisions = decisions.step if certificate.task.stepwise else decisions
    np.testing.assert_allclose(decisions.double(), np.array(stored["decisions"], dtype=float), rtol=1e-6)


def test_a_checkpoint_with_its_route_binding_and_share_of_delta():
    served = CertifiedModule.from_checkpoint(STORED / "model.ckpt", Model())
    assert served.predict_batch({"image": X, "id": [7, 8]}).tolist() == [
        [True, False, False],
        [False, False, True],
    ]
    assert (served.certificate.certified, served.certificate.shared_over) == (True, 3)
    (callback := SSRCPSCallback()).load_state_dict(torch.load(STORED / "model.ckpt")["ssrcps"]["ssrcps"])
    assert callback.certificate == served.certificate
    assert callback.state_dict()["ledger"]["count"] == 2


def test_an_onnx_file():
    assert load_certificate(STORED / "model.onnx") == load_certificate(STORED / "model.ckpt")


def test_a_monitor():
    (monitor := Monitor(load_certificate(STORED / "model.ckpt"))).load(STORED / "monitor.json")
    assert (monitor.examples, monitor.alarm, monitor.drift) == (200, False, False)
    monitor.update(torch.tensor([[9.0, 0, 0]] * 20), [1] * 20)
    assert monitor.alarm


def test_a_labeling_goes_on_from_where_it_was():
    labeling, story = (
        Labeling.load(STORED / "labeling.npz"),
        json.loads((STORED / "labeling.json").read_text()),
    )
    assert labeling.ask().tolist() == story["next"]
    with quietly():
        while len(rows := labeling.ask()):
            labeling.tell(np.isin(rows, story["positives"]))
    assert labeling.certificate.threshold == pytest.approx(story["threshold"])


def test_a_folder_of_a_language_model():
    loaded = CertifiedClassifier.load(STORED / "llm", tiny.sentiment_model(), tiny.tokenizer())
    assert (loaded.certificate.certified, loaded.gains is None) == (True, False)
    results = loaded.classify(["good " * 20, "bad " * 20])
    assert [result.label for result in results] == ["positive", "negative"]
    assert all(result.tokens_read < result.tokens_total for result in results)
