"""A Hugging Face model as a classifier that reads a text step by step."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from itertools import pairwise, zip_longest
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.bias import fit_bias
from lightning_ssrcps.llm.models import adapters, identity
from lightning_ssrcps.llm.models.loading import Name, Source, context_length
from lightning_ssrcps.llm.models.wrappers import bare_model, has_head, input_device, offloaded
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.cutting import Cutting, Encoded
from lightning_ssrcps.llm.prompts.prompt import Template, causal_prompt, classifier_prompt
from lightning_ssrcps.llm.prompts.texts import TextEncoder, check_text
from lightning_ssrcps.llm.readers.base import Memory, Question, Reader
from lightning_ssrcps.llm.readers.packing import PackingReader
from lightning_ssrcps.llm.readers.rereading import PlainReader
from lightning_ssrcps.llm.readers.trials import ReferenceLogits, obstacle

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

_DEFAULT_STEPS = 10
_DEFAULT_MAX_TOKENS = 512
_ADAPTERS = "adapter settings"
_UNBOUND = "The certificate does not record adapters' settings, so they are unchecked. Calibrate again."

Texts = Sequence[str | Encoded]


class TextClassifier(LightningModule):
    """Classify a text after each of its steps, with a prompted language model or a sequence classifier.

    Args:
        model: A hub name, a folder, a GGUF file or a loaded model.
        template: A prompt with `{text}` in it, or chat messages of which one has it. Leave it out, with
            `answers`, for an `AutoModelForSequenceClassification`.
        answers: What follows the prompt for each class: `{class name: answer}`, or just the answers.
        steps: Cut each text into this many equal parts. The default is 10.
        step_tokens: Or take a step every so many tokens, which does not need the text's length.
        max_tokens: Truncate texts to this many tokens. The default is 512, or what the context allows.
        tokenizer: A name or a loaded tokenizer. The default is the model's own.
        dtype: The type to load the weights in. The default is `"float32"`.
        revision: The hub branch, tag or commit to load.
        skip_thinking: Give a model that thinks an empty thought, so that it is scored where its answer goes.
    """

    bias: Tensor

    def __init__(
        self,
        model: Name | PreTrainedModel,
        template: Template | None = None,
        answers: Mapping[str, str] | Sequence[str] | None = None,
        *,
        steps: int | None = None,
        step_tokens: int | None = None,
        max_tokens: int | None = None,
        tokenizer: Name | PreTrainedTokenizerBase | None = None,
        dtype: str | None = None,
        revision: str | None = None,
        skip_thinking: bool = True,
    ) -> None:
        super().__init__()
        if (template is None) != (answers is None):
            raise ValueError("Give a template and answers for a language model, or neither for a classifier.")
        self.template = copy.deepcopy(template)
        self.skip_thinking = skip_thinking
        self.answers = None if answers is None else _named_answers(answers)
        if steps is None and step_tokens is None:
            steps = _DEFAULT_STEPS

        # The template is checked before the weights are loaded, which can take minutes.
        self.source = Source.of(model, tokenizer, revision)
        if tokenizer is None or isinstance(tokenizer, Name):
            tokenizer = self.source.load_tokenizer()
        self.tokenizer = tokenizer
        if template is None or self.answers is None:
            self.prompt = classifier_prompt(tokenizer)
        else:
            self.prompt = causal_prompt(tokenizer, template, list(self.answers.values()), skip_thinking)
        self.tokenize = TextEncoder(tokenizer, self.prompt.lead)

        self.source_has_adapters = False  # whether loading the source again brings them back
        if isinstance(model, Name):
            model = self.source.load_model(dtype or "float32", causal=template is not None)
            self.source_has_adapters = bool(adapters.configs(model))
        elif dtype is not None and str(model.dtype) != f"torch.{dtype}":
            raise ValueError(f"dtype={dtype!r} was asked for, but the loaded model is {model.dtype}.")
        self.model = model
        self.classes = _class_names(bare_model(model), self.answers)
        room = context_length(model, tokenizer) - self.prompt.overhead
        self.cutting = Cutting(_fit_context(max_tokens, room), steps, step_tokens)
        self.register_buffer("bias", torch.zeros(self.cutting.max_steps, len(self.classes)))
        self.bias_texts: frozenset[str] = frozenset()  # digests of the texts that the bias was fitted on
        self.binds_adapters = True  # False under a certificate from before their settings were recorded
        self._kept: tuple[Any, Reader] | None = None
        self.eval()

        with working("Trying the model"):
            reason = obstacle(model, self.prompt, self.cutting.max_tokens)
        self.cached = reason is None
        if reason and template is not None:
            warnings.warn(f"Each step will re-read its prefix, which is slow: {reason}.", stacklevel=2)

    def encode(self, texts: Texts | Mapping[str, Texts], name: str = "texts") -> list[Encoded]:
        """Tokenize, truncate and cut. Calibration and inference both start here."""
        if isinstance(texts, str):
            raise TypeError(f"{name} must be a list of texts, got one string. Put it in a list.")
        if isinstance(texts, Mapping):  # a batch from a dataset of dicts
            texts = texts["text"]
        return [self.encode_one(text, f"{name}[{i}]") for i, text in enumerate(texts)]

    def encode_one(self, text: str | Encoded, name: str) -> Encoded:
        if isinstance(text, Encoded):
            return text
        check_text(text, name)
        tokens = self.tokenize.at_least(text, self.cutting.max_tokens + 1)
        if not tokens:
            raise ValueError(f"{name} has nothing that the tokenizer keeps: {text[:40]!r}.")
        kept = tokens[: self.cutting.max_tokens]
        return Encoded(kept, self.cutting.ends(len(kept)), truncated=len(kept) < len(tokens))

    def new_reader(self) -> Reader:
        """A reader for the model as it is now. It reads the prompt's start once, when first asked."""
        if self.cached:
            return PackingReader(bare_model(self.model), self.prompt)
        return PlainReader(self.model, self.prompt)

    def _kept_reader(self) -> Reader:
        """The same reader from batch to batch, for as long as the model and its mode stay the same."""
        device = input_device(self.model).type
        autocast = torch.is_autocast_enabled(device), torch.get_autocast_dtype(device)
        state = self.stamp(), autocast, self.model.training
        if self._kept is None or self._kept[0] != state:
            self._kept = state, self.new_reader()
        return self._kept[1]

    def _raw_logits(self, texts: Texts, reader: Reader, batch_size: int | None = None) -> list[Tensor]:
        """Read texts to their ends, and return `[steps, classes]` for each, before bias correction."""
        encoded = self.encode(texts)
        if not encoded:
            raise ValueError("Expected at least one text, got none.")
        return reader.read_all([Question(text.tokens, text.ends) for text in encoded], batch_size)

    def correct(self, logits: Tensor) -> Tensor:
        """Add the bias to one text's `[steps, classes]`."""
        return logits + self.bias[: len(logits)].to(logits)

    def correct_step(self, logits: Tensor, step: int) -> Tensor:
        return logits + self.bias[step].to(logits)

    @torch.compiler.disable  # what it runs changes with every batch of texts
    def forward(self, texts: Texts) -> Tensor:
        """Return logits `[texts, steps, classes]`. The steps that a text does not have are `-inf`."""
        return self._logits(texts, self.new_reader())

    def _logits(self, texts: Texts, reader: Reader) -> Tensor:
        logits = [self.correct(row) for row in self._raw_logits(texts, reader)]
        return pad_sequence(logits, batch_first=True, padding_value=-torch.inf)

    def debiased(
        self, texts: Sequence[str], class_shares: Sequence[float] | None = None, batch_size: int | None = None
    ) -> TextClassifier:
        """Return a classifier on the same model that gives each class its share of `texts` at every step.

        The shares are equal by default. These texts are then refused as calibration data.
        """
        with working("Fitting the bias"):
            logits = self._raw_logits(texts, self.new_reader(), batch_size)
        bias = fit_bias(logits, self.cutting.max_steps, class_shares)
        return self.with_bias(bias, map(identity.text_digest, texts))

    def with_bias(self, bias: Tensor, fitted_on: Iterable[str]) -> TextClassifier:
        """Copy rather than change, since an earlier certificate may be serving this classifier."""
        twin = copy.copy(self)
        twin._buffers = {"bias": bias.to(self.bias)}
        twin.bias_texts = frozenset(fitted_on)
        return twin

    def binding_adapters(self, binds: bool) -> TextClassifier:
        """This classifier, with or without its adapters' settings in its fingerprint."""
        if self.binds_adapters == binds:
            return self
        twin = copy.copy(self)
        twin.binds_adapters = binds
        return twin

    def check_unseen(self, texts: Iterable[str]) -> None:
        for text in texts if self.bias_texts else ():
            if identity.text_digest(text) in self.bias_texts:
                raise ValueError(
                    f"The bias was fitted on the text {text[:40]!r}, so it cannot also certify the result. "
                    "Keep the texts given to debiased() out of the calibration data."
                )

    # The steps that EarlyExitModule drives. Tokens wait until a step is probed, and share the probe's pass.

    def split_steps(self, texts: Texts) -> list[list[list[int]]]:
        parts = [[text.tokens[a:b] for a, b in pairwise([0, *text.ends])] for text in self.encode(texts)]
        return [list(step) for step in zip_longest(*parts, fillvalue=[])]

    def step_counts(self, texts: Texts) -> Tensor:
        return torch.tensor([len(text.ends) for text in self.encode(texts)])

    def read_step(self, state: list[Question] | None, chunk: list[list[int]], step: int) -> list[Question]:
        if state is None:
            state = [Question([], [], Memory()) for _ in chunk]
        return [
            Question(row.tokens + more, [len(row.tokens) + len(more)], row.memory)
            for row, more in zip(state, chunk, strict=True)
        ]

    def step_logits(self, state: list[Question], step: int) -> Tensor:
        return self.correct_step(torch.cat(self._kept_reader().read_all(state)), step)

    def select_rows(self, state: list[Question], rows: Tensor) -> list[Question]:
        return [state[row] for row in rows.tolist()]

    # Lightning

    def ssrcps_step(self, batch: Any) -> tuple[Tensor, Tensor | None]:
        """Score a batch of texts, of `(texts, labels)`, or a dict with the keys `text` and `label`."""
        if isinstance(batch, Mapping):
            texts, labels = batch["text"], batch.get("label")
        elif isinstance(batch[0], str):
            texts, labels = batch, None
        else:
            texts, labels = batch[0], batch[1] if len(batch) > 1 else None
        self.check_unseen(texts)
        return self._logits(texts, self._kept_reader()), None if labels is None else self.class_indices(
            labels
        )

    def on_validation_start(self) -> None:
        self._kept = None  # weight averaging writes through `.data`, which the stamp misses
        self.binds_adapters = True

    def validation_step(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing: `Trainer.validate` needs the method, and the callback makes its own pass."""

    def state_dict(self, *args: Any, **options: Any) -> dict[str, Any]:  # type: ignore[override]
        """With the values of offloaded weights, which a checkpoint and the callback's fingerprint need."""
        state, prefix = super().state_dict(*args, **options), options.get("prefix", "")
        state.update({prefix + name: weight.load() for name, weight in offloaded(self).items()})
        return state

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """`to` and its kin leave an offloaded model where accelerate has put it."""
        return super()._apply(fn, recurse and not offloaded(self))

    def class_indices(self, labels: Iterable[Any]) -> Tensor:
        """Turn class names or indices into indices."""
        index: dict[Any, int] = {key: i for i, name in enumerate(self.classes) for key in (i, name)}
        keys = [label.item() if hasattr(label, "item") else label for label in labels]
        if unknown := [key for key in keys if key not in index]:
            raise ValueError(f"The label {unknown[0]!r} is not one of {self.classes} or an index into them.")
        return torch.tensor([index[key] for key in keys], dtype=torch.long)

    # What a certificate's fingerprint covers, besides the weights and the bias

    def rule(self) -> dict[str, Any]:
        rule = {
            "tokenizer": identity.describe_tokenizer(self.tokenizer),
            "template": [self.prompt.prefix, self.prompt.lead, self.prompt.suffix],
            "answers": self.prompt.answers,
            "classes": list(self.classes),
            "cutting": asdict(self.cutting),
            "model configuration": identity.describe_config(self.model.config),
            "dtype": identity.describe_dtypes(self.model),
        }
        if self.binds_adapters and (settings := identity.describe_adapters(self.model)):
            rule[_ADAPTERS] = settings
        return rule

    def get_extra_state(self) -> dict[str, Any]:
        return {"rule": self.rule(), "bias_texts": sorted(self.bias_texts)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        certified = state["rule"]
        actual = self.rule()
        unrecorded = _ADAPTERS in actual and _ADAPTERS not in certified
        if unrecorded:  # either it predates such records, or the fingerprint will show the adapter's weights
            del actual[_ADAPTERS]
        identity.check_same_rule(certified, actual)
        if unrecorded:
            warn(_UNBOUND)
            self.binds_adapters = False
        self.bias_texts = frozenset(state["bias_texts"])

    def fingerprint(self) -> str:
        with working("Hashing the weights"):
            return fingerprint(super().state_dict() | offloaded(self))

    def as_certified(self, certified: str | None) -> TextClassifier:
        """Return this classifier as it has a certificate's fingerprint, or raise if it does not."""
        if self.fingerprint() == certified:
            return self
        if identity.describe_adapters(self.model):
            twin = self.binding_adapters(not self.binds_adapters)
            if twin.fingerprint() == certified:
                if not twin.binds_adapters:
                    warn(_UNBOUND)
                return twin
        raise StaleCertificateError(
            "The classifier's weights, adapters, bias or settings are not the ones that were certified. "
            "Restore the certified model, or calibrate again."
        )

    def reference_logits(self) -> ReferenceLogits:
        return ReferenceLogits.of(self.model, self.prompt, self.cutting.max_tokens)

    def stamp(self) -> tuple[Any, ...]:
        """Far quicker than the fingerprint, and for telling within one process that it may have changed."""
        parts = self.prompt, self.cutting, self.classes, len(self.tokenizer)
        return identity.stamp(self.model), identity.tensor_stamp(self.bias), parts


def _named_answers(answers: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    texts = list(answers.values() if isinstance(answers, Mapping) else answers)
    if isinstance(answers, str) or len(texts) < 2 or not all(isinstance(text, str) for text in texts):
        raise ValueError(f"answers must be two or more strings, one for each class, got {answers!r}.")
    names = [str(name) for name in answers] if isinstance(answers, Mapping) else [t.strip() for t in texts]
    if len(set(names)) < len(names):
        raise ValueError(f"Two classes have the same name in {names}.")
    return dict(zip(names, texts, strict=True))


def _class_names(model: PreTrainedModel, answers: dict[str, str] | None) -> tuple[str, ...]:
    kind = type(model).__name__
    config: Any = model.config
    if answers is not None:
        if has_head(model) or config.is_encoder_decoder or not model.can_generate():
            raise ValueError(f"A template needs a causal language model, and {kind} is not one.")
        return tuple(answers)
    if not has_head(model):
        raise ValueError(f"{kind} is not a sequence classifier. Give it a template and answers.")
    if config.num_labels < 2 or config.problem_type in ("regression", "multi_label_classification"):
        raise ValueError(f"This {kind} does not choose one of several classes, which early exit needs.")
    return tuple(str(config.id2label[label]) for label in range(config.num_labels))


def _fit_context(max_tokens: int | None, room: int) -> int:
    if room < (max_tokens or 1):
        raise ValueError(
            f"The model's context has room for {max(room, 0)} tokens of text beside the prompt. "
            "Lower max_tokens or shorten the template."
        )
    return min(room, _DEFAULT_MAX_TOKENS) if max_tokens is None else max_tokens
