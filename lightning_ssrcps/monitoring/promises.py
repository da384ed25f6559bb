"""What a certificate promises or relies on, as losses that can be watched."""

from typing import Any, NamedTuple

from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.tasks.base import Promise


class Watched(NamedTuple):
    """Losses [examples, promises], with NaN where an example does not count, and each column's promise."""

    losses: Array
    promises: list[Promise]


def risks(certificate: Certificate, outputs: Any, labels: Tensor) -> Watched:
    task = certificate.task
    losses = task.example_losses(outputs, labels, certificate.cutoff)
    return Watched(losses, [task.promise(index, certificate.alpha) for index in range(losses.shape[1])])


def relies_on_agreement(certificate: Certificate) -> bool:
    return certificate.task.stepwise and (not certificate.n_labeled or certificate.disagreement is not None)


def disagreements(certificate: Certificate, outputs: Any) -> Watched:
    """With the full answers for labels, the accuracy lost is the share of early answers that differ."""
    task = certificate.task
    losses = task.example_losses(outputs, task.impute(outputs, None), certificate.cutoff)
    words = "the share of early answers that differ from the full one"
    if certificate.n_labeled:  # the labels excused some disagreement, and only its whole was bounded
        assert certificate.disagreement is not None
        return Watched(losses[:, -1:], [Promise(words, certificate.disagreement)])
    return Watched(losses, [Promise(words, certificate.alpha)] * losses.shape[1])
