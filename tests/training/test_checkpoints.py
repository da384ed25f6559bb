"""A certificate is bound to the weights, under every way of saving them."""

import json
from fractions import Fraction
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import (
    EMAWeightAveraging,
    ModelCheckpoint,
    ModelPruning,
    OnExceptionCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.plugins.io import AsyncCheckpointIO
from torch import nn

from lightning_ssrcps import (
    CertificateWarning,
    CertifiedModule,
    PredictionSets,
    SelectiveClassification,
    SSRCPSCallback,
    StaleCertificateError,
    certify,
    load_certificate,
)
from tests.support import quietly
from tests.training.setups import TEST, UNLABELED, VAL, Data, Model, fit, trainer

STORED = Path(__file__).parents[1] / "data"


def state_of(path):
    """ "true", "stale" or "none". A certificate counts as true only if the file's weights reproduce it."""
    checkpoint = torch.load(path, weights_only=False)
    if "ssrcps" not in checkpoint:
        with pytest.raises(ValueError, match="no certificate"):
            load_certificate(path)
        return "none"
    if checkpoint["ssrcps"]["ssrcps"]["stale"]:
        for load in (load_certificate, lambda path: CertifiedModule.from_checkpoint(path, Model())):
            with pytest.raises(StaleCertificateError):
                load(path)
        return "stale"
    served = CertifiedModule.from_checkpoint(path, Model())
    again = certify(PredictionSets(), served.model(VAL[0]), VAL[1], served.model(UNLABELED))
    assert (served.certificate.threshold, served.certificate.trace) == (again.threshold, again.trace)
    return "true"


def after_fit(run, tmp_path, **options):
    run.save_checkpoint(tmp_path / "after.ckpt", **options)
    return state_of(tmp_path / "after.ckpt")


def test_saves_between_validations(tmp_path):
    fit(
        SSRCPSCallback(),
        ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1, save_last=True),
    )
    assert [state_of(tmp_path / f"{name}.ckpt") for name in ("step=2", "step=4", "step=6", "last")] == [
        "none",
        "stale",
        "stale",
        "stale",
    ]


def test_save_last_after_an_unvalidated_epoch(tmp_path):
    with quietly():
        fit(
            SSRCPSCallback(),
            ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1, save_last=True, save_on_train_epoch_end=True),
            max_epochs=3,
            check_val_every_n_epoch=2,
        )
    assert [state_of(tmp_path / f"{name}.ckpt") for name in ("epoch=0", "epoch=1", "last")] == [
        "none",
        "true",
        "stale",
    ]


def test_max_steps_in_mid_epoch(tmp_path):
    with quietly():
        assert after_fit(fit(SSRCPSCallback(), max_steps=4), tmp_path) == "stale"


def test_a_save_on_exception(tmp_path):
    def crash(run, *args):
        assert run.global_step < 5, "crash"

    with pytest.raises(AssertionError, match="crash"):
        fit(
            SSRCPSCallback(),
            OnExceptionCheckpoint(tmp_path),
            pl.callbacks.LambdaCallback(on_train_batch_end=crash),
        )
    assert state_of(tmp_path / "on_exception.ckpt") == "stale"


@pytest.mark.parametrize(
    ("amount", "state"), [(0.3, "stale"), (lambda epoch: 0.3 if epoch == 0 else 0, "true")]
)
def test_pruning(amount, state, tmp_path):
    pruning = ModelPruning("l1_unstructured", amount=amount, use_lottery_ticket_hypothesis=False)
    with quietly():
        fit(SSRCPSCallback(), pruning, saver := ModelCheckpoint(tmp_path))
    assert state_of(saver.best_model_path) == state


def test_swa_with_batch_norm_validates_the_average(tmp_path):
    run = fit(SSRCPSCallback(), StochasticWeightAveraging(0.1, swa_epoch_start=2), max_epochs=4)
    assert after_fit(run, tmp_path) == "true"


def test_swa_without_it_needs_a_last_certification(tmp_path):
    callback, model = SSRCPSCallback(), Model()
    model.net[1] = nn.Identity()
    with pytest.warns(CertificateWarning, match="weight averaging"):
        run = fit(callback, StochasticWeightAveraging(0.1, swa_epoch_start=2), model=model, max_epochs=4)
    assert after_fit(run, tmp_path) == "stale"
    callback.certify(run)
    run.save_checkpoint(tmp_path / "after.ckpt")
    assert load_certificate(tmp_path / "after.ckpt").certified


@pytest.mark.parametrize("order", [1, -1])
def test_ema_certifies_the_averaged_weights(order, tmp_path):
    full, light = (
        ModelCheckpoint(tmp_path / "a"),
        ModelCheckpoint(tmp_path / "b", save_weights_only=True, every_n_epochs=2),
    )
    run = fit(*[SSRCPSCallback(), EMAWeightAveraging(decay=0.8)][::order], full, light)
    assert (state_of(full.best_model_path), state_of(light.best_model_path)) == ("true", "stale")
    assert after_fit(run, tmp_path, weights_only=True) == "true"


