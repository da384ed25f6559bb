"""Small modules and data in the styles that other people write, each on a problem that it can learn."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import lightning.pytorch as pl
import torch
import torchmetrics
from omegaconf import OmegaConf
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, default_collate

from lightning_ssrcps import MultiLabel


def pictures(n, seed):
    """Bytes [n, 1, 6, 6], in which one of three bands is a little brighter."""
    generator = torch.Generator().manual_seed(seed)
    labels = torch.randint(3, (n,), generator=generator)
    bands = F.one_hot(labels, 3).repeat_interleave(2, dim=1)[:, None, :, None]
    return (110 + 18 * bands + 35 * torch.randn(n, 1, 6, 6, generator=generator)).clamp(0, 255).byte(), labels


def scaled(images):
    return (images.float() - 110) / 35


def network():
    return nn.Sequential(nn.Flatten(), nn.Linear(36, 3))


class Rows(pl.LightningDataModule):
    """A subclass says what one row looks like. An unlabeled row is the same without its label."""

    collate = staticmethod(default_collate)
    label = 1

    def row(self, image, label, index):
        return scaled(image), label

    def loader(self, n, seed, labeled=True, **options):
        rows = [
            self.row(*example, seed * 10_000 + i)
            for i, example in enumerate(zip(*pictures(n, seed), strict=True))
        ]
        rows = rows if labeled else [self.without_label(row) for row in rows]
        return DataLoader(rows, batch_size=100, collate_fn=self.collate, **options)

    def without_label(self, row):
        if isinstance(row, dict):
            return {key: value for key, value in row.items() if key != self.label}
        return row[: self.label] + row[self.label + 1 :]

    def labels(self, batch):
        return batch[self.label]

    def train_dataloader(self):
        return self.loader(500, 0, shuffle=True)

    def val_dataloader(self):
        return self.loader(600, 1)

    def unlabeled_dataloader(self):
        return self.loader(600, 2, labeled=False)

    def predict_dataloader(self):
        return self.loader(1000, 3)


class Base(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()

    def forward(self, x):
        return self.net(x)

    def loss(self, batch):
        return F.cross_entropy(self(batch[0]), batch[1])

    def training_step(self, batch, batch_idx):
        return self.loss(batch)

    def validation_step(self, batch, batch_idx):
        self.log("val/loss", self.loss(batch), batch_size=100)

    def configure_optimizers(self):
        return torch.optim.Adam([p for p in self.parameters() if p.requires_grad], lr=0.05)


class Tutorial(Base):
    """Lightning's tutorials: log-probabilities, and a metric whose state is saved."""

    def __init__(self):
        super().__init__()
        self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=3)
        self.accuracy.persistent(True)

    def forward(self, x):
        return self.net(x).log_softmax(dim=1)

    def validation_step(self, batch, batch_idx):
        self.accuracy(self(batch[0]), batch[1])
        self.log("val/loss", self.loss(batch))


class Hydra(Base):
    """The Hydra template: a network, a partial and a config among the hyperparameters."""

    def __init__(self, net, optimizer, config):
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.net = net

    def configure_optimizers(self):
        return self.hparams.optimizer(self.parameters())


class Geo(Base):
    """torchgeo: `forward` passes everything on, and the DataModule normalizes according to the stage."""

    def forward(self, *args, **kwargs):
        return self.net(*args, **kwargs)

    def loss(self, batch):
        return F.cross_entropy(self(batch["image"]), batch["label"])


class GeoRows(Rows):
    label = "label"

    def row(self, image, label, index):
        return {"image": image.float(), "label": label, "crs": "EPSG:4326", "bounds": torch.rand(4)}

    def on_after_batch_transfer(self, batch, dataloader_idx):
        if self.trainer:
            batch["image"].sub_(110).div_(35)
            if self.trainer.training:
                batch["image"] = batch["image"].flip(-1)
        return batch


class Medical(Base):
    """MONAI: a dict with metadata beside the image."""

    def loss(self, batch):
        return F.cross_entropy(self(batch["image"]), batch["label"])


class MedicalRows(Rows):
    label = "label"

    def row(self, image, label, index):
        return {"image": scaled(image), "label": label, "image_meta_dict": {"filename": f"{index}.nii"}}


class Segmenter(Base):
    """segmentation_models.pytorch: the statistics are buffers, and the label is called "mask"."""

    def __init__(self):
        super().__init__()
        self.net = nn.Conv2d(1, 1, (3, 5), padding=(1, 2))
        self.register_buffer("mean", torch.tensor(110.0), persistent=False)

    def forward(self, image):
        return self.net((image - self.mean) / 35)

    def loss(self, batch):
        return F.binary_cross_entropy_with_logits(self(batch["image"]), batch["mask"].float())


