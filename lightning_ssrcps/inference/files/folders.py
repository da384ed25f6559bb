"""Hugging Face folders that carry a certificate. transformers loads them as it does any other."""

import copy
import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.record import MAX_JSON_SIZE
from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.exits import ExitModel, Head, Stack
from lightning_ssrcps.inference.hooks import to_device
from lightning_ssrcps.inference.lightning_internals import is_a
from lightning_ssrcps.inference.model_outputs import SAME_FUNCTION, agree, model_outputs
from lightning_ssrcps.inference.modes import evaluating, is_half, model_device
from lightning_ssrcps.inference.weights.checks import check_model, restore_dtypes, stale
from lightning_ssrcps.inference.weights.fingerprint import Deferred, fingerprint

CERTIFICATE, EXITS = "ssrcps.json", "ssrcps_exits.safetensors"
CONFIG, ADAPTER_CONFIG = "config.json", "adapter_config.json"
WEIGHTS = "model*.safetensors"  # hashed as one set of tensors, however they are sharded
MODEL_FILES = (WEIGHTS, CONFIG, ADAPTER_CONFIG, "adapter_model.safetensors", EXITS)
# A processor reads these if they are there, so they are bound even by their absence.
PROCESSOR_FILES = (
    *("tokenizer.json", "tokenizer_config.json", "added_tokens.json", "special_tokens_map.json"),
    *("preprocessor_config.json", "processor_config.json"),
)
FILE = "file"  # in the stored certificate's `tensors`, the kind of entry and the start of its name
ABSENT = "absent"
_ABOUT_THE_WRITER = ("transformers_version", "peft_version", "_name_or_path")
REMEDY = "Restore the folder, or certify its model again with `certify_model`."
ANOTHER_MODEL = (
    "The folder would load another model than the certified one, so it was not written. A folder holds only "
    "what the config describes: no hook, no layer that was quantized or replaced in memory, and no adapter "
    "that was merged, rescaled or turned off there."
)


def write_folder(
    folder: str | os.PathLike[str], model: nn.Module, certificate: Certificate, processor: Any
) -> None:
    model, certificate = _pretrained_part(model, certificate)
    if processor is not None and not hasattr(processor, "save_pretrained"):
        raise TypeError(f"`processor` must be a tokenizer or an image processor, got {processor!r:.80}.")
    target = Path(folder).expanduser()
    target.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target, prefix=".ssrcps.") as temporary:
        draft, bound = Path(temporary), list(MODEL_FILES)
        if processor is not None:
            _save_processor(processor, draft)
            bound += sorted({*PROCESSOR_FILES, *(file.name for file in draft.iterdir() if file.is_file())})
        kind = _save_model(model, draft)
        try:
            with torch.random.fork_rng(devices=[]):
                loaded = load_model(draft, certificate, kind)
                check_model(certificate, loaded, allow_stale=False)
                is_same = _computes_the_same(model, loaded)
        except (StaleCertificateError, RuntimeError) as error:  # the latter for a head of another size
            raise ValueError(ANOTHER_MODEL) from error
        if not is_same:
            raise ValueError(ANOTHER_MODEL)
        files = {f"{FILE} {name}": f"{FILE} - - {_digest(draft, name)}" for name in bound}
        text = replace(certificate, tensors={**certificate.tensors, **files}).to_json()
        (draft / CERTIFICATE).write_text(text, encoding="utf-8")

        # An interruption from here on leaves a folder that is stale or has no certificate.
        new = sorted(draft.iterdir(), key=lambda file: file.name == CERTIFICATE)
        earlier = {file for name in (*bound, f"{WEIGHTS}.index.json") for file in _files(target, name)}
        for file in new:
            if not (file.name == "README.md" and (target / file.name).exists()):  # PEFT writes a blank one
                file.replace(target / file.name)
        for file in earlier - {target / file.name for file in new}:
            file.unlink()


