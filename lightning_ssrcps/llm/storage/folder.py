"""The saved folder: `certificate.json`, `classifier.json`, which refers to the model, and any student."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.llm.gains import Gains
from lightning_ssrcps.llm.hosted.classifier import HostedClassifier
from lightning_ssrcps.llm.hosted.connection import OPENAI, chosen_url
from lightning_ssrcps.llm.models import adapters
from lightning_ssrcps.llm.models.identity import describe_dtypes
from lightning_ssrcps.llm.models.loading import DTYPES, NotFoundError, Source, require_extra
from lightning_ssrcps.llm.readers.trials import ReferenceLogits

if TYPE_CHECKING:
    from lightning_ssrcps.llm.classifier import TextClassifier
    from lightning_ssrcps.llm.students.first_step import FirstStep

FORMAT = 3
CERTIFICATE = "certificate.json"
CLASSIFIER = "classifier.json"
ADAPTERS = "adapters"
STUDENT = "student"
OUTPUTS = "outputs"

_LARGEST_FILE = 50_000_000  # bytes of either JSON file
_NONE = type(None)
_Types = dict[str, tuple[type, ...]]
_FIELDS: _Types = {"classes": (list,), "student": (bool,), "hosted": (bool,), "gains": (dict, _NONE)}
_HOSTED_FIELDS: _Types = {
    "model": (str,),
    "address": (str,),
    "template": (str, list),
    "answers": (list,),
    "options": (dict,),
    "max_chars": (int,),
}
_LOCAL_FIELDS: _Types = {
    "model": (str, _NONE),
    "tokenizer": (str, _NONE),
    "revision": (str, _NONE),
    "dtype": (str,),
    "template": (str, list, _NONE),
    "answers": (list, _NONE),
    "max_tokens": (int,),
    "steps": (int, _NONE),
    "step_tokens": (int, _NONE),
    "bias": (list,),
    "bias_dtype": (str,),
    "bias_texts": (list,),
    "rule": (dict,),
    "skip_thinking": (bool,),
    "adapters": (dict, _NONE),
    "sample": (dict, _NONE),
}
# For each earlier format, what it meant by the fields that it lacks.
_EARLIER: dict[int, dict[str, Any]] = {2: {"student": False, "hosted": False}}
_EARLIER[1] = _EARLIER[2] | {"skip_thinking": False, "adapters": None, "sample": None, "gains": None}


def write_folder(
    folder: Path,
    classifier: TextClassifier | HostedClassifier,
    first_step: FirstStep | None,
    certificate: Certificate,
    gains: Gains | None,
) -> None:
    """If only some of the files get written, the fingerprint refuses them."""
    folder.mkdir(parents=True, exist_ok=True)
    if first_step is not None:
        first_step.save(folder / STUDENT)
    template = classifier.template
    settings = {
        "format": FORMAT,
        "student": first_step is not None,
        "hosted": isinstance(classifier, HostedClassifier),
        "template": template if template is None or isinstance(template, str) else list(map(dict, template)),
        # Lists, because a tool that sorts JSON keys would reorder the classes.
        "classes": list(classifier.classes),
        "answers": classifier.answers and list(classifier.answers.values()),
        "gains": gains and asdict(gains),
    }
    if isinstance(classifier, HostedClassifier):
        settings |= {name: getattr(classifier, name) for name in ("model", "address", "options", "max_chars")}
    else:
        settings |= _local_settings(folder, classifier)
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in settings.items())
    for name, content in ((CLASSIFIER, f"{{\n{lines}\n}}"), (CERTIFICATE, certificate.to_json())):
        with atomic_write(folder / name) as file:
            file.write(f"{content.rstrip()}\n".encode())


def _local_settings(folder: Path, classifier: TextClassifier) -> dict[str, Any]:
    saved_adapters = None
    # A PeftModel knows the name of its base model, but not where its adapters came from.
    if adapters.configs(classifier.model) and not classifier.source_has_adapters:
        saved_adapters = asdict(adapters.SavedAdapters.write(classifier.model, folder / ADAPTERS))
    return {
        **asdict(classifier.source),
        "dtype": str(classifier.model.dtype).removeprefix("torch."),
        "skip_thinking": classifier.skip_thinking,
        "adapters": saved_adapters,
        **asdict(classifier.cutting),
        "bias": classifier.bias.tolist(),
        "bias_dtype": str(classifier.bias.dtype).removeprefix("torch."),
        **classifier.get_extra_state(),  # lets a refusal say which part differs
        "sample": asdict(classifier.reference_logits()),
    }


@dataclass(frozen=True)
class SavedFolder:
    """A folder's contents, not yet checked against a model."""

    path: Path
    certificate: Certificate
    settings: dict[str, Any]
    gains: Gains | None

    @classmethod
    def read(cls, folder: Path) -> SavedFolder:
        for name in (CLASSIFIER, CERTIFICATE):
            if not (folder / name).is_file():
                raise FileNotFoundError(
                    f"{folder} is not a calibrated classifier's folder: it has no {name}. Load a "
                    "checkpoint or a Hugging Face folder in Python, with CertifiedModule or EarlyExitModule."
                )
            if (folder / name).stat().st_size > _LARGEST_FILE:
                raise ValueError(f"{folder / name} is over the limit of {_LARGEST_FILE // 10**6} MB.")
        try:
            certificate = Certificate.from_json((folder / CERTIFICATE).read_bytes())
            if certificate.fingerprint is None:
                raise ValueError("it has no fingerprint, so it is not bound to any model.")
        except ValueError as error:
            raise ValueError(f"{folder / CERTIFICATE} cannot be used: {error}") from None
        try:
            settings = _checked(json.loads((folder / CLASSIFIER).read_bytes()))
            gains = None if settings["gains"] is None else Gains.from_json(settings["gains"])
        except (TypeError, ValueError) as error:
            raise ValueError(f"{folder / CLASSIFIER} cannot be used: {error}") from None
        return cls(folder, certificate, settings, gains)

    def first_step(self, device: str | torch.device | None = None) -> FirstStep | None:
        if not self.settings["student"]:
            return None
        from lightning_ssrcps.llm.students.first_step import FirstStep

        width = len(self.settings["classes"]) + self.settings["hosted"]
        return FirstStep.load(self.path / STUDENT, width, device)

    def build(
        self,
        model: Any = None,
        tokenizer: Any = None,
        device: str | torch.device | None = None,
        **hosting: Any,
    ) -> TextClassifier | HostedClassifier:
        """Rebuild the classifier, on the model that the folder names unless another copy is given."""
        settings = self.settings
        if settings["hosted"]:
            return self._hosted(model, **hosting)
        if hosting:
            raise ValueError(f"{min(hosting)} is for a hosted model, and {self.path} has a local one.")
        loads = not isinstance(model, torch.nn.Module)
        try:
            classifier = self._new_classifier(model, tokenizer)
        except NotFoundError as error:
            for part in ("model", "tokenizer"):
                if error.sought == settings[part]:
                    remedy = f"If it has moved, say where with {part}= (--{part} on the command line)."
                    raise FileNotFoundError(f"{self.path} needs its {part}. {error} {remedy}") from error
            raise
        if loads and describe_dtypes(classifier.model) != settings["rule"].get("dtype") == settings["dtype"]:
            classifier.to(classifier.model.dtype)  # the certified model was cast whole, buffers included
        classifier.set_extra_state(settings)
        classifier.bias = torch.tensor(settings["bias"], dtype=getattr(torch, settings["bias_dtype"]))
        if device is not None:
            classifier.to(device)
        if settings["sample"] is not None:
            ReferenceLogits(**settings["sample"]).check(classifier.reference_logits())
        return classifier

    def _hosted(self, model: str | None, base_url: str | None = None, **hosting: Any) -> HostedClassifier:
        settings, recorded = self.settings, self.settings["address"]
        # The folder may be a stranger's, so the address in it is only ever compared and shown.
        if chosen_url(base_url) is None and recorded != OPENAI:
            raise ValueError(
                f"{self.path} was calibrated through {recorded!r}. A folder cannot choose where your key and "
                "texts are sent. If you trust that server, name it with base_url= (--base-url) or "
                "OPENAI_BASE_URL."
            )
        hosting.setdefault("outputs", self.path / OUTPUTS)
        classifier = HostedClassifier(
            model or settings["model"],
            settings["template"],
            dict(zip(settings["classes"], settings["answers"], strict=True)),
            base_url,
            options=settings["options"],
            max_chars=settings["max_chars"],
            **hosting,
        )
        if classifier.address != recorded:
            warn(
                f"{self.path} was calibrated through {recorded!r}, and now asks {classifier.address}. The "
                "certificate holds only if the two answer alike."
            )
        return classifier

    def _new_classifier(self, model: Any, tokenizer: Any) -> TextClassifier:
        from lightning_ssrcps.llm.classifier import TextClassifier  # imports Lightning

        settings = self.settings
        model = settings["model"] if model is None else model
        if model is None:
            raise ValueError(
                f"{self.path} was saved from a model made in memory. Pass that model to load it."
            )
        if settings["adapters"] and not isinstance(model, torch.nn.Module):
            require_extra("peft", "peft")
            source = Source.of(model, None, settings["revision"])
            saved, place = adapters.SavedAdapters(**settings["adapters"]), self.path / ADAPTERS
            generates = not (place / "config.json").exists() and settings["template"] is not None
            config = None if generates else saved.base_config(place)
            base = source.load_model(settings["dtype"], generates, config)
            model = saved.attach(base, place)
        options = ("steps", "step_tokens", "max_tokens", "revision", "skip_thinking")
        return TextClassifier(
            model,
            settings["template"],
            settings["answers"] and dict(zip(settings["classes"], settings["answers"], strict=True)),
            tokenizer=settings["tokenizer"] if tokenizer is None else tokenizer,
            dtype=None if isinstance(model, torch.nn.Module) else settings["dtype"],
            **{name: settings[name] for name in options},
        )


