"""What is served is what was certified, whatever lies between a batch and its outputs."""

from collections import namedtuple
from copy import deepcopy

import pytest
import torch

from lightning_ssrcps import (
    BinaryDecision,
    CertificateWarning,
    CertifiedModule,
    CertifiedPredictor,
    EarlyExitModule,
    PredictionSets,
    SSRCPSCallback,
    certify,
)
from tests.support import quietly, recorded
from tests.training.setups import Data, Passive, loader, trainer
from tests.training.test_callback import U, ValidatedReader, X, Y

EXPECTED = certify(PredictionSets(), X, Y, U)
IDS, NAMES = torch.arange(400), [f"class {i % 3}" for i in range(400)]
Pair = namedtuple("Pair", "answer picture")


def whole(batch):
    """A loader of one batch. It gives a copy, since hooks may work in place."""
    return None if batch is None else torch.utils.data.DataLoader([batch], None, collate_fn=deepcopy)


def certified(model, labeled, unlabeled=None, datamodule=None, **options):
    labeled, unlabeled = whole(labeled), whole(unlabeled)
    callback = SSRCPSCallback(labeled=labeled, unlabeled=unlabeled, **options)
    run = trainer(callback)
    with quietly():
        run.validate(model, None if datamodule else labeled, datamodule=datamodule, verbose=False)
    return callback.wrap(model), run


class Network(Passive):
    """Unlike `Passive`, it fails on anything but a tensor."""

    def forward(self, x):
        return torch.mul(x, 1)


class PassingOn(Passive):
    def forward(self, *args, **kwargs):
        return Network()(*args, **kwargs)


class Masked(Passive):
    def forward(self, x, mask=None):
        return x if mask is None else x * mask


@pytest.mark.parametrize(
    ("model", "form", "options"),
    [
        (Network, lambda x, y: {"image": x, "label": y}, {}),
        (PassingOn, lambda x, y: {"image": x, "mask": y}, {}),
        (PassingOn, lambda x, y: {"input": x, "target": y, "id": IDS[: len(x)], "name": NAMES[: len(x)]}, {}),
        (Network, lambda x, y: {"spectrum": x, "y": y, "index": IDS[: len(x)]}, {}),
        (Masked, lambda x, y: {"x": x / 2, "mask": torch.full_like(x, 2), "target": y}, {}),
        (Network, lambda x, y: (x, y, IDS[: len(x)]), {}),
        (Network, lambda x, y: (x, y, NAMES[: len(x)], torch.rand(len(x))), {}),
        (Masked, lambda x, y: ({"x": x / 2, "mask": torch.full_like(x, 2)}, y), {}),
        (Network, lambda x, y: {"a": -x, "b": x, "c": y}, {"input_key": "b", "label_key": "c"}),
        (Network, lambda x, y: (y, x, IDS[: len(x)]), {"label_key": 0}),
        (Masked, lambda x, y: (x / 2, torch.full_like(x, 2), y), {"input_key": [0, 1], "label_key": -1}),
        (
            Network,
            lambda x, y: x if y is None else Pair(y, x),
            {"input_key": "picture", "label_key": "answer"},
        ),
    ],
)
def test_batches_that_need_no_hook(model, form, options):
    def without_label(batch):
        if isinstance(batch, dict):
            return {key: value for key, value in batch.items() if value is not None}
        return tuple(item for item in batch if item is not None) if type(batch) is tuple else batch

    served, _ = certified(model(), form(X, Y), without_label(form(U, None)), **options)
    assert (served.certificate.threshold, served.certificate.caveats) == (EXPECTED.threshold, ())
    for batch in (form(X, Y), without_label(form(X, None))):
        assert torch.equal(served.predict_batch(batch), EXPECTED.predict(X))


@pytest.mark.parametrize(
    ("model", "batch", "line"),
    [
        (Network, {"image": X, "label": Y, "mask": Y.flip(0)}, "label_key='label'"),
        (Network, {"image": X, "target": Y, "y": Y.flip(0)}, "label_key='target'"),
        (Network, {"left": X, "right": -X, "label": Y}, "input_key='left'"),
        (PassingOn, {"image": X, "features": -X, "label": Y}, "input_key='image'"),
        (Network, (X, Y, Y.flip(0)), "label_key=1"),
        (Masked, (X, torch.ones_like(X), Y), r"input_key=\[0, 1\], label_key=2"),
        (Network, {"image": X, "diagnosis": Y}, "label_key='diagnosis'"),
    ],
)
def test_two_candidates_are_never_guessed_between(model, batch, line):
    with pytest.raises(TypeError, match=rf"The batch is .*float32 \[100, 5\].*SSRCPSCallback\({line}\)"):
        certified(model(), batch)


def test_a_key_that_is_not_there_is_named():
    with pytest.raises(ValueError, match="`label_key` names 'mask'"):
        certified(Network(), {"image": X, "label": Y}, label_key="mask")
    served, _ = certified(Network(), {"a": -X, "b": X, "label": Y}, input_key="b")
    with pytest.raises(ValueError, match=r"inputs \['b'\]"):
        served.predict_batch({"a": X})


