import io
import random
import subprocess
import sys
from types import SimpleNamespace

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import DataLoader
from tqdm import tqdm

from lightning_ssrcps import (
    CertificateWarning,
    CertifiedModule,
    EarlyExit,
    EarlyExitModule,
    PredictionSets,
    SSRCPSCallback,
    StaleCertificateError,
    certify,
    load_certificate,
)
from lightning_ssrcps.reading import read_pass
from tests.inference.models import Recurrent
from tests.support import classifier, quietly, recorded, sequences
from tests.tasks.cases import CASES
from tests.training.setups import (
    TEST,
    TRAIN,
    UNLABELED,
    VAL,
    Data,
    Model,
    Passive,
    examples,
    fit,
    loader,
    notes,
    trainer,
)

LOGITS, LABELS = map(torch.as_tensor, classifier(500))
X, Y, U = LOGITS[:100], LABELS[:100], LOGITS[100:]


def validate(batches, model=None, **options):
    callback = SSRCPSCallback(**options)
    trainer(callback).validate(model or Passive(), batches, verbose=False)
    return callback.certificate


def test_from_fit_to_a_served_checkpoint(tmp_path):
    callback, saver = SSRCPSCallback(), pl.callbacks.ModelCheckpoint(tmp_path)
    with recorded() as messages:
        run = fit(callback, saver, logger=CSVLogger(tmp_path))
    model, certificate = run.lightning_module.eval(), callback.certificate
    assert not messages
    assert (
        certificate.threshold == certify(PredictionSets(), model(VAL[0]), VAL[1], model(UNLABELED)).threshold
    )
    assert (certificate.n_labeled, certificate.n_unlabeled, certificate.precision) == (101, 403, "32-true")
    assert load_certificate(saver.best_model_path) == certificate
    served = CertifiedModule.from_checkpoint(saver.best_model_path, Model())
    assert torch.equal(served(TEST[0]), certificate.predict(model(TEST[0])))
    assert torch.equal(served(TEST[0]), callback.wrap(model)(TEST[0]))
    assert "ssrcps/threshold" in next(tmp_path.rglob("metrics.csv")).read_text()


def test_the_checkpoint_loads_without_the_package(tmp_path):
    fit(SSRCPSCallback()).save_checkpoint(path := tmp_path / "a.ckpt")
    code = "import sys, torch; sys.modules['lightning_ssrcps'] = None; "
    code += f"torch.load({str(path)!r}, weights_only=True)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert isinstance(Model.load_from_checkpoint(path), Model)


@pytest.mark.parametrize("sanity", [0, 2])
def test_training_is_bit_identical(sanity):
    class Noisy(Model):
        def __init__(self):
            super().__init__()
            self.net[0] = nn.LazyLinear(8) if sanity == 0 else self.net[0]

        def forward(self, x):
            return self.net(x + torch.rand(()) + random.random() + np.random.rand())

        def training_step(self, batch, index):
            return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def train(make):
        pl.seed_everything(0, verbose=False)
        shared, model = torch.Generator().manual_seed(0), Noisy()
        model.net[1].eval()  # a frozen layer must stay so
        run = trainer(
            *make(loader(UNLABELED, shuffle=True, generator=shared)),
            num_sanity_val_steps=sanity,
            val_check_interval=2,
        )
        run.fit(model, loader(*TRAIN, shuffle=True, generator=shared), loader(*VAL))
        return model.state_dict(), torch.get_rng_state()

    with quietly():
        torch.testing.assert_close(
            train(lambda u: [SSRCPSCallback(PredictionSets("aps"), unlabeled=u)]),
            train(lambda u: []),
            rtol=0,
            atol=0,
        )


def test_labels_alone_are_a_note_that_stops_no_run():
    callback = SSRCPSCallback()
    with recorded() as messages, notes() as logged:
        trainer(callback, max_epochs=3).fit(Model(), loader(*TRAIN), loader(*VAL))
    assert (messages, sum("labels alone" in note for note in logged)) == ([], 1)
    assert callback.certificate.certified


class HuggingFaceLike(Passive):
    def forward(self, input_ids, attention_mask):
        return SimpleNamespace(logits=input_ids * attention_mask[:, None])

    def unlabeled_dataloader(self):
        return DataLoader([{"input_ids": x, "attention_mask": 1} for x in U], batch_size=64)


