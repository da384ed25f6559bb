"""Models as users hold them: on disk, damaged, moved, offloaded, compiled or quantized."""

import shutil

import pytest
import torch
from transformers import AutoModelForCausalLM, Gemma3Config, Gemma3ForConditionalGeneration

from lightning_ssrcps import CertificateWarning, StaleCertificateError
from lightning_ssrcps.llm import CertifiedClassifier, TextClassifier, calibrate
from tests.llm import tiny

pytestmark = pytest.mark.filterwarnings("ignore:Could not certify")
TEXTS = tiny.reviews(12)[0]


def by_name(name, **options):
    return TextClassifier(name, tiny.TEMPLATE, tiny.ANSWERS, **options)


def cut_short(file, share=0.5):
    content = file.read_bytes()
    file.write_bytes(content[: int(share * len(content))])


@pytest.fixture
def gguf_file(tmp_path, monkeypatch):
    pytest.importorskip("accelerate")
    monkeypatch.setenv("SSRCPS_CACHE", str(tmp_path / "cache"))
    return tiny.save_gguf(tmp_path / "tiny.gguf", pytest.importorskip("gguf"))


def test_a_second_start_does_not_parse_the_gguf_file(gguf_file, monkeypatch):
    first = by_name(gguf_file)
    monkeypatch.setattr("gguf.GGUFReader.__init__", None)
    second = by_name(gguf_file)
    assert (second.fingerprint(), second.source) == (first.fingerprint(), first.source)
    if hasattr(first.model.config, "quantization_config"):  # transformers 5.0 keeps no note of the file
        assert by_name(second.model).source == by_name(first.model).source
    monkeypatch.setenv("SSRCPS_CACHE", "")
    with pytest.raises(ValueError, match="cannot be loaded"):
        by_name(gguf_file)


def test_a_damaged_copy_or_a_changed_gguf_file_is_converted_again(gguf_file, tmp_path):
    expected = by_name(gguf_file).fingerprint()
    for name in ("model.safetensors", "tokenizer.json"):
        (file,) = tmp_path.glob(f"cache/**/{name}")
        cut_short(file)
    assert by_name(gguf_file).fingerprint() == expected
    gguf_file.write_bytes(gguf_file.read_bytes()[:-64] + bytes(64))
    assert by_name(gguf_file).fingerprint() != expected


