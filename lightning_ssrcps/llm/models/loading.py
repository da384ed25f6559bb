"""Finding a model and its tokenizer from a hub name, a folder, a GGUF file or a loaded model."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lightning_ssrcps.llm.kinds import KindError
from lightning_ssrcps.llm.models import adapters, gguf_cache
from lightning_ssrcps.llm.models.wrappers import bare_model
from lightning_ssrcps.llm.progress import working

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

Name = str | os.PathLike

DTYPES = ("float32", "bfloat16", "float16", "float64")


class NotFoundError(FileNotFoundError):
    """Nothing was found under the name of a model or tokenizer."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.sought = name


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
            quantization = model.config.to_dict().get("quantization_config") or {}
            if file := quantization.get("gguf_file"):
                name = f"{name}/{file}"
        return cls(name, tokenizer_name, revision)

    def load_tokenizer(self) -> PreTrainedTokenizerBase:
        from transformers import AutoTokenizer

        name = self.tokenizer or self.model
        if name is None:
            raise ValueError("This model was made in memory, so its tokenizer is unknown. Pass tokenizer=.")
        if self.tokenizer is None:
            name = adapters.base_source(name, "tokenizer_config.json")
        with _loading("tokenizer", name, sought="tokenizer" if self.tokenizer else "model"):
            place = _Place.of(name, None if self.tokenizer else self.revision)

            def load() -> Any:
                return AutoTokenizer.from_pretrained(place.location, **place.options)

            tokenizer = load() if place.gguf is None else gguf_cache.cached_tokenizer(place.gguf, load)
        # With no files, transformers makes one up from the model's type.
        if len(tokenizer) <= len(tokenizer.all_special_ids):
            raise ValueError(
                f"{name} has no tokenizer files. Name the tokenizer with tokenizer= (--tokenizer)."
            )
        tokenizer.name_or_path = place.location
        return tokenizer

    def peek_config(self, fetch: bool) -> PreTrainedConfig | None:
        """The model's configuration, if it is quick to read. If it is faulty, `load_model` will say so."""
        from transformers import AutoConfig

        if self.model is None or self.model.lower().endswith(".gguf"):
            return None
        with suppress(Exception):
            name = adapters.base_source(self.model, "config.json")
            place = _Place.of(name, self.revision if name == self.model else None)
            config = AutoConfig.from_pretrained(name, local_files_only=not fetch, **place.options)
            if name != self.model:  # an adapter may bring a head that its base model lacks
                config.architectures = None
            return config
        return None

    def load_model(
        self, dtype: str, generates: bool, config: PreTrainedConfig | None = None
    ) -> PreTrainedModel:
        """Load a language model, or else a sequence classifier. With `config`, the caller adds the head."""
        import transformers

        if self.model is None:
            raise ValueError("The model's name is empty.")
        if dtype not in DTYPES:
            raise ValueError(f"dtype must be one of {', '.join(DTYPES)}, got {dtype!r}.")
        auto: Any = transformers.AutoModelForSequenceClassification
        if generates:
            two_parts = getattr(self.peek_config(fetch=True), "is_encoder_decoder", False)
            auto = transformers.AutoModelForSeq2SeqLM if two_parts else transformers.AutoModelForCausalLM
        with _loading("model", self.model, sought="model"):
            place = _Place.of(self.model, self.revision)

            def load() -> Any:
                options = place.options | {"dtype": getattr(torch, dtype), "output_loading_info": True}
                if config is not None:
                    options |= {"config": config, "ignore_mismatched_sizes": True}
                model, report = auto.from_pretrained(place.location, **options)
                if report["missing_keys"] and config is None:  # transformers has filled them at random
                    what = "language model" if generates else "sequence classifier"
                    raise KindError(
                        f"{self.model} is not a trained {what}: it has no weights for "
                        f"{min(report['missing_keys'])}. A language model needs a template and answers, "
                        "and a sequence classifier takes neither."
                    )
                return model

            if place.gguf is None or config is not None:
                return load()
            model = gguf_cache.cached_model(place.gguf, auto, dtype, load)
            model.name_or_path = model.config.name_or_path = place.location  # not the cache's folder
            return model

    def load_encoder(self) -> PreTrainedModel:
        """Load a model's body in float32, for a student."""
        from transformers import AutoModel

        with _loading("encoder", self.model or "", sought="encoder"):
            place = _Place.of(self.model or "", self.revision)
            options: Any = place.options | {"dtype": torch.float32, "output_loading_info": True}
            model, report = AutoModel.from_pretrained(place.location, use_safetensors=True, **options)
            if missing := [key for key in report["missing_keys"] if "pooler" not in key]:  # which is not used
                raise KindError(
                    f"{self.model} is not a trained encoder: it has no weights for {min(missing)}."
                )
            return model


