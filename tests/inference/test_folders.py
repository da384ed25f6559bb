"""A certified Hugging Face model goes into an ordinary folder, and any change there makes it stale."""

import json
import shutil

import lightning.pytorch as pl
import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from transformers.modeling_outputs import SequenceClassifierOutput

from lightning_ssrcps import (
    CertifiedModule,
    EarlyExit,
    EarlyExitModule,
    PredictionSets,
    SSRCPSCallback,
    StaleCertificateError,
    add_exits,
    certify_model,
    load_certificate,
)
from tests.inference.hub import batch, labeled, tiny
from tests.support import quietly, recorded
from tests.training.setups import trainer

AUTO = transformers.AutoModelForSequenceClassification
NEW = batch(seed=2)


def certified(model, kind="bert", **options):
    with recorded() as messages:
        served = certify_model(PredictionSets(), model, [labeled(model, kind)], [batch(kind)], **options)
    assert not messages
    return served


def lora():
    return peft.LoraConfig(task_type="SEQ_CLS", r=2, init_lora_weights=False)


def with_adapter():
    (model := tiny()).add_adapter(lora())
    return model.eval()


@pytest.mark.parametrize(
    ("make", "precision"),
    [
        (tiny, None),
        (tiny, "bf16-true"),
        (tiny, "bf16-mixed"),
        (lambda: peft.get_peft_model(tiny(), lora()).eval(), None),
        (with_adapter, None),
    ],
)
def test_a_folder_serves_the_same_here_and_through_transformers(make, precision, tmp_path):
    served = certified(make(), precision=precision)
    assert served.certificate.route.layout.inputs == ("input_ids", "attention_mask")
    served.save_pretrained(tmp_path / "first")
    (tmp_path / "first").rename(folder := tmp_path / "moved")
    with recorded() as messages:
        loaded = CertifiedModule.from_pretrained(folder)
        results = [loaded(NEW), loaded(**NEW), loaded.predict_batch(NEW)]
    assert (messages, loaded.certificate, load_certificate(folder)) == ([], *[served.certificate] * 2)
    with torch.autocast("cpu", enabled=precision == "bf16-mixed"):
        logits = AUTO.from_pretrained(folder)(**NEW).logits
    assert all(torch.equal(served(NEW), result) for result in (*results, served.certificate.predict(logits)))


def test_tied_weights_are_bound_in_shards_too(tmp_path):
    model = tiny("bert", "MaskedLM")
    assert model.get_output_embeddings().weight is model.get_input_embeddings().weight
    data = {**batch(), "labels": torch.randint(50, (200, 8)).where(batch()["attention_mask"] > 0, -100)}
    with quietly():
        served = certify_model(None, model, [data], alpha=0.3)
    served.save_pretrained(tmp_path)
    (tmp_path / "model.safetensors").unlink()
    model.save_pretrained(tmp_path, max_shard_size="8KB")
    shards = sorted(tmp_path.glob("model-*.safetensors"))
    assert len(shards) > 2
    assert torch.equal(CertifiedModule.from_pretrained(tmp_path)(NEW), served(NEW))
    nudge(shards[-1])
    with pytest.raises(StaleCertificateError):
        load_certificate(tmp_path)
    served.save_pretrained(tmp_path)
    assert load_certificate(tmp_path) == served.certificate
    assert sorted(file.name for file in tmp_path.iterdir()) == [
        "config.json",
        "model.safetensors",
        "ssrcps.json",
    ]


def nudge(path):
    if path.suffix == ".json":
        path.write_text(
            json.dumps(json.loads(path.read_text() if path.exists() else "{}") | {"lora_alpha": 77})
        )
        return
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    next(iter(tensors.values())).view(-1)[0] += 1
    save_file(tensors, path, {"format": "pt", "stack": '["base_model.model.vit.layers", null]'})


