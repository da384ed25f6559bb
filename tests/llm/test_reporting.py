"""What the user is told: the gains, their warnings, and signs of life."""

import subprocess
import sys
import time

import pytest
import torch

from lightning_ssrcps import CertificateWarning
from lightning_ssrcps.llm import CertifiedClassifier, calibrate, progress
from tests.llm import tiny

TEXTS, LABELS = tiny.reviews(200)


@pytest.mark.filterwarnings("error::lightning_ssrcps.CertificateWarning")
def test_the_gains_are_what_classify_does_on_the_same_texts():
    classifier = tiny.classifier(template="{text} is")
    certified = calibrate(classifier, TEXTS[60:], TEXTS[:60], LABELS[:60], alpha=0.2, progress=False)
    certified.classify(TEXTS[:1])
    passes = tiny.count_tokens(classifier)
    results, gains = certified.classify(TEXTS), certified.gains

    total = sum(result.tokens_total for result in results)
    assert gains.share_read == sum(result.tokens_read for result in results) / total < 0.9
    assert gains.cost == sum(passes) / (total + len(TEXTS) * len(classifier.prompt.suffix))
    assert gains.class_shares["positive"] == sum(result.index for result in results) / len(TEXTS)
    assert gains.accuracy == sum(r.index == y for r, y in zip(results, LABELS[:60], strict=False)) / 60
    in_full = classifier(TEXTS[:60])[:, -1].argmax(-1)
    assert gains.accuracy_in_full == int((in_full == torch.tensor(LABELS[:60])).sum()) / 60
    assert f"Accuracy on 60 labeled texts: {gains.accuracy:.1%}" in str(gains)


def test_a_classifier_that_always_gives_one_answer_is_warned_of():
    texts = [text.replace("bad", "good") for text in TEXTS]
    with pytest.warns(CertificateWarning, match="nearly one answer.*negative 0.0%, positive 100.0%"):
        certified = calibrate(tiny.classifier(), texts, progress=False)
    assert certified.certificate.certified
    assert "Accuracy" not in str(certified.gains)


def test_probes_that_cost_more_than_they_save_are_warned_of():
    classifier = tiny.classifier(template="{text}" + " the film" * 30 + " is", steps=8)
    with pytest.warns(CertificateWarning, match="The probes cost more than exiting saves"):
        calibrate(classifier, TEXTS, bias_texts=40, progress=False)


def test_a_folder_tells_its_gains_without_the_heavy_imports(certified, saved_folder):
    assert CertifiedClassifier.load(saved_folder).gains == certified.gains
    program = (
        "import pathlib, sys; from lightning_ssrcps.llm.storage.folder import SavedFolder;"
        "saved = SavedFolder.read(pathlib.Path(sys.argv[1]));"
        "print(saved.gains, {'lightning', 'transformers'} & {*sys.modules})"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, saved_folder], text=True)
    assert printed == f"{certified.gains} set()\n"


@pytest.mark.parametrize("show", [progress.working, lambda what: progress.counting(what, 5)])
def test_work_that_reports_nothing_still_shows_signs_of_life(show, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE", 0.001)
    shown, deadline = "", time.monotonic() + 30
    with show("Loading"):
        while shown.count("Loading") < 3 and time.monotonic() < deadline:
            time.sleep(0.002)
            shown += capsys.readouterr().err
    assert shown.count("Loading") >= 3


def test_calibration_without_progress_is_silent(monkeypatch, capsys):
    classifier = tiny.classifier()
    monkeypatch.setattr(progress, "_PATIENCE", 1e-5)
    calibrate(classifier, TEXTS[:100], alpha=0.2, progress=False)
    assert capsys.readouterr().err == ""


def test_quick_work_is_silent(capsys):
    with progress.working("Loading"), progress.counting("Reading", 5, enabled=False) as count:
        count(5)
    assert capsys.readouterr().err == ""
