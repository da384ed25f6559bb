"""Short trials of a model: whether the fast reader gives its own logits, and what those are."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch

from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.inference.modes import evaluating
from lightning_ssrcps.llm.kinds import Kind
from lightning_ssrcps.llm.models import adapters, precision
from lightning_ssrcps.llm.models.wrappers import bare_model, input_device
from lightning_ssrcps.llm.prompts.prompt import Prompt
from lightning_ssrcps.llm.readers import attention
from lightning_ssrcps.llm.readers.architectures import PACKABLE, PACKABLE_COMPOSITES
from lightning_ssrcps.llm.readers.base import Memory, Question
from lightning_ssrcps.llm.readers.packing import PackingReader
from lightning_ssrcps.llm.readers.rereading import PlainReader


def obstacle(model: Any, prompt: Prompt, max_tokens: int) -> str | None:
    """Say why `PackingReader` cannot serve this model, or return None if it can."""
    bare = bare_model(model)
    if prompt.kind in (Kind.ENCODER_DECODER, Kind.ENTAILMENT):
        return "it reads each text as a whole"
    config = bare.config.get_text_config() if bare.config.model_type in PACKABLE_COMPOSITES else bare.config
    if config.model_type not in PACKABLE or not type(bare).__module__.startswith("transformers.models."):
        return f"{type(bare).__name__} is not among the architectures known to suit it"
    if not adapters.act_on_each_token(model):
        return "its adapter does more than change the layers' weights"
    if (kind := attention.implementation(config)) not in attention.STAND_INS:
        return f"{kind} takes no custom mask (load with attn_implementation='sdpa')"
    rope = getattr(config, "rope_parameters", None) or {}
    for settings in (rope, *rope.values()):  # one for the model, or one for each kind of layer
        if isinstance(settings, dict) and settings.get("rope_type") == "longrope":
            limit = settings["original_max_position_embeddings"] - prompt.overhead
            if max_tokens > limit:
                return f"the position encoding changes with the length past max_tokens={limit}"
    try:
        return None if _passes_trial(model, prompt) else "the cached logits are wrong on a trial input"
    except (AttributeError, IndexError, KeyError, RuntimeError, TypeError, ValueError) as error:
        return f"a trial input raised {error!r}"


@dataclass(frozen=True)
class ReferenceLogits:
    """A model's logits on a fixed input. No fingerprint can list every way to change them."""

    logits: list[float]
    coarse: bool  # whether they were computed with coarse rounding

    @classmethod
    def of(cls, model: Any, prompt: Prompt, max_tokens: int) -> ReferenceLogits:
        """Folders store the result, so the input must never change."""
        tokens = _some_tokens(model, min(max_tokens, 24))
        with evaluating(model), torch.autocast(input_device(model).type, enabled=False):
            (logits,) = PlainReader(model, _shortened(prompt)).read([Question(tokens, [len(tokens)])])
        return cls(logits[0].tolist(), precision.coarse_arithmetic(model) is not None)

    def check(self, now: ReferenceLogits) -> None:
        actual, expected = torch.tensor(now.logits), torch.tensor(self.logits)
        if not precision.same_logits(actual, expected, self.coarse or now.coarse):
            raise StaleCertificateError(
                "The model gives other logits than the certified one did. Its weights, buffers, hooks or "
                "code have changed. Restore the certified model, or calibrate again."
            )


def _passes_trial(model: Any, prompt: Prompt) -> bool:
    """Catch hooks, unusual settings and changes in transformers, which the list cannot know of."""
    prompt, usable = _shortened(prompt), _some_tokens(model, 8)
    texts, fast = [usable[:4], usable[4:8]], PackingReader(bare_model(model), prompt)
    memory = Memory()
    with torch.autocast(input_device(model).type, enabled=False):
        expected = PlainReader(model, prompt).read([Question(text, [2, 4]) for text in texts])
        packed, early = fast.read([Question(texts[0], [2, 4]), Question(texts[1][:2], [2], memory)])
        (late,) = fast.read([Question(texts[1], [4], memory)])
    coarse = precision.coarse_arithmetic(model) is not None
    return precision.same_logits(torch.cat([packed, early, late]), torch.cat(expected), coarse)


def _shortened(prompt: Prompt) -> Prompt:
    return replace(prompt, prefix=prompt.prefix[:2], suffix=prompt.suffix[-2:])


def _some_tokens(model: Any, count: int) -> list[int]:
    config = model.config.get_text_config()
    size, pad = getattr(config, "vocab_size", 100), getattr(config, "pad_token_id", None)
    spread = [(i + 1) * size // (count + 3) for i in range(2 * count)]  # a vocabulary's ends are special
    return [token % size for token in spread if token % size != pad][:count]
