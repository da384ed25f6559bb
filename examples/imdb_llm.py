"""Put a certified student in front of flan-t5 on IMDb reviews, and try the two on held-out ones.

    make llm-demo
    make llm-demo ARGS="--model google/flan-t5-base --encoder sentence-transformers/all-MiniLM-L6-v2"

The model comes from the Hugging Face hub. Its answers are saved, so an interrupted run resumes, and a run
with another --alpha or --labels takes seconds.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from imdb_data import load_reviews
from plain_reading import read_in_full
from tqdm.auto import tqdm

from lightning_ssrcps.llm import Classification, Student, TextClassifier, calibrate

TEMPLATE = "{text}\n\nIs this review positive or negative?"
ANSWERS = {"negative": " negative", "positive": " positive"}
ROUND = 100  # held-out reviews that each reader takes in turn, so that both meet the same machine load


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, torch.Tensor]:
    """Return the result, and the seconds that it took on the wall clock and on the CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function(*args)
    return result, torch.tensor([time.perf_counter() - wall, time.process_time() - cpu])


def report(served: list[Classification], alone: list[int], labels: list[int], model: str) -> None:
    truth = torch.tensor(labels)
    right = (torch.tensor([result.index for result in served]) == truth).float().mean()
    right_alone = (torch.tensor(alone) == truth).float().mean()
    by_student = sum(result.answered_by == "student" for result in served)
    read, total = sum(r.tokens_read for r in served), sum(r.tokens_total for r in served)
    flattered = " (flan-t5 was tuned on IMDb, which flatters both)" if "flan" in model.lower() else ""

    print(f"\nOf {len(labels)} held-out reviews, the student answered {by_student}.")
    print(f"Tokens read: {read / total:.1%} ({read:,} of {total:,})")
    print(f"Accuracy: {right:.1%} with the student, {right_alone:.1%} by the model alone{flattered}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--model", default="google/flan-t5-small", help="a hub name, a folder or a GGUF file")
    parser.add_argument("--encoder", help="a sentence encoder for the student (default: n-grams)")
    parser.add_argument("--unlabeled", type=int, default=3000, help="half of them fit the student")
    parser.add_argument("--labels", type=int, default=200, help="how many of them it may ask a label for")
    parser.add_argument("--held-out", type=int, default=300)
    parser.add_argument("--max-tokens", type=int, default=96)
    parser.add_argument("--alpha", type=float, default=0.03)
    parser.add_argument("--delta", type=float, default=0.1)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", default="float32")
    parser.add_argument("--out", type=Path, default=Path("runs/imdb_llm"))
    args = parser.parse_args()

    texts, labels = load_reviews()
    if not 0 < args.held_out <= len(texts) - args.unlabeled:
        parser.error(f"--unlabeled and --held-out must be positive and share the {len(texts)} reviews")
    classifier = TextClassifier(args.model, TEMPLATE, ANSWERS, max_tokens=args.max_tokens, dtype=args.dtype)
    if not classifier.prompt.one_token_answers:
        parser.error("this example's baseline needs a tokenizer with one token for each answer")

    # The data set's own labels stand in for a person who labels the reviews that are asked for.
    label_of = dict(zip(texts, labels, strict=True))
    labeling = {"budget": args.labels, "labeler": lambda asked: [label_of[text] for text in asked]}
    certified = calibrate(
        classifier.to(args.device),
        texts[: args.unlabeled],
        student=Student(args.encoder),
        alpha=args.alpha,
        delta=args.delta,
        marginal=True,
        loss="net",
        outputs=args.out / "outputs",
        **(labeling if args.labels else {}),
    )
    certified.save(args.out)
    print(certified.certificate)
    print(certified.gains)

    held_out = texts[-args.held_out :]
    served, alone, served_time, alone_time = [], [], torch.zeros(2), torch.zeros(2)
    for start in tqdm(range(0, len(held_out), ROUND), desc="Held-out rounds"):
        some = held_out[start : start + ROUND]
        results, seconds = timed(certified.classify, some)
        served, served_time = served + results, served_time + seconds
        results, seconds = timed(read_in_full, certified.classifier, some, 8 if args.device == "cpu" else 32)
        alone, alone_time = alone + results, alone_time + seconds

    report(served, alone, labels[-args.held_out :], args.model)
    plain, ours = float(alone_time[0]), float(served_time[0])
    print(f"Speed-up over plain transformers: {plain / ours:.2f}x ({plain:.0f} s against {ours:.0f} s)")
    print(f"\nSaved in {args.out}. Next: ssrcps serve {args.out}")


if __name__ == "__main__":
    main()
