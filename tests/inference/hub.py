"""Tiny Hugging Face models, and batches for them."""

import torch
import transformers

SIZES = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2, "intermediate_size": 32}
TEXT = {"vocab_size": 50, "num_labels": 3, "initializer_range": 0.3, "pad_token_id": 1}
SETTINGS = {
    "distilbert": TEXT | {"dim": 16, "n_layers": 3, "n_heads": 2, "hidden_dim": 32},
    "gpt2": TEXT | {"n_embd": 16, "n_layer": 3, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0},
    "vit": SIZES | {"image_size": 8, "patch_size": 4, "num_labels": 3, "initializer_range": 0.3},
    "deberta-v2": TEXT | SIZES | {"relative_attention": True, "pooler_hidden_size": 16},
    "bart": TEXT | {"d_model": 16, "encoder_layers": 1, "decoder_layers": 2},
    "resnet": {"embedding_size": 4, "hidden_sizes": [4, 8], "depths": [1, 1], "num_labels": 3},
}


def tiny(kind="bert", task=None):
    is_vision = kind in ("vit", "resnet")
    auto = getattr(
        transformers, f"AutoModelFor{task or ('Image' if is_vision else 'Sequence') + 'Classification'}"
    )
    return auto.from_config(
        transformers.AutoConfig.for_model(kind, **SETTINGS.get(kind, TEXT | SIZES))
    ).eval()


def batch(kind="bert", rows=200, seed=0, width=8):
    """Rows of 3 to 8 tokens, padded to `width`."""
    generator = torch.Generator().manual_seed(seed)
    if kind in ("vit", "resnet"):
        return transformers.BatchFeature({"pixel_values": torch.randn(rows, 3, 8, 8, generator=generator)})
    mask = torch.arange(width) < torch.randint(3, 9, (rows, 1), generator=generator)
    tokens = torch.nn.functional.pad(torch.randint(2, 50, (rows, 8), generator=generator), (0, width - 8))
    return transformers.BatchEncoding({"input_ids": tokens.where(mask, 1), "attention_mask": mask.long()})


@torch.no_grad()
def labeled(model, kind="bert"):
    inputs = batch(kind, seed=1)
    labels = torch.distributions.Categorical(logits=3 * model(**inputs).logits).sample()
    return type(inputs)({**inputs, "labels": labels, "idx": torch.arange(len(labels))})
