"""Standing in for an example's many scores with a few, each of which has a weight.

The scores that are kept are the example's own, so nothing here assumes a scale. A weight of 0 is padding.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FINE = 50  # a point of `by_rank` stands for at most one more score for every 50 that come before it
COARSE = 8  # the same for `from_the_top`, which only serves an estimate
SHARES = torch.logspace(-3, 0, 64, dtype=torch.float64)  # of the weight, where `by_weight` keeps a point
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples never fall into step with an image's rows


class Sketch(NamedTuple):
    score: Tensor  # [rows, points]
    weight: Tensor


def by_rank(scores: Tensor, counted: Tensor, overcount: bool = True) -> Sketch:
    """Sketch the `counted` scores of each row. The weight below any level is the number of scores below
    it: exactly up to 100, and after that too high by at most 2%, or too low if `overcount` is false.

    >>> by_rank(torch.tensor([[3.0, 9.0, 1.0]]), torch.tensor([[True, False, True]]))
    Sketch(score=tensor([[1., 3.]]), weight=tensor([[1., 1.]]))
    """
    counts = counted.sum(dim=1, keepdim=True)
    ranked = _sorted(scores.masked_fill(~counted, torch.inf))
    return _thinned(ranked.flatten(), torch.arange(len(ranked)) * ranked.shape[1], counts, overcount)


def by_rank_in_parts(scores: Tensor, parts: Tensor, counted: Tensor) -> tuple[Tensor, Sketch]:
    """For scores that each belong to a numbered part: the parts that occur, and `by_rank` for each."""
    parts = (parts + 1).masked_fill_(~counted, 0).flatten()
    counts = torch.bincount(parts, minlength=1)
    present = counts[1:].nonzero()[:, 0]
    sizes = counts[present + 1]
    ignored, *pieces = scores.flatten()[_order(parts, len(counts))].split([int(counts[0]), *sizes.tolist()])
    ranked = torch.cat([*map(_sorted, pieces), ignored[:1]])
    return present, _thinned(ranked, sizes.cumsum(dim=0) - sizes, sizes[:, None], overcount=True)


def by_class(
    sketch: Sketch, examples: int, rows: Tensor | None = None, classes: int | None = None
) -> dict[str, Tensor]:
    """Gather a sketch with a row for each example and class into a row for each example, without padding.

    `rows` numbers the sketch's rows as example * classes + class, if it has only some of them.
    """
    classes = classes or len(sketch.score) // examples
    kept, points = (sketch.weight > 0).nonzero(as_tuple=True)
    owners = kept if rows is None else rows[kept]
    example = owners // classes
    sizes = torch.bincount(example, minlength=examples)
    place = torch.arange(len(example), device=example.device) - (sizes.cumsum(dim=0) - sizes)[example]
    values = {
        "class": (owners % classes).int(),
        "score": sketch.score[kept, points],
        "weight": sketch.weight[kept, points],
    }
    shape = examples, max(int(sizes.max()), 1)
    return {
        name: value.new_zeros(shape).index_put_((example, place), value) for name, value in values.items()
    }


def by_weight(scores: Tensor, weights: Tensor) -> Sketch:
    """Sketch weighted scores, most finely among the lowest. Each row's weights keep their sum."""
    order = _order(scores)
    below = weights.gather(1, order).cumsum(dim=1, dtype=torch.float64)
    kept = torch.searchsorted(below, below[:, -1:] * SHARES.to(below.device)).clamp(max=below.shape[1] - 1)
    weight = below.gather(1, kept).diff(dim=1, prepend=below.new_zeros(len(below), 1))
    return Sketch(scores.gather(1, order.gather(1, kept)), weight.float())


def expected(scores: Tensor, chances: Tensor) -> Sketch:
    """Sketch the scores of labels that are each there with some chance. The weights add up to the highest
    chance, as that of there being any: the labels of one example tend to come together.
    """
    scale = chances.amax(dim=1, keepdim=True) / chances.sum(dim=1, keepdim=True).clamp(min=1e-30)
    if scores.shape[1] == 1:
        return Sketch(scores, chances.float())
    return by_weight(scores, chances * scale)


def from_the_top(scores: Tensor) -> tuple[Tensor, Sketch]:
    """Sketch every score of each row, most finely among the highest, and give the places that were kept."""
    edges = _edges(COARSE, scores.shape[1]).to(scores.device)
    places = _order(-scores)[:, (edges[:-1] + edges[1:]) // 2]
    return places, Sketch(scores.gather(1, places), edges.diff().float().expand_as(places))


def spread_over(eligible: Tensor, limit: int, phase: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
    """Up to `limit` of each row's `eligible` places, and which of the results are real and not padding.

    The choice does not depend on how many other places there are, so padding an example leaves it alone.
    Rows with different `phase`s, [rows, 1], get different places.
    """
    seen = eligible.cumsum(dim=1, dtype=torch.int32)
    count = seen[:, -1:]
    steps = torch.arange(min(limit, eligible.shape[1]), device=eligible.device)
    jittered = (steps + ((steps.double() + 1) * GOLDEN + phase) % 1) / limit
    ranks = torch.where(count > limit, (jittered * count).int(), steps.int())
    return torch.searchsorted(seen, ranks + 1).clamp(max=eligible.shape[1] - 1), steps < count


def _thinned(ranked: Tensor, starts: Tensor, counts: Tensor, overcount: bool) -> Sketch:
    """A row for each ascending run of `counts` scores in `ranked`."""
    most = int(counts.max()) if len(counts) else 0
    edges = _edges(FINE, max(most, 1)).to(ranked.device).minimum(counts)
    kept = edges[:, :-1] if overcount else edges[:, 1:] - 1
    weight = edges.diff(dim=1).float()
    score = ranked[starts.to(ranked.device)[:, None] + kept.minimum(counts - 1).clamp(min=0)]
    return Sketch(score.masked_fill(weight == 0, 0), weight)


def _edges(fineness: int, count: int) -> Tensor:
    """The ranks at which points begin, and then `count`."""
    edges = _all_edges(fineness)
    return torch.tensor(edges[: np.searchsorted(edges, count) + 1]).clamp(max=count)


@cache
def _all_edges(fineness: int) -> np.ndarray:
    edges = [0]
    while edges[-1] < 2**40:
        edges.append(edges[-1] + max(edges[-1] // fineness, 1))
    return np.array(edges)


# On a CPU, NumPy's sorts are vectorized, and many times as fast as torch's.


def _sorted(values: Tensor) -> Tensor:
    if values.device.type != "cpu":
        return values.sort().values
    return torch.from_numpy(np.sort(values.numpy()))


def _order(values: Tensor, whole_and_below: float = math.inf) -> Tensor:
    if values.device.type != "cpu":
        return values.argsort()
    if whole_and_below < 2**15:  # then a stable sort is a radix sort
        return torch.from_numpy(np.argsort(values.numpy().astype(np.int16), kind="stable"))
    return torch.from_numpy(np.argsort(values.numpy()))
