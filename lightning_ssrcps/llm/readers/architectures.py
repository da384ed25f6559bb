"""What is known of each architecture."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from transformers import PreTrainedConfig

# Architectures that mix tokens in attention alone, and take positions from their arguments, each of them
# tested against the plain reader. A trial run could not replace the list: a built-in local window only shows
# on long texts. They are grouped by what they do with `sliding_window`, since a config may carry one that its
# model ignores.
_NO_WINDOW = {"gemma", "gpt2", "gpt_neox", "llama", "olmo", "olmo2", "phi", "stablelm"}
_WINDOW_IN_ALL_LAYERS = {"mistral", "mixtral", "phi3", "qwen3_moe", "starcoder2"}
_WINDOW_BY_LAYER = {"gemma2", "gemma3_text", "olmo3", "qwen2", "qwen3", "smollm3"}
PACKABLE = _NO_WINDOW | _WINDOW_IN_ALL_LAYERS | _WINDOW_BY_LAYER
# Models of images and text that pass a text straight to one of the above.
PACKABLE_COMPOSITES = frozenset({"gemma3"})

# Padding reaches the output of some encoders in spite of the mask. These are tested not to mind it.
PADDABLE = frozenset({
    "bart", "bert", "deberta-v2", "distilbert", "electra", "modernbert", "mt5", "roberta", "t5",
    "xlm-roberta",
})  # fmt: skip


def windows(config: PreTrainedConfig) -> list[int | None]:
    """How many tokens back each layer of a packable model sees. None is all of them."""
    if config.model_type in _WINDOW_BY_LAYER:
        return [config.sliding_window if kind == "sliding_attention" else None for kind in config.layer_types]
    window = config.sliding_window if config.model_type in _WINDOW_IN_ALL_LAYERS else None
    return [window] * config.num_hidden_layers
