"""A Hugging Face model as a classifier that reads a text step by step."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import pairwise, zip_longest
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.bias import fit_bias
from lightning_ssrcps.llm.kinds import Kind, KindError, entailment_label
from lightning_ssrcps.llm.models import adapters, identity
from lightning_ssrcps.llm.models.loading import Name, Source, context_length
from lightning_ssrcps.llm.models.wrappers import bare_model, has_head, input_device, offloaded
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.answers import class_indices, named_answers
from lightning_ssrcps.llm.prompts.cutting import Cutting, Encoded
from lightning_ssrcps.llm.prompts.prompt import Prompt, Template, make_prompt
from lightning_ssrcps.llm.prompts.texts import TextEncoder, check_is_listed, check_text
from lightning_ssrcps.llm.readers.base import Memory, Question, Reader
from lightning_ssrcps.llm.readers.packing import PackingReader
from lightning_ssrcps.llm.readers.rereading import PlainReader
from lightning_ssrcps.llm.readers.trials import ReferenceLogits, obstacle

if TYPE_CHECKING:
    from transformers import PreTrainedConfig, PreTrainedModel, PreTrainedTokenizerBase

_DEFAULT_STEPS = 10
_DEFAULT_MAX_TOKENS = 512
_ADAPTERS = "adapter settings"
_UNBOUND = "The certificate does not record adapters' settings, so they are unchecked. Calibrate again."

Texts = Sequence[str | Encoded]


class TextClassifier(LightningModule):
    """Classify a text after each of its steps, with a Hugging Face model.

    Calling it on a list of texts gives logits `[texts, steps, classes]`, with `-inf` past a text's last step.

    Args:
        model: A hub name, a model's or adapter's folder, a GGUF file (`owner/repo/file.gguf` on the hub) or a
            loaded model. It may be a causal or an encoder-decoder language model, an entailment model, or a
            sequence classifier. A masked language model is refused.
        template: For a language model, a prompt with `{text}` in it, or chat messages of which one has it.
            For an entailment model, the hypothesis, by default `"This example is {answer}."`. A sequence
            classifier takes none.
        answers: `{class name: answer}`, or a list of answers that name their own classes. A causal model's
            answer continues the prompt exactly, so it usually starts with a space. A sequence classifier
            takes none, and its classes are those of its `id2label`.
        steps: Cut each text into this many equal parts. The default is 10, or 1 behind a student.
        step_tokens: Or take a step every so many tokens, which does not need the text's length.
        max_tokens: Truncate texts to this many tokens. The default is 512, or what the context allows.
        tokenizer: A name or a loaded tokenizer. The default is the model's own.
        dtype: `"float32"`, which is the default, `"bfloat16"`, `"float16"` or `"float64"`. A loaded model
            keeps its own.
        revision: The hub branch, tag or commit to load.
        skip_thinking: Give a model that thinks an empty thought, so that it is scored where its answer goes.

    Attributes:
        classes: The names of the classes, in the order of the logits.
        cached: Whether each token passes through the model only once, however many steps there are.
        model, tokenizer, template, answers: The parts.
    """

    bias: Tensor
    steps_were_chosen = True  # and not left to the default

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
        self.template = copy.deepcopy(template)
        self.skip_thinking = skip_thinking
        self.answers = None if answers is None else named_answers(answers)
        if steps is None and step_tokens is None:
            steps, self.steps_were_chosen = _DEFAULT_STEPS, False

        self.source, own_tokenizer = Source.of(model, tokenizer, revision), tokenizer is None
        if tokenizer is None or isinstance(tokenizer, Name):
            tokenizer = self.source.load_tokenizer()
        self.tokenizer = tokenizer
        self.source_has_adapters = False  # whether loading the source again brings them back
        if isinstance(model, Name):
            kind = self._kind_before_loading(self.source.peek_config(fetch=not own_tokenizer))
            model = self.source.load_model(dtype or "float32", kind.generates)
            self.source_has_adapters = bool(adapters.configs(model))
        elif dtype is not None and str(model.dtype) != f"torch.{dtype}":
            raise ValueError(f"dtype={dtype!r} was asked for, but the loaded model is {model.dtype}.")
        self.model, bare = model, bare_model(model)
        kind = self._kind(bare.config, "ForSequenceClassification" if has_head(bare) else "")
        self.prompt = self._prompt(kind)
        self.tokenize = TextEncoder(tokenizer, self.prompt.lead)
        self.classes = _class_names(bare, kind, self.answers)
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
        if reason and kind is Kind.CAUSAL and self.cutting.max_steps > 1:
            warnings.warn(f"Each step will re-read its prefix, which is slow: {reason}.", stacklevel=2)

    def _kind_before_loading(self, config: PreTrainedConfig | None) -> Kind:
        """Refuse what can be refused before the weights are loaded, which can take minutes."""
        if config is not None and (config.architectures or self.template is not None):
            kind = self._kind(config, (config.architectures or [""])[0])
        else:
            kind = Kind.HEAD if self.template is None else Kind.CAUSAL
        if self.answers is not None and kind is not Kind.HEAD:
            self._prompt(kind)
        return kind

    def _kind(self, config: PreTrainedConfig, architecture: str) -> Kind:
        return Kind.of(config, architecture, self.template is not None, self.answers is not None)

    def _prompt(self, kind: Kind) -> Prompt:
        answers = list((self.answers or {}).values())
        return make_prompt(kind, self.tokenizer, self.template, answers, self.skip_thinking)

    def encode(self, texts: Texts | Mapping[str, Texts], name: str = "texts") -> list[Encoded]:
        """Tokenize, truncate and cut. Calibration and inference both start here."""
        check_is_listed(texts, name)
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
        return Encoded(kept, self.cutting.ends(len(kept)), len(kept) < len(tokens), text)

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

        Args:
            texts: At least 20. They are then refused as calibration data.
            class_shares: A share for each class. The default is equal shares.
            batch_size: The most texts in one pass.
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

    def behind_a_student(self) -> TextClassifier:
        """In one step, unless the user chose others. The texts that a student sends on seldom halt early."""
        if self.steps_were_chosen or self.bias_texts:
            return self
        twin = self.with_bias(self.bias[-1:], ())
        twin.cutting = replace(self.cutting, steps=1)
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
        return class_indices(self.classes, labels)

    # What a certificate's fingerprint covers, besides the weights and the bias

    def rule(self) -> dict[str, Any]:
        rule: dict[str, Any] = {
            "tokenizer": identity.describe_tokenizer(self.tokenizer),
            "template": [self.prompt.prefix, self.prompt.lead, self.prompt.suffix],
            "answers": self.prompt.answers,
            "classes": list(self.classes),
            "cutting": asdict(self.cutting),
            "model configuration": identity.describe_config(self.model.config),
            "dtype": identity.describe_dtypes(self.model),
        }
        if self.prompt.kind in (Kind.ENCODER_DECODER, Kind.ENTAILMENT):
            rule["template"] = [rule["template"], self.prompt.opening, self.prompt.segments]
        if self.prompt.kind is Kind.ENTAILMENT:
            rule["entailment label"] = entailment_label(self.model.config)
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


def _class_names(model: PreTrainedModel, kind: Kind, answers: dict[str, str] | None) -> tuple[str, ...]:
    name = type(model).__name__
    config: Any = model.config
    if kind.generates and not model.can_generate():
        raise KindError(f"A template needs a language model that writes text, and {name} is not one.")
    if answers is not None:
        return tuple(answers)
    if not has_head(model):
        raise KindError(f"{name} is not a sequence classifier. Give it a template and answers.")
    if config.num_labels < 2 or config.problem_type in ("regression", "multi_label_classification"):
        raise KindError(f"This {name} does not choose one of several classes, which early exit needs.")
    if entailment_label(config) is not None:
        warn(
            "This is an entailment model. Its own classes are about pairs of sentences, and mean nothing for "
            "a lone text. Give answers (--answer) to classify texts into classes of your own."
        )
    return tuple(str(config.id2label[label]) for label in range(config.num_labels))


def _fit_context(max_tokens: int | None, room: int) -> int:
    if room < (max_tokens or 1):
        raise ValueError(
            f"The model's context has room for {max(room, 0)} tokens of text beside the prompt. "
            "Lower max_tokens or shorten the template."
        )
    return min(room, _DEFAULT_MAX_TOKENS) if max_tokens is None else max_tokens
