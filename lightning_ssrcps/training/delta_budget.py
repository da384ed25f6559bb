"""Sharing delta among a run's validations, so that their certificates all hold together.

If each certificate fails with probability at most delta / divisor, and the sum of 1 / divisor over all
weights that could have been kept is at most 1, then the data may pick any of them. That sum is spent so:

    0.8   equally on the validations that the run is expected to have
    0.1   on any later ones, in blocks that double in size
    0.1   on what may follow a validation that the data picked: a twentieth of its share on the weights with
          which the run then ends, and a twentieth on a run that goes on from it and divides that likewise

An interrupted run pays less: each resumption multiplies the divisors by the number m of points that the data
could have picked, which a journal counts. docs/proofs.md has the proof, under "Sharing δ".

A checkpoint alone cannot tell m, since it was written before the validations that it won against.
"""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field

import fsspec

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
        each: the divisor of the expected validations, once some have had to be repeated.
        points: where the data last had a pick, and each validation since. The next pick is among these.
        journal: the folder in which the run keeps its latest ledger.
    """

    expected: int = 0
    count: int = 0
    scale: int = 1
    divisors: dict[str, int] = field(default_factory=dict)
    ending: str | None = None
    picked: bool = False
    each: int | None = None
    points: Sequence[str] = ()
    journal: str | None = None

    @property
    def divisor(self) -> int:
        """That of the latest validation, or of the first if there has been none."""
        if self.each is not None and self.count <= self.expected:
            return self.scale * self.each
        return self.scale * divisor_of(max(self.count, 1), self.expected)

    def begin(self, weights: str, resumed: bool, expected: int, latest: "Ledger | None" = None) -> None:
        """Start or continue a run. `latest` is what the journal held when this ledger's run was cut off."""
        goes_on = self.expected > 0 and (resumed or weights == self.ending)
        if resumed and latest is not None and self.points and self.points[-1] in latest.points:
            self._catch_up(latest)
        elif goes_on and self.picked:
            self._start(BRANCH * self.divisor, expected, weights)
        elif not goes_on and weights in self.divisors:  # a kept checkpoint's weights were loaded by hand
            self._start(BRANCH * self.divisors[weights], expected, weights)
        elif not goes_on:
            self._start(1, expected, weights)
        elif resumed:  # at a point that the data did not pick, which costs nothing
            self.journal = None
        self.ending, self.picked = None, False

    def validate(self, weights: str, planned: int | None) -> None:
        """Note the weights of the validation that `count` stands at."""
        self.points = [*self.points, f"{self.count} {weights}"]
        divisor = planned or self.divisor
        if planned is None or self.count <= planned:  # beyond the plan, nothing is left to give
            self.divisors[weights] = max(divisor, self.divisors.get(weights, 1))

    def end(self, weights: str, picked: bool, planned: int | None) -> None:
        if planned is None or self.count < planned:
            self.divisors.setdefault(weights, planned or BRANCH * self.divisor)
        self.ending, self.picked = weights, picked

    def _start(self, scale: int, expected: int, weights: str) -> None:
        self.scale, self.expected, self.count = scale, expected, 0
        self.each, self.points, self.journal = None, [f"0 {weights}"], None

    def _catch_up(self, latest: "Ledger") -> None:
        """Pay for the pick, and divide what is left among the validations ahead, some of them repeats."""
        ahead, left = self.expected - self.count, latest.expected - latest.count
        self.scale = latest.scale * (len(latest.points) if self.picked else 1)
        self.points = self.points[-1:] if self.picked else latest.points
        self.count, self.expected, self.each = latest.count, latest.expected, latest.each
        self.divisors = self.divisors | latest.divisors
        if ahead > left > 0:
            each = self.each or divisor_of(1, self.expected)
            self.each, self.expected = -(-each * ahead // left), self.count + ahead


def read_journal(ledger: Ledger, name: str) -> Ledger | None:
    """The latest ledger of the run that `ledger` is from. Without it, a resumption pays the higher price."""
    if ledger.journal is None:
        return None
    try:
        with fsspec.open(_journal_path(ledger, name), "r") as file:
            return Ledger(**json.load(file))
    except (OSError, ValueError, TypeError):  # missing, or cut short by the interruption
        return None


def write_journal(ledger: Ledger, name: str) -> None:
    if ledger.journal is None:
        return
    try:
        with fsspec.open(_journal_path(ledger, name), "w") as file:
            json.dump(asdict(ledger), file)
    except OSError:  # one that is out of date would count too few choices
        remove_journal(ledger, name)


def remove_journal(ledger: Ledger, name: str) -> None:
    if ledger.journal is not None:
        system, path = fsspec.core.url_to_fs(_journal_path(ledger, name))
        with suppress(FileNotFoundError, NotADirectoryError):
            system.rm_file(path)


def _journal_path(ledger: Ledger, name: str) -> str:
    return f"{ledger.journal}/.{name.replace('/', '_')}-validations.json"