def read_folder(folder: str | os.PathLike[str], allow_stale: bool) -> Certificate:
    """The folder's certificate, if its files are those that were saved. No model is built."""
    path = Path(folder).expanduser()
    if not path.is_dir():
        raise FileNotFoundError(
            f"{path} is not a folder. Download one from the hub with `snapshot_download`."
        )
    if not (path / CERTIFICATE).is_file():
        raise ValueError(
            f"{path} has no {CERTIFICATE}. Certify its model, and call `served.save_pretrained`."
        )
    try:
        with (path / CERTIFICATE).open("rb") as file:
            stored = Certificate.from_json(file.read(MAX_JSON_SIZE + 1))
    except ValueError as error:
        raise ValueError(f"{path / CERTIFICATE}: {error}") from error
    tensors = {name: text for name, text in stored.tensors.items() if not text.startswith(f"{FILE} ")}
    files = {name.removeprefix(f"{FILE} "): stored.tensors[name] for name in stored.tensors.keys() - tensors}
    if not files.keys() >= {*MODEL_FILES} or any(Path(name).name != name for name in files):
        raise ValueError(f"{path / CERTIFICATE} is not bound to a folder. Write it with `save_pretrained`.")
    certificate = replace(stored, tensors=tensors)
    differing = sorted(name for name, text in files.items() if not text.endswith(f" {_digest(path, name)}"))
    return (
        stale(certificate, f"The files in {path}", differing, allow_stale, REMEDY)
        if differing
        else certificate
    )


def load_model(folder: str | os.PathLike[str], certificate: Certificate, model_class: Any) -> nn.Module:
    import transformers

    path = Path(folder).expanduser()
    (name, *_) = json.loads((path / CONFIG).read_bytes()).get("architectures") or [""]
    if model_class is None:
        model_class = getattr(transformers, name, None)
        if not (isinstance(model_class, type) and issubclass(model_class, transformers.PreTrainedModel)):
            raise ValueError(f"{path} holds a {name!r}, which transformers lacks. Pass it as `model_class`.")
    if any(name.removeprefix("model.").startswith("base_model.model.") for name in certificate.tensors):
        model = _load_peft_model(path, model_class)
    else:
        model = model_class.from_pretrained(path, dtype="auto", use_safetensors=True)
    built = model.get_base_model() if is_a(model, "PeftModel") else model  # type: ignore[operator]
    if name and type(built).__name__ != name:  # it would take the same weights, and compute something else
        raise ValueError(f"{path} holds a {name!r}, but `model_class` gives a {type(built).__name__!r}.")
    if (path / EXITS).exists():
        model = _load_exits(model, path / EXITS)
    restore_dtypes(certificate, model)
    return model.eval()


def load_processor(folder: str | os.PathLike[str]) -> Any:
    """The one that was bound to the certificate. Nothing is known of one that was put there later."""
    import transformers

    path = Path(folder).expanduser()
    bound = json.loads((path / CERTIFICATE).read_bytes())["tensors"]
    saved = {name for name in PROCESSOR_FILES if not bound.get(f"{FILE} {name}", ABSENT).endswith(ABSENT)}
    if not saved:
        return None
    is_tokenizer = saved.isdisjoint({"preprocessor_config.json", "processor_config.json"})
    auto: Any = transformers.AutoTokenizer if is_tokenizer else transformers.AutoProcessor
    return auto.from_pretrained(path, trust_remote_code=False)


def _pretrained_part(model: nn.Module, certificate: Certificate) -> tuple[nn.Module, Certificate]:
    """The Hugging Face model that gives the certified outputs, and the certificate for it alone."""
    parts = [name for name, _ in certificate.route.parts] if certificate.route else []
    for name, part in model.named_modules():
        inner = part.model if isinstance(part, ExitModel) else part
        if is_a(inner, "PreTrainedModel", "PeftModel") and (not name or name in parts):
            return part, check_model(certificate, part, allow_stale=False)
    raise TypeError(
        f"{type(model).__name__} is not a Hugging Face model, and holds none that gave the certified outputs "
        "as they are. Save its weights as usual, and keep `served.certificate.to_json()` beside them."
    )


def _save_processor(processor: Any, folder: Path) -> None:
    tokenizer = getattr(processor, "tokenizer", processor)
    for name in ("padding_side", "truncation_side"):
        if hasattr(tokenizer, name):  # transformers saves them only if they were arguments
            tokenizer.init_kwargs[name] = getattr(tokenizer, name)
    processor.save_pretrained(folder)


