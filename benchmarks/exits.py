"""Early exit by depth against the plain model, on the last 20 words of IMDb reviews: `make bench-exits`.

Each runs at its own best batch size, on one thread and the same padded batches. They take turns batch by
batch, and times are CPU seconds, so that other work on the machine matters little. The fitted models and
their logits are kept in runs/benchmarks.

The exits also skip padding. `--sorted` gives both batches of like length, which shows the layers' gain alone.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from imdb_data import load_reviews
from populations import cached, print_table
from torch import Tensor, nn
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from lightning_ssrcps import Certificate, EarlyExit, EarlyExitModule, Labeling, add_exits, certify

MODELS = {
    "distilbert": "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
    "minilm": "sentence-transformers/all-MiniLM-L12-v2",  # 12 layers. It has no classifier until it is tuned.
}
# The heads' design was chosen on the first 5,000 reviews, so those are only tuned on here.
TUNING, FITTING = slice(1500), slice(5000, 7000)
CALIBRATION, TEST = slice(7000, 10_000), slice(10_000, 11_024)
BATCH_SIZES, TRIAL = (8, 16, 32, 64, 128), 256

REVIEWS, LABELS = load_reviews()
TEXTS, LABELS = [" ".join(review.split()[-20:]) for review in REVIEWS], torch.tensor(LABELS)


def batches(name: str, texts: list[str], size: int) -> list[Any]:
    tokenizer = AutoTokenizer.from_pretrained(MODELS[name])
    return [
        tokenizer(texts[i : i + size], padding=True, return_tensors="pt") for i in range(0, len(texts), size)
    ]


def length_order(name: str, texts: list[str]) -> Tensor:
    tokens = AutoTokenizer.from_pretrained(MODELS[name])(texts)["input_ids"]
    return torch.tensor([len(text) for text in tokens]).argsort()


def by_length(name: str, texts: list[str]) -> tuple[list[Any], Tensor]:
    """Batches with little padding, for passes that are not timed, and the order that undoes the sorting."""
    order = length_order(name, texts)
    return batches(name, [texts[i] for i in order], 32), order.argsort()


@cached
def with_exits(name: str) -> nn.Module:
    torch.manual_seed(0)
    model = AutoModelForSequenceClassification.from_pretrained(MODELS[name])
    if name == "minilm":
        optimizer = torch.optim.AdamW(model.train().parameters(), 1e-4, fused=True)
        for batch, labels in zip(batches(name, TEXTS[TUNING], 16), LABELS[TUNING].split(16), strict=True):
            optimizer.zero_grad()
            model(**batch, labels=labels).loss.backward()
            optimizer.step()
        optimizer.zero_grad()
    return add_exits(model.eval(), by_length(name, TEXTS[FITTING])[0], progress=False)


@cached
@torch.no_grad()
def logits_of(name: str) -> tuple[Tensor, ...]:
    """Of the calibration texts and of the test texts, [texts, layers, 2]."""
    exits, parts = with_exits(name), [by_length(name, TEXTS[part]) for part in (CALIBRATION, TEST)]
    return tuple(torch.cat([exits(**batch) for batch in part])[order] for part, order in parts)


def certificates(logits: Tensor) -> Iterator[tuple[str, Certificate]]:
    yield "α = 0.02, no labels", certify(EarlyExit(marginal=True), None, None, logits, alpha=0.02)
    labeling = Labeling(EarlyExit(marginal=True, loss="net"), logits, budget=200, alpha=0.01)
    while len(rows := labeling.ask()):
        labeling.tell(LABELS[CALIBRATION][rows])
    yield "A net loss of one point, 200 chosen labels", labeling.certificate


def seconds(name: str, runs: list[tuple[Callable[[Any], Any], int]], texts: list[str]) -> np.ndarray:
    """What each function takes at its batch size. They take turns every TRIAL texts."""
    totals = np.zeros(len(runs))
    for start in range(0, len(texts), TRIAL):
        inputs = {size: batches(name, texts[start : start + TRIAL], size) for _, size in runs}
        for index, (run, size) in enumerate(runs):
            before = time.process_time()
            for batch in inputs[size]:
                run(batch)
            totals[index] += time.process_time() - before
    return totals


def profile(served: EarlyExitModule, inputs: list[Any]) -> str:
    """Where the served model's time goes."""
    exits, spent = served.model, Counter()
    parts = {"layers": exits.model.get_submodule(exits.stack.path), "heads": exits.heads}
    with ExitStack() as hooks:
        for kind, modules in parts.items():
            for module in modules:
                hooks.enter_context(
                    module.register_forward_pre_hook(
                        lambda *_, k=kind: spent.subtract({k: time.process_time()})
                    )
                )
                hooks.enter_context(
                    module.register_forward_hook(lambda *_, k=kind: spent.update({k: time.process_time()}))
                )
        start = time.process_time()
        for batch in inputs:
            served(batch)
        total = time.process_time() - start
    spent["the rest"] = total - spent.total()
    return ", ".join(f"{kind} {value / total:.1%}" for kind, value in spent.items())


def measure(name: str, timed: int, sort: bool) -> Iterator[list[str]]:
    exits, (calibration, test) = with_exits(name), logits_of(name)
    served = {promise: EarlyExitModule(exits, found) for promise, found in certificates(calibration)}
    functions = [torch.no_grad()(lambda batch: exits.model(**batch)), *served.values()]
    seconds(name, [(function, 16) for function in functions], TEXTS[:16])  # which warms them up
    tried, texts = TEXTS[CALIBRATION][:TRIAL], TEXTS[TEST][:timed]
    if sort:
        tried, texts = ([some[i] for i in length_order(name, some)] for some in (tried, texts))
    trials = seconds(name, [(f, size) for f in functions for size in BATCH_SIZES], tried)
    sizes = [BATCH_SIZES[index] for index in trials.reshape(len(functions), -1).argmin(axis=1)]
    plain, *early = seconds(name, list(zip(functions, sizes, strict=True)), texts)

    full = (test[:, -1].argmax(dim=1) == LABELS[TEST]).double().mean()
    for (promise, module), taken, size in zip(served.items(), early, sizes[1:], strict=True):
        result = module.certificate.predict(test)
        share = float((result.step[:timed] + 1).double().mean() / test.shape[1])
        accuracy = (result.label == LABELS[TEST]).double().mean()
        yield [
            *(f"{name}, {test.shape[1]} layers", promise, f"{share:.2f}", f"{plain / taken:.2f}×"),
            *(
                f"{plain / taken * share:.0%}",
                f"{accuracy:.1%} against {full:.1%}",
                f"{size} against {sizes[0]}",
            ),
            profile(module, batches(name, texts[:TRIAL], size)),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(MODELS), default=list(MODELS))
    parser.add_argument("--timed", type=int, default=1024, help="the number of test texts that are timed")
    parser.add_argument("--sorted", action="store_true", help="sort the texts by length before batching")
    args = parser.parse_args()
    torch.set_num_threads(1)
    header = [
        "Model",
        "Promise",
        "Layers run",
        "Speed-up",
        "Of what that allows",
        "Accuracy",
        "Batch size",
        "Time",
    ]
    for name in args.only:
        print_table(header, list(measure(name, args.timed, args.sorted)))
