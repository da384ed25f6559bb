"""The order in which candidates are tested, and the level of each test. docs/proofs.md has the proofs."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import accumulate
from typing import TypeVar

import numpy as np

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.methods.base import Verdict

Tested = TypeVar("Tested")
NUDGE = 0.01  # how far into a stretch its candidate lies, so that rounding cannot move a tie across it


def walk(trials: Iterable[tuple[Tested, Verdict]]) -> list[tuple[Tested, Verdict]]:
    """Fixed-sequence testing: the candidates that pass before the first failure.

    A false certificate must pass the first true null in the order, so each test gets the whole of delta,
    whether or not the risk is monotone. `trials` is lazy: nothing past the failure is computed.
    """
    passed = []
    for candidate, verdict in trials:
        if not verdict.passed:
            break
        passed.append((candidate, verdict))
    return passed


def walk_from(
    starts: Mapping[int, float], end: int, verdicts: Callable[[range, float], Iterator[Verdict]]
) -> Iterator[tuple[int, Verdict]]:
    """The candidates that pass, in walks from several `starts`, each of which has a share of delta.

    A walk that reaches the next start hands its share on, and one that fails loses it.
    `verdicts(places, share)` tests the candidates at those places, lazily.
    """
    places = sorted(starts)
    lost = 0  # the number of starts whose share is gone
    for index, (start, stop) in enumerate(zip(places, [*places[1:], end], strict=True)):
        # The share in hand depends on the data, and a bet that passes at one level can fail at a higher.
        # So a candidate must also pass at each higher share that it might have had.
        totals = list(accumulate(starts[place] for place in reversed(places[: index + 1])))
        streams = [verdicts(range(start, stop), min(share, 1)) for share in totals[index - lost :]]
        for place, results in enumerate(zip(*streams, strict=True), start):
            if not all(result.passed for result in results):
                lost = index + 1
                break
            yield place, results[0]


def stretches(edges: Array) -> Array:
    """One value for each stretch that ascending, distinct `edges` cut the line into.

    A test that changes only at the edges gives one verdict for a whole stretch. Walking these values is then
    the same as walking every float in order, a grid that owes nothing to the data.
    """
    sizes = np.maximum(np.abs(edges), 1)
    gaps = np.diff(edges)
    gaps = np.concatenate([gaps[:1] if len(gaps) else sizes, gaps])
    inside = edges - NUDGE * np.minimum(gaps, sizes)
    # Where a stretch is so narrow that this rounds to its edge, the float before that stands for it too.
    before = np.nextafter(edges[inside == edges], -np.inf)
    return np.unique(np.concatenate([inside, before, edges[-1:] + sizes[-1:]]))