class Hooked(Passive):
    def ssrcps_step(self, batch):
        return batch[1], batch[2] if len(batch) == 3 else None


class NoForward(pl.LightningModule):
    validation_step = Passive.validation_step

    def __init__(self):
        super().__init__()
        self.loss, self.net = nn.CrossEntropyLoss(), nn.PReLU(init=1.0)


@pytest.mark.parametrize(
    ("model", "labeled", "unlabeled"),
    [
        (Passive, loader(X, Y), DataLoader(U, batch_size=50)),
        (Passive, loader(X, Y), loader(U, torch.full((400,), -1))),
        (Passive, loader(X, Y), [U[:7], U[7:]]),
        (Passive, DataLoader([(X[:60], Y[:60]), (X[60:], Y[60:])], batch_size=None), loader(U)),
        (
            HuggingFaceLike,
            DataLoader(
                [{"input_ids": x, "attention_mask": 1, "labels": y} for x, y in zip(X, Y, strict=True)],
                batch_size=9,
            ),
            None,
        ),
        (Hooked, loader(Y + 0, X, Y), loader(torch.zeros(400), U)),
        (NoForward, loader(X, Y), loader(U)),
    ],
    ids=["bare", "placeholder labels", "lists", "ready batches", "dict", "hook", "no forward"],
)
def test_batch_forms(model, labeled, unlabeled):
    certificate = validate(labeled, model(), unlabeled=unlabeled)
    assert certificate.threshold == certify(PredictionSets(), X, Y, U).threshold
    assert (certificate.n_labeled, certificate.n_unlabeled) == (100, 400)


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.integers(1, 120), st.integers(3, 500), st.sampled_from(["auto", "binary"]), st.booleans())
def test_batch_size_and_shuffling_do_not_matter(first, second, method, shuffle):
    task = PredictionSets("aps", non_empty=True, grid=np.linspace(1, 0, 200))
    options = {"task": task, "method": method, "alpha": 0.2}
    certificate = validate(
        loader(X, Y, batch_size=first, shuffle=shuffle), unlabeled=loader(U, batch_size=second), **options
    )
    assert certificate.threshold == certify(logits=X, labels=Y, unlabeled_logits=U, **options).threshold


def test_an_imputer_model_and_imputed_labels():
    imputer = nn.Sequential(nn.Dropout(0.9), nn.Softshrink(1.0))
    certificate = validate(loader(X, Y), unlabeled=loader(U), imputer=imputer)
    expected = certify(PredictionSets(), X, Y, U, imputed=imputer[1](X), unlabeled_imputed=imputer[1](U))
    assert (certificate.threshold, certificate.unlabeled_worth) == (
        expected.threshold,
        expected.unlabeled_worth,
    )
    assert imputer.training

    labeled, unlabeled = (
        DataLoader([{"x": X, "labels": Y, "imputed": Y}], batch_size=None),
        [{"x": U, "imputed": LABELS[100:]}],
    )
    expected = certify(PredictionSets(), X, Y, U, imputed=Y, unlabeled_imputed=LABELS[100:])
    assert validate(labeled, unlabeled=unlabeled).threshold == expected.threshold
    with pytest.raises(ValueError, match="both the labeled and the unlabeled"):
        validate(labeled, unlabeled=[U])


@pytest.mark.parametrize("name", CASES)
def test_every_task_from_validation_to_serving(name, tmp_path):
    case = CASES[name]

    def batches(rows, labeled):
        outputs = case.rows(rows)
        inputs = zip(*outputs, strict=True) if name == "groups" else outputs
        return DataLoader(list(zip(inputs, *[case.labels[rows]] * labeled, strict=False)), batch_size=400)

    callback = SSRCPSCallback(case.task, case.alpha, unlabeled=batches(slice(1500, 3000), False))
    (run := trainer(callback)).validate(model := Passive(), batches(slice(1500), True), verbose=False)
    expected = certify(
        case.task, case.rows(slice(1500)), case.labels[:1500], case.rows(slice(1500, 3000)), alpha=case.alpha
    )
    run.save_checkpoint(tmp_path / "a.ckpt")
    served = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Passive(), task=case.task)
    assert served.certificate.threshold == expected.threshold
    assert torch.equal(served(case.outputs), expected.predict(case.outputs))
    assert (
        0
        < run.test(model, batches(slice(3000, 4000), True), verbose=False)[0]["ssrcps/test_risk"]
        < 1.3 * case.alpha
    )


