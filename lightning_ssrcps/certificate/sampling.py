"""A certificate's record of a sample that was not i.i.d. rows of the service."""

from dataclasses import asdict, dataclass
from typing import Any, Self

from lightning_ssrcps.search.base import Design

MOST_SHARES = 6  # that are printed


@dataclass(frozen=True)
class Sampling:
    """How the calibration data was sampled, and so what population the risk is the mean over.

    Attributes:
        rows: the labeled and the unlabeled rows that were given.
        by_units: rows came in units. A future example is then a random row of a new unit.
        class_shares: the share of each class in service, if the user gave those.
        max_weight: the bound on the weights, if there were any.
    """

    rows: tuple[int, int]
    by_units: bool = False
    class_shares: tuple[float, ...] | None = None
    max_weight: float | None = None

    def population(self) -> str:
        """Words that follow "the risk is at most alpha"."""
        words = []
        if self.by_units:
            words.append("for a random row of a new unit")
        if self.max_weight is not None:
            words.append("in the population that the weights lead to")
        if self.class_shares is not None:
            shown = [f"{share:.3g}" for share in self.class_shares[:MOST_SHARES]]
            more = " and so on" if len(self.class_shares) > MOST_SHARES else ""
            words.append(f"where the classes have the shares {', '.join(shown)}{more}")
        return ", ".join(words)

    def data(self, labeled: int, unlabeled: int) -> str:
        """Words for what was used of the data."""
        text = f"{labeled:,} labeled and {unlabeled:,} unlabeled examples"
        if self.by_units:
            text = f"{labeled:,} labeled and {unlabeled:,} unlabeled units, from {sum(self.rows):,} rows"
        if self.rows[1] and not unlabeled:
            cause = "all their units are labeled"
            if self.class_shares or self.max_weight:
                cause = "nothing shows that they follow " + (
                    "the shares" if self.class_shares else "the weights"
                )
            text += f". The {self.rows[1]:,} unlabeled rows were not used, since {cause}"
        return text

    def to_data(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        labeled, unlabeled = map(int, data["rows"])
        if type(data["by_units"]) is not bool:
            raise ValueError("`by_units` must be true or false")
        design = Design(data["class_shares"], data["max_weight"])
        return cls((labeled, unlabeled), data["by_units"], design.class_shares, design.max_weight)
