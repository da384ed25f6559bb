"""What is served is what was certified: the modes, the weights, and the part that gave the outputs."""

import hashlib
import pickle
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader

from lightning_ssrcps import (
    CertifiedModule,
    PredictionSets,
    SSRCPSCallback,
    StaleCertificateError,
    certify,
    certify_model,
)
from tests.support import quietly, recorded
from tests.training.setups import TEST, TRAIN, UNLABELED, VAL, Model, fit, loader, trainer

X = TEST[0]


def validated(model, batches=None, **options):
    with quietly():
        run = trainer(callback := SSRCPSCallback(**options))
        run.validate(model, batches or loader(*VAL), verbose=False)
    return run, callback


def codes(certificate):
    return [caveat.code for caveat in certificate.caveats]


class Unscale(nn.Module):
    def forward(self, x):
        return x if self.training else 3 * x


@pytest.mark.parametrize(("left", "expected"), [(-1, ["modes"]), (2, []), (0, [])])
def test_a_submodule_that_validation_leaves_in_training_mode_is_disclosed_if_it_matters(left, expected):
    class Transforming(Model):
        def on_validation_model_eval(self):
            self.eval().net[left].train()

    (model := Transforming()).net.append(Unscale())
    run, callback = validated(model)
    with quietly():
        assert codes(callback.certificate) == codes(callback.certify(run)) == expected
    assert all(module.training for module in model.modules())
    assert torch.equal(callback.wrap(model)(X), callback.certificate.predict(model.eval()(X)))


def test_an_eval_of_the_users_own_is_honoured_whatever_the_modes_were():
    class Own(nn.Sequential):
        def eval(self):
            super().eval()[1].train()
            return self

    served = certify_model(PredictionSets(), model := Own(nn.Linear(4, 3), Unscale()), [VAL]).eval()
    assert torch.equal(served(X), served.certificate.predict(model[0](X)))


CHANGES = {
    "cast": lambda model: model.half(),
    "there and back": lambda model: model.bfloat16().float(),
    "trained": lambda model: model.train()(X),
    "loaded": lambda model: model.net.load_state_dict(Model().net.state_dict()),
    "quantized": lambda model: torch.ao.quantization.quantize_dynamic(model, inplace=True),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*quantiz")
@pytest.mark.parametrize("change", CHANGES)
def test_weights_that_change_after_wrapping_are_noticed(change, tmp_path):
    model = Model()
    model.inner = CertifiedModule(model.net)
    served = [validated(model)[1].wrap(model), model.inner]
    served.append(CertifiedModule(model, certify(PredictionSets(), model.eval()(VAL[0]), VAL[1])))
    assert [codes(wrapper.certificate) for wrapper in served] == [[], [], ["unchecked"]]
    model.double().float()  # which gives the same weights in other tensors
    assert all(torch.equal(wrapper(X), served[0](X)) for wrapper in served)
    CHANGES[change](model)
    for wrapper in served:
        with pytest.raises(StaleCertificateError, match="differ in"):
            wrapper(X)
        with pytest.raises(StaleCertificateError):
            wrapper.to_onnx(tmp_path / "a.onnx", X[:2])
    if change == "cast":
        with pytest.raises(StaleCertificateError):
            torch.export.export(served[0], (X.half(),))


@pytest.mark.parametrize(
    ("step", "serves"),
    [
        (lambda net, x: net(x), True),
        (lambda net, x: net(input=x.clone()).float(), True),
        (lambda net, x: net(x) / 2, False),
        (lambda net, x: net(x).div_(2), False),
        (lambda net, x: net(x / 2), False),
        (lambda net, x: net(x.mul_(2)), False),
    ],
)
def test_the_network_inside_a_module_serves_alone_if_it_gave_the_outputs(step, serves, tmp_path):
    class Outer(Model):
        def forward(self, x):
            return step(self.net, x)

    (model := Outer()).register_buffer("class_weights", torch.ones(3))
    run, callback = validated(model)
    run.save_checkpoint(path := tmp_path / "a.ckpt")
    for load in (
        lambda: callback.wrap(model.net),
        lambda: CertifiedModule.from_checkpoint(path, Model().net),
    ):
        if serves:
            assert torch.equal(load().predict_batch(TEST), callback.wrap(model)(X))
        else:
            with pytest.raises(StaleCertificateError):
                load()
    with pytest.raises(StaleCertificateError):
        callback.wrap(Model().net)


@pytest.mark.parametrize("slope", [0.1, 0.5])
def test_a_load_hook_that_assigns_pickled_modules_leaves_the_model_its_own(slope, tmp_path):
    class Pickling(Model):
        def __init__(self, slope=0.1):
            super().__init__()
            self.loss, self.activation, self.folder = nn.CrossEntropyLoss(), nn.LeakyReLU(slope), None

        def on_save_checkpoint(self, checkpoint):
            checkpoint["special"] = {"loss": self.loss, "activation": self.activation, "folder": Path()}

        def on_load_checkpoint(self, checkpoint):
            for name, value in checkpoint["special"].items():
                setattr(self, name, value)

    run, callback = validated(model := Pickling())
    run.save_checkpoint(tmp_path / "a.ckpt")
    with recorded() as messages:
        served = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Pickling(slope))
    assert torch.equal(served(X), callback.wrap(model)(X))
    assert served.model.activation.negative_slope == slope
    assert codes(served.certificate) == ["unchecked"] * (slope != 0.1)
    assert ["`activation`" in message for message in messages] == [True] * (slope != 0.1)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*quantiz", "ignore:TypedStorage")