def test_early_exit_is_inferred_and_takes_batches_of_different_lengths():
    logits, labels = map(torch.as_tensor, sequences(1200))
    rows = [*logits[:300, :3], *logits[300:600]]
    certificate = validate(
        DataLoader([(logits[:300, :3], labels[:300]), (logits[300:600], labels[300:600])], batch_size=None),
        unlabeled=[logits[600:900, :3], logits[900:]],
    )
    assert certificate.task == EarlyExit()
    assert (
        certificate.threshold
        == certify(EarlyExit(), rows, labels[:600], [*logits[600:900, :3], *logits[900:]]).threshold
    )


class Reader(Recurrent, pl.LightningModule):
    def training_step(self, batch, index):
        return self(batch[0]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1e-4)


class ValidatedReader(Reader):
    validation_step = test_step = Passive.validation_step


def test_early_exit_from_unlabeled_data_alone(tmp_path):
    x = torch.randn(900, 1, 3) + torch.randn(900, 4, 3) / 3
    model, callback, saver = (
        Reader(),
        SSRCPSCallback(unlabeled=loader(x, batch_size=300)),
        pl.callbacks.ModelCheckpoint(tmp_path),
    )
    trainer(callback, saver).fit(model, loader(torch.randn(64, 4, 3)))  # no validation loop at all
    served = EarlyExitModule.from_checkpoint(saver.best_model_path, Reader())
    assert (served.certificate.certified, served.certificate.n_labeled) == (True, 0)
    assert served(x).step.float().mean() < 2
    (other := ValidatedReader()).load_state_dict(model.state_dict())
    assert validate(loader(x, batch_size=300), other).threshold == served.certificate.threshold


def test_steps_that_disagree_with_forward_are_refused():
    class Mismatched(ValidatedReader):
        def step_logits(self, state, step):
            return super().step_logits(state, step) / 2

    with pytest.raises(ValueError, match="would not cover what is served"):
        validate(loader(torch.randn(50, 4, 3)), Mismatched())


class WithWrappers(Model):
    def __init__(self):
        super().__init__()
        self.served, self.other = CertifiedModule(self.net), CertifiedModule(nn.Linear(4, 3))
        self.in_training = []

    def forward(self, x):
        return self.served(x)

    def on_train_batch_end(self, *args):
        self.in_training.append(self.served.certificate)


def test_wrappers_inside_hold_the_certificate_only_while_it_is_true():
    callback = SSRCPSCallback()
    with pytest.warns(CertificateWarning, match="`other` gets no certificate"):
        model = fit(callback, model=WithWrappers()).lightning_module
    assert model.served.certificate is callback.certificate
    assert model.other.certificate is None
    assert set(model.in_training) == {None}
    assert model(TEST[0]).dtype == torch.bool
    assert torch.equal(callback.wrap(model)(TEST[0]), model(TEST[0]))


def test_a_checkpoint_restores_the_wrappers_inside(tmp_path):
    with quietly():
        fit(callback := SSRCPSCallback(), model=WithWrappers()).save_checkpoint(tmp_path / "a.ckpt")
    model = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", WithWrappers()).model
    assert (model.served.certificate, model.other.certificate) == (callback.certificate, None)


@pytest.mark.filterwarnings("error::lightning_ssrcps.CertificateWarning")
def test_a_warning_made_an_error_stops_the_run():
    with pytest.raises(CertificateWarning, match=r"^Could not certify"):
        fit(SSRCPSCallback(alpha=0.001))


def test_what_is_not_a_loader_a_model_or_a_certificate_is_named():
    with pytest.raises(TypeError, match="loader of batches, got a Tensor"):
        validate(loader(X, Y), unlabeled=U)
    with pytest.raises(TypeError, match="instance of"):
        CertifiedModule.from_checkpoint("a.ckpt", Model)
    with pytest.raises(TypeError, match="from_checkpoint"):
        CertifiedModule(Model(), "a.ckpt")


