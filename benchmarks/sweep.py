"""`auto` against the exact test on the labels alone, over tasks and regimes: `make bench-sweep`.

Each cell draws from a made-up population, so true risks are known, and both methods get the same labels. The
exact test is written here, apart from the library. The worst cells are printed last.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_softmax
from scipy.stats import binom

import lightning_ssrcps as ssrcps

POPULATION = 60_000
MAX_LABELS = 30_000  # cells that would need more are left out
TASKS = ("sets", "selective", "precision", "recall", "fpr", "regression", "multilabel", "exit")
BINARY = ("precision", "recall", "fpr")


@dataclass(frozen=True)
class Cell:
    task: str
    alpha: float = 0.05
    delta: float = 0.1
    errors: int = 20  # n is such that a risk of alpha would give so many errors
    prevalence: float = 0.3
    sharpness: float = 1  # the outputs are multiplied by this

    @property
    def n(self) -> int:
        share = {"recall": self.prevalence, "precision": self.prevalence}.get(self.task, 1)
        return round(self.errors / self.alpha / share)

    def __str__(self) -> str:
        prevalence = f", {self.prevalence:.0%} positive" if self.task in BINARY else ""
        return (
            f"{self.task}, α {self.alpha:g}, δ {self.delta:g}, n {self.n:,}, ×{self.sharpness:g}{prevalence}"
        )


class Result(NamedTuple):
    gain: float  # of auto over the exact test, as a share of the latter's merit. More is better.
    noise: float  # its standard error
    violations: int
    is_valid: bool  # False if so many violations would come less than once in a thousand runs

    @property
    def holds(self) -> bool:
        return self.gain >= -0.03 - 2 * self.noise


class Population(NamedTuple):
    """Every task comes down to a `score` for each example, which a rule keeps if it is high enough."""

    task: Any
    outputs: np.ndarray
    labels: np.ndarray
    score: np.ndarray
    wrong: np.ndarray | None = None  # if a loss comes from keeping an example, rather than from missing it


@lru_cache(maxsize=2)
def population(name: str, prevalence: float, sharpness: float) -> Population:
    rng, rows = np.random.default_rng(0), np.arange(POPULATION)
    if name in BINARY:
        labels = (rng.random(POPULATION) < prevalence).astype(np.int64)
        z = 3 * (rng.normal(size=POPULATION) + 3 * (labels - 0.5)) + np.log(prevalence / (1 - prevalence))
        z *= sharpness
        return Population(
            ssrcps.BinaryDecision(name), z, labels, z, None if name == "recall" else labels == 0
        )
    if name == "regression":
        mean, error = sharpness * rng.normal(size=(2, POPULATION))
        return Population(ssrcps.RegressionIntervals(), mean, mean + error, -np.abs(error))
    if name == "exit":  # two steps, so that the exact test has one threshold to find
        sign = 2 * rng.integers(2, size=(POPULATION, 1)) - 1
        z = sharpness * 2 * (sign * 0.7 + rng.normal(size=(POPULATION, 2))).cumsum(axis=1)
        labels, outputs = (sign[:, 0] > 0).astype(np.int64), np.stack([0 * z, z], axis=2)
        lost = ((z[:, 1] > 0) == labels) & ((z[:, 0] > 0) != labels)
        return Population(ssrcps.EarlyExit(marginal=True), outputs, labels, np.abs(z[:, 0]), lost)
    z = 4 * rng.normal(size=(POPULATION, 6))
    labels, z = (z + rng.gumbel(size=z.shape)).argmax(axis=1), sharpness * z
    log_p = log_softmax(z, axis=1)
    if name == "selective":
        return Population(ssrcps.SelectiveClassification(), z, labels, log_p.max(1), z.argmax(1) != labels)
    if name == "multilabel":  # one positive an example, so that the exact test applies
        return Population(ssrcps.MultiLabel("fnr"), z, np.eye(6)[labels], z[rows, labels])
    return Population(ssrcps.PredictionSets(), z, labels, log_p[rows, labels])


def lowest_of_the_top(scores: np.ndarray, n: int, cell: Cell) -> float:
    """The score below which Clopper-Pearson allows as many of n examples to fall as do."""
    allowed = np.sum(binom.cdf(np.arange(n + 1), n, cell.alpha) < cell.delta) - 1
    if allowed < 0:
        return -np.inf
    return np.sort(scores)[allowed] if allowed < len(scores) else np.inf


def two_walks(scores: np.ndarray, wrong: np.ndarray, cell: Cell) -> float:
    """Down the scores at delta / 2, from the first count that can pass and from four times that."""
    order = np.argsort(-scores)
    passes = binom.cdf(wrong[order].cumsum(), np.arange(1, len(order) + 1), cell.alpha) < cell.delta / 2
    first, passes = int(np.ceil(np.log(cell.delta / 2) / np.log1p(-cell.alpha))), np.append(passes, False)
    ends = [k + np.argmin(passes[k:]) - 1 for k in (first - 1, 4 * first - 1) if k < len(order) and passes[k]]
    return scores[order[max(ends)]] if ends else np.inf


def exact_decisions(cell: Cell, data: Population, rows: np.ndarray) -> np.ndarray:
    """What the exact test predicts for the population, in the form that `judge` takes."""
    scores = data.score[rows]
    if cell.task in ("selective", "precision"):
        return data.score >= two_walks(scores, data.wrong[rows], cell)
    if cell.task in ("fpr", "exit"):
        n = data.wrong[rows].sum() if cell.task == "fpr" else len(rows)
        return -data.score < lowest_of_the_top(-scores[data.wrong[rows]], n, cell)
    scores = scores[data.labels[rows] == 1] if cell.task == "recall" else scores
    cut = lowest_of_the_top(scores, len(scores), cell)
    if cell.task == "regression":
        return np.stack([data.outputs + cut, data.outputs - cut], axis=1)
    return (log_softmax(data.outputs, axis=1) if cell.task == "sets" else data.outputs) >= cut


def our_decisions(
    cell: Cell, data: Population, rows: np.ndarray, others: np.ndarray, seed: int
) -> np.ndarray:
    options = {"alpha": cell.alpha, "delta": cell.delta, "seed": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssrcps.CertificateWarning)
        found = ssrcps.certify(
            data.task, data.outputs[rows], data.labels[rows], data.outputs[others], **options
        )
        predictions = found.predict(data.outputs)
    if cell.task == "exit":
        return predictions.step.numpy() == 0
    return predictions.numpy() >= 0 if cell.task == "selective" else predictions.numpy()


def judge(name: str, data: Population, decided: np.ndarray) -> tuple[float, float]:
    """The true risk, and the merit: what is kept, or with a minus sign what it costs."""
    if name == "regression":
        low, high = decided.T
        widest = 4 * np.abs(data.score).max()  # stands in for the whole line
        return np.mean((data.labels < low) | (data.labels > high)), -np.minimum(high - low, widest).mean()
    if name in ("sets", "multilabel"):
        truth = data.labels if name == "sets" else data.labels.argmax(axis=1)
        return 1 - decided[np.arange(POPULATION), truth].mean(), -decided.sum(axis=1).mean()
    if name == "recall":
        return 1 - decided[data.labels == 1].mean(), -decided.mean()
    among = {"fpr": data.wrong.sum(), "exit": POPULATION}.get(name, max(decided.sum(), 1))
    return np.sum(decided & data.wrong) / among, decided[~data.wrong].mean()


def measure(cell: Cell, trials: int) -> Result:
    data, rng, results = population(cell.task, cell.prevalence, cell.sharpness), np.random.default_rng(0), []
    for seed in range(trials):
        rows, others = (rng.integers(POPULATION, size=size) for size in (cell.n, max(10_000, 3 * cell.n)))
        ours = judge(cell.task, data, our_decisions(cell, data, rows, others, seed))
        results.append([*ours, judge(cell.task, data, exact_decisions(cell, data, rows))[1]])
    risks, ours, theirs = np.array(results).T
    gains = (ours - theirs) / max(abs(theirs.mean()), 0.01)
    violations = int(np.sum(risks > cell.alpha))
    is_valid = bool(binom.sf(violations - 1, trials, cell.delta) > 1e-3)
    return Result(gains.mean(), gains.std() / np.sqrt(trials), violations, is_valid)


def cells(task: str) -> Iterator[Cell]:
    """From a middle cell, one setting at a time, and then two corners."""
    middle = Cell(task)
    yield from (replace(middle, alpha=alpha) for alpha in (0.01, 0.05, 0.2))
    yield from (replace(middle, errors=errors) for errors in (5, 100))
    yield replace(middle, delta=0.005)
    yield replace(middle, alpha=0.001, errors=5)
    yield from (replace(middle, sharpness=sharpness) for sharpness in (0.2, 20))
    yield replace(middle, alpha=0.01, delta=0.01, errors=10, sharpness=20)
    if task in BINARY:
        yield from (replace(middle, alpha=0.1, prevalence=0.01, sharpness=sharpness) for sharpness in (1, 20))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    options = parser.parse_args()

    def row(cell: Cell, result: Result) -> str:
        verdict = "holds" if result.holds else "falls short"
        verdict = verdict if result.is_valid else "GUARANTEE BROKEN"
        figures = f"{result.gain:+.1%} ± {result.noise:.1%} | {result.violations}/{options.trials}"
        return f"| {cell} | {figures} | {verdict} |"

    print("| Cell | Gain over the exact test | Violations | Verdict |\n| --- | --- | --- | --- |")
    results = {}
    for cell in (cell for task in options.tasks for cell in cells(task) if cell.n <= MAX_LABELS):
        results[cell] = measure(cell, options.trials)
        print(row(cell, results[cell]), flush=True)
    print("\nThe worst cells:")
    for cell in sorted(results, key=lambda cell: results[cell].gain)[:3]:
        print(row(cell, results[cell]))


if __name__ == "__main__":
    main()
