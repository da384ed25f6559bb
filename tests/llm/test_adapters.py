"""Adapters change the logits through settings that no weight shows."""

import json
from contextlib import nullcontext
from dataclasses import replace

import pytest
import torch
from transformers import AutoModelForSequenceClassification

from lightning_ssrcps import CertificateWarning, StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier, TextClassifier, calibrate
from tests.llm import tiny

peft = pytest.importorskip("peft")
pytestmark = pytest.mark.filterwarnings("ignore:Could not certify", "ignore:Each step will re-read")

TEXTS = tiny.reviews(12)[0]


def lora(**settings):
    defaults = {"r": 2, "lora_alpha": 1, "target_modules": ["q_proj", "v_proj"], "init_lora_weights": False}
    return peft.LoraConfig(**{"task_type": "CAUSAL_LM"} | defaults | settings)


def adapted(config=None, base=None):
    torch.manual_seed(0)
    return peft.get_peft_model(tiny.sentiment_model() if base is None else base, config or lora())


def certify(model, **options):
    return calibrate(tiny.classifier(model), TEXTS, progress=False, **options)


def scale_up(model):
    for module in model.modules():
        if hasattr(module, "scale_layer"):
            module.scale_layer(64)


@pytest.mark.parametrize(
    "change", [{"lora_alpha": 64}, {"use_rslora": True}, {"alpha_pattern": {"v_proj": 9}}]
)
def test_the_same_weights_under_other_settings_are_stale(change, tmp_path):
    certified = certify(adapted(), outputs=tmp_path / "outputs")
    certified.save(tmp_path)
    other = tiny.classifier(adapted(lora(**change)))
    torch.testing.assert_close(
        other.model.state_dict(), certified.classifier.model.state_dict(), atol=0, rtol=0
    )
    with pytest.raises(StaleCertificateError, match="adapters"):
        CertifiedClassifier(other, certified.certificate)
    with pytest.raises(StaleCertificateError, match="in: adapter settings"):
        CertifiedClassifier.load(tmp_path, other.model, other.tokenizer)
    calibrate(other, TEXTS, outputs=tmp_path / "outputs", progress=False)
    assert len(list(tmp_path.glob("outputs/*/*"))) == 2, "the first model's outputs were used again"


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.disable_adapter(),
        lambda model: nullcontext(model.set_adapter("second")),
        lambda model: nullcontext(model.merge_adapter()),
        lambda model: nullcontext(scale_up(model)),
    ],
)
def test_a_change_while_serving_is_stale(change):
    model = adapted()
    model.add_adapter("second", lora())
    certified = certify(model)
    certified.classify(TEXTS)
    with change(model), pytest.raises(StaleCertificateError):
        certified.classify(TEXTS)


PROMPT_TUNING = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3)


@pytest.mark.parametrize("config", [lora(), PROMPT_TUNING])
def test_a_switch_that_is_set_back_serves_again(config):
    model = adapted(config)
    certified = certify(model)
    expected = certified.classify(TEXTS)
    with model.disable_adapter(), pytest.raises(StaleCertificateError):
        certified.classify(TEXTS)
    assert certified.classify(TEXTS) == expected


@pytest.mark.parametrize(
    ("config", "fast"),
    [
        (lora(), True),
        (lora(use_dora=True, modules_to_save=["norm"]), True),
        (lora(target_modules=["lm_head"]), True),
        (peft.IA3Config(task_type="CAUSAL_LM", init_ia3_weights=False), True),
        (PROMPT_TUNING, False),
        (peft.PrefixTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3), False),
    ],
)
def test_a_peft_model_gives_its_own_logits_and_loads_again(config, fast, model_folder, tmp_path):
    base = TextClassifier(model_folder, tiny.TEMPLATE, tiny.ANSWERS).model
    certified = certify(adapted(config, base))
    classifier, prompt = certified.classifier, certified.classifier.prompt
    tokens = torch.tensor([prompt.prefix + classifier.encode(TEXTS)[0].tokens + prompt.suffix])
    own = classifier.model(input_ids=tokens).logits[0, -1, [answer[0] for answer in prompt.answers]]
    assert classifier.cached == fast
    torch.testing.assert_close(classifier(TEXTS)[0, -1], own, atol=1e-4, rtol=1e-4)

    certified.save(tmp_path)
    assert CertifiedClassifier.load(tmp_path).classify(TEXTS) == certified.classify(TEXTS)


def test_a_sequence_classifier_with_a_head_that_its_base_model_lacks_loads_again(model_folder, tmp_path):
    base = AutoModelForSequenceClassification.from_pretrained(model_folder, num_labels=3, pad_token_id=2)
    classifier = TextClassifier(adapted(lora(task_type="SEQ_CLS"), base))
    certified = calibrate(classifier, TEXTS, progress=False)
    certified.save(tmp_path)
    torch.rand(1)  # so that a head made anew differs
    assert CertifiedClassifier.load(tmp_path).classify(TEXTS) == certified.classify(TEXTS)


def test_an_adapter_added_to_a_classifier_loads_again(model_folder, tmp_path):
    classifier = TextClassifier(model_folder, tiny.TEMPLATE, tiny.ANSWERS)
    classifier.model.add_adapter(lora())
    certified = calibrate(classifier, TEXTS, progress=False)
    certified.save(tmp_path)
    assert CertifiedClassifier.load(tmp_path).classify(TEXTS) == certified.classify(TEXTS)


@pytest.mark.parametrize("loaded", [False, True])
def test_an_adapters_folder_as_the_model(loaded, model_folder, tmp_path):
    base = TextClassifier(model_folder, tiny.TEMPLATE, tiny.ANSWERS).model
    adapted(base=base).save_pretrained(tmp_path / "adapter")
    classifier = TextClassifier(tmp_path / "adapter", tiny.TEMPLATE, tiny.ANSWERS)
    if loaded:
        classifier = TextClassifier(classifier.model, tiny.TEMPLATE, tiny.ANSWERS)
    certified = calibrate(classifier, TEXTS, progress=False)
    certified.save(tmp_path / "saved")
    assert CertifiedClassifier.load(tmp_path / "saved").classify(TEXTS) == certified.classify(TEXTS)

    settings = tmp_path / ("saved/adapters/default" if loaded else "adapter") / "adapter_config.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"lora_alpha": 64}))
    with pytest.raises(StaleCertificateError, match="in: adapter settings"):
        CertifiedClassifier.load(tmp_path / "saved")


def test_a_certificate_from_before_adapters_were_recorded_serves_with_a_warning(tmp_path):
    certified = certify(adapted())
    classifier = certified.classifier
    old = replace(certified.certificate, fingerprint=classifier.binding_adapters(False).fingerprint())
    with pytest.warns(CertificateWarning, match="does not record adapters"):
        served = CertifiedClassifier(classifier, old)
    served.save(tmp_path)
    with pytest.warns(CertificateWarning, match="does not record adapters"):
        loaded = CertifiedClassifier.load(tmp_path, classifier.model, classifier.tokenizer)
    assert loaded.classify(TEXTS) == certified.classify(TEXTS)
    assert calibrate(loaded.classifier, TEXTS, progress=False).certificate == certified.certificate
    scale_up(classifier.model)
    with pytest.raises(StaleCertificateError, match="adapters have changed"):
        served.classify(TEXTS)
