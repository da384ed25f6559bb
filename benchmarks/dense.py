"""What sets for every pixel and a threshold for every class cost: `make bench-dense`.

Each row has a process of its own, on one thread. Times are CPU seconds, the best of several repeats.
"""

import os
from collections.abc import Iterator

import lightning.pytorch as pl
import torch
from speed import isolated, peak_gb, sample_labels, timed
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lightning_ssrcps import DenseSets, PerClass, PredictionSets, SSRCPSCallback, certify

CLASSES, SIDE, BATCH, IMAGES = 21, 512, 4, 200


class Scenes(IterableDataset):
    """Batches of images and masks. The masks are squares of every class, with a border of void."""

    def __init__(self, labeled: bool) -> None:
        squares = torch.randint(CLASSES, (BATCH, 8, 8), dtype=torch.uint8)
        self.masks = squares.repeat_interleave(SIDE // 8, dim=1).repeat_interleave(SIDE // 8, dim=2)
        self.masks[:, 250:260] = 255
        self.labeled = labeled

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        for _ in range(IMAGES // BATCH):
            images = torch.rand(BATCH, 3, 1, 1).expand(-1, -1, SIDE, SIDE).contiguous()
            yield (images, self.masks) if self.labeled else (images,)


class Lookup(pl.LightningModule):
    """A model that costs nothing, so that all the time is the callback's."""

    def __init__(self, masks: Tensor) -> None:
        super().__init__()
        self.logits = 2 * torch.randn(BATCH, CLASSES, SIDE, SIDE)
        self.logits.scatter_(1, masks.long().clamp(max=CLASSES - 1)[:, None], 5.0, reduce="add")

    def forward(self, images: Tensor) -> Tensor:
        return self.logits

    def validation_step(self, batch: tuple[Tensor, ...], index: int) -> None:
        pass


def segmentation(per_class: bool, with_unlabeled: bool) -> str:
    scenes = Scenes(labeled=True)
    model, labeled = Lookup(scenes.masks), DataLoader(scenes, batch_size=None)
    unlabeled = DataLoader(Scenes(labeled=False), batch_size=None) if with_unlabeled else None
    task = PerClass(DenseSets(ignore_index=255)) if per_class else DenseSets(ignore_index=255)

    def validate(*callbacks: SSRCPSCallback) -> None:
        silent = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
        pl.Trainer(accelerator="cpu", callbacks=list(callbacks), **silent).validate(
            model, labeled, verbose=False
        )

    def softmax() -> None:
        for _ in range(IMAGES // BATCH * (2 if with_unlabeled else 1)):
            model.logits.softmax(dim=1)

    validate()
    before, callback = peak_gb(), SSRCPSCallback(task, unlabeled=unlabeled)
    validate(callback)
    memory = peak_gb() - before
    assert callback.certificate.certified
    bare, ours, floor = timed(
        validate, lambda: validate(SSRCPSCallback(task, unlabeled=unlabeled)), softmax, repeats=2
    )
    name = "PerClass(DenseSets)" if per_class else "DenseSets"
    return (
        f"{name}, {IMAGES} labeled and {IMAGES * with_unlabeled} unlabeled images: {ours - bare:.1f} s, "
        f"{(ours - bare) / floor:.2f}x a softmax ({floor:.1f} s), {memory:.2f} GB above the bare loop"
    )


def many_classes() -> str:
    logits = 4 * torch.randn(100_000, 1000)
    labels, task = (
        torch.cat([sample_labels(part) for part in logits.split(10_000)]),
        PerClass(PredictionSets()),
    )
    each, plain = timed(
        *(lambda task=task: certify(task, logits, labels) for task in (task, task.task)), repeats=2
    )
    return f"PerClass, 100,000 labels of 1,000 classes: {each:.1f} s; one threshold: {plain:.1f} s"


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    for per_class in (False, True):
        for with_unlabeled in (False, True):
            print(isolated(segmentation, per_class, with_unlabeled), flush=True)
    print(isolated(many_classes))