def _checked(settings: Any) -> dict[str, Any]:
    version = settings.get("format") if isinstance(settings, dict) else None
    if version not in (*_EARLIER, FORMAT):
        raise ValueError(f"its format is {version!r}, and this version of the library reads 1 to {FORMAT}.")
    settings = _EARLIER.get(version, {}) | settings
    for name, types in (_FIELDS | (_HOSTED_FIELDS if settings.get("hosted") else _LOCAL_FIELDS)).items():
        if name not in settings or not isinstance(settings[name], types):
            raise ValueError(f"{name!r} is missing or of the wrong type.")
    classes = settings["classes"]
    answers = settings["answers"] or classes
    if not all(isinstance(name, str) for name in classes) or len(answers) != len(classes):
        raise ValueError("'classes' must be one name for each answer.")
    if settings["hosted"]:
        return settings
    if not _is_table(settings["bias"], len(classes)) or settings["bias_dtype"] not in DTYPES:
        raise ValueError("'bias' is not a table of floats.")
    if settings["sample"] is not None and not _is_table(
        [ReferenceLogits(**settings["sample"]).logits], len(classes)
    ):
        raise ValueError("'sample' does not hold a float for each class.")
    if not all(isinstance(digest, str) for digest in settings["bias_texts"]):
        raise ValueError("'bias_texts' is not a list of digests.")
    if settings["adapters"] is not None:
        adapters.SavedAdapters(**settings["adapters"])
    return settings


def _is_table(rows: list[Any], width: int) -> bool:
    return all(len(row) == width and all(type(x) in (int, float) for x in row) for row in rows)