def test_a_change_to_any_file_that_bears_on_the_outputs_makes_it_stale(tmp_path):
    model = peft.get_peft_model(
        tiny("vit"), peft.LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False)
    )
    served = certify_model(
        EarlyExit(), add_exits(model, [batch("vit")]), None, [batch("vit", seed=1)], alpha=0.3
    )
    served.save_pretrained(saved := tmp_path / "saved", transformers.ViTImageProcessor(size=8))
    (saved / "notes.txt").write_text("of no concern")
    loaded = EarlyExitModule.from_pretrained(saved)
    assert loaded.processor.size["height"] == 8
    assert torch.equal(loaded(batch("vit", seed=2)).confidence, served(batch("vit", seed=2)).confidence)
    names = [file.name for file in saved.iterdir() if file.suffix in (".json", ".safetensors")]
    assert len(names) == 7
    for name in {*names, "processor_config.json"} - {"ssrcps.json"}:
        nudge(shutil.copytree(saved, folder := tmp_path / name) / name)
        for load in (load_certificate, EarlyExitModule.from_pretrained):
            with pytest.raises(StaleCertificateError, match=name.replace("model.", r"model\*?.")):
                load(folder)
    with quietly():
        assert not EarlyExitModule.from_pretrained(
            tmp_path / "config.json", allow_stale=True
        ).certificate.certified
    (saved / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(StaleCertificateError):
        load_certificate(saved)


def test_what_a_folder_cannot_hold_is_refused_and_the_folder_stays(tmp_path):
    with pytest.raises(ValueError, match=r"no ssrcps\.json"):
        load_certificate(tmp_path)
    (first := certified(tiny())).save_pretrained(tmp_path)
    first.model.config.layer_norm_eps = 0.1
    with pytest.raises(StaleCertificateError, match="layer_norm_eps"):
        first.save_pretrained(tmp_path)
    (model := peft.get_peft_model(tiny(), lora()).eval()).base_model.disable_adapter_layers()
    with pytest.raises(ValueError, match="another model than the certified"):
        certified(model).save_pretrained(tmp_path)
    outputs = SequenceClassifierOutput(logits=torch.randn(99, 3))
    with pytest.raises(TypeError, match="not a Hugging Face model"):
        certify_model(None, torch.nn.Identity(), [(outputs, outputs.logits.argmax(dim=1))]).save_pretrained(
            tmp_path
        )
    assert load_certificate(tmp_path) == first.certificate


def test_a_model_that_was_certified_inside_a_lightning_module_is_saved_and_served_bare(tmp_path):
    class Tuner(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.loss = tiny(), torch.nn.CrossEntropyLoss(torch.ones(3))

        def ssrcps_step(self, batch):
            outputs = self.model(
                batch["input_ids"], attention_mask=batch["attention_mask"], labels=batch["labels"]
            )
            return outputs, batch["labels"]

        def validation_step(self, batch):
            pass

    module, callback = Tuner(), SSRCPSCallback()
    with quietly():
        trainer(callback).validate(
            module, torch.utils.data.DataLoader([labeled(module.model)], None), verbose=False
        )
    callback.wrap(module).save_pretrained(tmp_path)
    expected = callback.certificate.predict(module.model(**NEW).logits)
    with recorded() as messages:
        for served in (callback.wrap(module.model), CertifiedModule.from_pretrained(tmp_path)):
            assert torch.equal(served(NEW), expected)
    assert not messages


@pytest.mark.parametrize("kind", ["bert", "vit"])
@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.classifier.register_forward_hook(lambda layer, inputs, logits: logits / 2),
        lambda model: setattr(model.config, "hidden_act", "tanh"),
        lambda model: setattr(model, "classifier", torch.nn.Linear(16, 5)),
    ],
)
def test_a_model_that_its_config_does_not_describe_is_not_saved(kind, change, tmp_path):
    change(model := tiny(kind))
    with pytest.raises(ValueError, match="another model than the certified"):
        certified(model, kind).save_pretrained(tmp_path)


def test_a_folder_keeps_its_class_the_tokenizers_sides_and_other_files(tmp_path):
    tokenizer = transformers.BertTokenizer()
    tokenizer.truncation_side = "left"
    (backup := tmp_path / "model_backup.safetensors").write_text("the user's")
    certified(tiny()).save_pretrained(tmp_path, tokenizer)
    assert backup.exists()
    assert CertifiedModule.from_pretrained(tmp_path, model_class=AUTO).processor.truncation_side == "left"
    other = type("Other", (transformers.BertForSequenceClassification,), {})
    with pytest.raises(ValueError, match="gives a 'Other'"):
        CertifiedModule.from_pretrained(tmp_path, model_class=other)


def test_an_input_that_a_tuples_encoding_held_is_missed_in_serving():
    inputs = labeled(model := tiny())
    encoding = {name: inputs[name] for name in ("input_ids", "attention_mask")}
    served = certify_model(PredictionSets(), model, [(encoding, inputs["labels"])])
    with recorded() as messages:
        served(NEW)
        assert not messages
        served(input_ids=NEW["input_ids"])
    assert "attention_mask" in messages[0]
    with pytest.raises(ValueError, match="attention_mask"):
        served.predict_batch({"input_ids": NEW["input_ids"]})


def test_a_tokenizers_spare_output_is_left_out_in_serving_as_in_calibration():
    served, inputs = certified(tiny("distilbert"), "distilbert"), dict(NEW)
    with recorded() as messages:
        assert torch.equal(served(**inputs, token_type_ids=inputs["attention_mask"]), served(inputs))
    assert not messages
