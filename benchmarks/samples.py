"""What units, class shares and weights do to the promise, on made-up populations with known risks."""

import argparse
import time
import tracemalloc
import warnings

import numpy as np
from populations import print_table
from scipy.stats import norm

from lightning_ssrcps import BinaryDecision, CertificateWarning, certify
from lightning_ssrcps.search.thresholds import exact

ALPHA, PRECISION = 0.1, BinaryDecision("precision")


def patients(rng: np.random.Generator, count: int = 150) -> tuple:
    """Each has 10 to 90 rows, and shifts all their scores. Half of the rows are positive."""
    units = np.repeat(np.arange(count), rng.integers(10, 91, size=count))
    labels = rng.random(len(units)) < 0.5
    scores = 2.5 * labels + 0.6 * rng.normal(size=count)[units] + 0.8 * rng.normal(size=len(units))
    return scores, labels, np.unique(units, return_index=True)[1], {"units": units}


def balanced(rng: np.random.Generator) -> tuple:
    """3,000 of each class, for a service with one positive in a hundred."""
    labels = np.arange(6000) % 2 == 1
    kept = np.flatnonzero(~labels | (rng.random(6000) < 1 / 99))
    return 4.5 * labels + rng.normal(size=6000), labels, kept, {"class_shares": [0.99, 0.01]}


def weighted(rng: np.random.Generator) -> tuple:
    """Positives are sampled four times as often as they occur."""
    labels = rng.random(2000) < 0.5
    weights = np.where(labels, 1, 4)
    kept = np.flatnonzero(rng.random(2000) < weights / 4)
    return 3 * labels + rng.normal(size=2000), labels, kept, {"weights": weights, "max_weight": 4}


# Each world, with the distance between its classes' scores and the share of positives in service.
WORLDS = {
    "150 patients": (patients, 2.5, 0.5),
    "Balanced labels": (balanced, 4.5, 0.01),
    "Weights": (weighted, 3, 0.2),
}


def compare(trials: int) -> None:
    rows = []
    for name, (world, distance, share) in WORLDS.items():
        rng, cutoffs = np.random.default_rng(0), []
        for seed in range(trials):
            scores, labels, kept, design = world(rng)
            ways = [(slice(None), {}), (kept, {}), (slice(None), design)]
            found = [certify(PRECISION, scores[i], labels[i], seed=seed, **given) for i, given in ways]
            cutoffs.append([exact(certificate.cutoff) for certificate in found])
        recall, false_positives = norm.sf(np.array(cutoffs) - distance), norm.sf(cutoffs)
        exceeds = (1 - ALPHA) * (1 - share) * false_positives > ALPHA * share * recall
        rows.append(
            [name, *(f"{r:.2f} ({e:.0%})" for r, e in zip(recall.mean(0), exceeds.mean(0), strict=True))]
        )
    print_table(["Sample", "Taken for i.i.d. rows", "Rows discarded", "With its argument"], rows)


def scale() -> None:
    rows = []
    for count in (2000, 20_000):
        scores, labels, _, design = patients(np.random.default_rng(0), count)
        start = time.process_time()
        certify(PRECISION, scores, labels, **design)
        seconds = time.process_time() - start
        tracemalloc.start()  # apart from the timing, which it would slow down
        certify(PRECISION, scores, labels, **design)
        rows.append(
            [f"{len(scores):,}", f"{seconds:.1f} s", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"]
        )
        tracemalloc.stop()
    print_table(["Rows in units", "Time", "Memory"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=200)
    warnings.simplefilter("ignore", CertificateWarning)
    compare(parser.parse_args().trials)
    scale()
