"""Modules with habits that the callback's own passes, and serving, must put up with."""

from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import pytorch_lightning
import torch
from torch import nn

from lightning_ssrcps import CertifiedModule, CertifiedPredictor, SSRCPSCallback
from lightning_ssrcps.reading.example_hashes import content_hashes
from tests.support import quietly, recorded
from tests.training.setups import QUIET, TEST, TRAIN, VAL, Data, Model, Passive, Steps, fit, loader, trainer


class Plain(Model):
    """Its steps go through `forward`."""

    def __init__(self):
        super().__init__()
        self.net = nn.Linear(4, 3)
        self.register_buffer("scale", torch.zeros(()))

    def training_step(self, batch, index):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, index):
        self(batch[0])


class Observing(Plain):
    def forward(self, x):
        self.scale.lerp_(x.std(), 0.5)
        return self.net(x / self.scale)


class ScaledByItsFirstBatch(Plain):
    def __init__(self):
        super().__init__()
        self.initialized = False

    def forward(self, x):
        if not self.initialized:
            self.scale.copy_(x.std())
            self.initialized = True
        return self.net(x / self.scale)


class NanUntilTrained(Plain):
    def forward(self, x):
        if self.training:
            self.scale.copy_(x.std())
        return self.net(x / self.scale)


class SetUpLate(Plain):
    def on_train_epoch_start(self):
        self.factor = 2

    def forward(self, x):
        return self.net(x * self.factor)


class Logging(Plain):
    def forward(self, x):
        if self.trainer.validating:
            self.log("size", x.abs().mean(), batch_size=len(x))
        return self.net(x)


@pytest.mark.parametrize(
    ("kind", "warning"),
    [
        (Observing, "`scale` changes whenever"),
        (ScaledByItsFirstBatch, None),
        (NanUntilTrained, "cannot predict before it trains"),
        (SetUpLate, "cannot predict before it trains"),
        (Logging, None),
    ],
)
def test_training_and_its_metrics_are_as_without_the_callback(kind, warning):
    def run(*callbacks):
        torch.manual_seed(0)
        job = fit(*callbacks, model=kind(), num_sanity_val_steps=0)
        return job.lightning_module.state_dict(), job.callback_metrics.get("size")

    with recorded() as messages:
        torch.testing.assert_close(run(callback := SSRCPSCallback()), run(), rtol=0, atol=0)
    assert callback.certificate.certified
    assert warning in messages[0] if warning else not messages


def test_a_squeezed_batch_of_one_example_keeps_its_row():
    class Squeezing(Model):
        def forward(self, x):
            return self.net(x).squeeze()

    run, model = trainer(callback := SSRCPSCallback()), Squeezing()
    with quietly():
        run.fit(model, loader(*TRAIN), loader(*VAL, batch_size=50))
    assert callback.certificate.n_labeled == 101
    assert "ssrcps/test_risk" in run.test(model, loader(*TEST, batch_size=199), verbose=False)[0]
    served, x = callback.wrap(model), TEST[0]
    assert torch.equal(served(x[:1]), served(x)[:1])
    assert torch.equal(served.predict_batch([x[:1], TEST[1][:1]]), served(x)[:1])


def test_a_datamodule_serves_with_its_saved_state_and_the_stage_of_calibration(tmp_path):
    class Shifting(Data):
        shift = 0.0

        def setup(self, stage):
            self.shift = 3.0

        def state_dict(self):
            return {"shift": self.shift}

        def load_state_dict(self, state):
            self.shift = state["shift"]

        def on_after_batch_transfer(self, batch, index):
            known = self.trainer.state.stage in ("train", "sanity_check", "validate")
            return [batch[0] + self.shift * known, *batch[1:]]

    run, model = trainer(callback := SSRCPSCallback()), Model()
    with quietly():
        run.fit(model, datamodule=Shifting())
    run.save_checkpoint(tmp_path / "a.ckpt")
    expected = callback.certificate.predict(model.eval()(TEST[0] + 3))
    loaded = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Model(), datamodule=Shifting())
    for served in (loaded, callback.wrap(model)):
        assert torch.equal(served.predict_batch(TEST), expected)


def test_a_loaded_module_can_be_traced_and_predicts_under_either_package(tmp_path):
    class Old(Steps, pytorch_lightning.LightningModule):
        pass

    fit(SSRCPSCallback()).save_checkpoint(tmp_path / "a.ckpt")
    served, x = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Old()), TEST[0]
    assert torch.equal(torch.jit.trace(served, x[:3])(x), served(x))
    for run in (trainer(), pytorch_lightning.Trainer(**QUIET)):
        assert torch.equal(torch.cat(run.predict(CertifiedPredictor(served), loader(x))), served(x))


def test_a_frozen_dataclass_is_compared_with_the_bare_call():
    @dataclass(frozen=True)
    class Batch:
        image: torch.Tensor
        label: torch.Tensor

    class Moving(Model):
        def transfer_batch_to_device(self, batch, device, index):
            return Batch(batch.image.to(device), batch.label.to(device))

        def validation_step(self, batch, index):
            pass

    batches = loader(*VAL, collate_fn=lambda rows: Batch(*torch.utils.data.default_collate(rows)))
    with quietly():
        trainer(callback := SSRCPSCallback()).validate(Moving(), batches, verbose=False)
    assert callback.certificate.caveats == ()


def test_graphs_are_recognized_in_whatever_batch_they_come():
    def hashes(*graphs):
        starts = torch.tensor([0, *map(len, graphs)]).cumsum(0)
        return content_hashes(SimpleNamespace(x=torch.cat(graphs), ptr=starts)).tolist()

    a, b, c = TEST[0][:9].split([2, 3, 4])
    assert hashes(a, b, c) == [*hashes(a), *reversed(hashes(c, b))]
    assert len(set(hashes(a, b, c))) == 3


def test_other_hyperparameters_than_the_certified_ones_warn_unless_they_are_for_training(tmp_path):
    class Tempered(Model):
        def __init__(self, temperature=1.0, lr=0.1):
            super().__init__()
            self.save_hyperparameters()

    with quietly():
        fit(SSRCPSCallback(), model=Tempered(temperature=0.2, lr=0.3)).save_checkpoint(tmp_path / "a.ckpt")
    with recorded() as messages:
        CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Tempered(temperature=0.2))
        CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", Tempered())
    assert ["with temperature=0.2, but" in message for message in messages] == [True]


def test_inputs_in_a_tuple_of_their_own_are_unpacked():
    class Siamese(Passive):
        def forward(self, a, b):
            return a - b

    x, y = VAL
    pairs = torch.utils.data.DataLoader(
        [((2 * row, row), label) for row, label in zip(x, y, strict=True)], 32
    )
    with quietly():
        trainer(callback := SSRCPSCallback()).validate(model := Siamese(), pairs, verbose=False)
    served, expected = callback.wrap(model), callback.certificate.predict(x)
    for found in (
        served.predict_batch([(2 * x, x), y]),
        served.predict_batch([(2 * x, x)]),
        served(2 * x, x),
    ):
        assert torch.equal(found, expected)


def test_an_id_before_the_input_gets_the_line_that_works():
    batches = loader(torch.arange(101), *VAL)
    with pytest.raises(TypeError, match="input_key=1, label_key=2"):
        trainer(SSRCPSCallback()).validate(Passive(), batches, verbose=False)
    callback = SSRCPSCallback(input_key=1, label_key=2)
    with quietly():
        trainer(callback).validate(Passive(), batches, verbose=False)
    assert callback.certificate.n_labeled == 101