def test_weights_only_async_and_post_fit_saves(tmp_path):
    run = fit(
        SSRCPSCallback(),
        saver := ModelCheckpoint(tmp_path, save_weights_only=True),
        plugins=[AsyncCheckpointIO()],
    )
    assert state_of(saver.best_model_path) == "true"
    run.save_checkpoint(tmp_path / "after.ckpt")
    run.strategy.checkpoint_io.teardown()
    assert state_of(tmp_path / "after.ckpt") == "true"


@pytest.fixture
def saved(tmp_path):
    fit(SSRCPSCallback()).save_checkpoint(tmp_path / "saved.ckpt")
    return tmp_path / "saved.ckpt"


def rewrite(path, change):
    change(checkpoint := torch.load(path))
    torch.save(checkpoint, path)


@pytest.mark.parametrize("key", ["net.0.weight", "net.1.running_mean"])
def test_a_file_edited_later(saved, key):
    rewrite(saved, lambda checkpoint: checkpoint["state_dict"][key].add_(1e-6))
    model = Model()
    before = model.net[0].weight.clone()
    with pytest.raises(StaleCertificateError, match=r"saved\.ckpt"):
        CertifiedModule.from_checkpoint(saved, model)
    assert torch.equal(model.net[0].weight, before)
    with pytest.warns(CertificateWarning):
        assert not load_certificate(saved, allow_stale=True).certified
    with pytest.warns(CertificateWarning):
        assert CertifiedModule.from_checkpoint(saved, model, allow_stale=True)(TEST[0]).shape == (200, 3)


def test_resuming_restores_it_and_fine_tuning_outdates_it(saved, tmp_path):
    callback, seen = SSRCPSCallback(), []
    watcher = pl.callbacks.LambdaCallback(on_train_start=lambda *_: seen.append(callback.certificate))
    run = trainer(callback, watcher, max_epochs=3, check_val_every_n_epoch=9)
    with quietly():
        run.fit(Model(), datamodule=Data(), ckpt_path=saved)
    assert seen == [load_certificate(saved)]
    assert after_fit(run, tmp_path) == "stale"
    assert after_fit(fit(model=Model.load_from_checkpoint(saved)), tmp_path) == "none"


@pytest.mark.parametrize("weights_only", [False, True])
def test_testing_a_checkpoint_uses_its_certificate(weights_only, tmp_path):
    fit(first := SSRCPSCallback()).save_checkpoint(tmp_path / "a.ckpt", weights_only=weights_only)
    results = trainer(second := SSRCPSCallback()).test(
        Model(), datamodule=Data(), ckpt_path=tmp_path / "a.ckpt", verbose=False
    )
    assert second.certificate == first.certificate
    assert "ssrcps/test_risk" in results[0]


def test_two_callbacks_share_a_checkpoint(tmp_path):
    callbacks = [
        SSRCPSCallback(name="sets"),
        SSRCPSCallback(SelectiveClassification(), alpha=0.4, name="abstain"),
    ]
    fit(*callbacks).save_checkpoint(path := tmp_path / "a.ckpt")
    assert [load_certificate(path, callback.name) for callback in callbacks] == [
        c.certificate for c in callbacks
    ]
    for name in (None, "typo"):
        with pytest.raises(ValueError, match="'sets', 'abstain'"):
            load_certificate(path, name)


def test_equal_names_are_refused_through_configure_callbacks():
    class Twice(Model):
        def configure_callbacks(self):
            return [SSRCPSCallback(), SSRCPSCallback(alpha=0.2)]

    with pytest.raises(ValueError, match="its own `name`"):
        fit(model=Twice())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:2000]), "truncated, damaged"),
        (lambda path: path.write_bytes(b""), "truncated or malformed"),
        (lambda path: torch.save(torch.zeros(1), path), "not a Lightning checkpoint"),
        (
            lambda path: rewrite(path, lambda c: c["state_dict"].update(_extra_state=Fraction(1, 2))),
            "Fraction.*cannot be loaded safely",
        ),
        (lambda path: rewrite(path, lambda c: c["ssrcps"].update(ssrcps=3)), "malformed"),
        (
            lambda path: rewrite(
                path, lambda c: c["ssrcps"]["ssrcps"].update(certificate='{"format_version": 9}')
            ),
            "format 9",
        ),
    ],
)
def test_damaged_files(saved, damage, message):
    damage(saved)
    with pytest.raises(ValueError, match=rf"saved.ckpt.*{message}"):
        load_certificate(saved)


def test_format_1_still_opens():
    """The files were written once, by the first release. Never regenerate them."""
    served = CertifiedModule.from_checkpoint(
        STORED / "format_1.ckpt", nn.ModuleDict({"net": nn.Linear(4, 3)})
    )
    assert (served.certificate.alpha, served.certificate.n_labeled, served.certificate.certified) == (
        0.2,
        101,
        True,
    )
    assert served(torch.tensor([[3.0, 0, 0, 0], [0, 0, 3, 0]])).tolist() == [
        [True, False, False],
        [False, False, True],
    ]
    assert load_certificate(STORED / "format_1.json") == served.certificate
    for line in (STORED / "format_1_tasks.jsonl").read_text().splitlines():
        certificate, stored = type(served.certificate).from_json(line), json.loads(line)
        current = json.loads(certificate.to_json())
        assert all(current[name] == stored[name] for name in stored.keys() - {"format_version", "task"})
        assert stored["task"].items() <= current["task"].items()