class MaskRows(Rows):
    label = "mask"

    def row(self, image, label, index):
        return {"image": image, "mask": (torch.arange(6) // 2 == label)[None, :, None].expand(1, 6, 6).long()}


class Graphs:
    """Like PyG's batch: the nodes of all graphs in one tensor, and each node's graph in `batch`."""

    def __init__(self, rows):
        self.x = torch.cat([row[0] for row in rows])
        self.batch = torch.arange(len(rows)).repeat_interleave(6)
        self.y = torch.stack([row[1] for row in rows]) if len(rows[0]) > 1 else None

    def to(self, device, **options):
        return self


class GraphRows(Rows):
    collate = Graphs

    def row(self, image, label, index):
        return torch.diag(scaled(image)[0].mean(dim=1)), label

    def labels(self, batch):
        return batch.y


class GraphClassifier(Base):
    """PyG's examples: `forward` takes the batch's attributes by name."""

    def __init__(self):
        super().__init__()
        self.net = nn.Linear(6, 3)

    def forward(self, x, batch):
        return torch.zeros(int(batch.max()) + 1, 3).index_add(0, batch, self.net(x))

    def loss(self, batch):
        return F.cross_entropy(self(batch.x, batch.batch), batch.y)


class GraphTutorial(GraphClassifier):
    """The UvA course's: `forward` returns (loss, accuracy), so only a hook can give the logits."""

    def forward(self, data, mode="train"):
        logits = super().forward(data.x, data.batch)
        return F.cross_entropy(logits, data.y), (logits.argmax(dim=1) == data.y).float().mean()

    def loss(self, batch):
        return self(batch)[0]

    def ssrcps_step(self, batch):
        return super().forward(batch.x, batch.batch), batch.y


class TokenRows(Rows):
    label = "labels"

    def row(self, image, label, index):
        levels = (scaled(image)[0].mean(dim=1) * 3 + 3).clamp(0, 7).long()
        tokens = torch.cat([torch.arange(6) * 8 + levels, torch.tensor([48 + index % 16])])
        return {"input_ids": tokens, "attention_mask": torch.ones_like(tokens), "labels": label}


def bert():
    from transformers import BertConfig, BertForSequenceClassification

    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    with torch.random.fork_rng():  # the same weights each time, as from a pretrained model
        torch.manual_seed(0)
        return BertForSequenceClassification(
            BertConfig(vocab_size=64, num_labels=3, initializer_range=0.2, **sizes)
        )


class Glue(Base):
    """Hugging Face's: keyword inputs, and an output object."""

    def __init__(self):
        super().__init__()
        self.net = bert()

    def forward(self, **inputs):
        return self.net(**inputs)

    def loss(self, batch):
        return self(**batch).loss


class Lora(Glue):
    """PEFT's users: the model is made in `configure_model`, and only what is trained is saved."""

    def __init__(self):
        pl.LightningModule.__init__(self)
        self.net, self.strict_loading = None, False

    def configure_model(self):
        from peft import LoraConfig, get_peft_model

        if self.net is None:
            self.net = get_peft_model(bert(), LoraConfig("SEQ_CLS", target_modules=["query", "value"]))

    def on_save_checkpoint(self, checkpoint):
        trained = {name for name, parameter in self.named_parameters() if parameter.requires_grad}
        checkpoint["state_dict"] = {k: v for k, v in checkpoint["state_dict"].items() if k in trained}


class WithIds(Rows):
    def row(self, image, label, index):
        return scaled(image), label, index, f"{index}.png"


@dataclass
class Sample:
    input: torch.Tensor
    target: torch.Tensor | None = None


class SampleRows(Rows):
    collate = staticmethod(lambda rows: Sample(*default_collate(rows)))

    def labels(self, batch):
        return batch.target


class OnSamples(Base):
    """A dataclass for a batch."""

    def loss(self, batch):
        return F.cross_entropy(self(batch.input), batch.target)


class Scaling(Base):
    """Bytes are scaled on the device, in the module's own hook."""

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return [scaled(batch[0]), *batch[1:]]


class ByteRows(Rows):
    def row(self, image, label, index):
        return image.to(torch.uint16), label


class Style(NamedTuple):
    module: object
    data: type
    options: dict = {}  # noqa: RUF012


def hydra():
    return Hydra(
        network(), partial(torch.optim.Adam, lr=0.05), OmegaConf.create({"tags": ["a"], "n": {"k": 1}})
    )


GALLERY = {
    "tutorial": Style(Tutorial, Rows),
    "hydra": Style(hydra, Rows),
    "torchgeo": Style(Geo, GeoRows),
    "monai": Style(Medical, MedicalRows),
    "segmentation": Style(Segmenter, MaskRows, {"task": MultiLabel("fnr")}),
    "graphs": Style(GraphClassifier, GraphRows),
    "graph tutorial": Style(GraphTutorial, GraphRows),
    "hugging face": Style(Glue, TokenRows),
    "lora": Style(Lora, TokenRows),
    "ids": Style(Base, WithIds),
    "dataclass": Style(OnSamples, SampleRows),
    "scaling": Style(Scaling, ByteRows),
}
