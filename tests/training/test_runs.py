"""Trainer modes, selection, failures, and the rest of the ecosystem."""

import sys

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.tuner import Tuner

from lightning_ssrcps import (
    CertificateWarning,
    CertifiedModule,
    PredictionSets,
    RegressionIntervals,
    SSRCPSCallback,
    StaleCertificateError,
    load_certificate,
)
from lightning_ssrcps.reading import example_hashes
from tests.support import quietly, recorded
from tests.training.setups import (
    QUIET,
    TEST,
    TRAIN,
    UNLABELED,
    VAL,
    Data,
    Model,
    Passive,
    Steps,
    Stream,
    fit,
    loader,
    trainer,
)


def test_drift_is_recorded():
    with pytest.warns(CertificateWarning, match="different distributions"):
        fit(callback := SSRCPSCallback(unlabeled=loader(3 * UNLABELED)))
    assert len(callback.certificate.caveats) == 1


@pytest.mark.parametrize(
    "options", [{"fast_dev_run": True}, {"overfit_batches": 2}, {"limit_val_batches": 0}]
)
def test_partial_runs_warn_at_the_start_and_issue_nothing(options):
    callback = SSRCPSCallback()
    with pytest.warns(CertificateWarning, match=next(iter(options))) as caught:
        run = fit(
            callback,
            LambdaCallback(on_train_start=lambda *_: caught.list or pytest.fail("no warning yet")),
            **options,
        )
    assert callback.certificate is None
    with pytest.raises(RuntimeError, match="issues no certificate"):
        callback.certify(run)


def test_no_validation_loop_warns():
    with pytest.warns(CertificateWarning, match="no validation loop"):
        trainer(SSRCPSCallback()).fit(Model(), loader(*TRAIN))


def test_sanity_checks_issue_nothing():
    callback, seen = SSRCPSCallback(), []
    fit(callback, LambdaCallback(on_train_epoch_start=lambda *_: seen.append(callback.certificate is None)))
    assert seen == [True, False]


@pytest.mark.parametrize("tool", ["lr_find", "scale_batch_size"])
def test_the_tuner_issues_nothing(tool, tmp_path):
    callback, model, datamodule = SSRCPSCallback(), Model(), Data()
    model.lr, run = 0.1, trainer(callback, default_root_dir=tmp_path)
    getattr(Tuner(run), tool)(
        model, datamodule=datamodule, **{"num_training": 6} if tool == "lr_find" else {"max_trials": 2}
    )
    assert callback.certificate is None
    run.fit(model, datamodule=datamodule)
    assert callback.wrap(model).certificate.certified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labeled": loader(VAL[0], VAL[1].where(torch.arange(101) < 100, 7))}, "got 7"),
        ({"unlabeled": loader(UNLABELED[:, :2])}, "shapes"),
        ({"unlabeled": loader(UNLABELED * torch.nan)}, "NaN"),
        ({"imputer": torch.nn.Linear(4, 9)}, "imputer's logits"),
        ({"labeled": loader(VAL[0])}, "no labeled examples"),
    ],
)
def test_mistakes_show_before_the_first_step(options, message):
    run = trainer(SSRCPSCallback(**options), num_sanity_val_steps=0)
    with pytest.raises((ValueError, RuntimeError), match=message):
        run.fit(Model(), datamodule=Data())
    assert run.global_step == 0


class FailsLater(Model):
    def forward(self, x):
        return self.net(x) * (torch.nan if self.current_epoch == 1 else 1)


def test_a_later_failure_costs_no_checkpoint(tmp_path):
    with pytest.warns(CertificateWarning, match="training goes on.*NaN"):
        fit(
            SSRCPSCallback(),
            ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1),
            model=FailsLater(),
            max_epochs=3,
        )
    with pytest.raises(StaleCertificateError):
        load_certificate(tmp_path / "epoch=1.ckpt")
    assert load_certificate(tmp_path / "epoch=2.ckpt").certified


def test_a_bad_row_is_named_by_its_place_in_the_dataset():
    x, y = torch.randn(300, 1), torch.randn(300)
    y[205] = torch.nan
    for batches in (loader(x, y, shuffle=True), torch.utils.data.DataLoader(Stream(x, y), batch_size=64)):
        with pytest.raises(ValueError, match="row 205 of the labeled data"):
            trainer(SSRCPSCallback(RegressionIntervals())).validate(Passive(), batches)


