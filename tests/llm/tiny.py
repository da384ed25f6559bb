"""Tiny tokenizers, models and texts, the same in every run."""

import json
import random
import string
import zlib
from dataclasses import replace

import numpy as np
import torch
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    PreTrainedTokenizerFast,
)

from lightning_ssrcps.llm import CertifiedClassifier, TextClassifier

TEMPLATE = "Review: {text}\nIt is"
ANSWERS = {"negative": " bad", "positive": " good"}
CHAT = (
    "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<s>assistant\n{% endif %}"
)
PLAIN_WORDS = ["the", "film", "plot", "was", "very", "not", "so", "is"]
WORDS = ["bad", "good", "fine", *PLAIN_WORDS]
VOCABULARY_SIZE = 320


def tokenizer(style="bytes", template="<s> $A", merged=(), pair=None):
    """Byte-level BPE like GPT-2's, or SentencePiece-like BPE as in Phi-3, with a token for each of WORDS."""
    space = "Ġ" if style == "bytes" else "▁"
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet()) if style == "bytes" else [*string.printable, space]
    merges = dict.fromkeys((space + word[:i], word[i]) for word in WORDS for i in range(len(word)))
    merges |= dict.fromkeys(merged)
    tokens = ["<pad>", "<s>", "</s>", "<unk>", *alphabet, *(a + b for a, b in merges)]
    backend = Tokenizer(models.BPE({t: i for i, t in enumerate(tokens)}, list(merges), unk_token="<unk>"))
    backend.normalizer = normalizers.Replace(Regex(" ?\u200b"), "")  # so that a text can have no tokens
    if style == "bytes":
        backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
        backend.decoder = decoders.ByteLevel()
    else:
        backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    backend.post_processor = processors.TemplateProcessing(
        template, pair, special_tokens=[("<s>", 1), ("</s>", 2)]
    )
    specials = {"pad_token": "<pad>", "bos_token": "<s>", "eos_token": "</s>", "unk_token": "<unk>"}
    return PreTrainedTokenizerFast(tokenizer_object=backend, chat_template=CHAT, **specials)


def model(kind="llama", head=False, seed=0, auto=AutoModelForCausalLM, **settings):
    """A two-layer model whose weights are large enough for every token and position to matter."""
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    sizes |= {"num_key_value_heads": 2, "head_dim": 8, "max_position_embeddings": 128}
    tokens = {"vocab_size": VOCABULARY_SIZE, "pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2}
    settings = {name: value for name, value in (sizes | tokens | settings).items() if value != "default"}
    auto = AutoModelForSequenceClassification if head else auto
    built = auto.from_config(AutoConfig.for_model(kind, **settings))
    with torch.no_grad():
        for name, weight in built.named_parameters():
            # RandomState's stream is frozen, so the stored fixture's fingerprint holds everywhere.
            numbers = np.random.RandomState(zlib.crc32(name.encode()) ^ seed).uniform(-0.6, 0.6, weight.shape)
            is_gain = weight.ndim == 1 and name.endswith("weight")
            weight.copy_(torch.from_numpy(numbers + is_gain))
    return built.eval()


def sentiment_model():
    """A Llama wired by hand to average the text's tokens and answer with the commoner of good and bad."""
    built, tokens = model(), tokenizer()
    bad, good = tokens.convert_tokens_to_ids(["Ġbad", "Ġgood"])
    with torch.no_grad():
        for name, weight in built.named_parameters():
            weight.fill_(1) if "norm" in name else weight.mul_(0.0625)
        embedding, attention = built.model.embed_tokens.weight, built.model.layers[0].self_attn
        embedding[:, 0], embedding[bad, 1], embedding[good, 1] = 1, -1, 1
        attention.v_proj.weight[1, 1] = attention.o_proj.weight[1, 1] = 1
        built.lm_head.weight[bad, 1], built.lm_head.weight[good, 1] = -1, 1
    return built


def classifier(built=None, template=TEMPLATE, answers=ANSWERS, **options):
    options = {"tokenizer": tokenizer(), "max_tokens": 40} | options
    if "step_tokens" not in options:
        options.setdefault("steps", 4)
    return TextClassifier(sentiment_model() if built is None else built, template, answers, **options)


def with_threshold(certified, classifier, threshold):
    """Another classifier under a made-up rule, for tests of how a rule is served."""
    certificate = replace(certified.certificate, threshold=threshold, fingerprint=classifier.fingerprint())
    return CertifiedClassifier(classifier, certificate)


def count_tokens(classifier):
    """Record how many tokens each later pass of the model takes."""
    counts = []
    embeddings = classifier.model.get_input_embeddings()
    embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel()))
    return counts


def save_model(folder, built=None):
    (sentiment_model() if built is None else built).save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return folder


def save_gguf(path, gguf):
    built, bpe = sentiment_model(), json.loads(tokenizer().backend_tokenizer.to_str())["model"]
    config, writer = built.config, gguf.GGUFWriter(path, "llama")
    tokens = [*bpe["vocab"], *(f"unused{i}" for i in range(len(bpe["vocab"]), VOCABULARY_SIZE))]
    for key, value in {
        "name": "tiny",
        "block_count": config.num_hidden_layers,
        "context_length": config.max_position_embeddings,
        "embedding_length": config.hidden_size,
        "feed_forward_length": config.intermediate_size,
        "head_count": config.num_attention_heads,
        "head_count_kv": config.num_key_value_heads,
        "layer_norm_rms_eps": config.rms_norm_eps,
        "rope_dimension_count": config.head_dim,
        "vocab_size": VOCABULARY_SIZE,
        "tokenizer_model": "gpt2",
        "token_list": tokens,
        "token_types": [3] * 4 + [1] * (VOCABULARY_SIZE - 4),
        "token_merges": [" ".join(pair) for pair in bpe["merges"]],
        "bos_token_id": 1,
        "eos_token_id": 2,
        "unk_token_id": 3,
    }.items():
        getattr(writer, f"add_{key}")(value)
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name, weight in built.state_dict().items():
        writer.add_tensor(names.get_name(name, try_suffixes=[".weight"]), weight.numpy())
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def reviews(count, seed=0, shortest=12, longest=48):
    """Texts in which the word of the text's label is three times as likely as the other."""
    rng = random.Random(seed)
    labels = [rng.randrange(2) for _ in range(count)]
    pools = [["bad", "good"] * 2 + [word] * 4 + PLAIN_WORDS for word in ("bad", "good")]
    return [" ".join(rng.choices(pools[label], k=rng.randint(shortest, longest))) for label in labels], labels
