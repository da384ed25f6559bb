"""The best reading that plain transformers offers, which a student and early exit have to beat."""

import inspect

import torch
from transformers import DynamicCache

from lightning_ssrcps.llm import TextClassifier


@torch.inference_mode()
def read_in_full(
    classifier: TextClassifier, texts: list[str], batch_size: int, cache_prompt: bool = True
) -> list[int]:
    """Classify whole texts in batches sorted by length, with the logits of the answers alone.

    Padding goes on the right, where causal attention needs no mask for it. A prompt of a few tokens can be
    quicker to read again than to cache, since attention then needs no mask at all.
    """
    model, prompt, encoded = classifier.model, classifier.prompt, classifier.encode(texts)
    if model.config.is_encoder_decoder:
        return _encode_and_decode(classifier, texts, batch_size)
    answers = model.get_output_embeddings().weight[[answer[0] for answer in prompt.answers]]
    accepted = inspect.signature(model.base_model.forward).parameters
    cache_name = "cache" if "cache" in accepted else "past_key_values"  # transformers has renamed it
    start, cached = prompt.prefix, None
    if cache_prompt and start:
        cached = model.base_model(torch.tensor([start], device=model.device), use_cache=True)[1]
        start = []

    order = sorted(range(len(texts)), key=lambda i: len(encoded[i].tokens))
    labels = [0] * len(texts)
    for first in range(0, len(order), batch_size):
        batch = order[first : first + batch_size]
        rows = [start + encoded[i].tokens + prompt.suffix for i in batch]
        width = max(map(len, rows))
        tokens = torch.tensor([row + [0] * (width - len(row)) for row in rows], device=model.device)
        cache = None if cached is None else _for_each_row(cached, len(rows))
        hidden = model.base_model(tokens, use_cache=cache is not None, **{cache_name: cache})[0]
        for i, row, states in zip(batch, rows, hidden, strict=True):
            logits = answers @ states[len(row) - 1]
            labels[i] = int(classifier.correct_step(logits.float(), len(encoded[i].ends) - 1).argmax())
    return labels


def _encode_and_decode(classifier: TextClassifier, texts: list[str], batch_size: int) -> list[int]:
    """One step of the decoder tells the answers apart, which is less work than `generate`."""
    model, prompt = classifier.model, classifier.prompt
    rows = [prompt.prefix + text.tokens + prompt.suffix for text in classifier.encode(texts)]
    opening = torch.tensor([model.config.decoder_start_token_id, *prompt.opening], device=model.device)
    order = sorted(range(len(texts)), key=lambda i: len(rows[i]))
    labels = torch.zeros(len(texts), dtype=torch.long)
    for first in range(0, len(order), batch_size):
        batch = order[first : first + batch_size]
        inputs = classifier.tokenizer.pad({"input_ids": [rows[i] for i in batch]}, return_tensors="pt")
        output = model(
            **inputs.to(model.device), decoder_input_ids=opening.expand(len(batch), -1), use_cache=False
        )
        logits = output.logits[:, -1, [answer[0] for answer in prompt.answers]]
        labels[batch] = classifier.correct_step(logits.float(), -1).argmax(dim=1).cpu()
    return labels.tolist()


def _for_each_row(cached: DynamicCache, rows: int) -> DynamicCache:
    cache = DynamicCache()
    for number, layer in enumerate(cached.layers):
        cache.update(layer.keys.expand(rows, -1, -1, -1), layer.values.expand(rows, -1, -1, -1), number)
    return cache