class ScalesInStep(Network):
    def ssrcps_step(self, batch):
        return self(batch["image"] / 256), batch.get("label")


class ScalesInHook(Network):
    def on_after_batch_transfer(self, batch, dataloader_idx):
        if not self.trainer.training:
            batch["image"] /= 256
        return batch


class ScalingData(Data):
    on_before_batch_transfer = ScalesInHook.on_after_batch_transfer

    def val_dataloader(self):
        return whole({"image": 256 * X, "label": Y})


@pytest.mark.parametrize(
    ("model", "data"), [(ScalesInStep, None), (ScalesInHook, None), (Network, ScalingData)]
)
def test_preprocessing_in_a_hook_is_served_by_predict_batch_alone(model, data, tmp_path):
    batch = {"image": 256 * X, "label": Y}
    _, run = certified(model(), batch, {"image": 256 * U}, data and data())
    run.save_checkpoint(tmp_path / "a.ckpt")
    with recorded() as messages:
        served = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", model(), datamodule=data and data())
        assert torch.equal(served.predict_batch(batch), EXPECTED.predict(X))
        assert torch.equal(
            trainer().predict(CertifiedPredictor(served), whole(batch))[0], EXPECTED.predict(X)
        )
    assert not messages
    assert torch.equal(batch["image"], 256 * X)
    assert [caveat.code for caveat in served.certificate.caveats] == ["bare_call"]
    with pytest.warns(CertificateWarning, match="predict_batch"):
        served(batch["image"])
    if data:
        with pytest.raises(ValueError, match="datamodule="):
            CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", model()).predict_batch(batch)


def test_hooks_that_only_augment_leave_the_bare_call_certified(tmp_path):
    class Augmenting(Data):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [-batch[0], *batch[1:]] if self.trainer.training else batch

    _, run = certified(Network(), (X, Y), (U,), Augmenting())
    run.save_checkpoint(tmp_path / "a.ckpt")
    with recorded() as messages:
        served = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Network())
        assert torch.equal(served(X), served.predict_batch((X, Y)))
    assert not messages


def test_outputs_of_another_form_are_refused():
    class Summarizing(Passive):
        def forward(self, x):
            return x.mean(), x.std()

        def ssrcps_step(self, batch):
            return batch[0][:, 0], (batch[1] == 0).long()

    served, _ = certified(Summarizing(), (X, Y), task=BinaryDecision(), alpha=0.3)
    assert served.predict_batch((X, Y)).shape == (100,)
    with quietly(), pytest.raises(ValueError, match=r"nothing with a row.*\[examples\]"):
        served(X)


def test_a_call_that_could_not_be_compared_is_not_taken_for_the_same():
    class Opaque(Network):
        def ssrcps_step(self, batch):
            return self(batch["payload"]["values"]), batch["payload"]["truth"]

    served, _ = certified(Opaque(), {"payload": {"values": X, "truth": Y}})
    assert "could not be compared" in served.certificate.caveats[0]
    with pytest.warns(CertificateWarning, match="predict_batch"):
        served(X)


def test_a_call_with_other_inputs_than_the_certified_ones_warns():
    served, _ = certified(Masked(), {"x": X, "mask": torch.ones_like(X), "label": Y})
    with pytest.warns(CertificateWarning, match=r"certified on \['x', 'mask'\]"):
        served(X)


def test_a_hook_that_makes_many_rows_of_an_example_voids_the_certificate():
    class Flattening(Passive):
        def ssrcps_step(self, batch):
            return batch[0].flatten(0, 1), batch[1].flatten()

    tokens = X.view(10, 10, 5), Y.view(10, 10)
    for batches in (loader(*tokens, batch_size=4), whole(tokens)):
        with quietly():
            trainer(callback := SSRCPSCallback()).validate(Flattening(), batches, verbose=False)
        assert "flattened" in [caveat.code for caveat in callback.certificate.caveats]
        assert str(callback.certificate).startswith("Not guaranteed")


@pytest.mark.parametrize("hook", ["on_after_batch_transfer", "ssrcps_step"])
def test_early_exit_takes_the_certified_path(hook):
    hooks = {
        "on_after_batch_transfer": lambda self, batch, index: [batch[0] / 256],
        "ssrcps_step": lambda self, batch: (self(batch[0] / 256), None),
    }
    model = type("Hooked", (ValidatedReader,), {hook: hooks[hook]})()
    x = torch.randn(900, 1, 3) + torch.randn(900, 4, 3) / 3
    served, _ = certified(model, (256 * x,))
    assert isinstance(served, EarlyExitModule)
    expected, model.reads = served.certificate.predict(model(x)), []
    with recorded() as messages:
        assert torch.equal(served.predict_batch([256 * x]).step, expected.step)
    if hook == "ssrcps_step":
        assert ["saves no work" in message for message in messages] == [True]
    else:
        assert 0 < sum(model.reads) < 900 * 4


def test_a_predictor_refuses_another_precision():
    served, _ = certified(Network(), (X, Y))
    with pytest.raises(ValueError, match="Leave `precision` out"):
        trainer(precision="bf16-true").predict(CertifiedPredictor(served), loader(X))
