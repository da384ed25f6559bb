"""The labels that a claim about an error rate needs, with and without a judge: `make bench-judge`.

The file is an .npz with the arrays `NAME_true` and `NAME_judge`, which hold each example's loss in [0, 1].
Samples are drawn from it with replacement, so the true error rate is known.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from populations import print_table

from lightning_ssrcps import CertificateWarning, LossMatrix, certify

POWER, JUDGED = 0.8, 5000
SIZES = np.geomspace(25, 1600, 37).round().astype(int)


def pass_rate(true: np.ndarray, judge: np.ndarray | None, labels: int, alpha: float, trials: int) -> float:
    passed = 0
    for seed in range(trials):
        rows = np.random.default_rng(seed).integers(len(true), size=labels + JUDGED)
        labeled, unlabeled = rows[:labels], rows[labels:]
        judged = (None, None) if judge is None else (judge[labeled, None], judge[unlabeled, None])
        task = LossMatrix(grid=[1], safe=0)
        passed += certify(task, judged[0], true[labeled, None], judged[1], alpha=alpha, seed=seed).certified
    return passed / trials


def labels_needed(true: np.ndarray, judge: np.ndarray | None, alpha: float, trials: int) -> str:
    enough = (size for size in SIZES if pass_rate(true, judge, size, alpha, trials) >= POWER)
    return str(next(enough, f"over {SIZES[-1]}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--alpha", type=float, default=0.1)
    parser.add_argument("--trials", type=int, default=300)
    args = parser.parse_args()
    warnings.simplefilter("ignore", CertificateWarning)

    losses, rows = np.load(args.file), []
    for name in [key.removesuffix("_true") for key in losses if key.endswith("_true")]:
        true, judge = losses[f"{name}_true"], losses[f"{name}_judge"]
        needed = [labels_needed(true, given, args.alpha, args.trials) for given in (None, judge)]
        false_claims = pass_rate(true, judge, 200, 0.999 * float(true.mean()), args.trials)
        rows.append([name, f"{true.mean():.3f}", f"{judge.mean():.3f}", *needed, f"{false_claims:.0%}"])
    header = ["Data", "True loss", "By the judge", "Labels alone", "With the judge", "False claims passed"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
