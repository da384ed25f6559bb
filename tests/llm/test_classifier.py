"""Building a classifier, and certifying it with a Trainer."""

import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

from lightning_ssrcps import EarlyExit, EarlyExitModule, SSRCPSCallback, StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier, TextClassifier
from lightning_ssrcps.llm.models import loading
from tests.llm import tiny

TEXTS, LABELS = tiny.reviews(300)


def validate(classifier, labeled, unlabeled=None, **options):
    unlabeled = unlabeled and DataLoader(unlabeled, batch_size=100)
    callback = SSRCPSCallback(EarlyExit(), alpha=0.2, unlabeled=unlabeled)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = Trainer(callbacks=[callback], accelerator="cpu", **quiet, **options)
    trainer.validate(classifier, DataLoader(labeled, batch_size=100), verbose=False)
    return trainer, callback.certificate


@pytest.mark.parametrize(
    ("example", "counts"),
    [
        (lambda text, label: (text, label), (60, 240)),
        (lambda text, label: {"text": text, "label": ["negative", "positive"][label]}, (60, 240)),
        (lambda text, label: text, (0, 300)),
    ],
)
def test_trainer_validate(example, counts):
    classifier = tiny.classifier()
    _, certificate = validate(classifier, list(map(example, TEXTS[:60], LABELS)), TEXTS[60:])
    assert certificate.certified
    assert (certificate.n_labeled, certificate.n_unlabeled) == counts
    results = CertifiedClassifier(classifier, certificate).classify(TEXTS[:30])
    assert [result.step for result in results] == certificate.predict(classifier(TEXTS[:30])).step.tolist()


@pytest.mark.filterwarnings("ignore:Could not certify")
@pytest.mark.parametrize("kind", ["bert", "llama"])
def test_trainer_validate_with_a_sequence_classifier_and_texts_of_different_steps(kind):
    classifier = tiny.classifier(tiny.model(kind, head=True), None, None, step_tokens=16)
    _, certificate = validate(classifier, TEXTS[:20])
    results = CertifiedClassifier(classifier, certificate).classify(TEXTS[:20])
    expected = certificate.predict(classifier(TEXTS[:20]))
    assert len(classifier.step_counts(TEXTS[:20]).unique()) > 1
    assert [result.confidence for result in results] == pytest.approx(expected.confidence.tolist(), abs=1e-5)


def test_a_checkpoint_restores_the_bias_and_refuses_another_template(tmp_path):
    classifier = tiny.classifier().debiased(TEXTS[:40])
    trainer, _ = validate(classifier, TEXTS[40:])
    trainer.save_checkpoint(tmp_path / "a.ckpt")

    restored = EarlyExitModule.from_checkpoint(tmp_path / "a.ckpt", tiny.classifier()).model
    assert classifier.bias.abs().sum() > 0
    assert torch.equal(restored.bias, classifier.bias)
    with pytest.raises(ValueError, match="The bias was fitted on the text"):
        validate(restored, TEXTS)
    with pytest.raises(StaleCertificateError, match="in: template"):
        EarlyExitModule.from_checkpoint(tmp_path / "a.ckpt", tiny.classifier(template="{text} is"))


@pytest.mark.filterwarnings("ignore:Could not certify")
def test_a_classifier_cast_by_the_trainer_loads_again(model_folder, tmp_path):
    classifier = TextClassifier(model_folder, tiny.TEMPLATE, tiny.ANSWERS, steps=2, max_tokens=8)
    _, certificate = validate(classifier, TEXTS[:100], precision="bf16-true")
    CertifiedClassifier(classifier, certificate).save(tmp_path)
    assert torch.equal(CertifiedClassifier.load(tmp_path).classifier(TEXTS[:3]), classifier(TEXTS[:3]))


def test_trainer_validate_with_a_model_offloaded_to_disk(tmp_path):
    model = pytest.importorskip("accelerate").disk_offload(tiny.sentiment_model(), tmp_path, "cpu")
    _, certificate = validate(tiny.classifier(model), TEXTS[:100])
    assert certificate.certified
    assert certificate.fingerprint == tiny.classifier().fingerprint()


def test_a_gguf_file(tmp_path):
    pytest.importorskip("accelerate")
    path = tiny.save_gguf(tmp_path / "tiny.gguf", pytest.importorskip("gguf"))
    classifier = TextClassifier(path, tiny.TEMPLATE, tiny.ANSWERS)
    assert classifier.cached
    assert classifier(["good good film", "bad bad film"])[:, -1].argmax(-1).tolist() == [1, 0]
    if hasattr(classifier.model.config, "quantization_config"):  # older versions forget the file's name
        assert TextClassifier(classifier.model, tiny.TEMPLATE, tiny.ANSWERS).source.model == str(path)


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "find_spec", lambda name: None)
    (tmp_path / "a.gguf").touch()
    with pytest.raises(ImportError, match=r'pip install "\.\[gguf\]"'):
        TextClassifier(tmp_path / "a.gguf", tiny.TEMPLATE, tiny.ANSWERS)


def test_a_sequence_classifier_from_a_folder(tmp_path):
    tiny.save_model(tmp_path, tiny.model("bert", head=True, id2label={0: "ham", 1: "spam"}))
    classifier = TextClassifier(tmp_path)
    assert classifier.classes == ("ham", "spam")
    assert classifier.cutting.max_tokens == 127  # the context, less the start token


def test_a_language_model_without_a_template_does_not_get_a_random_head(model_folder):
    with pytest.raises(ValueError, match="is not a trained sequence classifier"):
        TextClassifier(model_folder)


def test_a_mistyped_path_is_not_looked_up_on_the_hub(tmp_path):
    with pytest.raises(FileNotFoundError, match="There is no model at"):
        TextClassifier(tmp_path / "nothing")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"answers": None}, "a template and answers"),
        ({"answers": [" good"]}, "two or more"),
        ({"answers": [" good", "good"]}, "same name"),
        ({"answers": None, "template": None}, "is not a sequence classifier"),
        ({"steps": 2, "step_tokens": 8}, "not both"),
        ({"steps": 0}, "positive integer"),
        ({"max_tokens": 128}, "room for 116 tokens"),
        ({"tokenizer": None}, "Pass tokenizer="),
        ({"dtype": "bfloat16"}, "the loaded model is torch.float32"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(ValueError, match=message):
        tiny.classifier(**options)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ("good film", "got one string"),
        (["good", None], r"texts\[1\] must be a string"),
        (["good", " \n"], r"texts\[1\] is empty"),
        (["\u200b"], "nothing that the tokenizer keeps"),
        ([], "at least one text"),
    ],
)
def test_bad_texts(texts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tiny.classifier()(texts)
