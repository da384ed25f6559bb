"""Adapters such as LoRA: the settings that their weights do not show, and saving them beside a folder."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors.torch import load_file, save_file
from torch import nn

from lightning_ssrcps.inference.weights.fingerprint import plain_name
from lightning_ssrcps.llm.models.wrappers import bare_model, has_head, uncompiled

# The plain attributes by which PEFT's layers, and home-made ones, are scaled and switched.
_SWITCHES = (
    "_adapters_disabled", "active_adapters", "alpha", "disable_adapters", "enabled", "merged",
    "merged_adapters", "multiplier", "scale", "scaling",
)  # fmt: skip
_HEAD = "head.safetensors"
_LAYER_METHODS = {"ADALORA", "IA3", "LN_TUNING", "LOHA", "LOKR", "LORA", "OFT", "VERA"}


def configs(model: Any) -> dict[str, Any]:
    """The PEFT configuration of each adapter, by name."""
    return dict(getattr(model, "peft_config", None) or {})


def switches(model: nn.Module) -> dict[str, Any]:
    """The present settings of every layer that is neither torch's nor transformers'."""
    found = {}
    for name, module in model.named_modules():
        if type(module).__module__.startswith(("torch.", "transformers.")):
            continue
        for switch in _SWITCHES:
            value = getattr(module, switch, None)
            if isinstance(value, int | float | str | list | dict) and value:
                found[plain_name(f"{name}.{switch}").removeprefix(".")] = value
    return found


def base_source(name: str, file: str) -> str:
    """Where to find a model's `file`. If an adapter's folder lacks it, its base model's is meant."""
    settings = Path(name) / "adapter_config.json"
    if not settings.is_file() or (Path(name) / file).exists():
        return name
    return json.loads(settings.read_bytes()).get("base_model_name_or_path") or name


def act_on_each_token(model: Any) -> bool:
    """Whether the adapters only change layers. Others add virtual tokens, or start somewhere in a text."""
    return all(
        config.peft_type in _LAYER_METHODS and not getattr(config, "alora_invocation_tokens", None)
        for config in configs(model).values()
    )


def virtual_tokens(model: Any) -> int:
    """The positions that prompt tuning and its kin take from the context."""
    return max((getattr(c, "num_virtual_tokens", None) or 0 for c in configs(model).values()), default=0)


@dataclass(frozen=True)
class SavedAdapters:
    """How to put adapters back on their base model. `wrapped` is a `PeftModel`, and not `load_adapter`.

    A sequence classifier's head and configuration are saved too, since its base model often has neither.
    """

    names: list[str]
    active: list[str]
    wrapped: bool

    @classmethod
    def write(cls, model: Any, folder: Path) -> SavedAdapters:
        from peft import PeftModel, get_peft_model_state_dict

        model = uncompiled(model)
        for name, config in configs(model).items():
            weights = get_peft_model_state_dict(model, adapter_name=name, save_embedding_layers=False)
            config.save_pretrained(str(folder / name))
            _save(weights, folder / name / "adapter_model.safetensors")
        if has_head(bare := bare_model(model)):
            bare.config.save_pretrained(folder)
            body = set(bare.base_model.parameters())
            _save({name: own for name, own in model.named_parameters() if own not in body}, folder / _HEAD)
        wrapped = isinstance(model, PeftModel)
        active = model.active_adapters if wrapped else model.active_adapters()
        return cls(list(configs(model)), list(active), wrapped)

    @staticmethod
    def base_config(folder: Path) -> Any:
        from transformers import AutoConfig

        if not (folder / "config.json").is_file():
            raise FileNotFoundError(f"{folder / 'config.json'} is missing. Restore it.")
        return AutoConfig.from_pretrained(folder, trust_remote_code=False)

    def attach(self, model: Any, folder: Path) -> Any:
        from peft import PeftModel

        for name in self.names:
            if not (folder / name).is_dir():
                raise FileNotFoundError(f"The adapter {folder / name} is missing. Restore it.")
            if self.wrapped and not isinstance(model, PeftModel):
                model = PeftModel.from_pretrained(model, str(folder / name), adapter_name=name)
            else:
                model.load_adapter(str(folder / name), adapter_name=name)
        if self.wrapped and len(self.active) > 1:  # only the tuner inside can run several at once
            model.base_model.set_adapter(self.active)
        else:
            model.set_adapter(self.active[0] if self.wrapped else self.active)
        if has_head(bare_model(model)):
            model.load_state_dict(load_file(folder / _HEAD), strict=False)
        return model


def _save(weights: dict[str, Any], file: Path) -> None:
    save_file(
        {name: weight.detach().to("cpu", copy=True).contiguous() for name, weight in weights.items()}, file
    )
