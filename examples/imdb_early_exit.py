"""Early exit on IMDb reviews, certified to lose at most one point of accuracy from 200 chosen labels."""

import argparse
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

import lightning as L
import torch
from imdb_data import load_reviews
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

from lightning_ssrcps import EarlyExit, EarlyExitModule, SSRCPSCallback
from lightning_ssrcps.plots import plot_certificate

STEPS, WORDS_PER_STEP, VOCABULARY = 10, 64, 2**16
TASK, ALPHA, DELTA, BUDGET = EarlyExit(marginal=True, loss="net"), 0.01, 0.1, 200


class StreamingClassifier(L.LightningModule):
    """Adds up the evidence of each tenth of a review. The three step methods let a row stop early."""

    def __init__(self) -> None:
        super().__init__()
        self.words = nn.EmbeddingBag(VOCABULARY, 2, mode="sum", padding_idx=0)
        nn.init.zeros_(self.words.weight)

    def split_steps(self, reviews: Tensor) -> tuple[Tensor, ...]:
        return reviews.unbind(dim=1)

    def read_step(
        self, state: tuple[Tensor, Tensor] | None, chunk: Tensor, step: int
    ) -> tuple[Tensor, Tensor]:
        evidence, count = state or (0, 0)
        return evidence + self.words(chunk), count + (chunk > 0).sum(dim=1, keepdim=True)

    def step_logits(self, state: tuple[Tensor, Tensor], step: int) -> Tensor:
        evidence, count = state
        return evidence / (count + 10).sqrt()

    def forward(self, reviews: Tensor) -> Tensor:
        """Logits [batch, steps, classes], for training and calibration."""
        evidence = self.words(reviews.flatten(0, 1)).view(len(reviews), STEPS, 2)
        count = (reviews > 0).sum(dim=2, keepdim=True)
        return self.step_logits((evidence.cumsum(dim=1), count.cumsum(dim=1)), STEPS - 1)

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        reviews, labels = batch
        return nn.functional.cross_entropy(self(reviews).mT, labels[:, None].expand(-1, STEPS))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.02)


def encode(text: str) -> Tensor:
    """Hashed words [steps, words], cut into equal parts and padded with 0."""
    words = re.findall(r"[\w']+", text.lower())[: STEPS * WORDS_PER_STEP]
    ids = torch.tensor([1 + zlib.crc32(word.encode()) % (VOCABULARY - 1) for word in words])
    return torch.stack(
        [nn.functional.pad(part, (0, WORDS_PER_STEP - len(part))) for part in ids.tensor_split(STEPS)]
    )


def loader(*tensors: Tensor, shuffle: bool = False) -> DataLoader:
    return DataLoader(TensorDataset(*tensors), batch_size=128, shuffle=shuffle)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, default=Path("runs/imdb/certificate.png"))
    options = parser.parse_args(arguments)
    L.seed_everything(0)
    print("Step 1 of 4: reading the reviews.")
    texts, labels = load_reviews()
    x, y = torch.stack([encode(text) for text in tqdm(texts, leave=False)]), torch.tensor(labels)
    train, test, pool = torch.arange(len(x)).tensor_split([10_000, 15_000])

    print(
        f"Step 2 of 4: training on {len(train):,} of them. The callback certifies each epoch, with no labels."
    )
    callback = SSRCPSCallback(TASK, ALPHA, DELTA, unlabeled=loader(x[pool]))
    trainer = L.Trainer(
        max_epochs=4, callbacks=[callback], default_root_dir="runs/imdb", enable_model_summary=False
    )
    trainer.fit(StreamingClassifier(), loader(x[train], y[train], shuffle=True))

    print(f"Step 3 of 4: labeling at most {BUDGET} reviews that the library chooses.")
    labeling = callback.labeling(trainer, budget=BUDGET)
    while len(rows := labeling.ask()):
        labeling.tell(y[pool][rows])  # the data set's own labels stand in for a person
    callback.certify(trainer, labeling)
    trainer.save_checkpoint("runs/imdb/certified.ckpt")

    print("Step 4 of 4: serving from the checkpoint.\n")
    model = EarlyExitModule.from_checkpoint("runs/imdb/certified.ckpt", StreamingClassifier())
    early, full = model(x[test]), model.model(x[test])[:, -1].argmax(dim=1)
    lost = 100 * ((full == y[test]).float() - (early.label == y[test]).float())
    print(model.certificate)
    read = (early.step + 1).float().mean() / STEPS
    print(f"\nOn {len(test):,} held-out reviews, early exit saves {1 - read:.0%} of the reading:")
    print(f"  share of the text read       {read:.1%}")
    print(f"  accuracy with early exit     {(early.label == y[test]).float().mean():.1%}")
    print(f"  accuracy without early exit  {(full == y[test]).float().mean():.1%}")
    print(f"  net loss in points           {lost.mean():.2f} ± {lost.std() / len(test) ** 0.5:.2f}")
    plot_certificate(model.certificate).savefig(options.plot, dpi=150)
    print(f"\nThe picture of where reviews halt is in {options.plot}.")


if __name__ == "__main__":
    main()
