"""The paper's experiments, on the examples' models: `make bench-paper`. Writes the figures in docs/images."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from populations import cached, certificates, draw, fashion, imdb, label_multiple, print_table
from scipy.optimize import brentq

from lightning_ssrcps import EarlyExit, PredictionSets
from lightning_ssrcps.methods.auto import auto
from lightning_ssrcps.methods.base import Losses
from lightning_ssrcps.plots import plot_certificate, plot_violations

COLORS = {
    "labeled": "#e69f00",
    "auto": "#0072b2",
    "binary": "#009e73",
    "wsr": "#cc79a7",
    "wsr-split": "#882255",
    "clt": "#56b4e9",
    "clt++": "#999933",
    "imputed": "#777777",
}
SETS_ALPHA, SETS_DELTA, SIZES = 0.15, 0.1, (50, 130, 500, 2000)
EXIT_ALPHA, EXIT_DELTA, EXIT_SIZES = 0.1, 0.01, (300, 4000)
ACCURACIES = (0.1, 0.6, 0.86, 0.93, 1.0)
IMAGES = Path("docs/images")


@cached
def sets(method: str, n: int, splits: int, accuracy: float | None = None) -> np.ndarray:
    """True miscoverage and mean set size, [2, splits]."""
    logits, labels = fashion()
    p = logits.double().softmax(dim=1)
    likelier = (p[:, None] * (p[:, None] > p[:, :, None])).sum(dim=2)
    options = {"method": method, "alpha": SETS_ALPHA, "delta": SETS_DELTA}
    imputed = None if accuracy is None else imputations(accuracy)
    results = []
    for found in certificates(PredictionSets("aps"), logits, labels, n, 25_000, splits, imputed, **options):
        included = ((found.threshold - likelier) / p).clamp(0, 1)  # the chance over APS's uniform draw
        results.append([1 - included.gather(1, labels[:, None]).mean(), included.sum(dim=1).mean()])
    return np.array(results).T


def imputations(accuracy: float) -> torch.Tensor:
    """The model's top classes, with enough of them corrected or spoiled to reach `accuracy`."""
    logits, labels = fashion()
    top, generator = logits.argmax(dim=1), torch.Generator().manual_seed(0)
    own, draws = (top == labels).double().mean(), torch.rand(len(top), generator=generator)
    if accuracy >= own:
        return torch.where(draws <= (accuracy - own) / (1 - own), labels, top)
    chance = torch.randint(10, top.shape, generator=generator)
    return torch.where(draws <= (own - accuracy) / (own - 0.1), chance, top)


@cached
def exits(method: str, n: int, splits: int) -> np.ndarray:
    """The share halted by each step, and the true accuracy gap among them: [2, splits, steps]."""
    logits, labels = imdb()
    options = {"method": method, "alpha": EXIT_ALPHA, "delta": EXIT_DELTA}
    results = []
    for found in certificates(EarlyExit(), logits, labels, n, 50_000, splits, **options):
        early = found.predict(logits)
        lost = (logits[:, -1].argmax(dim=1) == labels) & (early.label != labels)
        halted = early.step[:, None] <= torch.arange(logits.shape[1])
        results.append([halted.double().mean(dim=0), (halted & lost[:, None]).sum(dim=0) / halted.sum(dim=0)])
    return np.array(results).swapaxes(0, 1)


def share_read(method: str, n: int, splits: int) -> np.ndarray:
    halted = exits(method, n, splits)[0]
    return (1 + (1 - halted).sum(axis=1)) / halted.shape[1]


def boxes(axes: Axes, values: dict[str, list[np.ndarray]], ticks: list[str]) -> None:
    """Quartiles, and whiskers at 10% and 90%: at delta = 0.1, the lower one should clear the target."""
    width = 0.8 / len(values)
    for index, (name, samples) in enumerate(values.items()):
        axes.boxplot(
            samples,
            positions=np.arange(len(ticks)) + (index + 0.5) * width - 0.4,
            widths=0.8 * width,
            whis=(10, 90),
            showfliers=False,
            patch_artist=True,
            boxprops={"facecolor": COLORS[name], "linewidth": 0.5},
            medianprops={"color": "black"},
            label=name,
        )
    axes.set_xticks(range(len(ticks)), ticks)


def coverage_boxes(axes: Axes, results: dict[str, list[np.ndarray]], ticks: list[str], label: str) -> None:
    boxes(axes, {name: [1 - run[0] for run in runs] for name, runs in results.items()}, ticks)
    axes.axhline(1 - SETS_ALPHA, color="black", linestyle="--", linewidth=1, label="target")
    axes.set(xlabel=label, ylabel="True coverage")
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def sets_report(name: str, results: dict[str, list[np.ndarray]], ticks: list[str], label: str) -> None:
    figure = Figure(figsize=(10, 6), layout="constrained")
    top, bottom = figure.subplots(2)
    coverage_boxes(top, results, ticks, "")
    boxes(bottom, {method: [run[1] for run in runs] for method, runs in results.items()}, ticks)
    bottom.set(xlabel=label, ylabel="Mean set size")
    if bottom.get_ylim()[1] > 4:
        bottom.set(ylim=(1.1, 2), ylabel="Mean set size (cut at 2)")
    figure.legend(*top.get_legend_handles_labels(), loc="outside right upper")
    save(figure, name)

    def cell(risks: np.ndarray, baseline: np.ndarray) -> str:
        multiple = f"{label_multiple(risks, baseline, SETS_ALPHA):.2f}" if risks.mean() < SETS_ALPHA else "–"
        return f"{multiple} ({np.mean(risks > SETS_ALPHA):.1%})"

    rows = [
        [f"`{method}`", *(cell(a[0], b[0]) for a, b in zip(runs, results["labeled"], strict=True))]
        for method, runs in results.items()
    ]
    print_table([label, *ticks], rows)