def test_a_cache_that_cannot_be_written_only_warns(gguf_file, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.warns(UserWarning, match="no converted copy could be kept"):
        assert by_name(gguf_file).cached


@pytest.mark.parametrize("share", [0, 0.05, 0.95])
def test_a_truncated_gguf_file(gguf_file, share):
    cut_short(gguf_file, share)
    with pytest.raises(ValueError, match=r"tiny\.gguf cannot be loaded.*cut short"):
        by_name(gguf_file)


@pytest.mark.parametrize("name", ["model.safetensors", "config.json", "tokenizer.json"])
def test_a_truncated_file_in_a_folder(name, tmp_path):
    cut_short(tiny.save_model(tmp_path) / name)
    with pytest.raises(ValueError, match=r"cannot be loaded.*cut short"):
        by_name(tmp_path)


@pytest.mark.parametrize("typo", ["./models/tinny", "models/tinny"])
def test_a_mistyped_path_gets_a_suggestion(typo, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models/tiny").mkdir(parents=True)
    with pytest.raises(FileNotFoundError, match=r"There is no model at .*Did you mean models.tiny\?"):
        by_name(typo)


def test_a_folder_without_a_tokenizer(tmp_path):
    tiny.sentiment_model().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="--tokenizer"):
        by_name(tmp_path)


@pytest.mark.parametrize("part", ["model", "tokenizer"])
def test_a_moved_part_names_the_remedy(part, tmp_path):
    tiny.sentiment_model().save_pretrained(tmp_path / "model")
    tiny.tokenizer().save_pretrained(tmp_path / "tokenizer")
    certified = calibrate(
        by_name(tmp_path / "model", tokenizer=tmp_path / "tokenizer"), TEXTS, progress=False
    )
    certified.save(tmp_path / "saved")
    moved = shutil.move(tmp_path / part, tmp_path / "elsewhere")
    with pytest.raises(FileNotFoundError, match=f"There is no {part} at .*--{part}"):
        CertifiedClassifier.load(tmp_path / "saved")
    assert CertifiedClassifier.load(tmp_path / "saved", **{part: moved}).classify(
        TEXTS
    ) == certified.classify(TEXTS)


@pytest.mark.parametrize("on_disk", [["model.layers.1"], ["model.embed_tokens", "model.layers.0", "lm_head"]])
def test_a_model_offloaded_to_disk_is_the_same_model(
    on_disk, certified, saved_folder, model_folder, tmp_path
):
    pytest.importorskip("accelerate")
    parts = [
        "model.embed_tokens",
        "model.layers.0",
        "model.layers.1",
        "model.norm",
        "model.rotary_emb",
        "lm_head",
    ]
    places = dict.fromkeys(parts, "cpu") | dict.fromkeys(on_disk, "disk")
    model = AutoModelForCausalLM.from_pretrained(model_folder, device_map=places, offload_folder=tmp_path)
    assert any(weight.is_meta for weight in model.parameters())

    loaded = CertifiedClassifier.load(saved_folder, model, device="cpu")
    assert loaded.classifier.cached
    assert [(r.label, r.step) for r in loaded.classify(TEXTS)] == [
        (r.label, r.step) for r in certified.classify(TEXTS)
    ]
    own = calibrate(by_name(model), TEXTS, outputs=tmp_path / "outputs", progress=False)
    own.save(tmp_path / "saved")
    assert CertifiedClassifier.load(tmp_path / "saved").certificate == own.certificate


@pytest.mark.parametrize(("kind", "head"), [("llama", False), ("bert", True)])
def test_a_compiled_model_is_the_same_model(kind, head):
    model, prompt = tiny.model(kind, head=head), (None, None) if head else (tiny.TEMPLATE, tiny.ANSWERS)
    plain = tiny.classifier(model, *prompt, steps=1)
    compiled = tiny.classifier(torch.compile(model, backend="eager"), *prompt, steps=1)
    assert (compiled.fingerprint(), compiled.cached) == (plain.fingerprint(), plain.cached)
    whole = torch.compile(plain, backend="eager")
    expected = whole(TEXTS)[:, -1].argmax(-1).tolist()
    with torch.compiler.set_stance("force_eager"):  # compiling for each shape would take long
        for classifier in (compiled, whole):
            results = calibrate(classifier, TEXTS, progress=False).classify(TEXTS)
            assert [result.index for result in results] == expected


def test_a_composite_model_has_the_context_of_its_text_model():
    vision = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    text = tiny.model("gemma3_text", sliding_window=5).config.to_dict()
    config = Gemma3Config(text_config=text, vision_config=vision | {"image_size": 16}, mm_tokens_per_image=1)
    classifier = tiny.classifier(Gemma3ForConditionalGeneration(config), max_tokens=None)
    assert classifier.cached
    assert classifier.cutting.max_tokens == 128 - classifier.prompt.overhead
    with pytest.raises(ValueError, match="context has room for"):
        tiny.classifier(classifier.model, max_tokens=512)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*quantize", "ignore:Each step")
def test_dynamic_int8_gets_the_caveat_of_half_precision():
    model = torch.ao.quantization.quantize_dynamic(tiny.sentiment_model(), {torch.nn.Linear})
    with pytest.warns(CertificateWarning, match=r"quantized arithmetic.* \d+ got another label"):
        certified = calibrate(tiny.classifier(model), TEXTS, progress=False)
    assert certified.certificate.caveats[-1].code == "rounding"


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model.layers[0].self_attn, "scaling", 1.0),
        lambda model: setattr(model.norm, "variance_epsilon", 1.0),
        lambda model: model.rotary_emb.inv_freq.mul_(2),
    ],
)
@pytest.mark.filterwarnings("ignore:.*nearly one answer")
def test_a_change_that_no_weight_or_setting_shows_is_stale(change, tmp_path):
    classifier = tiny.classifier(tiny.model())
    served = calibrate(classifier, TEXTS, outputs=tmp_path / "outputs", progress=False)
    served.save(tmp_path)
    change(classifier.model.model)
    with pytest.raises(StaleCertificateError, match="buffers, constants"):
        served.classify(TEXTS)
    with pytest.raises(StaleCertificateError, match="other logits"):
        CertifiedClassifier.load(tmp_path, classifier.model, classifier.tokenizer)
    calibrate(classifier, TEXTS, outputs=tmp_path / "outputs", progress=False)
    assert len(list(tmp_path.glob("outputs/*/*"))) == 2, "the earlier outputs were used again"
