"""Their sums across ranks are tested in training/test_distributed.py."""

import math

import pytest
import torch
from torchmetrics import MetricCollection

from lightning_ssrcps.metrics import (
    AccuracyGap,
    AccuracyGapByStep,
    Coverage,
    IntervalCoverage,
    IntervalWidth,
    SetSize,
    ShareRead,
)

SETS = torch.tensor([[1, 0, 0], [1, 1, 0], [0, 0, 0], [1, 1, 1], [0, 1, 1]], dtype=torch.bool)
TARGET = torch.tensor([0, 1, 2, 2, 0])
# Lost, gained, wrong both ways, right both ways, lost.
EARLY, FULL = torch.tensor([[1, 1, 0, 2, 2], [0, 0, 1, 2, 0]])
STEP = torch.tensor([1, 1, 2, 3, 3])


@pytest.mark.parametrize(
    ("make", "inputs", "expected"),
    [
        (Coverage, (SETS, TARGET), 3 / 5),
        (SetSize, (SETS,), 8 / 5),
        (AccuracyGap, (EARLY, FULL, TARGET), 2 / 5),
        (lambda: AccuracyGapByStep(4), (EARLY, FULL, TARGET, STEP), [math.nan, 1 / 2, 1 / 3, 2 / 5]),
        (ShareRead, (STEP, torch.tensor([2, 4, 3, 4, 8])), (1 + 0.5 + 1 + 1 + 0.5) / 5),
    ],
)
def test_uneven_batches_give_the_value_of_the_whole(make, inputs, expected):
    metric = make()
    for rows in (slice(1), slice(1, 1), slice(1, 5)):
        metric.update(*(values[rows] for values in inputs))
    assert metric.compute().tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("metric", "inputs", "message"),
    [
        (Coverage(), (SETS.float(), TARGET), "boolean"),
        (Coverage(), (SETS, TARGET + 1), "from 0 to 2"),
        (AccuracyGap(), (EARLY, FULL[:, None], TARGET), "one shape"),
        (AccuracyGapByStep(3), (EARLY, FULL, TARGET, STEP), "steps must be whole numbers"),
        (ShareRead(), (STEP, 3), "count from 0"),
    ],
)
def test_bad_input(metric, inputs, message):
    with pytest.raises(ValueError, match=message):
        metric.update(*inputs)


def test_a_collection_keeps_apart_metrics_whose_first_values_agree():
    sets = MetricCollection([Coverage(), SetSize()])
    sets.update(SETS[:1], TARGET[:1])
    sets.update(SETS[1:], TARGET[1:])
    assert sets.compute() == pytest.approx({"Coverage": 3 / 5, "SetSize": 8 / 5})
    intervals = MetricCollection([IntervalCoverage(), IntervalWidth()])
    for width in (1.0, 5.0):
        intervals.update(intervals=torch.tensor([[0, width]]), target=torch.tensor([0.5]))
    assert intervals.compute() == {"IntervalCoverage": 1, "IntervalWidth": 3}
