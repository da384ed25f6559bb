"""A student in front of a local model."""

import json
import math
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from lightning_ssrcps import CertificateWarning, Monitor, StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier, Student, TextClassifier, calibrate
from lightning_ssrcps.llm.students.teaching import has_learned
from tests.llm import tiny

TEXTS, LABELS = tiny.reviews(900, longest=30)
NEW = TEXTS[600:]
QUIET = {"progress": False, "marginal": True}


@pytest.fixture(scope="module")
def cascade(model_folder, tmp_path_factory):
    """The certified classifier, and its saved folder, which holds the outputs too."""
    folder = tmp_path_factory.mktemp("cascade")
    classifier = TextClassifier(model_folder, tiny.TEMPLATE, tiny.ANSWERS)
    certified = calibrate(
        classifier, TEXTS[:600], student=Student(), alpha=0.03, outputs=folder / "outputs", **QUIET
    )
    certified.save(folder)
    return certified, folder


def decisions(results):
    return [result.index for result in results], [result.step for result in results]


def assert_serves_its_rule(certified, texts):
    rule = certified.certificate.predict(certified.audit(texts))
    results = certified.classify(texts)
    assert decisions(results) == (rule.label.tolist(), rule.step.tolist())
    assert decisions(list(certified.classify_iter(iter(texts), batch_size=50))) == decisions(results)
    return results


def test_the_student_answers_most_texts_and_the_model_reads_only_the_others(cascade):
    certified, folder = cascade
    loaded = CertifiedClassifier.load(folder)
    results = assert_serves_its_rule(loaded, NEW)
    assert decisions(results) == decisions(certified.classify(NEW))
    in_full = loaded.classifier(NEW)[:, -1].argmax(-1).tolist()
    assert np.mean([result.index != full for result, full in zip(results, in_full, strict=True)]) <= 0.03

    passes = tiny.count_tokens(loaded.classifier)
    sent = [result for result in loaded.classify(NEW) if result.answered_by == "model"]
    assert sum(passes) == sum(result.tokens_read + len(loaded.classifier.prompt.suffix) for result in sent)
    assert {result.step for result in sent} == {1}
    gains, certificate = loaded.gains, loaded.certificate
    assert len(sent) / len(NEW) == pytest.approx(gains.share_sent_on, abs=0.1)
    assert 0 < gains.share_sent_on < 0.5
    assert (certificate.n_unlabeled, certificate.task.costs) == (300, (gains.student_cost, 1))
    assert (gains.student_cost > 0, gains.calibration_cost > 600) == (True, True)
    assert "pays for itself after about 1,000 texts" in str(replace(gains, cost=0.4, calibration_cost=600))
    assert not any(TEXTS[0][:20].encode() in file.read_bytes() for file in folder.rglob("*.*"))

    monitor = Monitor(certificate)
    monitor.update(loaded.audit(NEW))
    assert not monitor.alarm


def test_a_second_run_reuses_the_student_and_chosen_labels_send_no_more_on(cascade, monkeypatch):
    certified, folder = cascade
    monkeypatch.setattr(Student, "fit", None)
    truth, asked = dict(zip(TEXTS, LABELS, strict=True)), []

    def labeler(texts):
        asked.extend(texts)
        return [None, *(["negative", "positive"][truth[text]] for text in texts[1:])]

    options = {"alpha": 0.03, "outputs": folder / "outputs", **QUIET}
    again = calibrate(certified.classifier, TEXTS[:600], student=Student(), **options)
    assert again.certificate == certified.certificate
    options |= {"loss": "net", "budget": 60, "labeler": labeler}
    chosen = calibrate(certified.classifier, TEXTS[:600], student=certified.student, **options)
    assert 0 < len(asked) <= 60
    assert not any(map(certified.student.has_seen, asked))
    assert (chosen.certificate.certified, chosen.certificate.n_labeled > 0) == (True, True)
    assert chosen.gains.share_sent_on <= certified.gains.share_sent_on


@pytest.mark.filterwarnings("ignore::lightning_ssrcps.CertificateWarning")
def test_no_copy_of_a_fitted_text_is_tested_on_or_answered_on_trust(monkeypatch):
    fitted, fit = [], Student.fit
    monkeypatch.setattr(Student, "fit", lambda self, texts, y: fitted.extend(texts) or fit(self, texts, y))
    texts = [*TEXTS[:240], *TEXTS[:40], *(text.upper().replace(" ", "  ") for text in TEXTS[40:80])]
    student, classifier = Student(), tiny.classifier(steps=3)
    options = {"student": student, "keep_repeats": True, "alpha": 0.05, **QUIET}
    certified = calibrate(classifier, texts, TEXTS[:30], LABELS[:30], **options)
    seen = {" ".join(text.lower().split()) for text in fitted}
    unseen = [" ".join(text.lower().split()) not in seen for text in TEXTS[:30] + texts]
    certificate = certified.certificate
    assert (certificate.n_labeled, certificate.n_unlabeled) == (sum(unseen[:30]), sum(unseen[30:]))
    assert len(certificate.threshold) == len(certificate.task.costs) == 4

    # Under the boldest rule, a fitted text still gets the model's own answer, and a variant is read in full.
    bold = CertifiedClassifier(
        certified.classifier, replace(certificate, threshold=(0.0,) * 4), certified._first_step
    )
    variants = [text.title() for text in fitted[:20]]
    for some, who, step in ((fitted, "student", 0), (variants, "model", 3)):
        results = bold.classify(some)
        assert [result.index for result in results] == classifier(some)[:, -1].argmax(-1).tolist()
        assert {(result.answered_by, result.step) for result in results} == {(who, step)}
    mixed = CertifiedClassifier(
        bold.classifier, replace(certificate, threshold=(0.98, math.inf, 0.8)), bold._first_step
    )
    assert {result.step for result in assert_serves_its_rule(mixed, NEW[:100])} == {0, 2, 3}

    before = certified.classify(NEW[:50])
    student.fit(TEXTS[:30], [1 - label for label in LABELS[:30]])
    assert certified.classify(NEW[:50]) == before


