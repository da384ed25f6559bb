"""What unlabeled data adds to each task, and how well the planner foresees it: `make bench-gains`."""

import argparse
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from fashion_data import load_fashion
from populations import cached, certificates, fashion, imdb, label_multiple, print_table
from torch import Tensor

import lightning_ssrcps as ssrcps

UNLABELED = 10_000


class Case(NamedTuple):
    task: Any
    outputs: Any
    labels: Tensor
    alpha: float = 0.1
    n: int = 300


def collages(logits: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Which classes are among four images."""
    absent = (1 - logits.double().softmax(dim=1)).view(-1, 4, 10).prod(dim=1)
    return torch.logit(1 - absent, eps=1e-12), torch.eye(10)[labels].view(-1, 4, 10).amax(dim=1)


def brightness() -> tuple[Tensor, Tensor, Tensor]:
    """From an image's upper half, a guess at its lower half's mean, the guess's scale, and the truth."""
    images = load_fashion()[0].double()
    x, y = images[..., :14, ::2].flatten(1), images[..., 14:, :].mean(dim=(1, 2, 3))
    x = torch.nn.functional.pad(x, (0, 1), value=1)

    def fit(target: Tensor) -> Tensor:
        return x @ torch.linalg.lstsq(x[:20_000], target[:20_000], driver="gelsd").solution

    mean = fit(y)
    scale = 1.25 * fit((y - mean).abs()).clamp(min=0.01)  # a normal's deviation, from its mean error
    return mean[20_000:], scale[20_000:], y[20_000:]


@cache
def cases() -> dict[str, Case]:
    images, (reviews, sentiment), (mean, scale, target) = fashion(), imdb(), brightness()
    sentences, four = (reviews[:, -1], sentiment), collages(*images)
    is_top = torch.isin(images[0].argmax(dim=1), torch.tensor([0, 2, 4, 6])).long()
    shirts_cost_more = ssrcps.CustomRisk(
        rule=lambda logits, gap: logits >= logits.amax(dim=1, keepdim=True) - gap,
        loss_fn=lambda sets, y: ~sets[torch.arange(len(y)), y] * torch.where(y == 6, 1.0, 0.5),
        grid=np.linspace(4, 0, 81),
        safe=np.inf,
    )
    recall, fpr = ssrcps.BinaryDecision("recall"), ssrcps.BinaryDecision("fpr")
    by_group = ssrcps.PerGroup(ssrcps.PredictionSets(), ["other", "tops"])
    band = torch.stack([mean - 1.645 * scale, mean + 1.645 * scale], dim=1)
    return {
        "sets, lac": Case(ssrcps.PredictionSets("lac"), *images),
        "sets, aps": Case(ssrcps.PredictionSets("aps"), *images),
        "sets, raps": Case(ssrcps.PredictionSets("raps"), *images),
        "selective": Case(ssrcps.SelectiveClassification(), *images),
        "recall": Case(recall, *sentences),
        "precision": Case(ssrcps.BinaryDecision("precision"), *sentences, n=1000),
        "fpr": Case(fpr, *sentences),
        "multi-label fnr": Case(ssrcps.MultiLabel("fnr"), *four),
        "multi-label fdr": Case(ssrcps.MultiLabel("fdr"), *four),
        "regression, point": Case(ssrcps.RegressionIntervals(), mean, target),
        "regression, mean-scale": Case(ssrcps.RegressionIntervals("mean-scale"), (mean, scale), target),
        "regression, quantiles": Case(ssrcps.RegressionIntervals("quantiles"), band, target),
        "custom": Case(shirts_cost_more, *images, alpha=0.06),
        "groups": Case(by_group, (images[0], is_top), images[1], n=600),
        "joint": Case(ssrcps.Joint(recall, [(fpr, 0.35)]), *sentences, n=1000),
    }


def true_risks(case: Case, n: int, big_n: int, splits: int) -> np.ndarray:
    task = case.task
    table = task.reduce(task.outputs.parse(case.outputs), case.labels)
    found = certificates(task, case.outputs, case.labels, n, big_n, splits, alpha=case.alpha)
    return np.array([task.risk(table, one.cutoff) if one.certified else 0.0 for one in found])


@cached
def gain(name: str, splits: int) -> list[str]:
    case = cases()[name]
    alone, helped = (true_risks(case, case.n, big_n, splits) for big_n in (0, UNLABELED))
    risks = [f"{values.mean():.2%} ({np.mean(values > case.alpha):.0%})" for values in (alone, helped)]
    return [
        name,
        f"{case.alpha:g}",
        f"{case.n:,}",
        *risks,
        f"{label_multiple(helped, alone, case.alpha):.2f}",
    ]


def tasks(splits: int) -> None:
    header = ["Task", "α", "Labels", "Labels alone", "With unlabeled data", "Label multiple"]
    print_table(header, [gain(name, splits) for name in cases()])


@cached
def forecast(slack: float, splits: int) -> list[str]:
    """Plans from ten samples of 200 labels, and how often their median reaches the slack in truth."""
    case, sizes = cases()["sets, lac"], []
    for seed in range(10):
        i = np.random.default_rng([seed, 1]).integers(len(case.labels), size=200)
        more = ssrcps.plan(case.task, case.outputs[i], case.labels[i], slack=slack, seed=seed).more_labeled
        sizes.append(np.inf if more is None else 200 + more)
    median = int(np.median(sizes))
    reached = np.mean(true_risks(case, median, 0, splits) >= case.alpha - slack)
    return [f"{slack:g}", f"{median:,} ({min(sizes):,} to {max(sizes):,})", f"{reached:.0%}"]


def planner(splits: int) -> None:
    header = ["Slack", "Labels planned: median (range)", "Splits of that size that reach it"]
    print_table(header, [forecast(slack, splits) for slack in (0.02, 0.01)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=200)
    for report in (tasks, planner):
        report(parser.parse_args().splits)
