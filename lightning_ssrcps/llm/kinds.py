"""The kinds of model that can classify a text, and what each needs from the user."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from transformers import PreTrainedConfig


class KindError(ValueError):
    """The model is sound, but cannot be used in the way that was asked."""


class Kind(Enum):
    """How a model gives each class its logit."""

    CAUSAL = "the answer continues the prompt"
    ENCODER_DECODER = "the encoder reads the prompt, and the decoder writes the answer"
    HEAD = "a trained head scores the classes"
    ENTAILMENT = "a trained head scores whether the text entails a sentence about the class"

    @classmethod
    def of(cls, config: PreTrainedConfig, architecture: str, has_template: bool, has_answers: bool) -> Kind:
        """`architecture` ends like the name of the model's class. Raises if the arguments do not suit it."""
        if architecture.endswith("ForSequenceClassification"):
            if has_answers and entailment_label(config) is not None:
                return cls.ENTAILMENT
            if has_template or has_answers:
                raise KindError(
                    f"This {config.model_type} model is a sequence classifier, whose classes were fixed in "
                    "training. Drop the template and the answers."
                )
            return cls.HEAD
        if _is_masked(config):
            raise KindError(
                f"This {config.model_type} model is a masked language model or a bare encoder: it "
                "neither continues a prompt, nor has a trained head for classes. Use a causal or an "
                "encoder-decoder language model, an entailment model, or a fine-tuned sequence classifier."
            )
        if has_template != has_answers:
            raise KindError("Give a template and answers for a language model, or neither for a classifier.")
        if not has_template:
            return cls.HEAD  # it is refused later, unless it has one
        return cls.ENCODER_DECODER if config.is_encoder_decoder else cls.CAUSAL

    @property
    def generates(self) -> bool:
        return self in (Kind.CAUSAL, Kind.ENCODER_DECODER)


def entailment_label(config: PreTrainedConfig) -> int | None:
    """The output that means entailment, if the model was trained on natural language inference."""
    names: Any = config.id2label or {}
    return next((int(i) for i, name in names.items() if str(name).lower().startswith("entail")), None)


def _is_masked(config: PreTrainedConfig) -> bool:
    """transformers loads many of these as causal models without complaint, though they never were."""
    from transformers.models.auto.modeling_auto import MODEL_FOR_MASKED_LM_MAPPING_NAMES

    decodes = any(getattr(config, name, False) for name in ("is_decoder", "is_encoder_decoder", "causal"))
    return config.model_type in MODEL_FOR_MASKED_LM_MAPPING_NAMES and not decodes