def test_a_student_that_cannot_learn_sends_everything_on():
    chance = random.Random(0)
    texts = [
        "".join(chance.choices("acehjkqwxz", k=8)) + chance.choice([" good", " bad"]) for _ in range(300)
    ]
    student = Student(max_chars=8)  # it cannot see the word that decides
    with pytest.warns(CertificateWarning, match="no better than chance.*every text is sent on"):
        certified = calibrate(tiny.classifier(steps=1), texts, student=student, alpha=0.2, **QUIET)
    assert (certified.certificate.certified, certified.gains.share_sent_on) == (False, 1)
    assert "never pays for itself" in str(certified.gains)
    assert {result.answered_by for result in certified.classify(texts + NEW[:20])} == {"model"}

    generator = torch.Generator().manual_seed(0)
    assert sum(has_learned(torch.randn(200, 2, 4, generator=generator), 0.01) for _ in range(100)) <= 2


@pytest.mark.parametrize("file", ["student.safetensors", "student.json", "answers.json"])
def test_a_changed_or_damaged_student_is_refused(cascade, file, tmp_path):
    path = shutil.copytree(cascade[1], tmp_path / "copy") / "student" / file
    content = path.read_bytes()
    changed = {
        "student.safetensors": lambda: content[:-2000] + bytes(8) + content[-1992:],
        "student.json": lambda: json.dumps(json.loads(content) | {"max_chars": 900}).encode(),
        "answers.json": lambda: content.replace(b", 0]", b", 1]"),
    }
    path.write_bytes(changed[file]())
    with pytest.raises(StaleCertificateError, match="student"):
        CertifiedClassifier.load(tmp_path / "copy")
    path.write_bytes(content[:100])
    with pytest.raises(ValueError, match="is damaged"):
        CertifiedClassifier.load(tmp_path / "copy")


def test_77_classes_of_which_one_is_rare_in_a_language_without_spaces():
    chance = random.Random(0)
    letters = [chr(0x4E00 + i) for i in range(400)]

    def text(label):
        around = "".join(chance.choices(letters[200:], k=10))
        return around[:5] + "".join(letters[2 * label : 2 * label + 2]) + around[5:]

    labels = [*range(76)] * 4 + [76] * 2
    student = Student().fit(list(map(text, labels)), labels)
    logits = student(list(map(text, range(77))))
    assert (logits.argmax(1) == torch.arange(77)).float().mean() > 0.9
    assert student(["🙂"]).isfinite().all()
    assert Student().fit(["a b", "a c"], [0, 0], classes=5)(["a"]).shape == (1, 5)


def test_a_real_encoder_generalizes_beyond_the_words_and_is_saved_without_pickle(tmp_path):
    animals = "dog cat horse rabbit cow pig goat lion tiger bear wolf fox deer mouse monkey zebra"
    vehicles = "car truck bus train plane boat ship bicycle taxi tram tractor scooter jeep ferry jet subway"
    texts = [f"I saw a {word}." for word in f"{animals} {vehicles}".split()]
    with torch.no_grad():
        student = Student("sentence-transformers/all-MiniLM-L6-v2", progress=False)
        student.fit(texts, [0] * 16 + [1] * 16)
    new = [f"I saw a {word}." for word in ("puppy", "sheep", "donkey", "motorcycle", "van", "helicopter")]
    assert student(new).argmax(1).tolist() == [0, 0, 0, 1, 1, 1]
    student.save(tmp_path)
    assert {file.suffix for file in tmp_path.rglob("*.*")} <= {".json", ".safetensors", ".txt"}
    loaded = Student.load(tmp_path)
    assert loaded.fingerprint() == student.fingerprint()
    torch.testing.assert_close(loaded(new[:1]), student(new)[:1], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Student()(["a"]), "has not been fitted"),
        (lambda: Student().fit("ab", [0, 1]), "got one string"),
        (lambda: Student().fit(["a", "b"], [0]), r"got the shape \[1\]"),
        (lambda: Student().fit(["a", "b"], ["x", "y"]), "Turn class names into indices"),
        (lambda: Student().fit(["a", "b"], [0, -1]), "whole numbers from 0"),
        (lambda: Student().fit(["a", "b"], [[0, 1], [math.nan, 0]]), "NaN"),
        (lambda: Student("google/flan-t5-small"), "must be a sentence encoder"),
        (lambda: calibrate(tiny.classifier(), TEXTS[:30], student=Student()), "at least 20 unlabeled texts"),
        (lambda: calibrate(tiny.classifier(), TEXTS, student=True), "must be a Student"),
        (
            lambda: calibrate(tiny.classifier(), TEXTS, student=Student().fit(["a"], [2])),
            "fitted to 3 classes",
        ),
        (lambda: calibrate(tiny.classifier(), TEXTS, budget=9), "budget and a labeler"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
