import importlib
import io
import sys

import numpy as np
import pytest
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_ssrcps import Certificate, EarlyExit, PredictionSets, SSRCPSCallback, certify
from lightning_ssrcps.plots import LogPlots, plot_certificate, plot_violations
from tests.support import classifier, quietly, recorded, sequences
from tests.tasks.cases import CASES
from tests.training.setups import fit


def lines(axes):
    return {line.get_label().partition(":")[0]: line for line in axes.lines}


def test_the_risk_curve_marks_alpha_and_both_thresholds():
    logits, labels = classifier(3300)
    certificate = certify(PredictionSets("aps"), logits[:300], labels[:300], logits[300:])
    alone = certify(PredictionSets("aps"), logits[:300], labels[:300], method="labeled")
    drawn = lines(plot_certificate(Certificate.from_json(certificate.to_json())).axes[0])
    assert drawn["α"].get_ydata()[0] == 0.1
    assert drawn["auto"].get_xdata()[0] == certificate.threshold
    assert drawn["labels alone"].get_xdata()[0] == alone.threshold


def test_early_exit_shows_thresholds_and_halts():
    logits, _ = sequences(3000)
    certificate = certify(EarlyExit(), None, None, logits)
    thresholds, halts = (axes.lines[0].get_ydata() for axes in plot_certificate(certificate).axes)
    assert np.nan_to_num(thresholds, nan=np.inf).tolist() == list(certificate.threshold)
    assert halts[0] == pytest.approx((certificate.predict(logits).step == 0).float().mean())


@pytest.mark.parametrize("name", ["selective", "point", "fdr", "groups", "dense", "per-class", "targets"])
@pytest.mark.parametrize("n", [3, 600])
def test_certified_and_uncertified_results_render(name, n):
    case = CASES[name]
    with quietly():
        certificate = certify(case.task, case.rows(slice(n)), case.labels[:n], alpha=case.alpha)
    figure = plot_certificate(certificate)
    figure.savefig(io.BytesIO())
    assert figure.get_suptitle().startswith("Certified" if n > 3 else "Not certified")


def test_violation_rates():
    axes = plot_violations({"a": [0.05, 0.2, 0.1, 0.0], "b": [0.3] * 4}, alpha=0.1, delta=0.1).axes[0]
    assert [bar.lines[0].get_xdata()[0] for bar in axes.containers] == [0.25, 1]
    with pytest.raises(ValueError, match="one number for each split"):
        plot_violations({"a": []}, 0.1, 0.1)


def test_each_certificate_reaches_tensorboard_once(tmp_path):
    callback, logger = SSRCPSCallback(), TensorBoardLogger(tmp_path)
    fit(LogPlots(callback), callback, logger=logger)
    events = EventAccumulator(logger.log_dir).Reload()
    assert [image.step for image in events.Images("ssrcps/certificate")] == [3, 6]
    assert events.Scalars("ssrcps/threshold")[-1].value == pytest.approx(callback.certificate.threshold)


def test_a_logger_that_takes_no_figures_is_named(tmp_path):
    with recorded() as messages:
        fit(callback := SSRCPSCallback(), LogPlots(callback), logger=CSVLogger(tmp_path))
    assert any("loggers takes figures" in message for message in messages)


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    monkeypatch.delitem(sys.modules, "lightning_ssrcps.plots")
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        importlib.import_module("lightning_ssrcps.plots")
