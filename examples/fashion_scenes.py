"""Segment scenes made of Fashion-MNIST items, with a set for each pixel, so that every class is covered."""

import argparse
from pathlib import Path

import lightning as L
import torch
from fashion_data import CLASSES, load_fashion
from fashion_sets import loader
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor, nn

from lightning_ssrcps import CertifiedModule, DenseSets, PerClass, SSRCPSCallback
from lightning_ssrcps.metrics import ClassCoverage, Coverage, SetSize

NAMES = ["Background", *CLASSES]
SIDE, ITEMS, VOID = 56, 3, 255


def make_scenes(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Scenes of three items each, and their masks. No item is in two scenes, so scenes are independent."""
    count = len(images) // ITEMS
    scenes, masks = torch.zeros(count, 1, SIDE, SIDE), torch.zeros(count, SIDE, SIDE, dtype=torch.uint8)
    corners = torch.randint(SIDE - 27, (count * ITEMS, 2)).tolist()
    for index, (top, left) in enumerate(corners):
        item, window = images[index, 0], (slice(top, top + 28), slice(left, left + 28))
        scene, mask = scenes[index // ITEMS, 0][window], masks[index // ITEMS][window]
        faint, solid = item > 0.02, item > 0.1
        scene[faint] = item[faint]
        mask[faint] = VOID  # an item's faint outline is neither the item nor what lies behind it
        mask[solid] = int(labels[index]) + 1
    return scenes + 0.05 * torch.randn_like(scenes), masks


def block(before: int, after: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(before, after, 3, stride, 1, bias=False), nn.BatchNorm2d(after), nn.ReLU())


class UNet(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList([block(1, 8), block(8, 24, 2), block(24, 48, 2)])
        self.bottom = nn.Sequential(block(48, 64, 2), block(64, 64))
        self.up = nn.ModuleList([block(64 + 48, 48), block(48 + 24, 16), nn.Conv2d(16 + 8, len(NAMES), 1)])

    def forward(self, x: Tensor) -> Tensor:
        skips = []
        for layer in self.down:
            x = layer(x)
            skips.append(x)
        x = self.bottom(x)
        for layer, skip in zip(self.up, reversed(skips), strict=True):
            x = layer(torch.cat([nn.functional.interpolate(x, scale_factor=2), skip], dim=1))
        return x

    def loss(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1].long(), ignore_index=VOID)

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        return self.loss(batch)

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.log("val_loss", self.loss(batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-2)


def draw(scenes: Tensor, masks: Tensor, sets: Tensor, path: Path) -> None:
    """A row for each scene: the image, its labels, each pixel's set size, and the pixels that are missed."""
    colors = ["white", *colormaps["tab10"].colors]
    classes = {"cmap": ListedColormap(colors), "vmin": -0.5, "vmax": len(NAMES) - 0.5}
    size_colors = ["black", "white", "#fdd49e", "#fc8d59", "#b30000"]
    sizes = {"cmap": ListedColormap(size_colors), "vmin": -0.5, "vmax": 4.5}
    labels = masks.long().masked_fill(masks == VOID, 0)
    missed = ~sets.gather(1, labels[:, None])[:, 0] & (masks != VOID)
    columns = {
        "Scene": (scenes[:, 0], {"cmap": "gray_r", "vmin": 0, "vmax": 1}),
        "True class": (labels, classes),
        "Sets of one class": (sets.byte().argmax(dim=1).masked_fill(sets.sum(dim=1) != 1, 0), classes),
        "Size of the set": (sets.sum(dim=1), sizes),
        "Set misses the class": (missed, {"cmap": "Blues", "vmin": 0, "vmax": 1}),
    }
    figure = Figure(figsize=(9.5, 1.8 * len(scenes) + 0.9), layout="constrained")
    grid = figure.subplots(len(scenes), len(columns), squeeze=False)
    for column, (title, (pictures, style)) in zip(grid.T, columns.items(), strict=True):
        column[0].set_title(title, fontsize="medium")
        for axes, picture in zip(column, pictures, strict=True):
            axes.imshow(picture, interpolation="nearest", **style)
            axes.set(xticks=[], yticks=[])
    size_names = ["Empty set", "1 class", "2 classes", "3 classes", "4 or more"]
    entries = zip([*colors[1:], *size_colors], [*CLASSES, *size_names], strict=True)
    patches = [Patch(facecolor=color, edgecolor="gray", label=name) for color, name in entries]
    figure.legend(handles=patches, loc="outside lower center", ncols=8, frameon=False, fontsize="small")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder with the four IDX files")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--picture", type=Path, default=Path("runs/scenes/sets.png"))
    arguments = parser.parse_args()
    L.seed_everything(0)
    x, y = make_scenes(*load_fashion(arguments.data))
    train, labeled, unlabeled, test = torch.arange(len(x)).tensor_split(
        [len(x) * k // 23 for k in (16, 17, 20)]
    )

    callback = SSRCPSCallback(
        PerClass(DenseSets(ignore_index=VOID)), alpha=0.1, unlabeled=loader(x[unlabeled])
    )
    epochs = arguments.epochs
    trainer = L.Trainer(
        max_epochs=epochs,
        check_val_every_n_epoch=epochs,
        callbacks=[callback],
        default_root_dir="runs/scenes",
    )
    trainer.fit(UNet(), loader(x[train], y[train], shuffle=True), loader(x[labeled], y[labeled]))

    model = CertifiedModule.from_checkpoint(trainer.checkpoint_callback.best_model_path, UNet())
    overall, size = Coverage(ignore_index=VOID), SetSize(ignore_index=VOID)
    by_class = ClassCoverage(len(NAMES), ignore_index=VOID)
    for scenes, masks in loader(x[test], y[test]):
        sets = model(scenes)
        for metric in (overall, size, by_class):
            metric.update(sets, masks)
    print(model.certificate)
    print(f"Held-out coverage {overall.compute():.1%}, mean set size {size.compute():.2f}")
    print(", ".join(f"{name} {share:.1%}" for name, share in zip(NAMES, by_class.compute(), strict=True)))
    draw(x[test[:4]], y[test[:4]], model(x[test[:4]]), arguments.picture)
    print(f"Saved {arguments.picture}")


if __name__ == "__main__":
    main()
