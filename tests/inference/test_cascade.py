import copy
import math
from collections import Counter
from dataclasses import replace

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from lightning_ssrcps import (
    Cascade,
    CertificateWarning,
    EarlyExit,
    EarlyExitModule,
    SSRCPSCallback,
    StaleCertificateError,
    certify,
)
from tests.support import quietly, recorded
from tests.training.setups import QUIET, examples, loader

TASK = EarlyExit(marginal=True)
POOL, VAL, TRAIN, FRESH = (examples(n, seed) for seed, n in enumerate((900, 64, 64, 300)))


class Noisy(nn.Module):
    """The first three features, which settle the class, with some of the fourth mixed in."""

    def __init__(self, noise):
        super().__init__()
        self.scale, self.noise, self.rows = nn.Parameter(torch.tensor(3.0)), noise, 0

    def forward(self, x):
        self.rows += len(x)
        return self.scale * (x[:, :3] + self.noise * x[:, 3:] * torch.tensor([1.0, 0.0, -1.0]))


class Hosted:
    def __init__(self):
        self.calls = Counter()

    def __call__(self, x):
        self.calls.update(map(tuple, x.tolist()))
        return x[:, :3].argmax(dim=1).tolist()


class Holder(pl.LightningModule):
    """It has no `forward`."""

    def __init__(self, *stages):
        super().__init__()
        self.cascade = Cascade(*stages)

    def training_step(self, batch, index):
        return nn.functional.cross_entropy(self.cascade(batch[0])[:, 0], batch[1])

    def validation_step(self, batch, index):
        self.cascade(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


class Forwarding(Holder):
    def __init__(self, *stages):
        super().__init__(*stages)
        self.register_buffer("shift", torch.zeros(4), persistent=False)  # which takes a pass to bind

    def forward(self, x):
        return self.cascade(x + self.shift)


class Hooked(Holder):
    def ssrcps_step(self, batch):
        return self.cascade(batch[0]), batch[1] if len(batch) > 1 else None


class Tempered(Holder):
    def forward(self, x):
        return self.cascade(x).div_(2)


def certified(cascade, inputs):
    with torch.no_grad():
        return certify(TASK, unlabeled_logits=cascade(inputs), alpha=0.05)


def fit(module, tmp_path):
    callback = SSRCPSCallback(TASK, alpha=0.05, unlabeled=loader(POOL[0]))
    trainer = pl.Trainer(max_epochs=2, callbacks=[callback], default_root_dir=tmp_path, **QUIET)
    with quietly():
        trainer.fit(module, loader(*TRAIN, shuffle=True), loader(*VAL))
    return callback, trainer.checkpoint_callback.best_model_path


def test_a_row_reaches_a_model_only_if_it_has_not_halted():
    stages = Noisy(0.6), Noisy(0.2), Noisy(0)
    cascade = Cascade(*stages)
    certificate = certified(cascade, POOL[0])
    expected = certificate.predict(cascade(FRESH[0]))
    for stage in stages:
        stage.rows = 0
    result = EarlyExitModule(cascade, certificate)(FRESH[0])
    assert torch.equal(result.label, expected.label)
    assert [stage.rows for stage in stages] == [int((expected.step >= step).sum()) for step in range(3)]
    assert stages[2].rows < 150


@pytest.mark.parametrize("kind", [Holder, Forwarding, Hooked])
def test_a_function_answers_each_example_once_and_is_said_to_be_unbound(kind, tmp_path):
    hosted = Hosted()
    callback, path = fit(kind(Noisy(0.3), hosted), tmp_path)
    assert len(hosted.calls) == 900 + 64 + 64
    assert set(hosted.calls.values()) == {1}
    assert callback.certificate.certified
    assert [caveat.code for caveat in callback.certificate.caveats] == ["unbound"]

    hosted = Hosted()
    with pytest.warns(CertificateWarning, match="not bound"):
        served = EarlyExitModule.from_checkpoint(path, kind(Noisy(0.3), hosted))
    with recorded() as messages:
        results = [served(FRESH[0]), served.predict_batch([FRESH[0]])]
    assert not messages
    assert 0 < hosted.calls.total() == sum(result.step.sum() for result in results) < 300
    expected = served.certificate.predict(served.model.cascade(FRESH[0]))
    for result in results:
        assert all(map(torch.equal, result, expected))


def test_the_weights_of_every_module_are_bound(tmp_path):
    module = Holder(Noisy(0.3), Noisy(0))
    callback, _ = fit(module, tmp_path)
    assert not callback.certificate.caveats
    module.cascade.stages[1].model.scale.data += 1
    with pytest.raises(StaleCertificateError):
        callback.wrap(module)


def test_a_module_that_changes_the_logits_is_run_in_full(tmp_path):
    module = Tempered(Noisy(0.3), Noisy(0))
    callback, _ = fit(module, tmp_path)
    with pytest.warns(CertificateWarning, match="saves no work"):
        result = callback.wrap(module)(FRESH[0])
    with torch.no_grad():
        assert all(map(torch.equal, result, callback.certificate.predict(module(FRESH[0]))))


def test_each_stage_has_its_own_preprocessing():
    def numbers(texts):
        return torch.tensor([[float(word) for word in text.split()] for text in texts])

    seen = []

    def hosted(prompts, model):
        seen.extend(prompts)
        assert model == "large"
        return numbers([prompt.removeprefix("Q: ") for prompt in prompts])[:, :3].numpy()

    def prompts(texts):
        return {"prompts": [f"Q: {text}" for text in texts], "model": "large"}

    cascade = Cascade(Noisy(0.3), hosted, preprocess=[numbers, prompts])
    texts = [" ".join(map(str, row)) for row in POOL[0].tolist()]
    served = EarlyExitModule(cascade, certified(cascade, texts))
    seen.clear()
    batch, _ = next(iter(DataLoader([(text, 0) for text in texts], batch_size=100)))  # a tuple of texts
    result = served(batch)
    assert seen == [f"Q: {text}" for text, step in zip(batch, result.step, strict=True) if step]
    assert 0 < len(seen) < 60


def test_answers_are_remembered_by_content_until_they_are_forgotten():
    hosted = Hosted()
    cascade, x = Cascade(Noisy(0.3), hosted), FRESH[0][:20]
    order = torch.randint(20, (50,))
    assert torch.equal(cascade(x[order])[:, 1].argmax(dim=1), x[order, :3].argmax(dim=1))
    assert torch.equal(copy.deepcopy(cascade)(x), cascade(x))
    assert hosted.calls.total() == 20
    cascade.forget()
    cascade(x)
    assert hosted.calls.total() == 40


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Cascade([Noisy(0), Noisy(0)]), "two stages or more"),
        (lambda: Cascade(Hosted(), Noisy(0)), "Only the last"),
        (lambda: Cascade(Noisy(0), Noisy(0), preprocess=[None]), "each of 2 stages"),
        (lambda: Cascade(nn.Linear(4, 1), Noisy(0)), "two classes or more"),
        (lambda: Cascade(Noisy(0), nn.Linear(4, 5)), r"shape \[300, 3\]"),
        (lambda: Cascade(Noisy(0), lambda x: ["cat"] * len(x)), "strings"),
        (lambda: Cascade(Noisy(0), lambda x: np.full(len(x), 3)), "from 0 to 2"),
        (lambda: Cascade(Noisy(0), lambda x: None), "Stage 1 .* None"),
        (lambda: Cascade(Noisy(0), lambda x: [0]), "300 class numbers"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()(FRESH[0])


@pytest.mark.parametrize("answer", [0, [0.0, 1.0]])
def test_a_missing_answer_is_named_by_its_stage_and_row_and_the_others_are_kept(answer):
    asked = []

    def hosted(x):
        asked.append(len(x))
        return [None if row[0] == 0.5 else answer for row in x]

    x, cascade = torch.tensor([[9.0, 0], [0, 0], [9, 0], [0.5, 0]]), Cascade(nn.Identity(), hosted)
    certificate = certify(EarlyExit(), None, None, torch.randn(300, 1, 2).expand(-1, 2, -1))
    certificate = replace(certificate, threshold=(0.9, math.inf))
    served = [EarlyExitModule(model, certificate) for model in (cascade, nn.Sequential(cascade))]
    for call in (cascade, cascade, *served):
        with pytest.raises(ValueError, match=r"Stage 1 .* None .* row 3"):
            call(x)
    assert asked == [3, 1, 2, 2]
