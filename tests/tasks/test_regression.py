"""Intervals for one target and for several, and errors that depend on each other."""

import numpy as np
import pytest
import scipy.signal
import torch

from lightning_ssrcps import Certificate, CertificateWarning, PerGroup, RegressionIntervals, certify
from lightning_ssrcps.metrics import IntervalCoverage, IntervalWidth
from lightning_ssrcps.sample_checks.dependence import serial_caveats
from tests.support import quietly, too_many
from tests.tasks.scenes import true_risks

SCALES = np.geomspace(1e-6, 1e9, 10)


def forecasts(n, scales=SCALES):
    """Outputs in each form, and targets [n, targets] whose errors are strongly correlated."""
    rng = np.random.default_rng(0)
    mean = 5 * rng.normal(size=(n, len(scales))) * scales
    spread = rng.uniform(0.5, 1.5, size=(n, 1)) * scales
    targets = mean + spread * (0.9 * rng.normal(size=(n, 1)) + 0.45 * rng.normal(size=mean.shape))
    outputs = {
        "point": mean,
        "mean-scale": np.stack([mean, spread], axis=2),
        "quantiles": np.stack([mean - 3 * spread, mean + 3 * spread], axis=2),
    }
    return outputs, targets


def missed(intervals, targets):
    intervals = np.asarray(intervals)
    return (targets < intervals[..., 0]) | (targets > intervals[..., 1])


def risk(intervals, targets):
    return missed(intervals, targets).any(axis=1)[~np.isnan(targets).all(axis=1)].mean()


OUTPUTS, TARGETS = forecasts(6000)
each_form = pytest.mark.parametrize("form", OUTPUTS)


@each_form
def test_ten_targets_are_covered_together_and_no_more_than_they_must_be(form, trials):
    count = trials(15)
    risks = true_risks(RegressionIntervals(form), OUTPUTS[form], TARGETS, risk, 400, 600, count)
    assert not too_many(np.sum(risks > 0.1), count, 0.1)
    assert np.median(risks) > 0.065


@each_form
def test_each_target_is_on_its_own_scale(form):
    certificate = Certificate.from_json(certify(RegressionIntervals(form), OUTPUTS[form], TARGETS).to_json())
    intervals = certificate.predict(OUTPUTS[form])
    assert intervals.shape == (6000, 10, 2)
    widths = IntervalWidth(10)(intervals).numpy() / SCALES
    assert widths.max() < 1.25 * widths.min()
    assert IntervalCoverage()(intervals, torch.as_tensor(TARGETS)) == pytest.approx(
        1 - risk(intervals, TARGETS)
    )
    assert certificate.delivers["width"] == pytest.approx(np.mean(widths * SCALES), rel=1e-4)


def test_a_pair_of_tensors_and_targets_of_any_shape():
    task, outputs = RegressionIntervals("mean-scale"), OUTPUTS["mean-scale"][:300]
    expected = certify(task, outputs, TARGETS[:300]).predict(outputs)
    pair = tuple(outputs[..., i].reshape(300, 5, 2) for i in range(2))
    assert torch.equal(
        certify(task, pair, TARGETS[:300].reshape(300, 5, 2)).predict(pair).flatten(1, 2), expected
    )


@each_form
@pytest.mark.parametrize("method", ["auto", "labeled", "wsr"])
def test_one_target_is_free_of_scale(form, method):
    widths = []
    for scale in (1e-6, 1, 1e9):
        outputs, targets = forecasts(1500, np.array([scale]))
        values = outputs[form][:, 0]
        certificate = certify(
            RegressionIntervals(form), values[:500], targets[:500], values[500:], method=method
        )
        widths.append(IntervalWidth()(certificate.predict(values)).item() / scale)
    assert widths == pytest.approx([widths[1]] * 3, rel=2e-3)


def test_large_whole_numbers_keep_their_digits():
    outputs = 10**12 + np.random.default_rng(0).integers(1000, size=500)
    assert 5 <= certify(RegressionIntervals(), outputs, outputs + 5).threshold < 5.1


def test_quantiles_that_are_too_wide_never_turn_inside_out():
    rng = np.random.default_rng(0)
    spread = rng.lognormal(size=5000)
    outputs, targets = np.c_[-4 * spread, 4 * spread], spread * rng.normal(size=5000)
    certificate = certify(RegressionIntervals("quantiles"), outputs, targets)
    low, high = certificate.predict(outputs).T
    assert (outputs[:, 1] + certificate.threshold < 0).any()
    assert (low <= high).all()
    assert 0.09 < missed(certificate.predict(outputs), targets).mean() < 0.1


