"""Units, weights and class shares in batches give the certificate that `certify` gives for them."""

from collections import namedtuple

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from torch import nn
from torch.utils.data import DataLoader

from lightning_ssrcps import EarlyExit, PredictionSets, SSRCPSCallback, certify, certify_model
from tests.support import classifier, quietly
from tests.training.setups import TEST, TRAIN, VAL, Model, loader, trainer

LOGITS, LABELS = map(torch.as_tensor, classifier(900))
# The two samples share a few units.
UNITS = torch.randint(300, (900,), generator=torch.Generator().manual_seed(0)) + 280 * (
    torch.arange(900) >= 500
)
WEIGHTS = 1 + torch.rand(900, generator=torch.Generator().manual_seed(1))
FIRST, REST = slice(500), slice(500, None)
Named = namedtuple("Named", "patient x y")


class Passing(nn.Module):
    def forward(self, x, weight=None):
        return x if weight is None else 0 * x


def batches(form, rows):
    return DataLoader([form(i) for i in range(900)[rows]], 64)


def assert_same(served, unlabeled=LOGITS[REST], **expected):
    expected = certify(PredictionSets(), LOGITS[FIRST], LABELS[FIRST], unlabeled, alpha=0.2, **expected)
    found = served.certificate
    assert found.certified
    assert (found.threshold, found.sampling, found.caveats) == (expected.threshold, expected.sampling, ())
    assert (found.n_labeled, found.n_unlabeled) == (expected.n_labeled, expected.n_unlabeled)


@pytest.mark.parametrize(
    ("key", "labeled", "unlabeled"),
    [
        (2, lambda i: (LOGITS[i], LABELS[i], UNITS[i]), lambda i: (LOGITS[i], UNITS[i])),
        (-1, lambda i: (LOGITS[i], LABELS[i], UNITS[i]), None),
        (0, lambda i: (UNITS[i], LOGITS[i], LABELS[i]), lambda i: (UNITS[i], LOGITS[i])),
        ("patient", lambda i: Named(UNITS[i], LOGITS[i], LABELS[i]), None),
        ("id", lambda i: (LOGITS[i], LABELS[i], {"id": str(int(UNITS[i]))}), None),
        ("target", lambda i: {"x": LOGITS[i], "y": LABELS[i], "target": UNITS[i]}, None),
    ],
)
def test_units_span_batches_of_any_form(key, labeled, unlabeled):
    data = batches(labeled, FIRST), batches(unlabeled or labeled, REST)
    served = certify_model(PredictionSets(), Passing(), *data, alpha=0.2, unit_key=key)
    assert_same(served, units=UNITS[FIRST], unlabeled_units=UNITS[REST])
    assert torch.equal(served.predict_batch(next(iter(data[0]))), served(LOGITS[:64]))


@pytest.mark.parametrize("on_both", [False, True])
def test_weights_are_no_input_in_calibration_or_in_serving(on_both):
    def row(i):
        return {"x": LOGITS[i], "y": LABELS[i]} | ({"weight": WEIGHTS[i]} if i < 500 or on_both else {})

    options = {"alpha": 0.2, "weight_key": "weight", "max_weight": 2}
    served = certify_model(PredictionSets(), Passing(), batches(row, FIRST), batches(row, REST), **options)
    others = {"unlabeled_weights": WEIGHTS[REST]} if on_both else {}
    assert_same(served, weights=WEIGHTS[FIRST], max_weight=2, **others)
    for call in (served, served.predict_batch):
        assert torch.equal(call({"x": LOGITS, "weight": WEIGHTS}), served(LOGITS))


def test_the_labels_of_an_unlabeled_tuple_are_never_taken_for_its_weights():
    def run(weights, second):
        data = loader(LOGITS[FIRST], LABELS[FIRST], weights[FIRST]), loader(LOGITS[REST], second[REST])
        return certify_model(PredictionSets(), Passing(), *data, alpha=0.2, weight_key=2, max_weight=4)

    assert_same(run(WEIGHTS, LABELS), weights=WEIGHTS[FIRST], max_weight=4)
    assert_same(run(WEIGHTS, WEIGHTS), weights=WEIGHTS[FIRST], unlabeled_weights=WEIGHTS[REST], max_weight=4)
    with pytest.raises(ValueError, match="weights or labels"):
        run(torch.full((900,), 4), LABELS)
    with pytest.raises(ValueError, match="`weight_key` names 'w'"):
        certify_model(EarlyExit(), Passing(), None, [{"x": LOGITS[:, None]}], weight_key="w", max_weight=4)


def test_class_shares_leave_the_unlabeled_data_unread():
    shares, unreadable = [0.3, 0.2, 0.2, 0.2, 0.1], [torch.full((3, 5), torch.nan)]
    labeled = loader(LOGITS[FIRST], LABELS[FIRST])
    served = certify_model(PredictionSets(), Passing(), labeled, unreadable, alpha=0.2, class_shares=shares)
    assert_same(served, None, class_shares=shares)


def test_equal_rows_of_a_unit_are_no_copies_and_half_precision_rounds_no_id():
    x, y, ids = (part.repeat_interleave(4, dim=0) for part in (LOGITS, LABELS, torch.arange(900.0)))
    served = certify_model(
        None, Passing(), loader(x, y, ids, batch_size=999), unit_key=2, precision="bf16-true"
    )
    assert (served.certificate.n_labeled, served.certificate.caveats) == (900, ())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_key": 2, "max_weight": 2}, "got -1.* row 70"),
        ({"weight_key": 2}, "both `weight_key` and `max_weight`"),
        ({"unit_key": "patient"}, "`unit_key` names 'patient'"),
        ({"unit_key": 1, "label_key": 1}, "different parts"),
    ],
)
def test_mistakes_are_named(options, message):
    weights = torch.ones(900).where(torch.arange(900) != 70, -1)
    with pytest.raises(ValueError, match=message):
        certify_model(PredictionSets(), Passing(), loader(LOGITS, LABELS, weights), **options)


@pytest.mark.parametrize(
    ("training", "validation", "codes", "shared_over"),
    [
        (1000, 2000, [], 1),
        (199, 2000, ["training_data"], 1),
        (1000, 199, [], 2),
        (None, 2000, ["unchecked"], 1),
    ],
)
def test_units_that_trained_or_picked_the_model_are_found(training, validation, codes, shared_over):
    def with_ids(data, first):
        return loader(*data) if first is None else loader(*data, first + torch.arange(len(data[0])))

    callback = SSRCPSCallback(labeled=with_ids(TEST, 0), unit_key=-1)
    with quietly():
        run = trainer(callback, EarlyStopping("val_loss"), max_epochs=1)
        run.fit(Model(), with_ids(TRAIN, training), with_ids(VAL, validation))
    found = callback.certificate
    assert ([caveat.code for caveat in found.caveats], found.shared_over) == (codes, shared_over)
    with pytest.raises(ValueError, match="independent rows"):
        callback.labeling(run, budget=50)


def test_the_labels_of_a_shorter_tuple_are_not_taken_for_its_units():
    labeled = batches(lambda i: (LOGITS[i], LABELS[i], UNITS[i]), FIRST)
    unlabeled = batches(lambda i: (LOGITS[i], LABELS[i]), REST)
    with pytest.raises(ValueError, match="units or labels"):
        certify_model(PredictionSets(), Passing(), labeled, unlabeled, unit_key=2)
