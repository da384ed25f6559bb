"""Each example counts once, and calibration data is kept apart."""

import itertools

import numpy as np
import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils import data

from lightning_ssrcps import CertificateWarning, PredictionSets, SSRCPSCallback, certify
from lightning_ssrcps.reading.checks.examples import POOLED
from lightning_ssrcps.reading.example_hashes import content_hashes, shares_content
from tests.support import recorded
from tests.training.setups import (
    TRAIN,
    UNLABELED,
    VAL,
    Model,
    Passive,
    Stream,
    examples,
    loader,
    notes,
    trainer,
)
from tests.training.test_callback import LABELS, LOGITS, U, X, Y, validate

EXPECTED = certify(PredictionSets(), X, Y, U)
LABELED, WHOLE = data.TensorDataset(X, Y), data.TensorDataset(LOGITS, LABELS)


def assert_expected(certificate, caveats=()):
    assert (certificate.n_labeled, certificate.n_unlabeled) == (100, 400)
    assert (certificate.threshold, certificate.caveats) == (EXPECTED.threshold, caveats)


@pytest.mark.parametrize(
    "batches",
    [
        data.DataLoader(LABELED, batch_size=32, drop_last=True),
        data.DataLoader(WHOLE, batch_size=32, sampler=data.SubsetRandomSampler(range(100))),
        data.DataLoader(WHOLE, batch_size=32, sampler=list(range(99, -1, -1))),
        data.DataLoader(WHOLE, batch_sampler=[list(range(70)), list(range(70, 100))]),
        data.DataLoader(Stream(X, Y), batch_size=32),
        data.DataLoader(Stream(X, Y), batch_size=32, num_workers=2),
    ],
    ids=[
        "drop_last",
        "subset sampler",
        "own sampler",
        "batch sampler",
        "stream",
        "naive stream with workers",
    ],
)
def test_loaders_are_read_exactly_once(batches):
    assert_expected(validate(batches, unlabeled=data.DataLoader(Stream(U), batch_size=64)))


def test_persistent_workers_keep_the_users_validation_whole():
    class Counting(Passive):
        seen = 0

        def validation_step(self, batch, index):
            self.seen += len(batch[0])

    assert_expected(
        validate(
            loader(X, Y, num_workers=1, persistent_workers=True), model := Counting(), unlabeled=loader(U)
        )
    )
    assert model.seen == 100


@pytest.mark.parametrize("mode", [None, "max_size_cycle", "min_size"])
def test_several_validation_loaders_are_pooled(mode):
    loaders = [loader(X[:20], Y[:20]), loader(X[20:], Y[20:])]
    with pytest.warns(CertificateWarning, match="pooled"):
        certificate = validate(CombinedLoader(loaders, mode) if mode else loaders, unlabeled=loader(U))
    assert_expected(certificate, (POOLED,))


def test_examples_in_two_loaders_count_once():
    with recorded(), notes() as messages:
        assert_expected(
            validate(
                [loader(X, Y), data.DataLoader(data.Subset(LABELED, range(30)))], unlabeled=loader(LOGITS)
            ),
            (POOLED,),
        )
    assert sum("count once" in message for message in messages) == 2


def test_copies_of_labeled_examples_among_the_unlabeled_are_flagged():
    with pytest.warns(CertificateWarning, match="share examples"):
        assert "share examples" in validate(loader(X, Y), unlabeled=loader(LOGITS.clone())).caveats[0]


def test_a_dataset_of_copies_is_flagged():
    with pytest.warns(CertificateWarning, match="several times"):
        assert (
            "several times" in validate(loader(X.repeat(3, 1), Y.repeat(3)), unlabeled=loader(U)).caveats[0]
        )


def test_imputed_labels_in_only_some_loaders_are_refused():
    batches = [{"x": U[:50], "imputed": Y[:50]}, {"x": U[50:]}]
    with pytest.raises(ValueError, match="in one form"):
        validate(data.DataLoader([{"x": X, "labels": Y, "imputed": Y}], batch_size=None), unlabeled=batches)


def test_batch_limits_do_not_cut_the_calibration_data():
    trainer(callback := SSRCPSCallback(unlabeled=loader(U)), limit_val_batches=1).validate(
        Passive(), loader(X, Y), verbose=False
    )
    assert_expected(callback.certificate)


def test_an_endless_stream_is_cut_at_the_batch_limit_with_a_caveat():
    class Endless(data.IterableDataset):
        def __iter__(self):
            return (examples(50, seed) for seed in itertools.count())

    with pytest.warns(CertificateWarning):
        trainer(callback := SSRCPSCallback(), limit_val_batches=3).validate(
            Passive(), data.DataLoader(Endless(), batch_size=None), verbose=False
        )
    assert callback.certificate.n_labeled == 150
    assert "cut the labeled stream" in callback.certificate.caveats[0]


