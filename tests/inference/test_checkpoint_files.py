"""Whatever Lightning loads is served, bound to the tensors that the model computes with."""

import io
import os
from fractions import Fraction

import fsspec
import pytest
import torch
from torch import nn

from lightning_ssrcps import CertifiedModule, SSRCPSCallback, StaleCertificateError, load_certificate
from tests.support import quietly, recorded
from tests.training.setups import TEST, VAL, Model, fit


def saved(model, tmp_path, **options):
    fit(callback := SSRCPSCallback(), model=model, **options).save_checkpoint(tmp_path / "a.ckpt")
    return tmp_path / "a.ckpt", callback.wrap(model)(TEST[0])


def backbone(seed):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return nn.Linear(4, 4).requires_grad_(False)


class Frozen(Model):
    def __init__(self, seed=0):
        super().__init__()
        self.backbone = backbone(seed)

    def forward(self, x):
        return self.net(x + self.backbone(x) / 10)


def trained_part(state):
    return {name: value for name, value in state.items() if not name.startswith(("backbone", "teacher"))}


class LeftOutOfStateDict(Frozen):
    def __init__(self, seed=0):
        super().__init__(seed)
        self.teacher = nn.Linear(4, 3)  # another each time, but the outputs do not depend on it

    def state_dict(self, *args, **kwargs):
        return trained_part(super().state_dict(*args, **kwargs))


class DroppedOnSave(Frozen):
    strict_loading = False

    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = trained_part(checkpoint["state_dict"])


class PutBackOnLoad(Frozen):
    on_save_checkpoint = DroppedOnSave.on_save_checkpoint

    def on_load_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = self.state_dict() | checkpoint["state_dict"]


class HiddenInAList(Model):
    def __init__(self, seed=0):
        super().__init__()
        self.hidden = [backbone(seed)]

    def forward(self, x):
        return self.net(x + self.hidden[0](x) / 10)


class PlainAttribute(Model):
    def __init__(self, seed=0):
        super().__init__()
        self.shift, self.calls = backbone(seed).bias.data, torch.zeros(())

    def forward(self, x):
        self.calls += 1
        self.last_input = x
        return self.net(x + self.shift)


class NotPersistent(Model):
    def __init__(self, seed=0):
        super().__init__()
        self.register_buffer("mixing", torch.eye(4) + backbone(seed).weight / 10, persistent=False)

    def forward(self, x):
        self.logits = self.net(x @ self.mixing + torch.zeros(4))
        return self.logits

    def validation_step(self, batch, index):
        self(batch[0])


@pytest.mark.parametrize(
    "kind", [LeftOutOfStateDict, DroppedOnSave, PutBackOnLoad, HiddenInAList, PlainAttribute, NotPersistent]
)
def test_tensors_that_no_file_holds_are_bound(kind, tmp_path):
    path, expected = saved(kind(), tmp_path)
    with recorded() as messages:
        assert torch.equal(CertifiedModule.from_checkpoint(path, kind())(TEST[0]), expected)
        assert load_certificate(path).certified
    assert not messages
    assert not torch.load(path)["ssrcps"]["ssrcps"]["stale"]
    with pytest.raises(StaleCertificateError, match=r"backbone|hidden|shift|mixing"):
        CertifiedModule.from_checkpoint(path, kind(seed=1))


def test_a_partial_file_with_other_weights_is_stale(tmp_path):
    with quietly():
        fit(SSRCPSCallback(), model=DroppedOnSave(), max_steps=4).save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(StaleCertificateError, match=r"net\.0"):
        load_certificate(tmp_path / "a.ckpt")


def test_a_cache_that_is_not_filled_yet_is_said_to_be_unchecked(tmp_path):
    class Caching(Model):
        table = None

        def forward(self, x):
            self.table = torch.ones(4) if self.table is None else self.table
            return self.net(x * self.table)

    path, expected = saved(Caching(), tmp_path)
    with quietly():
        served = CertifiedModule.from_checkpoint(path, Caching())
    assert [caveat.code for caveat in served.certificate.caveats] == ["unchecked"]
    assert torch.equal(served(TEST[0]), expected)


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
def test_buffers_that_no_file_holds_take_the_certified_precision(precision, tmp_path):
    run = fit(SSRCPSCallback(), model=NotPersistent(), precision=precision)
    run.save_checkpoint(tmp_path / "a.ckpt")
    validated = run.lightning_module.logits
    served = CertifiedModule.from_checkpoint(tmp_path / "a.ckpt", NotPersistent())
    for call in (served, lambda x: served.predict_batch([x])):
        call(VAL[0][96:])
        torch.testing.assert_close(served.model.logits, validated, rtol=0, atol=0)
    assert torch.get_default_dtype() == torch.float32


class Explosive:
    def __init__(self, marker):
        self.marker = marker

    def __reduce__(self):
        return os.mkdir, (str(self.marker),)


def test_nothing_that_a_file_names_is_run(tmp_path):
    path, expected = saved(Model(), tmp_path)
    checkpoint = torch.load(path)
    checkpoint["hyper_parameters"] = {
        "hook": Explosive(tmp_path / "ran"),
        "kinds": {Fraction: {Fraction(1, 2)}},
    }
    torch.save(checkpoint, path)
    assert torch.equal(CertifiedModule.from_checkpoint(path, Model())(TEST[0]), expected)
    assert not (tmp_path / "ran").exists()


def test_a_hook_that_needs_an_unloaded_object_is_told_how_to_allow_it(tmp_path):
    class Rescaled(Model):
        def on_save_checkpoint(self, checkpoint):
            checkpoint["scale"], checkpoint["other"] = Fraction(1, 2), Explosive(tmp_path / "ran")

        def on_load_checkpoint(self, checkpoint):
            self.halves = checkpoint["scale"] == 0.5

    path, _ = saved(Rescaled(), tmp_path)
    with pytest.raises(ValueError, match=r"fractions\.Fraction.*add_safe_globals"):
        CertifiedModule.from_checkpoint(path, Rescaled())
    with torch.serialization.safe_globals([Fraction]):
        assert CertifiedModule.from_checkpoint(path, Rescaled()).model.halves


class Pipe(io.BytesIO):
    def seekable(self):
        return False


def test_urls_and_open_files(tmp_path):
    path, expected = saved(Model(), tmp_path)
    with fsspec.open("memory://models/a.ckpt", "wb") as file:
        file.write(path.read_bytes())
    with open(path, "rb") as file:
        for source in ("memory://models/a.ckpt", f"file://{path}", file, io.BytesIO(path.read_bytes())):
            assert load_certificate(source) == load_certificate(path)
            assert torch.equal(CertifiedModule.from_checkpoint(source, Model())(TEST[0]), expected)
    assert load_certificate(Pipe(path.read_bytes())) == load_certificate(path)
    assert load_certificate(io.BytesIO(load_certificate(path).to_json().encode())).certified
    with pytest.raises(TypeError, match="binary mode"):
        load_certificate(io.StringIO("{}"))