def test_the_checkpoint_of_a_quantized_model_serves(tmp_path):
    run, callback = validated(model := CHANGES["quantized"](Model()))
    run.save_checkpoint(tmp_path / "a.ckpt")
    with quietly():
        served = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", CHANGES["quantized"](Model()))
    assert torch.equal(served(X), callback.wrap(model)(X))
    assert codes(served.certificate) == ["rounding"]


@pytest.mark.parametrize("size", [2, 50])
@pytest.mark.parametrize(
    "row", [lambda x: Image.fromarray(x.numpy()[None]), torch.clone, torch.Tensor.numpy, torch.Tensor.tolist]
)
def test_an_unlabeled_list_of_examples_is_the_input(row, size):
    class OfRows(nn.Linear):
        def forward(self, rows):
            return super().forward(
                torch.tensor(np.array([np.asarray(row) for row in rows])).float().flatten(1)
            )

    labeled = [([row(x) for x in VAL[0]], VAL[1])]
    unlabeled = DataLoader([row(x) for x in UNLABELED[:50]], size, collate_fn=list)
    served = certify_model(PredictionSets(), model := OfRows(4, 3), labeled, unlabeled)
    assert (served.certificate.n_unlabeled, served.certificate.caveats) == (50, ())
    assert torch.equal(
        served.predict_batch([row(x) for x in X[:2]]), served.certificate.predict(model(X[:2]))
    )


def test_a_fit_makes_few_extra_calls_and_a_validation_hashes_once(monkeypatch, tmp_path):
    class Counting(Model):
        calls = 0

        def forward(self, x):  # which only the callback calls
            self.calls += 1
            return self.net(x + self.shift)

    (model := Counting()).register_buffer("shift", torch.zeros(4), persistent=False)
    hashes, sha256, counts = [], hashlib.sha256, []
    monkeypatch.setattr(hashlib, "sha256", lambda *data: hashes.append(1) or sha256(*data))
    counter = pl.callbacks.LambdaCallback(
        on_validation_start=lambda *_: hashes.clear(), on_validation_end=lambda *_: counts.append(len(hashes))
    )
    saver = ModelCheckpoint(tmp_path, monitor="val_loss")
    with quietly():
        run = trainer(SSRCPSCallback(), counter, saver, max_epochs=3, num_sanity_val_steps=0)
        run.fit(model, loader(*TRAIN), loader(*VAL, batch_size=13))
    assert (model.calls - 3 * 8, counts) == (5, [1, 1, 1])


def test_the_users_plugin_and_module_are_left_as_they_were():
    (plugin := TorchCheckpointIO()).bucket = "first"
    run = fit(callback := SSRCPSCallback(), plugins=[plugin], max_epochs=1)
    assert run.strategy.checkpoint_io.bucket == "first"
    run.strategy.checkpoint_io.bucket = "second"
    assert (plugin.bucket, pickle.loads(pickle.dumps(run.strategy.checkpoint_io)).bucket) == ("second",) * 2

    (model := Model()).load_state_dict(run.lightning_module.state_dict())
    served = callback.wrap(model)
    assert torch.equal(torch.jit.trace(served, X[:3])(X), served(X))
    with pytest.raises(RuntimeError, match="not attached"):
        model.trainer  # noqa: B018
