"""Packed, cached and batched logits against one plain forward pass for each prefix."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from lightning_ssrcps.llm.readers import architectures, kernels, packing
from tests.llm import tiny

TEXTS = [
    "good",
    "the plot was very bad",
    "so good so bad " * 7,
    "not fine, the film is Ünusual",
    "very good film " * 30,
    "bad film",
]
LONG_ANSWERS = {"a": " very bad", "b": " very good film", "c": " fine", "d": " not so very good"}
MIXED = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
SETTINGS = {
    "llama": {"num_key_value_heads": 1},
    "phi3": {"sliding_window": 7},
    "mistral": {"sliding_window": 4},
    "mixtral": {"sliding_window": 9, "num_local_experts": 3},
    "starcoder2": {"sliding_window": 6},
    "gemma2": MIXED | {"final_logit_softcapping": 2.0, "attn_logit_softcapping": None},
    "gemma3_text": MIXED,
    "qwen2": MIXED | {"use_sliding_window": True},
    "qwen3": MIXED | {"use_sliding_window": True},
    "smollm3": MIXED | {"use_sliding_window": True},
    "deberta-v2": {"pooler_hidden_size": 16, "relative_attention": True},
    "distilbert": {"hidden_dim": 32},
    "modernbert": {"local_attention": 8, "cls_token_id": 1, "sep_token_id": 2},
}


@torch.no_grad()
def naive(classifier, text):
    """Logits `[steps, classes]` from the definition, with no batch, mask or cache."""
    (encoded,), prompt, steps = classifier.encode([text]), classifier.prompt, []
    for end in encoded.ends:
        question = prompt.prefix + encoded.tokens[:end] + prompt.suffix
        if not prompt.answers:
            steps.append(classifier.model(torch.tensor([question])).logits[0])
            continue
        scores = []
        for answer in prompt.answers:
            logits = classifier.model(torch.tensor([question + answer[:-1]]), use_cache=False).logits[0]
            log_probs = logits[len(question) - 1 :].log_softmax(-1)
            scores.append(sum(log_probs[i, token] for i, token in enumerate(answer)))
        steps.append(torch.stack(scores))
    return torch.stack(steps)


def assert_same(actual, expected):
    torch.testing.assert_close(actual.log_softmax(-1), expected.log_softmax(-1), atol=1e-4, rtol=1e-4)


def assert_readers_agree(classifier, texts=TEXTS):
    expected = [naive(classifier, text) for text in texts]
    assert torch.cat(expected).log_softmax(-1)[:, 0].std() > 0.01, "the model ignores its input"
    for packed, rows in zip(classifier(texts), expected, strict=True):
        assert_same(packed[: len(rows)], rows)
        assert packed[len(rows) :].isneginf().all()

    # Step by step: one step is not probed, and rows leave as they end or, for one of them, early.
    live, state = list(range(len(texts))), None
    for step, chunk in enumerate(classifier.split_steps(texts)):
        state = classifier.read_step(state, [chunk[row] for row in live], step)
        if step != 1:
            assert_same(classifier.step_logits(state, step), torch.stack([expected[r][step] for r in live]))
        keep = [i for i, row in enumerate(live) if step + 1 < len(expected[row]) and (row, step) != (2, 2)]
        live, state = [live[i] for i in keep], classifier.select_rows(state, torch.tensor(keep).long())


@pytest.mark.parametrize("kind", sorted(architectures.PACKABLE))
def test_every_packable_architecture(kind):
    classifier = tiny.classifier(tiny.model(kind, **SETTINGS.get(kind, {})))
    assert classifier.cached
    assert_readers_agree(classifier)


@pytest.mark.parametrize("kind", ["llama", "phi3"])
def test_window_settings_that_the_model_ignores(kind):
    classifier = tiny.classifier(tiny.model(kind, **MIXED | {"sliding_window": 20}))
    assert classifier.cached
    assert_readers_agree(classifier, TEXTS[2:4])


@pytest.mark.parametrize("kind", ["llama", "phi3", "gpt2", "gemma2"])
def test_answers_of_several_tokens_in_fixed_steps_with_eager_attention(kind):
    model = tiny.model(kind, **SETTINGS.get(kind, {}))
    model.set_attn_implementation("eager")
    classifier = tiny.classifier(model, answers=LONG_ANSWERS, step_tokens=11)
    assert classifier.cached
    assert_readers_agree(classifier, TEXTS[1:5])


def test_packed_pass_may_be_longer_than_the_context():
    classifier = tiny.classifier(tiny.model("gpt2", max_position_embeddings=32), max_tokens=None)
    assert classifier.cached
    assert_readers_agree(classifier)


@pytest.mark.parametrize(("call", "queries", "budget"), [(0, 3, 4), (10**9, 7, 10**9)])
def test_the_sizes_of_passes_and_calls_do_not_matter(call, queries, budget, monkeypatch):
    monkeypatch.setattr(packing, "_CALL_ON_CPU", call)
    monkeypatch.setattr(packing, "_QUERIES_ON_CPU", queries)
    monkeypatch.setattr(packing, "pass_tokens", lambda device: budget)
    model, template = tiny.model("gemma3_text", **MIXED), "so very good " * 5 + tiny.TEMPLATE
    classifier = tiny.classifier(model, template, LONG_ANSWERS)
    assert classifier.cached
    assert_readers_agree(classifier, TEXTS[:4])


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this build of torch has no oneDNN")
@pytest.mark.parametrize(("kind", "head"), [("qwen2", False), ("bert", True)])
def test_onednn_gives_the_same_logits(kind, head, monkeypatch):
    calls, multiply = [], kernels._onednn_linear
    monkeypatch.setattr(kernels, "_onednn_is_faster", lambda: True)
    monkeypatch.setattr(kernels, "_SMALLEST_WEIGHT", 1)
    monkeypatch.setattr(kernels, "_onednn_linear", lambda *args: calls.append(1) or multiply(*args))
    prompt = (None, None) if head else (tiny.TEMPLATE, tiny.ANSWERS)
    classifier = tiny.classifier(tiny.model(kind, head=head), *prompt)
    assert classifier.cached != head
    assert_readers_agree(classifier, TEXTS[:4])
    assert calls
    calls.clear()
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    classifier(TEXTS)
    assert not calls


def test_half_precision_multiplies_few_sizes_of_matrices():
    layer = torch.nn.Linear(256, 256, dtype=torch.bfloat16)
    inputs = torch.randn(1, 64, 256, dtype=torch.bfloat16)
    with torch.no_grad(), FlopCounterMode(display=False) as counter, kernels.fast_linear_layers(layer):
        outputs = layer(inputs[:, :50])
    assert counter.get_total_flops() == 2 * 64 * 256 * 256
    torch.testing.assert_close(outputs, layer(inputs)[:, :50])


def test_other_threads_can_use_the_model_during_a_pass():
    classifier, tokens = tiny.classifier(tiny.model()), torch.tensor([[5, 6, 7]])
    expected, seen = classifier.model(tokens).logits, []

    def meanwhile(*_):
        hook.remove()
        with ThreadPoolExecutor() as pool:
            seen.append(pool.submit(classifier.model, tokens).result().logits)

    hook = classifier.model.model.layers[1].register_forward_pre_hook(meanwhile)
    classifier(TEXTS)
    torch.testing.assert_close(seen, [expected])


def test_padding_side_of_the_tokenizer_does_not_matter():
    model, left = tiny.model(), tiny.tokenizer()
    left.padding_side, left.truncation_side = "left", "left"
    left(TEXTS, padding=True, truncation=True, max_length=3)
    assert torch.equal(tiny.classifier(model, tokenizer=left)(TEXTS), tiny.classifier(model)(TEXTS))


def test_all_steps_take_one_pass_and_never_the_whole_vocabulary():
    classifier, calls = tiny.classifier(tiny.model()), []
    classifier.model.base_model.register_forward_hook(lambda *_: calls.append("body"))
    classifier.model.lm_head.register_forward_hook(lambda *_: calls.append("head"))
    assert classifier(TEXTS).shape == (len(TEXTS), 4, 2)
    assert calls == ["body", "body"], "one pass for the start of the prompt, and one for all the texts"


LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 4, "long_factor": [4.0] * 4, "rope_theta": 1e4}


@pytest.mark.parametrize(
    ("kind", "settings", "reason"),
    [
        (
            "gpt_neo",
            {"attention_types": [[["local", "global"], 1]], "num_layers": 2, "window_size": 20},
            "not among",
        ),
        ("bloom", {}, "not among"),
        ("mamba", {"state_size": 2}, "not among"),
        ("phi3", {"rope_parameters": LONGROPE, "original_max_position_embeddings": 24}, "position encoding"),
    ],
)
def test_other_language_models_fall_back(kind, settings, reason):
    with pytest.warns(UserWarning, match=reason):
        classifier = tiny.classifier(tiny.model(kind, **settings))
    assert not classifier.cached
    assert_readers_agree(classifier, TEXTS[:3])


def test_a_listed_model_that_behaves_otherwise_falls_back():
    model = tiny.model()
    model.lm_head.register_forward_hook(lambda module, inputs, logits: 2 * logits)
    with pytest.warns(UserWarning, match="trial input"):
        classifier = tiny.classifier(model)
    assert_readers_agree(classifier, TEXTS[:2])


@pytest.mark.parametrize("kind", [*sorted(architectures.PADDABLE - {"bart", "mt5", "t5"}), "fnet"])
def test_encoders_reread(kind):
    model = tiny.model(kind, head=True, num_labels=3, **SETTINGS.get(kind, {}))
    classifier = tiny.classifier(model, None, None, tokenizer=tiny.tokenizer(template="<s> $A </s>"))
    assert not classifier.cached
    assert_readers_agree(classifier, TEXTS[:3])


@pytest.mark.parametrize(("kind", "pad", "wrap"), [("llama", 0, "<s> $A </s>"), ("gpt2", None, "$A")])
def test_decoder_classifiers_use_the_cache(kind, pad, wrap):
    model = tiny.model(kind, head=True, pad_token_id=pad)
    classifier = tiny.classifier(model, None, None, tokenizer=tiny.tokenizer(template=wrap))
    assert classifier.cached
    assert_readers_agree(classifier)


def test_a_classifier_sees_at_its_last_step_what_transformers_would_give_it():
    model, tokenizer = tiny.model("roberta", head=True), tiny.tokenizer(template="<s> $A </s>")
    text = "very good film " * 60
    classifier = tiny.classifier(model, None, None, tokenizer=tokenizer, max_tokens=None)
    inputs = tokenizer(text, truncation=True, max_length=127, return_tensors="pt")
    assert_same(classifier([text])[:, -1], model(inputs.input_ids).logits)
