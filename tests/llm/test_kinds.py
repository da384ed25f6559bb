"""Encoder-decoder, entailment and masked models. Real ones, where a tiny random one would hide a fault."""

import pytest
import torch
from transformers import AutoModelForMaskedLM, AutoModelForSeq2SeqLM, pipeline

from lightning_ssrcps import CertificateWarning, StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier, TextClassifier, calibrate
from tests.llm import tiny

NEWS = [
    "The striker scored twice in the cup final.",
    "Shares fell 3% after the bank cut its profit forecast today.",
]
PAIR = "<s>:0 $A:0 </s>:0 $B:1 </s>:1"
NLI = {"id2label": {0: "contradiction", 1: "ENTAILMENT", 2: "neutral"}}
BART = {"decoder_layers": 1, "decoder_attention_heads": 2, "decoder_ffn_dim": 16, "encoder_ffn_dim": 16}


def likelihoods(model, tokenizer, prompt, answers, with_end):
    """What transformers itself gives for the filled-in template as one string."""
    scores = []
    for answer in answers:
        labels = tokenizer(answer, return_tensors="pt").input_ids[:, : None if with_end else -1]
        scores.append(-model(**tokenizer(prompt, return_tensors="pt"), labels=labels).loss * labels.numel())
    return torch.stack(scores).detach().log_softmax(0)


def test_flan_t5_scores_answers_as_transformers_does():
    template, answers = "What is this news about?\n{text}\nTopic:", ["Sports", "Business", "Science/Tech"]
    flan = TextClassifier("google/flan-t5-small", template, answers, steps=1)
    nested = TextClassifier(flan.model, "Topic of: {text}", ["sport", "sport news"], tokenizer=flan.tokenizer)
    assert flan(NEWS)[:, 0].argmax(-1).tolist() == [0, 1]
    for classifier, with_end in ((flan, False), (nested, True)):
        prompts = [classifier.template.replace("{text}", text) for text in NEWS]
        expected = [likelihoods(flan.model, flan.tokenizer, p, classifier.classes, with_end) for p in prompts]
        logits = classifier(NEWS)[:, -1].log_softmax(-1)
        torch.testing.assert_close(logits, torch.stack(expected), atol=1e-3, rtol=0)
    assert flan.tokenizer.eos_token_id not in flan.encode(["a </s> b <extra_id_0>"])[0].tokens


@pytest.mark.filterwarnings("ignore::lightning_ssrcps.CertificateWarning")
@pytest.mark.parametrize("kind", ["t5", "mt5", "bart"])
def test_an_encoder_decoder_model_is_saved_and_does_not_mind_padding(kind, tmp_path):
    sizes = BART if kind == "bart" else {"d_ff": 16, "decoder_start_token_id": 0}
    tiny.model(kind, auto=AutoModelForSeq2SeqLM, **sizes).save_pretrained(tmp_path / "model")
    tokenizer = tiny.tokenizer(template="<s> $A </s>" if kind == "bart" else "$A </s>")
    tokenizer.save_pretrained(tmp_path / "model")
    classifier = TextClassifier(tmp_path / "model", "Is {text} ok?", ["a bad", "a good", "so so"], steps=2)
    texts = tiny.reviews(6, shortest=20, longest=24)[0]
    model, classes = classifier.model, classifier.classes
    expected = torch.stack(
        [likelihoods(model, tokenizer, f"Is {text} ok?", classes, False) for text in texts]
    )
    torch.testing.assert_close(classifier(texts)[:, -1].log_softmax(-1), expected, atol=1e-3, rtol=0)
    certified = calibrate(classifier, texts, progress=False)
    certified.save(tmp_path / "saved")
    assert CertifiedClassifier.load(tmp_path / "saved").classify(texts) == certified.classify(texts)


@pytest.mark.parametrize(("kind", "template"), [("bert", None), ("bart", "It is {answer}!")])
def test_an_entailment_model_agrees_with_the_zero_shot_pipeline(kind, template, tmp_path):
    model = tiny.model(kind, head=True, **NLI, **(BART if kind == "bart" else {}))
    tokenizer = tiny.tokenizer(template="<s> $A </s>", pair=PAIR)
    tokenizer.model_input_names = ["input_ids", "attention_mask", *["token_type_ids"] * (kind == "bert")]
    model.config.label2id = {name: i for i, name in model.config.id2label.items()}
    texts, answers = tiny.reviews(3, shortest=20, longest=24)[0], ["bad", "very good", "fine"]
    classifier = TextClassifier(model, template, answers, tokenizer=tokenizer, steps=1)
    options = {} if template is None else {"hypothesis_template": template.replace("answer", "")}
    results = pipeline("zero-shot-classification", model, tokenizer=tokenizer)(texts, answers, **options)
    expected = [[result["scores"][result["labels"].index(name)] for name in answers] for result in results]
    torch.testing.assert_close(classifier(texts)[:, 0].softmax(-1), torch.tensor(expected))

    with pytest.warns(CertificateWarning, match="one step.*student"):
        calibrate(classifier, texts, progress=False).save(tmp_path)
    assert CertifiedClassifier.load(tmp_path, model, tokenizer).classifier.classes == tuple(answers)
    model.config.id2label = {0: "entailment", 1: "contradiction", 2: "neutral"}
    with pytest.raises(StaleCertificateError, match="entailment label"):
        CertifiedClassifier.load(tmp_path, model, tokenizer)
    with pytest.warns(CertificateWarning, match="mean nothing for a lone text"):
        TextClassifier(model, tokenizer=tokenizer)
    with pytest.raises(ValueError, match=r"Drop the template, or give one with \{answer\}"):
        TextClassifier(model, tiny.TEMPLATE, answers, tokenizer=tokenizer)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("google-bert/bert-base-uncased", "masked language model"),
        ("sentence-transformers/all-MiniLM-L6-v2", "bare encoder"),
        ("distilbert/distilbert-base-uncased-finetuned-sst-2-english", "Drop the template"),
    ],
)
def test_a_model_that_takes_no_template_is_refused_before_its_weights_are_fetched(name, message, monkeypatch):
    monkeypatch.setattr("lightning_ssrcps.llm.models.loading.Source.load_model", None)
    with pytest.raises(ValueError, match=message):
        TextClassifier(name, tiny.TEMPLATE, tiny.ANSWERS)


def test_a_loaded_masked_model_is_refused_whatever_its_class():
    for model in (tiny.model("bert"), tiny.model("roberta", auto=AutoModelForMaskedLM)):
        with pytest.raises(ValueError, match="masked language model"):
            tiny.classifier(model)
