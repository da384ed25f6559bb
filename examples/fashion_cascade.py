"""A cascade on Fashion-MNIST that loses at most one point of accuracy, and how much faster it is."""

import time
from collections.abc import Callable

import lightning as L
import torch
from fashion_data import load_fashion
from fashion_sets import loader, parse_arguments
from torch import Tensor, nn

from lightning_ssrcps import Cascade, EarlyExit, EarlyExitModule, SSRCPSCallback

WIDTH, BATCH, REPEATS = 32, 2000, 5


class InChunks(nn.Sequential):
    """On a CPU, convolutions are quickest on a few images at a time. The baseline must have that too."""

    def forward(self, images: Tensor) -> Tensor:
        return torch.cat([nn.Sequential.forward(self, chunk) for chunk in images.split(128)])


class TwoModels(L.LightningModule):
    """A small perceptron, and a convolutional network for the images that it is unsure of."""

    def __init__(self) -> None:
        super().__init__()
        small = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))
        head = [nn.Flatten(), nn.Linear(2 * WIDTH * 49, 128), nn.ReLU(), nn.Linear(128, 10)]
        self.cascade = Cascade(small, InChunks(*block(1, WIDTH), *block(WIDTH, 2 * WIDTH), *head))
        self.to(memory_format=torch.channels_last)  # in which convolutions are quicker on a CPU

    def forward(self, images: Tensor) -> Tensor:
        return self.cascade(images)

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self(images).mT, labels[:, None].expand(-1, 2))

    def configure_optimizers(self) -> dict:
        optimizer = torch.optim.Adam(self.parameters())
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.003, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def block(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, padding=1), nn.MaxPool2d(2), nn.BatchNorm2d(outputs), nn.ReLU()]


@torch.no_grad()
def seconds(models: list[Callable[[Tensor], object]], images: Tensor) -> list[float]:
    """Each model's CPU time for all the images. They take turns, so that a busy machine slows them alike."""
    times = torch.zeros(REPEATS, len(models), dtype=torch.float64)
    for repeat in range(REPEATS):
        for batch in images.split(BATCH):
            for index, model in enumerate(models):
                start = time.process_time()
                model(batch)
                times[repeat, index] += time.process_time() - start
    return times.median(dim=0).values.tolist()


def main() -> None:
    arguments = parse_arguments(__doc__, epochs=4)
    L.seed_everything(0)
    x, y = load_fashion(arguments.data)
    train, pool, test = torch.arange(len(x)).tensor_split([4 * len(x) // 7, 6 * len(x) // 7])
    options = {"accelerator": "cpu", "logger": False, "enable_checkpointing": False}
    module = TwoModels()
    L.Trainer(max_epochs=arguments.epochs, **options).fit(module, loader(x[train], y[train], shuffle=True))
    costs = seconds(module.eval().cascade.models, x[train[:2000]])

    task = EarlyExit(marginal=True, loss="net", costs=costs)
    callback = SSRCPSCallback(task, alpha=0.01, unlabeled=loader(x[pool]))
    trainer = L.Trainer(callbacks=[callback], **options)
    labeling = callback.labeling(trainer, budget=200, model=module)
    while len(rows := labeling.ask()):
        labeling.tell(y[pool][rows])  # the data set's own labels stand in for a person
    callback.certify(trainer, labeling)
    trainer.save_checkpoint("runs/cascade/certified.ckpt")

    served = EarlyExitModule.from_checkpoint("runs/cascade/certified.ckpt", TwoModels())
    print(served.certificate)
    report(served, x[test], y[test])


@torch.no_grad()
def report(served: EarlyExitModule, images: Tensor, labels: Tensor) -> None:
    small, large = served.model.cascade.models
    exits = [served(batch) for batch in images.split(BATCH)]
    answers = {"the cascade": torch.cat([result.label for result in exits])}
    for name, model in {"the small model": small, "the large model": large}.items():
        answers[name] = torch.cat([model(batch).argmax(dim=1) for batch in images.split(BATCH)])
    sent_on = float(torch.cat([result.step for result in exits]).float().mean())
    small_time, large_time, served_time = seconds([small, large, served], images)
    allowed, measured = large_time / (small_time + sent_on * large_time), large_time / served_time

    print(f"On {len(images):,} held-out images, in batches of {BATCH}:")
    for name, answer in answers.items():
        print(f"  accuracy of {name:<17}{(answer == labels).float().mean():.1%}")
    print(f"  sent on to the large model   {sent_on:.1%}")
    print(f"  its cost over the small's    {large_time / small_time:.0f}")
    print(f"  speed-up that costs allow    {allowed:.2f}")
    print(f"  measured speed-up            {measured:.2f}, or {measured / allowed:.0%} of that")


if __name__ == "__main__":
    main()
