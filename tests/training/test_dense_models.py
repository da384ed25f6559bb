"""A token classifier and a U-Net need only the callback."""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from fashion_scenes import UNet
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader
from transformers import BertConfig, BertForTokenClassification

from lightning_ssrcps import CertifiedModule, DenseSets, PerClass, RegressionIntervals, SSRCPSCallback
from lightning_ssrcps.metrics import ClassCoverage, Coverage
from tests.support import quietly, recorded
from tests.tasks.scenes import dense_risk, scenes
from tests.training.setups import Passive, loader, trainer


class Tagger(pl.LightningModule):
    def __init__(self):
        super().__init__()
        sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
        self.bert = BertForTokenClassification(BertConfig(vocab_size=40, num_labels=3, **sizes))

    def forward(self, **inputs):
        return self.bert(**inputs)

    def training_step(self, batch, index):
        return self(**batch).loss

    def validation_step(self, batch, index):
        pass

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


def sentences(n, seed, batch_size, labeled=True):
    """Each is padded to the longest in its batch. A tag follows from its token, more surely in some."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(n):
        tokens = rng.integers(1, 40, size=rng.geometric(0.15) + 4)
        tags = np.where(
            rng.random(len(tokens)) < rng.uniform(0, 0.6), rng.integers(3, size=len(tokens)), tokens % 3
        )
        tags[[0, -1]] = -100
        rows.append((torch.tensor(tokens), torch.tensor(tags)))

    def collate(batch):
        tokens = pad_sequence([row[0] for row in batch], batch_first=True)
        inputs = {"input_ids": tokens, "attention_mask": (tokens > 0).long()}
        if labeled:
            inputs["labels"] = pad_sequence([row[1] for row in batch], batch_first=True, padding_value=-100)
        return inputs

    return DataLoader(rows, batch_size, collate_fn=collate)


@pytest.mark.parametrize("task", [None, PerClass(DenseSets(class_dim=-1))])
def test_a_hugging_face_token_classifier(task, tmp_path):
    # The unlabeled batches are larger, and so have more padding.
    callback = SSRCPSCallback(task, unlabeled=sentences(600, 0, 200, labeled=False))
    checkpoint, model, held_out = ModelCheckpoint(tmp_path), Tagger(), sentences(600, 3, 100)
    run = trainer(callback, checkpoint, max_epochs=1)
    run.fit(model, sentences(300, 1, 20), sentences(300, 2, 15))

    served = CertifiedModule.from_checkpoint(checkpoint.best_model_path, Tagger())
    assert served.certificate.task == (task or DenseSets(class_dim=-1))
    assert (served.certificate.n_labeled, served.certificate.n_unlabeled) == (300, 600)
    assert served.certificate.caveats == ()
    coverage = Coverage(class_dim=-1) if task is None else ClassCoverage(3, class_dim=-1)
    for batch in held_out:
        coverage.update(served.predict_batch(batch), batch["labels"])
    assert 0.88 < coverage.compute().min() < 0.96
    (logged,) = run.test(model, held_out, verbose=False)
    assert logged["ssrcps/test_risk"] == pytest.approx(1 - coverage.compute().min().item(), abs=1e-5)
    assert logged["ssrcps/test_set_size"] == pytest.approx(served.certificate.delivers["set_size"], rel=0.1)


def test_a_language_models_labels_are_not_taken_for_tags():
    batches = [
        batch | {"labels": batch["input_ids"] % 3, "input_ids": batch["input_ids"] % 3}
        for batch in sentences(20, 0, 10)
    ]
    with pytest.raises(ValueError, match="labels are the input tokens"):
        trainer(SSRCPSCallback()).validate(Tagger(), DataLoader(batches, batch_size=None), verbose=False)


def pictures(n, seed):
    """Batches of three sizes. A pixel's class follows from its brightness, and each has its own light."""
    generator, batches = torch.Generator().manual_seed(seed), []
    for index in range(n // 20):
        side = 16 + 8 * (index % 3)
        masks = (
            torch.randint(3, (20, 2, 2), generator=generator)
            .repeat_interleave(side // 2, 1)
            .repeat_interleave(side // 2, 2)
        )
        light = 0.5 * torch.randn(20, 1, 1, generator=generator)
        images = masks + light + 0.2 * torch.randn(masks.shape, generator=generator)
        if index:  # the first batch has no void
            masks[:, 5] = 255
        batches.append((images[:, None], masks.to(torch.uint8)))
    return DataLoader(batches, batch_size=None)


def test_a_u_net(tmp_path):
    callback = SSRCPSCallback(
        unlabeled=DataLoader([batch[:1] for batch in pictures(240, 0)], batch_size=None)
    )
    checkpoint = ModelCheckpoint(tmp_path)
    trainer(callback, checkpoint, max_epochs=1).fit(UNet(), pictures(180, 1), pictures(180, 2))

    served, coverage = (
        CertifiedModule.from_checkpoint(checkpoint.best_model_path, UNet()),
        Coverage(ignore_index=255),
    )
    assert isinstance(served.certificate.task, DenseSets)
    assert (served.certificate.n_labeled, served.certificate.caveats) == (180, ())
    for images, masks in pictures(480, 3):
        coverage.update(served(images), masks)
    assert 0.88 < coverage.compute() < 0.97


def test_the_logged_risk_of_large_masks_is_exact():
    logits, masks = scenes(60, side=64)
    batches = loader(torch.tensor(logits), torch.tensor(masks))
    run = trainer(callback := SSRCPSCallback(alpha=0.3))
    run.validate(model := Passive(), batches, verbose=False)
    with quietly():
        (logged,) = run.test(model, batches, verbose=False)
    assert logged["ssrcps/test_risk"] == pytest.approx(
        dense_risk(callback.certificate.predict(logits), masks)
    )


def test_errors_in_time_order_are_seen_across_batches():
    outputs = torch.randn(300)
    batches = loader(outputs, outputs + 0.1 * torch.randn(300).cumsum(dim=0), batch_size=7)
    with recorded() as messages:
        trainer(SSRCPSCallback(RegressionIntervals())).validate(Passive(), batches, verbose=False)
    assert any("time series" in message for message in messages)
