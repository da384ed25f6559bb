"""A converted copy of each GGUF file, since transformers parses and dequantizes it at every start."""

from __future__ import annotations

import hashlib
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from lightning_ssrcps.llm.models.identity import describe_config, describe_tokenizer

Part = TypeVar("Part")

_NOTES = "ssrcps.json"


def cached_tokenizer(file: Path, convert: Callable[[], Any]) -> Any:
    from transformers import AutoTokenizer, PreTrainedTokenizerFast

    def read(folder: Path, notes: dict[str, Any]) -> Any:
        # Some releases' own classes rebuild the saved rules in their own way. The plain one keeps them.
        kinds: list[Any] = [AutoTokenizer, PreTrainedTokenizerFast]
        copies = (kind.from_pretrained(folder, trust_remote_code=False) for kind in kinds)
        return next((copy for copy in copies if _tokenizer_notes(copy) == notes), None)

    def write(folder: Path, tokenizer: Any) -> dict[str, Any]:
        tokenizer.save_pretrained(folder)
        return _tokenizer_notes(tokenizer)

    return _cached(file, "tokenizer", convert, read, write)


def cached_model(file: Path, auto: Any, dtype: str, convert: Callable[[], Any]) -> Any:
    def read(folder: Path, notes: dict[str, Any]) -> Any:
        model, report = auto.from_pretrained(
            folder, dtype=dtype, output_loading_info=True, trust_remote_code=False
        )
        if notes["quantization"] is not None:  # it is part of what a certificate is bound to
            model.config.quantization_config = notes["quantization"] | {"gguf_file": file.name}
        return model if not report["missing_keys"] and _model_notes(model) == notes["model"] else None

    def write(folder: Path, model: Any) -> dict[str, Any] | None:
        if not all(weight.is_floating_point() for weight in model.parameters()):
            return None  # the weights were left packed, so there was nothing to convert
        size = sum(weight.nbytes for weight in model.parameters())
        if shutil.disk_usage(folder).free < 2 * size:
            raise OSError(f"its {size / 1e9:.1f} GB would take most of the free space")
        notes = {
            "model": _model_notes(model),
            "quantization": model.config.to_dict().get("quantization_config"),
        }
        _save_dequantized(model, folder)
        return notes

    return _cached(file, f"{auto.__name__}-{dtype}", convert, read, write)


def cache_folder() -> Path | None:
    """None if the user has turned the cache off."""
    if (chosen := os.environ.get("SSRCPS_CACHE")) is not None:
        return Path(chosen).expanduser() if chosen else None
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "lightning_ssrcps"


def _cached(
    file: Path,
    part: str,
    convert: Callable[[], Part],
    read: Callable[[Path, dict[str, Any]], Part | None],
    write: Callable[[Path, Part], dict[str, Any] | None],
) -> Part:
    """`write` returns notes, by which `read` tells whether it has got the same thing back."""
    import transformers

    if (root := cache_folder()) is None:
        return convert()
    status = file.stat()
    content = _content_hash(file, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    folder = root / "gguf" / f"{content}-{transformers.__version__}" / part
    try:
        if (copy := read(folder, json.loads((folder / _NOTES).read_bytes()))) is not None:
            return copy
    except Exception:  # missing or damaged in whatever way: the file itself is still there
        pass

    converted = convert()
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Another process sees the whole copy or none of it.
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix=".partial") as scratch:
            draft = Path(scratch) / part
            draft.mkdir()
            if (notes := write(draft, converted)) is not None:
                (draft / _NOTES).write_text(json.dumps(notes))
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
    except Exception as error:  # the model is loaded, so no failure of its copy should stop the work
        warnings.warn(
            f"The next start on {file.name} will be as slow as this one, since no converted copy could be "
            f"kept in {root}: {error}. Set SSRCPS_CACHE to another folder, or to nothing for no cache.",
            stacklevel=2,
        )
    return converted


@lru_cache(maxsize=4)
def _content_hash(file: Path, status: tuple[int, ...]) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def _tokenizer_notes(tokenizer: Any) -> dict[str, Any]:
    return {
        "rules": describe_tokenizer(tokenizer),
        "wrapping": tokenizer.encode("a"),
        "chat": tokenizer.chat_template,
    }


def _model_notes(model: Any) -> dict[str, Any]:
    shapes = {name: [str(weight.dtype), *weight.shape] for name, weight in model.named_parameters()}
    return {"configuration": describe_config(model.config), "weights": shapes}


def _save_dequantized(model: Any, folder: Path) -> None:
    """transformers refuses to save a model that came from GGUF, although its weights are now plain."""
    quantizer = vars(model).pop("hf_quantizer", None)
    quantization = vars(model.config).pop("quantization_config", None)
    try:
        model.save_pretrained(folder)
    finally:
        if quantizer is not None:
            model.hf_quantizer = quantizer
        if quantization is not None:
            model.config.quantization_config = quantization
