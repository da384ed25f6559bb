"""A monitor on Fashion-MNIST. Blur shows as drift but does no harm, and a moved camera raises the alarm."""

from pathlib import Path

import lightning as L
import torch
from fashion_data import load_fashion
from fashion_sets import Classifier, loader, parse_arguments

from lightning_ssrcps import Monitor, SSRCPSCallback
from lightning_ssrcps.plots import plot_monitor

BATCH, LABELED = 100, 20  # a fifth of the images in service get a label
STAGES = {
    "as calibrated": lambda images: images,
    "blurred": lambda images: torch.nn.functional.avg_pool2d(images, 5, stride=1, padding=2),
    "moved by 2 pixels": lambda images: images.roll(2, dims=3),
}


def main() -> None:
    arguments = parse_arguments(__doc__)
    L.seed_everything(0)
    x, y = load_fashion(arguments.data)
    train, labeled, unlabeled, service = torch.arange(len(x)).split([20_000, 2_000, 18_000, 30_000])
    callback = SSRCPSCallback(alpha=0.05, unlabeled=loader(x[unlabeled]))
    trainer = L.Trainer(max_epochs=arguments.epochs, callbacks=[callback], default_root_dir="runs/shift")
    trainer.fit(
        model := Classifier(), loader(x[train], y[train], shuffle=True), loader(x[labeled], y[labeled])
    )
    print(callback.certificate)

    monitor, length = Monitor(callback.certificate), len(service) // len(STAGES)
    model.eval()
    for (name, change), stage in zip(STAGES.items(), service.split(length), strict=True):
        for rows in stage.split(BATCH):
            with torch.no_grad():
                logits = model(change(x[rows]))
            monitor.update(logits[:LABELED], y[rows][:LABELED])
            monitor.update(logits[LABELED:])
        print(f"\nAfter {length:,} images {name}:\n{monitor}")

    figure = plot_monitor(monitor)
    names = figure.axes[0].secondary_xaxis("top")
    names.set_ticks([(index + 0.5) * length for index in range(len(STAGES))], list(STAGES))
    for axes in figure.axes:
        axes.axvspan(length, 2 * length, color="0.93", zorder=0)
    figure.savefig(path := Path("runs/shift/monitor.png"), dpi=110)
    print(f"The figure is in {path}.")


if __name__ == "__main__":
    main()
