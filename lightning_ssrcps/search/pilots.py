"""Ways to set a pilot aside: examples that lay out the candidates, and are never tested on.

Each takes evidence in random order, and returns the pilot and the rest. The split depends on the sizes of the
samples, or on the pilot's own rows, so the rest is still a random sample.
"""

import math
from collections.abc import Callable

from lightning_ssrcps.evidence import Evidence, Table
from lightning_ssrcps.methods.auto import pilot_size

Pilot = Callable[[Evidence], tuple[Table, Evidence]]


def nothing(evidence: Evidence) -> tuple[Table, Evidence]:
    return Table(), evidence


def labeled(evidence: Evidence, count: int) -> tuple[Table, Evidence]:
    head, rest = evidence.split(count, 0)
    return head.true, rest


def unlabeled(evidence: Evidence, count: int) -> tuple[Table, Evidence]:
    head, rest = evidence.split(0, count)
    return head.unlabeled, rest


def fifth_of_labels(evidence: Evidence) -> tuple[Table, Evidence]:
    return labeled(evidence, math.ceil(len(evidence.true) / 5))


def spare_inputs(evidence: Evidence) -> tuple[Table, Evidence]:
    """A few unlabeled examples, or none. It never costs a label."""
    return unlabeled(evidence, pilot_size(len(evidence.unlabeled)))


def inputs(evidence: Evidence) -> tuple[Table, Evidence]:
    """Unlabeled examples, or a tenth of the labeled ones if there are too few of those."""
    n, big_n = len(evidence.true), len(evidence.unlabeled)
    # A pilot as large as the labeled sample resolves all that the labels can. Blocks need n to be left.
    count = min(max(pilot_size(big_n), n), big_n // 2, big_n - n)
    return unlabeled(evidence, count) if count >= n / 10 else labeled(evidence, math.ceil(n / 10))