def test_missing_targets_are_ignored_with_a_caveat_unless_they_are_expected():
    targets = np.where(np.random.default_rng(1).random(TARGETS.shape) < 0.3, np.nan, TARGETS)
    with pytest.warns(CertificateWarning, match="NaN, and were ignored"):
        flagged = certify(RegressionIntervals(), OUTPUTS["point"], targets)
    assert 0.085 < risk(flagged.predict(OUTPUTS["point"]), targets) < 0.1

    targets[205::2] = np.nan  # these must not count as covered
    with pytest.raises(ValueError, match=r"allow_missing=True.*row 205"):
        certify(RegressionIntervals(), OUTPUTS["point"], targets)
    outputs = OUTPUTS["mean-scale"]
    task = RegressionIntervals("mean-scale", allow_missing=True)
    expected = certify(task, outputs[:3000], targets[:3000], outputs[3000:])
    assert 0.075 < risk(expected.predict(outputs[:3000]), targets[:3000]) < 0.1
    assert expected.caveats == ()


def test_groups_have_a_threshold_for_each_target():
    outputs, groups = OUTPUTS["point"][:2000, :2], np.arange(2000) % 2
    targets = outputs + (TARGETS[:2000, :2] - outputs) * (1 + 9 * groups[:, None])
    with pytest.warns(CertificateWarning, match="'absent'"):
        certificate = certify(
            PerGroup(RegressionIntervals(), ["calm", "wild", "absent"]), (outputs, groups), targets
        )
    calm, wild, absent = np.reshape(Certificate.from_json(certificate.to_json()).threshold, (3, 2))
    assert wild / calm == pytest.approx([10, 10], rel=0.25)
    assert np.isinf(absent).all()
    assert 0.06 < risk(certificate.predict((outputs, groups)), targets) < 0.1


def autoregressive(rng, n, correlation):
    return scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=n + 300))[
        300:
    ]


@pytest.mark.parametrize(
    "series",
    [
        lambda rng: (rng.normal(size=200), autoregressive(rng, 200, 0.98)),
        lambda rng: (np.zeros(200), autoregressive(rng, 200, 0.6)),
        lambda rng: (np.arange(200) / 10, autoregressive(rng, 200, 0.98)),
        lambda rng: (np.arange(200.0) * 10, autoregressive(rng, 200, 0.98)),
        lambda rng: (rng.normal(size=1000), autoregressive(rng, 1000, 0.98) + rng.normal(size=1000)),
        lambda rng: (rng.normal(size=1000), np.exp(autoregressive(rng, 1000, 0.98)) * rng.normal(size=1000)),
    ],
    ids=["plain", "constant forecast", "trend", "steep trend", "under noise", "only in size"],
)
def test_errors_that_follow_each_other_void_the_promise(series):
    outputs, errors = series(np.random.default_rng(0))
    with pytest.warns(CertificateWarning, match="time series"):
        certificate = certify(RegressionIntervals(), outputs, outputs + errors)
    assert [caveat.code for caveat in certificate.caveats] == ["serial_correlation"]
    assert str(certificate).startswith("Not guaranteed")


@pytest.mark.parametrize(
    "key",
    [
        lambda outputs, targets: np.arange(len(targets)),
        lambda outputs, targets: targets,
        lambda outputs, targets: -targets,
        lambda outputs, targets: outputs,
        lambda outputs, targets: targets.round(),
        lambda outputs, targets: targets > 0,
        lambda outputs, targets: targets > 1.5,
        lambda outputs, targets: targets + 100 * (np.arange(len(targets)) % 2),
    ],
    ids=["random", "target", "descending", "prediction", "bins", "sign", "rare label", "two files"],
)
@pytest.mark.parametrize("skill", [0, 0.1, 1, 5])
def test_a_file_that_is_merely_sorted_raises_no_alarm(key, skill):
    rng = np.random.default_rng(0)
    for n in (30, 200, 3000):
        signal = skill * rng.normal(size=n)
        outputs, targets = 0.5 * signal, signal + rng.normal(size=n) * (1 + np.abs(signal) / 2)
        order = np.argsort(key(outputs, targets), kind="stable")
        columns = (values[order, None] for values in (targets - outputs, targets, outputs))
        assert serial_caveats(*columns) == []


def test_one_dependent_target_among_several_is_seen():
    targets = TARGETS[:300].copy()
    targets[:, 4] = OUTPUTS["point"][:300, 4] + autoregressive(np.random.default_rng(0), 300, 0.9)
    with quietly():
        assert (
            certify(RegressionIntervals(), OUTPUTS["point"][:300], targets).caveats[0].code
            == "serial_correlation"
        )
