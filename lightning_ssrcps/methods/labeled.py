"""Plain RCPS, and the invalid baseline that takes imputed labels for true ones."""

from dataclasses import replace

import numpy as np

from lightning_ssrcps.bounds.binomial import binomial_bound
from lightning_ssrcps.bounds.waudby_smith import wsr_below
from lightning_ssrcps.methods.base import Losses, Verdict


def labeled(losses: Losses, alpha: float, delta: float) -> Verdict:
    if losses.binary:
        bound = binomial_bound(int(np.count_nonzero(losses.labeled)), len(losses.labeled), delta)
        return Verdict(bound < alpha, "Clopper-Pearson on the labels", 0.0)
    return Verdict(wsr_below(losses.labeled, alpha, delta), "WSR on the labels", 0.0)


def shortcut(losses: Losses, alpha: float, delta: float) -> bool:
    return losses.binary and labeled(losses, alpha, delta).passed


def imputed(losses: Losses, alpha: float, delta: float) -> Verdict:
    pooled = replace(losses, labeled=np.concatenate([losses.labeled, losses.unlabeled]))
    return Verdict(labeled(pooled, alpha, delta).passed, "imputed labels taken as true")
