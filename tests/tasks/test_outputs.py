"""Labels and outputs as people hold them."""

from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pytest
import scipy.sparse
import torch

from lightning_ssrcps import (
    BinaryDecision,
    Certificate,
    CertificateWarning,
    EarlyExit,
    MultiLabel,
    PerGroup,
    PredictionSets,
    SelectiveClassification,
    certify,
)
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.tasks.threshold import ThresholdTask
from tests.support import classifier, quietly, recorded, sequences

LOGITS, LABELS = classifier(400)
CONTAINERS = {
    "uint8": lambda y: y.astype(np.uint8),
    "uint16": lambda y: y.astype(np.uint16),
    "uint64": lambda y: y.astype(np.uint64),
    "torch.uint32": lambda y: torch.as_tensor(y).to(torch.uint32),
    "float16": lambda y: y.astype(np.float16),
    "big-endian": lambda y: y.astype(">i4"),
    "objects": lambda y: y.astype(object),
    "decimals": lambda y: [Decimal(int(item)) for item in y],
    "column": lambda y: y[:, None],
    "column of objects": lambda y: y[:, None].astype(object),
    "list": lambda y: y.tolist(),
    "list of tensors": lambda y: list(torch.as_tensor(y)),
}
TASKS = {
    "sets": (PredictionSets(), LOGITS, LABELS),
    "selective": (SelectiveClassification(), LOGITS, LABELS),
    "binary": (BinaryDecision(), *classifier(400, classes=2)),
    "exit": (EarlyExit(), *sequences(400)),
}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("name", TASKS)
def test_labels_in_any_container_give_the_same_certificate(name, container):
    task, logits, labels = TASKS[name]
    options = {"alpha": 0.3, "method": "labeled"}
    with quietly():
        held = certify(task, logits, CONTAINERS[container](labels), **options)
        assert held == certify(task, logits, labels, **options)


def test_imputed_labels_may_be_a_column():
    def run(guesses):
        given = {"imputed": guesses[:100], "unlabeled_imputed": guesses[100:]}
        return certify(PredictionSets(), LOGITS[:100], LABELS[:100], LOGITS[100:], **given)

    assert run(LABELS[:, None].astype(np.uint16)) == run(LABELS)


def test_a_column_of_arrays_and_a_sparse_matrix_are_read():
    tags = LOGITS + np.random.default_rng(0).logistic(size=LOGITS.shape) > 0
    column = np.empty(len(LOGITS), dtype=object)
    column[:] = list(LOGITS)
    assert certify(MultiLabel(), column, scipy.sparse.csr_matrix(tags)) == certify(MultiLabel(), LOGITS, tags)


@pytest.mark.parametrize(
    ("logits", "labels", "message"),
    [
        (LOGITS, ["cat"] * 400, "strings like.*cat.*Encode"),
        (LOGITS, np.array(["cat"] * 400, dtype=object), "strings like.*cat.*Encode"),
        (LOGITS, [1] * 7 + [None] * 393, "got nan.*unlabeled data.*row 7"),
        (LOGITS, np.ma.masked_array(LABELS, np.arange(400) == 9), "got nan.*row 9"),
        (LOGITS, np.eye(5)[LABELS], "argmax on one-hot"),
        ({"scores": LOGITS}, LABELS, "its keys.*scores"),
        ([LOGITS[:300], LOGITS[300:]], LABELS, "join them if they are batches"),
        (LOGITS.astype(complex), LABELS, "real numbers"),
        (LOGITS.reshape(40, 10, 5), LABELS.reshape(40, 10), "use DenseSets"),
    ],
)
def test_errors_name_the_cause_and_the_remedy(logits, labels, message):
    with pytest.raises((TypeError, ValueError), match=message):
        certify(PredictionSets(), logits, labels)


@pytest.mark.parametrize(
    ("task", "labels", "squash"),
    [
        (PredictionSets(), LABELS, lambda z: z.softmax(dim=1)),
        (PredictionSets("aps"), LABELS, lambda z: z.softmax(dim=1).half()),
        (MultiLabel(), LOGITS > 0, torch.sigmoid),
    ],
)
def test_a_rule_warns_of_outputs_in_the_other_form(task, labels, squash):
    logits = torch.as_tensor(LOGITS)
    on_logits = Certificate.from_json(certify(task, logits, labels).to_json())
    with quietly():
        on_probabilities = Certificate.from_json(certify(task, squash(logits), labels).to_json())
    with pytest.warns(CertificateWarning, match="look like probabilities.*Pass the logits"):
        on_logits.predict(squash(logits))
    with pytest.warns(CertificateWarning, match="calibrated on probabilities"):
        on_probabilities.predict(logits)
    with recorded() as messages:
        on_probabilities.predict(squash(logits))
        for row in logits:
            on_logits.predict(row[None])
    assert messages == []


def test_one_row_of_probabilities_is_noticed_in_a_group_too():
    certificate = certify(PerGroup(PredictionSets(), ["a", "b"]), (LOGITS, np.arange(400) % 2), LABELS)
    with pytest.warns(CertificateWarning, match="look like probabilities"):
        certificate.predict((torch.as_tensor(LOGITS[:1]).softmax(dim=1), [1]))


def test_a_subclass_may_declare_its_outputs_and_loss_as_in_release_0_2():
    @dataclass(frozen=True)
    class Distance(ThresholdTask):
        safe_threshold, is_binary, bounds = 9.0, False, (0.0, 9.0)

        def parse(self, outputs):
            return torch.as_tensor(outputs)[:, None]

        def describe(self):
            return "the mean distance to the interval"

        def predict(self, outputs, threshold, generator=None):
            return outputs + threshold

        def reduce(self, outputs, labels):
            return Table({"gap": labels - outputs[:, 0]})

        def loss(self, table, threshold):
            return (table["gap"] - threshold).clip(0, 9)

        def candidates(self, pilot, n, goal):
            return np.linspace(9, 0, 91)

    certificate = certify(Distance(), np.full(2000, 2.0), np.full(2000, 7.0), alpha=2.0)
    assert 3 < certificate.threshold < 3.5
    assert certificate.predict(np.full(1, 2.0)).shape == (1, 1)
