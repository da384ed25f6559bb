"""Finding a model and its tokenizer from a hub name, a folder, a GGUF file or a loaded model."""

from __future__ import annotations

import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

Name = str | os.PathLike

DTYPES = ("float32", "bfloat16", "float16", "float64")


@dataclass(frozen=True)
class Source:
    """Where another process finds the model. None is a model made in memory, or the model's own tokenizer."""

    model: str | None
    tokenizer: str | None
    revision: str | None

    @classmethod
    def of(
        cls,
        model: Name | PreTrainedModel,
        tokenizer: Name | PreTrainedTokenizerBase | None,
        revision: str | None,
    ) -> Source:
        name, tokenizer_name = _name(model), _name(tokenizer)
        if tokenizer_name == name:
            tokenizer_name = None
        if name and not isinstance(model, Name):
            quantization = getattr(model.config, "quantization_config", None)
            if file := getattr(quantization, "gguf_file", None):
                name = f"{name}/{file}"
        return cls(name, tokenizer_name, revision)

    def load_tokenizer(self) -> PreTrainedTokenizerBase:
        from transformers import AutoTokenizer

        name = self.tokenizer or self.model
        if name is None:
            raise ValueError("This model was made in memory, so its tokenizer is unknown. Pass tokenizer=.")
        location, options = _locate(name, None if self.tokenizer else self.revision)
        return AutoTokenizer.from_pretrained(location, **options)

    def load_model(self, dtype: str, causal: bool) -> PreTrainedModel:
        from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

        if self.model is None:
            raise ValueError("The model's name is empty.")
        if dtype not in DTYPES:
            raise ValueError(f"dtype must be one of {', '.join(DTYPES)}, got {dtype!r}.")
        location, options = _locate(self.model, self.revision)
        auto: Any = AutoModelForCausalLM if causal else AutoModelForSequenceClassification
        model, report = auto.from_pretrained(
            location, dtype=getattr(torch, dtype), output_loading_info=True, **options
        )
        if report["missing_keys"]:  # transformers has filled them with random numbers
            raise ValueError(
                f"{self.model} is not a trained {'language model' if causal else 'sequence classifier'}: "
                f"it has no weights for {min(report['missing_keys'])}. "
                "A language model needs a template and answers, and a sequence classifier takes neither."
            )
        return model


def context_length(model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> int:
    positions = getattr(model.config, "max_position_embeddings", None) or -1
    if positions < 0:
        return int(tokenizer.model_max_length)
    # RoBERTa and its kin count positions from just past the padding index.
    table = getattr(getattr(model.base_model, "embeddings", None), "position_embeddings", None)
    padding = getattr(table, "padding_idx", None)
    return positions if padding is None else positions - padding - 1


def require_extra(extra: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ImportError(
            f'This needs {" and ".join(missing)}. In a clone of the project, run: pip install ".[{extra}]"'
        )


def _name(source: Any) -> str | None:
    name = os.fspath(source) if isinstance(source, Name) else getattr(source, "name_or_path", None)
    if not name:
        return None
    path = Path(name).expanduser()
    return os.path.abspath(path) if path.exists() else str(name)


def _locate(name: str, revision: str | None) -> tuple[str, dict[str, Any]]:
    path = Path(name)
    gguf = path.suffix.lower() == ".gguf"
    location = path.parent.as_posix() if gguf else name
    # Without this, a mistyped path would be looked up on the hub.
    if (location.startswith((".", "~")) or path.is_absolute()) and not path.exists():
        raise FileNotFoundError(f"There is no model at {name}.")
    options: dict[str, Any] = {"revision": revision or "main", "trust_remote_code": False}
    if gguf:
        require_extra("gguf", "gguf", "accelerate")
        options["gguf_file"] = path.name
    return location, options