class Undersampler(data.Sampler):
    def __iter__(self):
        return iter(torch.randperm(100)[:50].tolist())


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        (
            data.DataLoader(
                LABELED, sampler=data.WeightedRandomSampler(torch.ones(100), 50, replacement=False)
            ),
            "reweights",
        ),
        (data.DataLoader(LABELED, sampler=data.RandomSampler(LABELED, replacement=True)), "repeats"),
        (data.DataLoader(LABELED, sampler=data.RandomSampler(LABELED, num_samples=300)), "repeats"),
        (data.DataLoader(LABELED, sampler=[0, 1, 1]), "repeats"),
        (data.DataLoader(LABELED, sampler=Undersampler()), "reweights"),
        (data.DataLoader(data.ConcatDataset([LABELED, LABELED])), "repeats"),
        (data.DataLoader(data.Subset(LABELED, [0, 0, 1])), "repeats"),
        ([(X, Y), (X, Y)], "repeats"),
        (iter([(X, Y)]), "runs out"),
        (LABELED, "Wrap it in a DataLoader"),
        (loader(X[:0], Y[:0]), "labeled loader is empty"),
        (data.DataLoader(Stream(X[:0], Y[:0])), "labeled loader is empty"),
        (loader(X, Y, Y), "ssrcps_step"),
        ([{"pixels": X, "mask": X, "labels": Y}], "ssrcps_step"),
        (loader(X, Y[:, None].repeat(1, 2)), "Cannot tell the task"),
        (loader(X), "no labeled examples"),
    ],
)
def test_unusable_loaders_are_refused(batches, message):
    class Strict(Passive):
        def forward(self, x, scale=1):
            return x

    with pytest.raises((ValueError, TypeError), match=message):
        validate(loader(X, Y), Strict(), labeled=batches)


def test_an_empty_unlabeled_loader_is_refused():
    with pytest.raises(ValueError, match="unlabeled loader is empty"):
        validate(loader(X, Y), unlabeled=loader(U[:0]))


class Augmented(data.Dataset):
    def __len__(self):
        return 101

    def __getitem__(self, index):
        return VAL[0][index] + torch.randn(4) / 100, VAL[1][index]


AUGMENTED = Augmented()


@pytest.mark.parametrize(
    ("train", "val", "unlabeled", "role"),
    [
        (loader(*TRAIN), loader(TRAIN[0].clone(), TRAIN[1]), None, "labeled"),
        (loader(*TRAIN), loader(*VAL), loader(TRAIN[0]), "unlabeled"),
        (
            data.DataLoader(data.Subset(AUGMENTED, range(40)), 20),
            data.DataLoader(data.Subset(AUGMENTED, range(39, 101)), 20),
            None,
            "labeled",
        ),
        (
            data.DataLoader(AUGMENTED, 20, sampler=data.SubsetRandomSampler(range(40))),
            data.DataLoader(data.Subset(AUGMENTED, range(40, 101)), 20),
            None,
            None,
        ),
        (loader(TRAIN[0].sign(), TRAIN[1]), loader(VAL[0].sign(), VAL[1]), loader(UNLABELED.sign()), None),
    ],
    ids=["a copy", "as unlabeled", "overlapping subsets", "disjoint subsets", "inputs that recur by nature"],
)
def test_training_data_is_flagged(train, val, unlabeled, role):
    with recorded() as messages:
        trainer(callback := SSRCPSCallback(unlabeled=unlabeled)).fit(Model(), train, val)
    flagged = [caveat for caveat in callback.certificate.caveats if "training examples" in caveat]
    assert [caveat.split()[1] for caveat in flagged] == ([role] if role else [])
    assert all(messages.count(caveat) == 1 for caveat in flagged)


def test_an_example_is_recognized_by_its_tokens_rather_than_its_mask():
    tokens = torch.randint(1000, (20, 8))
    batch = {"attention_mask": torch.ones_like(tokens), "input_ids": tokens}
    assert torch.equal(content_hashes(batch), content_hashes(tokens))


@pytest.mark.parametrize(
    "strings", [lambda y: "north", lambda y: f"class {y}"], ids=["constant", "class names"]
)
@pytest.mark.parametrize("leak", [False, True])
def test_examples_are_judged_by_their_inputs_and_not_by_strings_beside_them(strings, leak):
    def rows(x, _):
        labels = torch.arange(96) % 3  # each name comes equally often, as copies would
        return data.DataLoader([(a.clone(), b, strings(b)) for a, b in zip(x[:96], labels, strict=True)], 32)

    with recorded():
        trainer(callback := SSRCPSCallback()).fit(Model(), rows(*TRAIN), rows(*(TRAIN if leak else VAL)))
    assert [caveat.code for caveat in callback.certificate.caveats] == (["training_data"] if leak else [])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.bool, torch.bfloat16, torch.float64])
def test_sparse_wide_inputs_of_any_dtype_are_told_apart(dtype):
    rows = (torch.rand(200, 3, 1000) < 0.003).to(dtype)
    assert len(content_hashes(rows).unique()) > 195


def test_inputs_that_recur_by_nature_raise_no_alarm():
    rng = np.random.default_rng(0)
    for values, n, m in itertools.product([5, 300, 20_000], [30, 1000], [30, 1000, 50_000]):
        for _ in range(10):
            assert not shares_content(*(rng.zipf(1.1, size) % values for size in (n, m)))
    other = rng.integers(20_000, size=3000)
    assert shares_content(other[:1000], other)
