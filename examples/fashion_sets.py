"""Prediction sets on Fashion-MNIST from 130 labels, as in the paper's image experiment."""

import argparse
from pathlib import Path

import lightning as L
import torch
from fashion_data import load_fashion
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_ssrcps import CertifiedModule, PredictionSets, SSRCPSCallback
from lightning_ssrcps.metrics import Coverage, SetSize


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Dropout(0.2), nn.Linear(256, 10)
        )

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.net(images)

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[torch.Tensor], index: int) -> None:
        self.log("val_loss", nn.functional.cross_entropy(self(batch[0]), batch[1]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def loader(*tensors: torch.Tensor, shuffle: bool = False) -> DataLoader:
    return DataLoader(TensorDataset(*tensors), batch_size=128, shuffle=shuffle)


def parse_arguments(description: str, epochs: int = 8) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a folder with the four IDX files")
    parser.add_argument("--epochs", type=int, default=epochs)
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments(__doc__)
    L.seed_everything(0)
    x, y = load_fashion(arguments.data)
    train, labeled, unlabeled, test = torch.arange(len(x)).split([20_000, 130, 24_870, 25_000])

    callback = SSRCPSCallback(PredictionSets("aps"), alpha=0.15, unlabeled=loader(x[unlabeled]))
    trainer = L.Trainer(max_epochs=arguments.epochs, callbacks=[callback], default_root_dir="runs/fashion")
    trainer.fit(Classifier(), loader(x[train], y[train], shuffle=True), loader(x[labeled], y[labeled]))

    model = CertifiedModule.from_checkpoint(trainer.checkpoint_callback.best_model_path, Classifier())
    sets = model(x[test])
    print(model.certificate)
    print(f"Held-out coverage {Coverage()(sets, y[test]):.1%}, mean set size {SetSize()(sets):.2f}")


if __name__ == "__main__":
    main()
