"""Whether the labeled and the unlabeled examples come from one distribution."""

from collections.abc import Iterator

import numpy as np

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Table

DRIFT = Caveat(
    "drift",
    "The model's outputs on the labeled and the unlabeled data come from different distributions, which "
    "voids the guarantee. Draw both at random from the data that the model will see.",
)


def same_distribution(labeled: Table, unlabeled: Table) -> Iterator[Caveat]:
    """Kolmogorov-Smirnov on each feature of the outputs. Under 1 run in 2,000 raises a false alarm."""
    if len(labeled) < 2 or len(unlabeled) < 2:
        return
    from scipy.stats import ks_2samp  # slow to import, and serving never needs it

    first, second = (table["features"][:: len(table) // 20_000 + 1] for table in (labeled, unlabeled))
    result = ks_2samp(first, second, axis=0, method="asymp")
    if np.any((result.pvalue < 1e-4) & (result.statistic > 0.05)):
        yield DRIFT