def test_a_failing_dataset_leaves_training_bit_identical():
    class Failing(torch.utils.data.Dataset):
        def __len__(self):
            return len(UNLABELED)

        def __getitem__(self, index):
            assert index != 150, "a damaged file"
            return (UNLABELED[index] + torch.rand(()),)

    def weights(*callbacks):
        torch.manual_seed(0)
        return fit(*callbacks, max_epochs=3).lightning_module.state_dict()

    with pytest.warns(CertificateWarning, match="a damaged file"):
        found = weights(SSRCPSCallback(unlabeled=torch.utils.data.DataLoader(Failing(), batch_size=32)))
    torch.testing.assert_close(found, weights(), rtol=0, atol=0)


def test_a_check_that_fails_is_recorded_and_stops_nothing(monkeypatch):
    monkeypatch.setattr(example_hashes, "_hash_rows", lambda values: 1 / 0)
    with quietly():
        fit(callback := SSRCPSCallback())
    assert [caveat.code for caveat in callback.certificate.caveats] == ["unchecked"]


def test_too_few_labels_warn_once_and_training_goes_on():
    with recorded() as messages:
        run = fit(callback := SSRCPSCallback(labeled=loader(VAL[0][:5], VAL[1][:5])), max_epochs=3)
    assert ["Could not certify" in message for message in messages] == [True]
    assert run.callback_metrics["ssrcps/certified"] == 0
    assert callback.wrap(run.lightning_module)(TEST[0]).all()


@pytest.mark.parametrize("name", ["FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"])
def test_sharded_strategies_are_refused(name):
    assert hasattr(pl.strategies, name)  # the real ones need GPUs, so a stand-in takes the name
    with pytest.raises(ValueError, match=r"Trainer\.validate on one device"):
        fit(SSRCPSCallback(), strategy=type(name, (SingleDeviceStrategy,), {})())


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_serving_repeats_the_trainers_precision(precision, tmp_path):
    class Recording(Model):
        def validation_step(self, batch, index):
            self.logits = self(batch[0])

    run = fit(SSRCPSCallback(imputer=torch.nn.Linear(4, 3)), model=Recording(), precision=precision)
    run.save_checkpoint(tmp_path / "a.ckpt")
    served, seen = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Model()), []
    served.model.register_forward_hook(lambda module, inputs, output: seen.append(output))
    served(VAL[0][96:])
    assert served.certificate.precision == precision
    torch.testing.assert_close(seen[0], run.lightning_module.logits, rtol=0, atol=0)


@pytest.mark.parametrize("whole", [True, False])
def test_compiled_and_plain_models_share_checkpoints(whole, tmp_path):
    class Silent(Model):
        def log(self, *args, **named):  # the compiler cannot trace Lightning's
            pass

    model = Silent()
    if whole:
        model = torch.compile(model, backend="eager")
    else:
        model.net = torch.compile(model.net, backend="eager")
    fit(callback := SSRCPSCallback(), model=model).save_checkpoint(tmp_path / "a.ckpt")
    expected = callback.wrap(model)(TEST[0])
    for target in (Model(), torch.compile(Model(), backend="eager")):
        assert torch.equal(CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", target)(TEST[0]), expected)


def test_lightning_cli(tmp_path, monkeypatch):
    (config := tmp_path / "run.yaml").write_text(f"""
trainer:
  max_epochs: 1
  default_root_dir: {tmp_path}
  callbacks:
    - class_path: lightning_ssrcps.SSRCPSCallback
      init_args:
        alpha: 0.2
        task:
          class_path: lightning_ssrcps.PredictionSets
          init_args: {{score: aps, non_empty: true}}
""")
    monkeypatch.setattr(sys, "argv", ["train", "fit", "--config", str(config)])
    cli = LightningCLI(Model, Data, trainer_defaults=QUIET, seed_everything_default=False)
    certificate = load_certificate(cli.trainer.checkpoint_callback.best_model_path)
    assert (certificate.task, certificate.alpha) == (PredictionSets("aps", non_empty=True), 0.2)


def test_a_pytorch_lightning_trainer(tmp_path):
    class Old(Steps, pytorch_lightning.LightningModule):
        pass

    saver = pytorch_lightning.callbacks.ModelCheckpoint(tmp_path, monitor="val_loss", save_weights_only=True)
    run = pytorch_lightning.Trainer(
        callbacks=[SSRCPSCallback(unlabeled=loader(UNLABELED)), saver], max_epochs=2, **QUIET
    )
    run.fit(Old(), loader(*TRAIN), loader(*VAL))
    certificate = CertifiedModule.from_checkpoint(saver.best_model_path, Old()).certificate
    assert (certificate.n_unlabeled, certificate.shared_over) == (403, 3)
