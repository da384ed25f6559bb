"""Classifying under a certificate, and the saved folder."""

import json
import shutil
from math import inf
from pathlib import Path

import pytest
import torch
from tokenizers import normalizers

from lightning_ssrcps import StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier
from tests.llm import tiny
from tests.llm.tiny import with_threshold

TEXTS = tiny.reviews(40, seed=2, shortest=1, longest=60)[0]


@pytest.mark.parametrize("batch_size", [1, 7, None])
def test_results_are_the_calibrated_rule_for_any_batch(certified, batch_size):
    expected = certified.certificate.predict(certified.classifier(TEXTS))
    results = certified.classify(TEXTS, batch_size)
    assert len(expected.step.unique()) > 2
    assert [result.step for result in results] == expected.step.tolist()
    assert [result.label for result in results] == [list(tiny.ANSWERS)[i] for i in expected.label]
    assert [result.confidence for result in results] == pytest.approx(expected.confidence.tolist(), abs=1e-5)
    for text, result in zip(TEXTS, results, strict=True):
        words = len(text.split())
        assert (result.tokens_total, result.truncated) == (min(words, 40), words > 40)


def test_tokens_are_read_once_halted_rows_leave_and_idle_steps_are_not_probed(certified):
    classifier, shapes = tiny.classifier(), []
    served = with_threshold(certified, classifier, (inf, 0.9, inf, inf))
    classifier.model.get_input_embeddings().register_forward_pre_hook(lambda _, x: shapes.append(x[0].shape))
    clear, mixed = served.classify(["good " * 40, "good bad " * 20])
    prefix, probe = len(classifier.prompt.prefix), len(classifier.prompt.suffix)
    assert (clear.step, clear.tokens_read, mixed.step, mixed.tokens_read) == (1, 20, 3, 40)
    assert shapes == [(1, prefix), (1, 2 * (20 + probe)), (1, 20 + probe)]


@pytest.mark.parametrize("piece", [1, 13, 1000])
def test_a_stream_gives_the_whole_texts_result(certified, piece):
    served = with_threshold(certified, tiny.classifier(step_tokens=5), (0.99, inf, 0.9, 0.9))
    texts = [*TEXTS[:6], "good bad " * 5, "good bad " * 30, " é,\n\n" + TEXTS[0]]
    for text, expected in zip(texts, served.classify(texts), strict=True):
        result = served.classify_stream(text[i : i + piece] for i in range(0, len(text), piece))
        assert (result.label, result.step, result.tokens_read) == (
            expected.label,
            expected.step,
            expected.tokens_read,
        )
        assert result.confidence == pytest.approx(expected.confidence, abs=1e-5)


def test_a_stream_is_left_unread_after_the_halt(certified):
    served, words = with_threshold(certified, tiny.classifier(step_tokens=5), (0.6,)), iter(["good "] * 100)
    assert served.classify_stream(words).tokens_read == 5
    assert len(list(words)) == 94
    with pytest.raises(ValueError, match="needs a classifier with step_tokens"):
        certified.classify_stream(["good"])


def test_the_folder_is_small_and_gives_the_same_results(certified, saved_folder):
    assert sorted(file.name for file in saved_folder.iterdir()) == ["certificate.json", "classifier.json"]
    assert sum(file.stat().st_size for file in saved_folder.iterdir()) < 10_000
    loaded = CertifiedClassifier.load(saved_folder)
    assert loaded.certificate == certified.certificate
    assert loaded.classify(TEXTS) == certified.classify(TEXTS)


def test_a_chat_on_a_model_made_in_memory(certified, tmp_path):
    chat = [{"role": "user", "content": "{text}"}, {"role": "assistant", "content": "It is"}]
    served = with_threshold(certified, tiny.classifier(template=chat), (0.8, 0.8))
    served.save(tmp_path)
    with pytest.raises(ValueError, match="made in memory"):
        CertifiedClassifier.load(tmp_path)
    model, tokenizer = tiny.sentiment_model(), tiny.tokenizer()
    assert CertifiedClassifier.load(tmp_path, model, tokenizer).classify(TEXTS) == served.classify(TEXTS)
    tokenizer.chat_template = "Hello" + tiny.CHAT
    with pytest.raises(StaleCertificateError, match="template"):
        CertifiedClassifier.load(tmp_path, model, tokenizer)


@pytest.mark.parametrize(("name", "step"), [("format_1", 1), ("format_2", 0)])
def test_a_folder_of_an_earlier_format_still_loads(name, step):
    loaded = CertifiedClassifier.load(Path(__file__).parent / name, tiny.sentiment_model(), tiny.tokenizer())
    assert loaded.certificate.certified
    results = loaded.classify(["good " * 20, "bad " * 20])
    assert [(result.label, result.step) for result in results] == [("positive", step), ("negative", step)]


def edited(folder, destination, name="classifier.json", **changes):
    shutil.copytree(folder, destination, dirs_exist_ok=True)
    (destination / name).write_text(json.dumps(json.loads((folder / name).read_text()) | changes))
    return destination


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"template": "Review: {text}\nIt was"}, "in: template"),
        ({"answers": [" good", " bad"]}, "in: answers"),
        ({"classes": ["positive", "negative"]}, "in: classes"),
        ({"steps": 5}, "in: cutting"),
        ({"max_tokens": 41}, "in: cutting"),
        ({"dtype": "bfloat16"}, "in: dtype"),
        ({"bias": [[0.0, 0.0]] * 4}, "bias"),
    ],
)
def test_a_changed_rule_is_refused(saved_folder, tmp_path, changes, message):
    with pytest.raises(StaleCertificateError, match=message):
        CertifiedClassifier.load(edited(saved_folder, tmp_path, **changes))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda model, _: model.lm_head.weight.data[0, 0].add_(1e-6), "weights"),
        (lambda model, _: model.config.rope_parameters.update(rope_theta=500.0), "in: model configuration"),
        (lambda model, _: model.to(torch.float64), "in: dtype"),
        (lambda model, _: model.model.rotary_emb.bfloat16(), "in: dtype"),
        (lambda _, tokenizer: tokenizer.add_tokens(["plotline"]), "in: tokenizer"),
        (lambda _, t: setattr(t.backend_tokenizer, "normalizer", normalizers.NFKC()), "in: tokenizer"),
    ],
)
def test_a_changed_model_or_tokenizer_is_refused(saved_folder, change, message):
    model, tokenizer = tiny.sentiment_model(), tiny.tokenizer()
    CertifiedClassifier.load(saved_folder, model, tokenizer)
    change(model, tokenizer)
    with pytest.raises(StaleCertificateError, match=message):
        CertifiedClassifier.load(saved_folder, model, tokenizer)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": 4}, "its format is 4"),
        ({"steps": "4"}, "'steps' is missing or of the wrong type"),
        ({"bias": [[0.0, None]]}, r"classifier\.json cannot be used: 'bias'"),
        ({"name": "certificate.json", "fingerprint": None}, "not bound to any model"),
        ({"name": "certificate.json", "threshold": "low"}, r"certificate\.json cannot be used"),
    ],
)
def test_a_malformed_folder_is_refused(saved_folder, tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        CertifiedClassifier.load(edited(saved_folder, tmp_path, **changes))