def labels(splits: int) -> None:
    results = {method: [sets(method, n, splits) for n in SIZES] for method in COLORS}
    sets_report("sets_by_labels", results, [f"{n:,}" for n in SIZES], "Labels")
    risks = {method: sets(method, 130, splits)[0] for method in COLORS}
    save(plot_violations(risks, SETS_ALPHA, SETS_DELTA), "violations")


def boundary(splits: int) -> None:
    """`auto`'s test alone, on many more splits, at the threshold whose true risk is exactly alpha."""
    task = PredictionSets("aps")
    true, imputed = task.reduce(*fashion()), task.surrogate(fashion()[0], None)
    threshold = brentq(lambda q: task.risk(true, q) - SETS_ALPHA, 0, 1)
    loss, surrogate = (task.loss(table, threshold).clip(0, 1) for table in (true, imputed))
    rates = []
    for n in SIZES:
        samples = (draw(len(loss), n, 25_000, seed) for seed in range(100 * splits))
        tests = (Losses(loss[i], surrogate[i], surrogate[j], binary=False) for i, j in samples)
        rates.append(np.mean([auto(losses, SETS_ALPHA, SETS_DELTA).passed for losses in tests]))
    print_table(["Labels", *(f"{n:,}" for n in SIZES)], [["Passed", *(f"{rate:.1%}" for rate in rates)]])


def by_accuracy(name: str, methods: list[str], n: int, splits: int) -> None:
    results = {"labeled": [sets("labeled", n, splits)] * len(ACCURACIES)}
    results |= {method: [sets(method, n, splits, level) for level in ACCURACIES] for method in methods}
    sets_report(name, results, [f"{level:.0%}" for level in ACCURACIES], "Accuracy of the imputed labels")


def imputation(splits: int) -> None:
    by_accuracy("sets_by_imputation", ["auto", "binary"], 130, splits)


def tuning(splits: int) -> None:
    by_accuracy("sets_by_weight", ["wsr", "wsr-split", "clt", "clt++"], 2000, splits // 2)  # the slowest


def early_exit(splits: int) -> None:
    methods = [method for method in COLORS if method != "imputed"]
    figure = Figure(figsize=(10, 6), layout="constrained")
    for n, (top, bottom) in zip(EXIT_SIZES, figure.subplots(2, 2, sharex=True, sharey="row").T, strict=True):
        for method in methods:
            halted, gaps = exits(method, n, splits)
            top.plot(halted.mean(axis=0), "o-", markersize=3, color=COLORS[method], label=method)
            top.fill_between(range(10), *np.quantile(halted, [0.1, 0.9], 0), color=COLORS[method], alpha=0.1)
            bottom.plot(np.nan_to_num(gaps).max(axis=0), "o-", markersize=3, color=COLORS[method])
        bottom.axhline(EXIT_ALPHA, color="black", linestyle="--", linewidth=1)
        top.set(title=f"{n:,} labels", ylabel="Halted by this step")
        bottom.set(xlabel="Step", ylabel="Largest true gap over the splits")
        for axes in (top, bottom):
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            axes.label_outer()
    figure.legend(*top.get_legend_handles_labels(), loc="outside right upper")
    save(figure, "exit_by_step")

    def cell(method: str, n: int) -> str:
        if not n and method != "auto":
            return "–"
        violated = (exits(method, n, splits)[1] > EXIT_ALPHA).any(axis=1)
        return f"{share_read(method, n, splits).mean():.0%} ({violated.mean():.1%})"

    sizes = (0, *EXIT_SIZES)
    rows = [[f"`{method}`", *(cell(method, n) for n in sizes)] for method in methods]
    print_table(["Labels", *(f"{n:,}" for n in sizes)], rows)


def headline(splits: int) -> None:
    methods, sizes = ["labeled", "wsr", "binary", "auto"], (0, *EXIT_SIZES)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    results = {method: [sets(method, n, splits) for n in SIZES] for method in methods}
    coverage_boxes(left, results, [f"{n:,}" for n in SIZES], "Labels")
    left.set_title("Fashion-MNIST sets: nearer the target is better", fontsize="medium")
    for index, method in enumerate(methods):
        shares = [share_read(method, n, splits).mean() if n or method == "auto" else 1 for n in sizes]
        bars = right.bar(np.arange(3) + 0.2 * index - 0.3, shares, 0.18, color=COLORS[method])
        right.bar_label(bars, fmt=lambda share: f"{100 * share:.0f}", fontsize="small")
    right.set_xticks(range(3), [f"{n:,}" for n in sizes])
    right.set(xlabel="Labels", ylabel="Share of each review read", ylim=(0, 1.08))
    right.set_title("IMDb early exit: lower is better", fontsize="medium")
    right.yaxis.set_major_formatter(PercentFormatter(1))
    left.legend(fontsize="small")
    save(figure, "headline")


def one_certificate(splits: int) -> None:
    found = next(certificates(PredictionSets("aps"), *fashion(), 130, 25_000, 1, alpha=SETS_ALPHA))
    save(plot_certificate(found), "certificate_sets")


def save(figure: Figure, name: str) -> None:
    IMAGES.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=110)


EXPERIMENTS = {
    run.__name__: run for run in (labels, boundary, imputation, tuning, early_exit, headline, one_certificate)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(EXPERIMENTS), default=list(EXPERIMENTS))
    parser.add_argument("--splits", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.only:
        EXPERIMENTS[name](arguments.splits)