def test_certifying_less_often_still_covers_the_last_validation():
    callback, epochs = SSRCPSCallback(every_n_validations=2), {}
    watcher = pl.callbacks.LambdaCallback(
        on_validation_end=lambda run, _: epochs.setdefault(callback.certificate, run.current_epoch)
    )
    fit(callback, watcher, max_epochs=5)
    assert list(epochs.values()) == [0, 1, 3, 4]
    assert next(iter(epochs)) is None


def test_on_demand_after_unvalidated_steps(tmp_path):
    callback = SSRCPSCallback()
    with pytest.warns(CertificateWarning, match=r"callback.certify\(trainer\)"):
        run = fit(callback, max_epochs=3, check_val_every_n_epoch=2)
    with pytest.raises(StaleCertificateError):
        callback.wrap(run.lightning_module)
    certificate = callback.certify(run)
    run.save_checkpoint(tmp_path / "a.ckpt")
    assert (
        load_certificate(tmp_path / "a.ckpt")
        == certificate
        == callback.wrap(run.lightning_module).certificate
    )
    assert run.lightning_module.training


@pytest.mark.parametrize("owner", ["datamodule", "module", "callback"])
def test_validate_after_fit_certifies_on_the_loader_that_it_was_given(owner):
    class Old(Data):
        def on_after_batch_transfer(self, batch, index):
            return batch

    model, data, old = Model(), Old(), loader(*examples(150, 5))
    if owner != "callback":
        (data if owner == "datamodule" else model).labeled_dataloader = lambda: old
    run = trainer(callback := SSRCPSCallback(labeled=old if owner == "callback" else None), max_epochs=1)
    run.fit(model, datamodule=data)
    assert (callback.certificate.n_labeled, callback.certificate.n_unlabeled) == (150, 403)
    with recorded() as messages:
        run.validate(model, loader(*TEST), verbose=False)
    assert ["still rests" in message for message in messages] == [True] * (owner == "callback")
    first = callback.certificate
    run.test(model, loader(*VAL), verbose=False)
    for found in (first, callback.certify(run)):
        assert (found.n_labeled, found.n_unlabeled) == (150 if owner == "callback" else 200, 0)
    assert torch.equal(callback.wrap(model).predict_batch(TEST), callback.wrap(model)(TEST[0]))


def test_the_rule_is_measured_on_test_data():
    run = fit(callback := SSRCPSCallback())
    sets = callback.wrap(run.lightning_module)(TEST[0])
    assert run.test(run.lightning_module, datamodule=Data(), verbose=False)[0] == pytest.approx(
        {
            "ssrcps/test_risk": 1 - sets[range(200), TEST[1]].sum().item() / 200,
            "ssrcps/test_set_size": sets.sum().item() / 200,
        }
    )


@pytest.mark.parametrize("enabled", [True, False])
def test_a_progress_bar_shows_when_the_trainer_has_one(enabled, monkeypatch):
    out = io.StringIO()
    monkeypatch.setattr(
        read_pass, "tqdm", lambda *args, **named: tqdm(*args, **named | {"delay": 0, "file": out})
    )
    trainer(SSRCPSCallback(unlabeled=loader(U)), enable_progress_bar=enabled).validate(
        Passive(), loader(X, Y), verbose=False
    )
    assert ("Reading unlabeled data" in out.getvalue()) == enabled


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 1}, "`alpha`"),
        ({"delta": 1.5, "planned_validations": 5}, "`delta`"),
        ({"method": "best"}, "Unknown method"),
        ({"task": CASES["fnr"].task, "method": "binary"}, "0 or 1"),
        ({"every_n_validations": 0}, "every_n_validations"),
        ({"imputer": Y}, "`imputer` must be a model"),
        ({"task": "aps"}, "must be a task"),
    ],
)
def test_bad_arguments_fail_at_once(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        SSRCPSCallback(**options)


def test_nothing_to_wrap_before_a_run():
    with pytest.raises(RuntimeError, match="no certificate yet"):
        SSRCPSCallback().wrap(Model())
