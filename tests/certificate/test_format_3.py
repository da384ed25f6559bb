"""Files of format 3 open whole, with the same decisions. They were written once: never regenerate them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from lightning_ssrcps import (
    Certificate,
    CertifiedModule,
    EarlyExitModule,
    Labeling,
    Monitor,
    SSRCPSCallback,
    load_certificate,
)
from lightning_ssrcps.llm import CertifiedClassifier, HostedClassifier
from tests.llm import mock_server, tiny
from tests.support import quietly

STORED = Path(__file__).parents[1] / "data" / "format_3"
TASKS = [json.loads(line) for line in (STORED / "tasks.jsonl").read_text().splitlines()]
CLEAR = ["good good film " * 3, "bad bad plot " * 3]


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(3, 3)

    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize("stored", TASKS, ids=[stored["name"] for stored in TASKS])
def test_column_names_and_every_kind_of_sample(stored):
    certificate = Certificate.from_json(json.dumps(stored["certificate"]))
    written = {name: value for name, value in stored["certificate"].items() if name != "format_version"}
    assert written.items() <= json.loads(certificate.to_json()).items()
    outputs = pd.DataFrame(stored["outputs"][0], columns=["cat", "dog", "fox"])
    if stored["name"] == "columns":
        outputs = outputs[["fox", "cat", "dog"]]
    assert certificate.predict(outputs).tolist() == stored["decisions"]


def test_a_checkpoint_of_units_with_its_graph_and_its_monitor():
    served = CertifiedModule.from_checkpoint(STORED / "model.ckpt", Model())
    assert served.predict_batch({"x": 5 * torch.eye(3), "patient": ["a", "a", "b"]}).equal(torch.eye(3) > 0)
    certificate = served.certificate
    assert (certificate.certified, certificate.n_labeled, certificate.shared_over) == (True, 270, 3)
    (callback := SSRCPSCallback()).load_state_dict(torch.load(STORED / "model.ckpt")["ssrcps"]["ssrcps"])
    assert callback.certificate == certificate == load_certificate(STORED / "model.onnx")
    assert callback.state_dict()["ledger"]["count"] == 2
    (monitor := Monitor(certificate)).load(STORED / "monitor.json")
    assert (monitor.examples, monitor.alarm) == (100, False)


def test_an_extended_labeling_of_named_rows_goes_on():
    labeling = Labeling.load(STORED / "labeling.npz")
    story = json.loads((STORED / "labeling.json").read_text())
    assert labeling.ask().tolist() == story["next"]
    with quietly():
        while len(rows := labeling.ask()):
            labeling.tell({f"r{row}": row in story["positives"] for row in sorted(rows.tolist())})
    found = labeling.certificate
    np.testing.assert_allclose([found.threshold, found.delta], [story["threshold"], 0.15])


def test_a_hugging_face_folder_with_exits():
    served, tokens = EarlyExitModule.from_pretrained(STORED / "exits"), torch.arange(2, 42).reshape(8, 5)
    result = served(input_ids=tokens, attention_mask=torch.ones_like(tokens))
    assert result.label.tolist() == [0, 2, 2, 0, 2, 2, 0, 2]
    assert result.step.tolist() == [2, 1, 0, 1, 0, 0, 0, 0]


def test_a_student_before_a_local_model():
    loaded = CertifiedClassifier.load(STORED / "student", tiny.sentiment_model(), tiny.tokenizer())
    assert (loaded.certificate.certified, loaded.gains is None) == (True, False)
    answers = [(result.label, result.answered_by) for result in loaded.classify(CLEAR)]
    assert answers == [("positive", "student"), ("negative", "student")]


def test_a_student_before_a_hosted_model_and_the_answers_that_were_paid_for(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", mock_server.KEY)
    folder = shutil.copytree(STORED / "hosted", tmp_path / "hosted")
    with mock_server.running() as server:  # which is never asked
        with quietly():
            loaded = CertifiedClassifier.load(folder, base_url=server.url)
        assert [result.label for result in loaded.classify(CLEAR)] == ["positive", "negative"]
    address = json.loads((folder / "classifier.json").read_text())["address"]
    hosted = HostedClassifier(mock_server.MODEL, mock_server.TEMPLATE, mock_server.ANSWERS, address)
    hosted = hosted.saving_in(folder / "outputs")
    assert all(hosted.saved(text) for text in hosted.encode(tiny.reviews(200, longest=20)[0][:120]))
