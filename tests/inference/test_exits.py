"""Exits by depth decide as on full logits, skip the layers that they need not run, and change no weight."""

import itertools
import random
from collections import Counter

import hub_exits
import lightning.pytorch as pl
import pytest
import torch
import transformers
from torch import nn

from lightning_ssrcps import (
    EarlyExit,
    EarlyExitModule,
    PredictionSets,
    SSRCPSCallback,
    add_exits,
    certify_model,
)
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from tests.inference.hub import batch, tiny
from tests.support import quietly, recorded
from tests.training.setups import trainer

TASK = EarlyExit(marginal=True)


def rows_through_each_layer(exits):
    counts = Counter()
    for index, layer in enumerate(exits.model.get_submodule(exits.stack.path)):
        layer.register_forward_hook(lambda _, inputs, outputs, i=index: counts.update({i: len(inputs[0])}))
    return counts.values()


def assert_halts_as_certified(served, exits, inputs):
    with torch.no_grad():
        expected = served.certificate.predict(exits.eval()(**inputs))
    counts = rows_through_each_layer(exits)
    result = served(inputs)
    assert torch.equal(result.label, expected.label)
    assert torch.equal(result.step, expected.step)
    assert len(result.step.unique()) > 1
    assert list(counts) == [int((result.step >= step).sum()) for step in range(result.step.max() + 1)]


@pytest.mark.parametrize(
    "kind", ["bert", "distilbert", "roberta", "vit", "deberta-v2", "mpnet", "gpt2", "llama"]
)
def test_any_stack_of_layers_gets_exits(kind):
    model, inputs = tiny(kind).train(), batch(kind, 40, seed=2)
    if hasattr(model, "classifier"):  # or one class may always win
        list(model.classifier.parameters())[-1].data -= model(**inputs).logits.mean(dim=0).detach()
    weights, state = fingerprint(model.state_dict()), torch.get_rng_state()
    exits = add_exits(model, [batch(kind, 300)])
    assert (fingerprint(model.state_dict()), model.training) == (weights, True)
    assert torch.equal(torch.get_rng_state(), state)
    with torch.no_grad():
        assert torch.equal(exits.eval()(**inputs)[:, -1], model(**inputs).logits)
        if kind != "vit":  # padding must not reach the heads
            torch.testing.assert_close(exits(**batch(kind, 40, 2, 12)), exits(**inputs), atol=2e-3, rtol=0)
    served = certify_model(TASK, exits, None, [batch(kind, seed=1)], alpha=0.15)
    assert served.certificate.caveats == ()
    assert_halts_as_certified(served, exits, inputs)


def test_rows_of_like_length_go_through_a_layer_together_without_their_padding():
    exits = add_exits(tiny(), [batch(rows=300)])
    served = certify_model(TASK, exits, None, [batch(seed=1)], alpha=0.15)
    inputs, tokens = batch(rows=400, seed=2, width=20), []
    with torch.no_grad():
        expected = served.certificate.predict(exits(**inputs))
    first = exits.model.get_submodule(f"{exits.stack.path}.0")
    first.register_forward_hook(lambda layer, given, outputs: tokens.append(given[0].shape[:2].numel()))
    torch.testing.assert_close(served(inputs), expected, atol=1e-4, rtol=0)
    assert sum(tokens) < 1.25 * inputs["attention_mask"].sum()


def test_a_pretrained_model_goes_from_its_name_to_a_folder_and_back(tmp_path):
    words = (
        ["a", "not a", "very"],
        ["fine", "dull", "lovely", "poor", "great"],
        ["film", "cast", "plot", "end", "score", "script", "scene", "story"],
    )
    texts = [" ".join(text) for text in itertools.product(*words)]
    random.Random(0).shuffle(texts)
    served = hub_exits.main(texts[:100], tmp_path, alpha=0.25)
    assert (served.certificate.certified, served.certificate.caveats) == (True, ())
    new = served.processor(texts[100:], padding=True, return_tensors="pt")
    with torch.no_grad():
        logits, own = (
            served.model(**new),
            transformers.AutoModelForSequenceClassification.from_pretrained(tmp_path),
        )
        assert torch.equal(logits[:, -1], own(**new).logits)
    assert torch.equal(served(new).label, served.certificate.predict(logits).label)
    assert served(new).step.float().mean() < 4
    with pytest.raises(TypeError, match=r"pipeline\.model"):
        add_exits(transformers.pipeline("text-classification", own, tokenizer=served.processor), [new])