def context_length(model: Any, tokenizer: PreTrainedTokenizerBase) -> int:
    bare = bare_model(model)
    positions = getattr(bare.config.get_text_config(), "max_position_embeddings", None) or -1
    if positions < 0:
        return int(tokenizer.model_max_length)
    # RoBERTa and its kin count positions from just past the padding index.
    table = getattr(getattr(bare.base_model, "embeddings", None), "position_embeddings", None)
    padding = getattr(table, "padding_idx", None)
    if padding is not None:
        positions -= padding + 1
    return positions - adapters.virtual_tokens(model)


def require_extra(extra: str, *modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise ImportError(
            f'This needs {" and ".join(missing)}. In a clone of the project, run: pip install ".[{extra}]"'
        )


@dataclass(frozen=True)
class _Place:
    """The arguments of `from_pretrained`, and the GGUF file that they lead to, if any."""

    location: str
    options: dict[str, Any]
    gguf: Path | None

    @classmethod
    def of(cls, name: str, revision: str | None) -> _Place:
        path = Path(name)
        options: dict[str, Any] = {"revision": revision or "main", "trust_remote_code": False}
        if path.suffix.lower() != ".gguf":
            return cls(name, options, None)
        require_extra("gguf", "gguf", "accelerate")
        location = path.parent.as_posix()
        if not path.exists():
            from huggingface_hub import hf_hub_download

            path = Path(hf_hub_download(location, path.name, revision=options["revision"]))
        return cls(location, options | {"gguf_file": path.name}, path)


def _check_path(part: str, name: str) -> None:
    path = Path(name)
    if not path.exists() and not _could_be_on_hub(name):
        raise NotFoundError(f"There is no {part} at {name}.{_suggestion(path)}", name)
    if path.is_file() and path.suffix.lower() != ".gguf":
        raise ValueError(f"{name} is a single file. Give the {part}'s folder, or a GGUF file.")


@contextmanager
def _loading(part: str, name: str, sought: str) -> Iterator[None]:
    """Show progress, and turn the many errors of the libraries below into few that say what to do.

    `sought` is what the user gave `name` for: a model's name also leads to its tokenizer.
    """
    _check_path(sought, name)
    path = Path(name)
    try:
        with working(f"Loading the {part} {path.name}"):
            yield
    except (ImportError, MemoryError, KindError):
        raise
    except Exception as error:
        first_line, _, _ = str(error).strip().partition("\n")
        cause = f"{type(error).__name__}: {first_line.rstrip(':. ')}"
        if not path.exists() and isinstance(error, OSError):
            raise NotFoundError(
                f"There is no {sought} at {path.absolute()}, and {name!r} could not be fetched from the "
                f"hub ({type(error).__name__}).{_suggestion(path)} Check the path. For a hub name, check its "
                "spelling, that you have access to it, and that the hub can be reached.",
                name,
            ) from error
        remedy = "If a file is missing or was cut short, copy or download it again."
        if part == "tokenizer":
            remedy += " If the tokenizer is kept elsewhere, name it with tokenizer= (--tokenizer)."
        raise ValueError(f"The {part} in {name} cannot be loaded ({cause}). {remedy}") from error


def _could_be_on_hub(name: str) -> bool:
    """A hub name is `model` or `owner/model`, followed by the file's name for GGUF."""
    path = Path(name)
    repository = path.parent if path.suffix.lower() == ".gguf" else path
    return not name.startswith((".", "~")) and not path.is_absolute() and 1 <= len(repository.parts) <= 2


def _suggestion(path: Path) -> str:
    try:
        close = get_close_matches(path.name, os.listdir(path.expanduser().parent), n=1)
    except OSError:
        return ""
    return f" Did you mean {path.with_name(close[0])}?" if close else ""


def _name(source: Any) -> str | None:
    name = os.fspath(source) if isinstance(source, Name) else getattr(source, "name_or_path", None)
    if not name:
        return None
    path = Path(name).expanduser()
    return os.path.abspath(path) if path.exists() else str(name)
