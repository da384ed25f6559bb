"""Whether the labeled and the unlabeled examples come from one distribution."""

import numpy as np

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.evidence import Table

DRIFT = Caveat(
    "drift",
    "The model's outputs on the labeled and the unlabeled data come from different distributions, which "
    "voids the guarantee. Draw both at random from the data that the model will see.",
)


def drifted(labeled: Table, unlabeled: Table) -> bool:
    """Kolmogorov-Smirnov on each feature of the outputs. Under 1 run in 2,000 raises a false alarm."""
    if len(labeled) < 2 or len(unlabeled) < 2:
        return False
    from scipy.stats import ks_2samp  # slow to import, and serving never needs it

    first, second = (t.part("outputs")["features"][:: len(t) // 20_000 + 1] for t in (labeled, unlabeled))
    result = ks_2samp(first, second, axis=0, method="asymp")
    return bool(np.any((result.pvalue < 1e-4) & (result.statistic > 0.05)))