def _computes_the_same(model: Any, loaded: nn.Module) -> bool:
    """On a made-up text or image. No hash of the weights shows a hook, or another activation."""
    inner: Any = model.model if isinstance(model, ExitModel) else model

    def outputs(module: nn.Module) -> Any:
        with evaluating(module):
            return model_outputs(module, **to_device(inputs, model_device(module)))

    try:
        inputs = inner.dummy_inputs
        if inner.main_input_name == "pixel_values":
            size = getattr(inner.config, "image_size", 64)
            inputs = {"pixel_values": torch.randn(2, inner.config.num_channels, size, size).to(inner.dtype)}
        expected = outputs(model)
    except Exception:  # it takes other inputs
        return True
    tolerance = SAME_FUNCTION[is_half(model, None)]
    # A model that draws random numbers, or gives no logits, does not even agree with itself.
    return agree(outputs(loaded), expected, tolerance) or not agree(outputs(model), expected, tolerance)


def _save_model(model: Any, folder: Path) -> type:
    """Returns the class that loads it."""
    if isinstance(model, ExitModel):
        tensors = {**model.heads.state_dict(), "fitted_on": model.fitted_on}
        tensors = {name: tensor.cpu().contiguous() for name, tensor in tensors.items()}
        save_file(tensors, folder / EXITS, {"stack": json.dumps(model.stack)})
        model = model.model
    adapters = list(getattr(model, "peft_config", ()))
    if adapters not in ([], ["default"]):
        raise ValueError(f'A folder holds one adapter, named "default", but the model has {adapters}.')
    model.save_pretrained(folder)
    if not adapters:
        return type(model)
    # The certificate is about the base weights too, and a name on the hub may come to mean others.
    base = copy.copy(model.get_base_model() if is_a(model, "PeftModel") else model)
    base._hf_peft_config_loaded = False  # or it would save the adapter again
    state = {
        name.replace(".base_layer.", ".").replace(".original_module.", "."): tensor
        for name, tensor in base.state_dict().items()
        if "default" not in name.split(".")
    }
    base.save_pretrained(folder, state_dict=state)
    return type(base)


def _load_peft_model(path: Path, model_class: Any) -> nn.Module:
    from peft import PeftModel

    # transformers would put the adapter in by itself, under other names. So it is shown only the base.
    with tempfile.TemporaryDirectory() as view:
        for file in (path / CONFIG, *path.glob(f"{WEIGHTS}*")):
            _link(file.resolve(), Path(view) / file.name)
        base = model_class.from_pretrained(view, dtype="auto", use_safetensors=True)
    base.name_or_path = base.config.name_or_path = str(path)
    return PeftModel.from_pretrained(base, path, torch_device="cpu")


def _link(source: Path, target: Path) -> None:
    try:
        target.symlink_to(source)
    except OSError:  # as on Windows, without the privilege
        shutil.copyfile(source, target)


def _load_exits(model: nn.Module, path: Path) -> ExitModel:
    with safe_open(path, "pt") as file:
        stack = Stack(*json.loads(file.metadata()["stack"]))
    tensors = load_file(path)
    fitted_on = tensors.pop("fitted_on")
    names = ("queries", "weight", "bias")
    heads = [
        Head(*(tensors[f"{index}.{name}"] for name in names)) for index in range(len(tensors) // len(names))
    ]
    return ExitModel(model, stack, heads, fitted_on)


def _files(folder: Path, name: str) -> list[Path]:
    """A user's `model_backup.safetensors` is not the model's."""
    shards = sorted(folder.glob("model-*-of-*.safetensors")) if name == WEIGHTS else []
    return [file for file in (folder / name.replace("*", ""), *shards) if file.is_file()]


def _digest(folder: Path, name: str) -> str:
    """Of what the file means, so that saving the same model again changes nothing."""
    files = _files(folder, name)
    if not files:
        return ABSENT
    try:
        if name.endswith(".safetensors"):
            return _digest_of_tensors(files, with_metadata=name == EXITS)
        if name.endswith("config.json"):
            settings = json.loads(files[0].read_bytes())
            return fingerprint(
                {key: value for key, value in settings.items() if key not in _ABOUT_THE_WRITER}
            )
    except (SafetensorError, ValueError, AttributeError, RecursionError):
        return "damaged"
    with files[0].open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"


def _digest_of_tensors(files: Iterable[Path], with_metadata: bool) -> str:
    tensors: dict[str, list[Any]] = {}  # a name that two files hold counts twice
    with ExitStack() as stack:
        for path in files:
            file = stack.enter_context(safe_open(path, "pt"))
            for name in file.keys():  # noqa: SIM118
                tensors.setdefault(name, []).append(Deferred(partial(file.get_tensor, name)))
            if with_metadata:
                tensors[""] = [file.metadata()]
        return fingerprint(tensors)
