"""A small summary of the calibration outputs, which holds no example, for noticing drift later."""

from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lightning_ssrcps.sample_checks.drift import TAILS

BINS = 16
FEWEST_EXAMPLES = 2 * BINS  # with fewer, a bin would describe a single example
FEWEST_IN_A_TAIL = 6
MOST_EXAMPLES = 20_000  # more would take time, and add no precision that matters


@dataclass(frozen=True)
class Profile:
    """For each feature of the outputs, some edges and the share of `examples` that lay at or below each."""

    examples: int
    edges: tuple[tuple[float, ...], ...]
    shares: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        if list(map(len, self.edges)) != list(map(len, self.shares)) or self.examples < 1:
            raise ValueError("the profile's edges and shares do not match")

    @classmethod
    def of(cls, features: NDArray[Any]) -> Self | None:
        """From features [examples, features]. None if there are too few."""
        if len(features) < FEWEST_EXAMPLES:
            return None
        features = features[:: len(features) // MOST_EXAMPLES + 1]
        edges, shares = [], []
        for column in features.T:
            values = np.sort(column).astype(np.float64)
            cuts = _edges(values)
            edges.append(tuple(cuts.tolist()))
            shares.append(tuple((np.searchsorted(values, cuts, side="right") / len(values)).tolist()))
        return cls(len(features), tuple(edges), tuple(shares))

    def to_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        edges, shares = (tuple(tuple(map(float, row)) for row in data[key]) for key in ("edges", "shares"))
        return cls(int(data["examples"]), edges, shares)


def _edges(ordered: NDArray[np.float64]) -> NDArray[np.float64]:
    """Midway between neighbouring values, so that an edge is no example's value, and splits no tie."""
    ordered = ordered[np.isfinite(ordered)]
    if not len(ordered):
        return ordered
    in_tails = (TAILS * len(ordered)).astype(int)
    in_tails = in_tails[(in_tails >= FEWEST_IN_A_TAIL) & (TAILS < 1 / BINS)]
    quantiles = ordered[np.r_[np.arange(1, BINS) * len(ordered) // BINS, in_tails, -in_tails]]
    above = np.searchsorted(ordered, quantiles, side="right")
    # A tie at the top has no neighbour above it, and takes the one below.
    gaps = np.where(above < len(ordered), above, np.searchsorted(ordered, quantiles, side="left"))
    gaps = np.unique(gaps[gaps > 0])
    return (ordered[gaps - 1] + ordered[gaps]) / 2