class Holder(pl.LightningModule):
    """Its batches are not the model's."""

    def __init__(self, exits):
        super().__init__()
        self.exits = exits

    def forward(self, texts):
        return self.exits(input_ids=texts["words"] - 1, attention_mask=texts["real"])

    def validation_step(self, batch):
        pass


def test_a_lightning_module_holds_exits_and_their_fitting_data_is_recognized(tmp_path):
    def texts(**options):
        tokens = batch("roberta", **options)
        return {"words": tokens["input_ids"] + 1, "real": tokens["attention_mask"]}

    holder = Holder(add_exits(model := tiny("roberta"), [batch("roberta")]))
    for data, codes in [(texts(width=11), ["training_data"]), (texts(seed=1), [])]:
        with quietly():
            run = trainer(callback := SSRCPSCallback(TASK, alpha=0.15))
            run.validate(holder, torch.utils.data.DataLoader([data], None), verbose=False)
        assert [caveat.code for caveat in callback.certificate.caveats] == codes
    run.save_checkpoint(tmp_path / "a.ckpt")
    fresh = Holder(add_exits(tiny("roberta"), [batch("roberta", 4)]))
    served = EarlyExitModule.from_checkpoint(tmp_path / "a.ckpt", fresh)
    counts = rows_through_each_layer(fresh.exits)
    with recorded() as messages, torch.no_grad():
        result, expected = served(new := texts(seed=2)), callback.certificate.predict(holder.eval()(new))
    assert (messages, result.step.tolist()) == ([], expected.step.tolist())
    assert list(counts) == [int((result.step >= step).sum()) for step in range(3)]
    assert list(counts)[-1] < 200
    assert holder.exits.model is model


class Rescaling(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(8, 8) for _ in range(3))

    def forward(self, pixel_values):
        hidden = pixel_values[:, 0]
        for layer in self.layers:
            hidden = hidden + layer(hidden)
        return hidden[:, 0]


@pytest.mark.parametrize(
    ("make", "kind", "message"),
    [
        (lambda: tiny("bart"), "bart", "encoder and a decoder"),
        (lambda: tiny("resnet"), "resnet", "no list of like layers"),
        (lambda: tiny("albert"), "albert", "no list of like layers"),
        (lambda: tiny("bert", "TokenClassification"), "bert", r"logits \[rows, classes\]"),
        (Rescaling, "vit", "one at a time"),
    ],
)
def test_what_cannot_be_split_is_refused(make, kind, message):
    with pytest.raises(ValueError, match=f"cannot split.*{message}"):
        add_exits(make(), [batch(kind, 8)])


def test_tuples_keep_their_mask_and_the_fitting_data_is_recognized_in_any_form():
    model, wide, new = tiny("roberta"), tuple(batch(width=11).values()), batch(seed=2)
    with pytest.raises(TypeError, match=r"input_key=\[0, 1\]"):
        add_exits(model, [wide])
    with pytest.raises(TypeError, match="tokenizer"):
        add_exits(model, [["a text", "another"]])
    exits, images = add_exits(model, [batch()]), add_exits(tiny("vit"), [batch("vit")])
    with pytest.raises(ValueError, match=r"exits\.model"):
        certify_model(PredictionSets(), exits, [wide])
    with quietly():
        served = certify_model(TASK, exits, None, [wide], input_key=[0, 1])
        rounded = certify_model(TASK, images, None, [batch("vit")], precision="bf16-true")
    for certificate in (served.certificate, rounded.certificate):
        assert [caveat.code for caveat in certificate.caveats] == ["training_data"]
    assert torch.equal(served(new).step, served.predict_batch(tuple(new.values())).step)


@pytest.mark.parametrize(("kind", "codes"), [("bert", ["rounding"]), ("gpt2", ["rounding"]), ("llama", [])])
def test_left_padding_that_moves_the_outputs_is_a_caveat(kind, codes):
    inputs = transformers.BatchEncoding({name: part.flip(1) for name, part in batch().items()})
    with quietly():
        served = certify_model(PredictionSets(), tiny(kind), [(inputs, torch.arange(200) % 3)])
    assert [caveat.code for caveat in served.certificate.caveats] == codes
    assert torch.equal(served.predict_batch(inputs), served(inputs))
