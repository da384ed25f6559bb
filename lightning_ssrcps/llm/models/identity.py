"""Descriptions of what, besides the weights, decides a model's logits. A certificate is bound to them."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import fields
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import torch

from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.weights.fingerprint import fingerprint, plain_name
from lightning_ssrcps.llm.models import adapters
from lightning_ssrcps.llm.prompts.texts import clean

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

# Settings that cannot change a logit, or whose effect the weights and their dtype already show.
_INERT = frozenset({
    "architectures", "auto_map", "dtype", "gguf_file", "id2label", "label2id", "output_attentions",
    "output_hidden_states", "problem_type", "return_dict", "transformers_version", "use_cache",
})  # fmt: skip
# The same for an adapter's configuration. Saving an adapter rewrites most of these.
_INERT_IN_ADAPTERS = frozenset({
    "auto_mapping", "base_model_name_or_path", "exclude_modules", "inference_mode", "init_lora_weights",
    "lora_dropout", "modules_to_save", "peft_version", "revision", "runtime_config", "target_modules",
})  # fmt: skip

_SAMPLE = "The  Quick,\tbrown fox's 1234.5 naïve ＣＡＦÉ…\n\n東京 🙂"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def text_digest(text: str) -> str:
    return digest(clean(text))


def describe_tokenizer(tokenizer: PreTrainedTokenizerBase) -> str:
    special = sorted(set(tokenizer.all_special_ids))
    if backend := getattr(tokenizer, "backend_tokenizer", None):
        return _describe_backend(backend.to_str(), tuple(special))
    # A tokenizer written in Python cannot list its rules, so a sample of its work stands in.
    parts = {"special": special, "class": type(tokenizer).__name__, "vocabulary": tokenizer.get_vocab()}
    return digest(json.dumps(parts | {"sample": tokenizer.encode(_SAMPLE)}, sort_keys=True))


@lru_cache(maxsize=1)  # loading a folder asks several times
def _describe_backend(definition: str, special: tuple[int, ...]) -> str:
    stages = json.loads(definition)
    # The other stages are unused here, or keep the padding and truncation of the latest call.
    parts = {name: stages[name] for name in ("added_tokens", "normalizer", "pre_tokenizer", "model")}
    return digest(json.dumps(parts | {"special": special}, sort_keys=True))


def describe_config(config: PreTrainedConfig) -> str:
    """Hash the settings that are not defaults, so that a new option in transformers voids no certificate."""
    try:
        defaults = type(config)().to_dict()
    except Exception:  # a composite configuration cannot be built without its parts, and says so in many ways
        defaults = {}
    settings = {"model_type": config.model_type, **_changed(config.to_dict(), defaults)}
    return digest(json.dumps(settings, sort_keys=True, default=str))


def describe_adapters(model: Any) -> str | None:
    """Hash how the adapters are configured, scaled and switched. None if the model has none."""
    settings = adapters.switches(model)
    for name, config in adapters.configs(model).items():
        defaults = {field.name: field.default for field in fields(config)}
        own = {key: value for key, value in config.to_dict().items() if key not in _INERT_IN_ADAPTERS}
        settings[name] = _changed(own, defaults)
    return digest(json.dumps(settings, sort_keys=True, default=_as_json)) if settings else None


def describe_dtypes(model: PreTrainedModel) -> str:
    """List the float types in use. Buffers count: `.to()` rounds the rotary table, which is not saved."""
    tensors = [*model.parameters(), *model.buffers()]
    return ", ".join(sorted({str(t.dtype).removeprefix("torch.") for t in tensors if t.is_floating_point()}))


def describe_unsaved(model: Any) -> str:
    """Hash the buffers and numbers that a model derives when it is built, and its adapters' settings.

    Machines and versions of transformers derive them slightly differently, so no certificate holds this.
    """
    buffers = {plain_name(name): buffer for name, buffer in _fixed_buffers(model) if not buffer.is_meta}
    return digest(fingerprint(buffers) + repr((_numbers(model), describe_adapters(model))))


def stamp(model: Any) -> tuple[Any, ...]:
    """A summary that changes when the model does, and is quick enough to compare before every pass.

    It misses hooks, and writes through `.data`, which torch does not count.
    """
    tensors = [*model.parameters(), *(buffer for _, buffer in _fixed_buffers(model))]
    config = {name: value for name, value in vars(model.config).items() if not name.startswith("_")}
    return list(map(tensor_stamp, tensors)), _numbers(model), repr(adapters.switches(model)), repr(config)


def tensor_stamp(tensor: torch.Tensor) -> tuple[Any, ...]:
    if tensor.is_meta:  # accelerate replaces an offloaded weight at every call
        return ()
    writes = None if tensor.is_inference() else tensor._version
    return tensor.data_ptr(), tensor.dtype, tensor.device, writes


def check_same_rule(certified: Mapping[str, Any], actual: Mapping[str, Any]) -> None:
    differences = [
        f"{name} (certified {certified.get(name)!r}, found {actual.get(name)!r})"
        if name in ("dtype", "cutting", "classes")
        else name
        for name in sorted({*certified, *actual})
        if certified.get(name) != actual.get(name)
    ]
    if differences:
        raise StaleCertificateError(
            f"This classifier differs from the certified one in: {', '.join(differences)}. "
            "Restore what changed, or calibrate again."
        )


def _fixed_buffers(model: Any) -> Iterator[tuple[str, torch.Tensor]]:
    for name, module in model.named_modules():
        if getattr(module, "rope_type", None) not in ("dynamic", "longrope"):  # these rewrite their own
            yield from module.named_buffers(name, recurse=False)


def _numbers(model: Any) -> list[float]:
    """The layers' plain constants, such as the scale of attention and a norm's epsilon."""
    return [value for module in model.modules() for value in vars(module).values() if type(value) is float]


def _as_json(value: Any) -> Any:
    return sorted(value) if isinstance(value, set | frozenset) else str(value)


def _changed(settings: Mapping[str, Any], defaults: Any) -> dict[str, Any]:
    changed = {}
    for name, value in settings.items():
        default = defaults.get(name) if isinstance(defaults, Mapping) else None
        if isinstance(value, Mapping):
            value, default = _changed(value, default), {}
        if value != default and name not in _INERT and not str(name).startswith("_"):
            changed[str(name)] = value
    return changed
