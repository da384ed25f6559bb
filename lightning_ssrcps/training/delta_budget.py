"""Sharing delta among a run's validations, so that their certificates all hold together.

If each certificate fails with probability at most delta / divisor, and the sum of 1 / divisor over all
weights that could have been kept is at most 1, then the data may pick any of them. That sum is spent so:

    0.8   equally on the validations that the run is expected to have
    0.1   on any later ones, in blocks that double in size
    0.1   on what may follow a validation that the data picked: a twentieth of its share on the weights with
          which the run then ends, and a twentieth on a run that goes on from it and divides that likewise
"""

from dataclasses import dataclass, field

OPEN_ENDED = 30  # the validations to expect where a run has no known end. Any number is valid.
BRANCH = 20


def divisor_of(index: int, expected: int) -> int:
    """The divisor of delta for a run's validation number `index`, counted from 1.

    >>> [divisor_of(index, expected=4) for index in (1, 4, 5, 8, 9)]
    [5, 5, 80, 80, 480]
    """
    if index <= expected:
        return -(-5 * expected // 4)
    block = ((index - 1) // expected).bit_length()
    size = expected * 2 ** (block - 1)
    return 10 * block * (block + 1) * size  # the sum of 1 / (block (block + 1)) is 1


@dataclass
class Ledger:
    """What has been spent of delta. It is saved with each checkpoint.

    Attributes:
        expected, count: the validations that the present run was expected to have, and those that it has had.
        scale: what the run's whole budget was divided by, if it began from weights that the data picked.
        divisors: for each set of weights met so far, by a hash of its parameters.
        ending: the hash of the weights with which the last run ended.
        picked: whether the data picked the point at which this record was saved, or the run ended.
    """

    expected: int = 0
    count: int = 0
    scale: int = 1
    divisors: dict[str, int] = field(default_factory=dict)
    ending: str | None = None
    picked: bool = False

    @property
    def divisor(self) -> int:
        """That of the latest validation, or of the first if there has been none."""
        return self.scale * divisor_of(max(self.count, 1), self.expected)

    def begin(self, weights: str, resumed: bool, expected: int) -> None:
        """Start or continue a run. Resuming at a point that the data did not pick costs nothing."""
        goes_on = self.expected > 0 and (resumed or weights == self.ending)
        if goes_on and self.picked:
            self._start(BRANCH * self.divisor, expected)
        elif not goes_on and weights in self.divisors:  # a kept checkpoint's weights were loaded by hand
            self._start(BRANCH * self.divisors[weights], expected)
        elif not goes_on:
            self._start(1, expected)
        self.ending, self.picked = None, False

    def validate(self, weights: str, planned: int | None) -> None:
        self.count += 1
        divisor = planned or self.divisor
        if planned is None or self.count <= planned:  # beyond the plan, nothing is left to give
            self.divisors[weights] = max(divisor, self.divisors.get(weights, 1))

    def end(self, weights: str, picked: bool, planned: int | None) -> None:
        if planned is None or self.count < planned:
            self.divisors.setdefault(weights, planned or BRANCH * self.divisor)
        self.ending, self.picked = weights, picked

    def _start(self, scale: int, expected: int) -> None:
        self.scale, self.expected, self.count = scale, expected, 0
