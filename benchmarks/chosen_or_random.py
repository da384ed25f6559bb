"""How much early exit reads with labels that `Labeling` chooses, and with labels drawn at random."""

import argparse
from pathlib import Path

import numpy as np
from imdb_early_exit import ALPHA, DELTA, TASK
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, PercentFormatter, StrMethodFormatter
from populations import imdb
from torch import Tensor

from lightning_ssrcps import Certificate, EarlyExit, Labeling, certify

POOL = 20_000
BUDGETS = {"Chosen": (50, 100, 200, 400), "Random": (50, 200, 1000, 2000, 4000, 8000)}
COLORS = {"Chosen": "#0072b2", "Random": "#e69f00"}


def compare(
    task: EarlyExit, logits: Tensor, labels: Tensor, alpha: float, delta: float, trials: int
) -> Figure:
    """The examples stand for a population, so that each certificate's true loss is known."""

    def calibrate(kind: str, budget: int, seed: int) -> Certificate:
        rng = np.random.default_rng(seed)
        pool, sample = rng.integers(len(labels), size=POOL), rng.integers(len(labels), size=budget)
        goal = {"alpha": alpha, "delta": delta, "seed": seed}
        if kind == "Random":
            return certify(task, logits[sample], labels[sample], logits[pool], **goal)
        labeling = Labeling(task, logits[pool], budget=budget, **goal)
        while len(rows := labeling.ask()):
            labeling.tell(labels[pool[rows]])
        return labeling.certificate

    def outcome(certificate: Certificate) -> tuple[float, float]:
        early, full = certificate.predict(logits), logits[:, -1].argmax(dim=1)
        lost = (full == labels).sum() - (early.label == labels).sum()
        return float((early.step + 1).float().mean()) / logits.shape[1], 100 * int(lost) / len(labels)

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    print(f"Means of {trials} calibrations, each with {POOL:,} unlabeled examples:")
    for kind, budgets in BUDGETS.items():
        shares = []
        for budget in budgets:
            read, lost = np.array([outcome(calibrate(kind, budget, seed)) for seed in range(trials)]).T
            print(
                f"  {budget:5,} {kind.lower()} labels: reads {read.mean():.1%}, loses {lost.mean():.2f} "
                f"points, over the limit {np.sum(lost > 100 * alpha)} times",
                flush=True,
            )
            shares.append(read.mean())
            beside = 1.06 if kind == "Chosen" else 0.94  # so that the two do not hide each other
            right.scatter(np.full(trials, beside * budget), lost, s=12, alpha=0.5, color=COLORS[kind], lw=0)
        left.plot(budgets, shares, "o-", color=COLORS[kind], label=f"{kind} labels")

    left.set(ylabel="Share of the text read", title="Early exit on IMDb, within one point of accuracy")
    left.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    left.legend(frameon=False)
    right.axhline(
        100 * alpha, color="#555555", linestyle="--", label=f"Limit, to hold {1 - delta:.0%} of the time"
    )
    right.set(ylabel="Points of accuracy lost", title="Each calibration's true loss", ylim=(0, 150 * alpha))
    right.legend(frameon=False, loc="upper right")
    for axes in (left, right):
        axes.set(xscale="log", xlabel="Labels", xticks=[50, 100, 200, 400, 1000, 3000, 8000])
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.xaxis.set_minor_locator(NullLocator())
        axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20, help="calibrations behind each point of the plot")
    parser.add_argument("--plot", type=Path, default=Path("runs/benchmarks/chosen_labels.png"))
    options = parser.parse_args()
    compare(TASK, *imdb(), ALPHA, DELTA, options.trials).savefig(options.plot, dpi=150)
    print(f"The plot is in {options.plot}.")
