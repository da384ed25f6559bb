"""The monitor's delay beside MAPIE's RiskMonitoring, at one false-alarm level, and the cost of an update."""

import argparse
import math
import time

import numpy as np
from mapie.exchangeability_testing import RiskMonitoring

from lightning_ssrcps import LossMatrix, Monitor, certify

LEVEL, BATCH = 0.05, 20
SHIFTS = [
    (0.06, 0.052, 0.094),
    (0.1, 0.085, 0.2),
    (0.01, 0.007, 0.03),
]  # alpha, and the risk before and after


def ours(alpha: float, losses: np.ndarray) -> int:
    """The number of examples after which it alarms, or all of them."""
    certificate = certify(LossMatrix(grid=[0], safe=1, binary=True), None, np.zeros((2000, 1)), alpha=alpha)
    monitor = Monitor(certificate, LEVEL)
    monitor.update(losses[:, None], losses[:, None])
    return BATCH * math.ceil((monitor.alarm_at or len(losses)) / BATCH)  # as if it looked once a batch


def mapie(alpha: float, losses: np.ndarray) -> int:
    """It keeps half of its level for estimating a threshold. That is given here, so the level is doubled."""
    monitor = RiskMonitoring("accuracy", test_level=2 * LEVEL, threshold=alpha, warn=False)
    # It computes the bound for its whole history at each update, so one update gives every batch's.
    monitor.update(np.zeros(len(losses), dtype=int), losses.astype(int))
    above = monitor.online_risk_lower_bound_sequence_history[BATCH - 1 :: BATCH] > alpha
    return BATCH * (int(above.argmax()) + 1) if above.any() else len(losses)


def delays(alpha: float, before: float, after: float, start: int, trials: int) -> str:
    divergence = after * math.log(after / alpha) + (1 - after) * math.log((1 - after) / (1 - alpha))
    floor = math.log(1 / LEVEL) / divergence
    chances = np.r_[np.full(start, before), np.full(start + int(15 * floor), after)]
    rng = np.random.default_rng(0)
    streams = [(rng.random(len(chances)) < chances).astype(float) for _ in range(trials)]
    a, b = (np.median([watch(alpha, losses) - start for losses in streams]) for watch in (ours, mapie))
    return f"| {alpha} | {before} to {after} | {start:,} | {floor:.0f} | {a:,.0f} | {b:,.0f} | {a / b:.2f} |"


def update_times() -> str:
    certificate = certify(LossMatrix(grid=[0], safe=1, binary=True), None, np.zeros((2000, 1)))
    monitor, batch, times = Monitor(certificate), np.zeros((BATCH, 1)), []
    for history in (1_000, 1_000_000):
        monitor.update(np.zeros((history, 1)), np.zeros((history, 1)))
        start = time.process_time()
        for _ in range(200):
            monitor.update(batch, batch)
        times.append(f"{(time.process_time() - start) / 200 * 1000:.2f} ms after {history:,} examples")
    return f"An update of {BATCH} examples takes {', and '.join(times)}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=21)
    trials = parser.parse_args().trials
    print("| α | Risk | Good examples first | Floor | `Monitor` | MAPIE | Ratio |")
    print("|---" * 7 + "|")
    for shift in SHIFTS:
        for start in (0, 5000):
            print(delays(*shift, start, trials), flush=True)
    print(update_times())
