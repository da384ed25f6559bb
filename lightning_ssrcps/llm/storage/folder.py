"""The saved folder: `certificate.json`, and `classifier.json`, which refers to the model."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.llm.classifier import TextClassifier
from lightning_ssrcps.llm.models.identity import describe_dtypes
from lightning_ssrcps.llm.models.loading import DTYPES

FORMAT = 1
CERTIFICATE = "certificate.json"
CLASSIFIER = "classifier.json"

_NONE = type(None)
_FIELDS: dict[str, tuple[type, ...]] = {
    "model": (str, _NONE),
    "tokenizer": (str, _NONE),
    "revision": (str, _NONE),
    "dtype": (str,),
    "template": (str, list, _NONE),
    "classes": (list,),
    "answers": (list, _NONE),
    "max_tokens": (int,),
    "steps": (int, _NONE),
    "step_tokens": (int, _NONE),
    "bias": (list,),
    "bias_dtype": (str,),
    "bias_texts": (list,),
    "rule": (dict,),
}


def write_folder(folder: Path, classifier: TextClassifier, certificate: Certificate) -> None:
    """If only one of the two files gets written, the fingerprint refuses the pair."""
    template = classifier.template
    settings = {
        "format": FORMAT,
        **asdict(classifier.source),
        "dtype": str(classifier.model.dtype).removeprefix("torch."),
        "template": template if template is None or isinstance(template, str) else list(map(dict, template)),
        # Lists, because a tool that sorts JSON keys would reorder the classes.
        "classes": list(classifier.classes),
        "answers": classifier.answers and list(classifier.answers.values()),
        **asdict(classifier.cutting),
        "bias": classifier.bias.tolist(),
        "bias_dtype": str(classifier.bias.dtype).removeprefix("torch."),
        **classifier.get_extra_state(),  # lets a refusal say which part differs
    }
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in settings.items())
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in ((CLASSIFIER, f"{{\n{lines}\n}}"), (CERTIFICATE, certificate.to_json())):
        with atomic_write(folder / name) as file:
            file.write(f"{content.rstrip()}\n".encode())


@dataclass(frozen=True)
class SavedFolder:
    """A folder's contents, not yet checked against a model."""

    path: Path
    certificate: Certificate
    settings: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "SavedFolder":
        for name in (CLASSIFIER, CERTIFICATE):
            if not (folder / name).is_file():
                raise FileNotFoundError(
                    f"{folder} is not a calibrated classifier's folder: it has no {name}."
                )
        try:
            certificate = Certificate.from_json((folder / CERTIFICATE).read_bytes())
            if certificate.fingerprint is None:
                raise ValueError("it has no fingerprint, so it is not bound to any model.")
        except ValueError as error:
            raise ValueError(f"{folder / CERTIFICATE} cannot be used: {error}") from None
        try:
            settings = json.loads((folder / CLASSIFIER).read_bytes())
            _check(settings)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{folder / CLASSIFIER} cannot be used: {error}") from None
        return cls(folder, certificate, settings)

    def build(self, model: Any = None, tokenizer: Any = None) -> TextClassifier:
        """Rebuild the classifier, on the model that the folder names unless another copy is given."""
        settings = self.settings
        model = settings["model"] if model is None else model
        if model is None:
            raise ValueError(
                f"{self.path} was saved from a model made in memory. Pass that model to load it."
            )
        loads = not isinstance(model, torch.nn.Module)
        classifier = TextClassifier(
            model,
            settings["template"],
            settings["answers"] and dict(zip(settings["classes"], settings["answers"], strict=True)),
            tokenizer=settings["tokenizer"] if tokenizer is None else tokenizer,
            dtype=settings["dtype"] if loads else None,
            **{name: settings[name] for name in ("steps", "step_tokens", "max_tokens", "revision")},
        )
        if loads and describe_dtypes(classifier.model) != settings["rule"].get("dtype") == settings["dtype"]:
            classifier.to(classifier.model.dtype)  # the certified model was cast whole, buffers included
        classifier.set_extra_state(settings)
        classifier.bias = torch.tensor(settings["bias"], dtype=getattr(torch, settings["bias_dtype"]))
        return classifier


def _check(settings: Any) -> None:
    version = settings.get("format") if isinstance(settings, dict) else None
    if version != FORMAT:
        raise ValueError(f"its format is {version!r}, and this version of the library reads format {FORMAT}.")
    for name, types in _FIELDS.items():
        if name not in settings or not isinstance(settings[name], types):
            raise ValueError(f"{name!r} is missing or of the wrong type.")
    classes, bias = settings["classes"], settings["bias"]
    if not all(isinstance(name, str) for name in classes) or len(settings["answers"] or classes) != len(
        classes
    ):
        raise ValueError("'classes' must be one name for each answer.")
    is_table = all(len(row) == len(classes) and all(type(x) in (int, float) for x in row) for row in bias)
    if not is_table or settings["bias_dtype"] not in DTYPES:
        raise ValueError("'bias' is not a table of floats.")
    if not all(isinstance(digest, str) for digest in settings["bias_texts"]):
        raise ValueError("'bias_texts' is not a list of digests.")
