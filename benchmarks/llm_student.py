"""How much faster a certified student makes flan-t5-base, at a net loss of one point with 200 chosen labels.

    make bench-student
    make bench-student ARGS="--file news.csv --template '{text} What is this about?' --answers World Sports"
    make bench-student ARGS="--parts scaling"

The texts are IMDb reviews, or those of a CSV file with the columns `text` and `label`, where a label is one
of the answers. The baseline is plain transformers on sorted batches, at its best batch size. It reads a
part of each round's texts, and its time is scaled by their tokens. All readers take turns in one process.
The model's answers for calibration are saved, so only the first run is long.
"""

import argparse
import csv
import random
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from pathlib import Path

import psutil
import torch
from imdb_data import load_reviews
from imdb_llm import ANSWERS, TEMPLATE, timed
from plain_reading import read_in_full

from lightning_ssrcps.llm import CertifiedClassifier, Student, TextClassifier, calibrate

BATCH_SIZES = (2, 4, 8, 16, 32)
ROUND, PLAIN_ROUND = 400, 48  # texts


def load_file(path: Path, answers: list[str]) -> tuple[list[str], list[int]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list({row["text"].strip(): row["label"] for row in csv.DictReader(file)}.items())
    random.Random(0).shuffle(rows)
    return [text for text, _ in rows], [answers.index(label) for _, label in rows]


def tokens(classifier: TextClassifier, texts: list[str]) -> int:
    return sum(classifier.prompt.overhead + len(text.tokens) for text in classifier.encode(texts))


def best_baseline(classifier: TextClassifier, texts: list[str]) -> partial:
    readers = [partial(read_in_full, classifier, batch_size=size) for size in BATCH_SIZES]
    readers[0](texts[:2])
    seconds = [float(timed(reader, texts)[1][1]) for reader in readers]
    print(
        "Plain transformers, by batch size:",
        *(f"{b}: {s:.1f} s" for b, s in zip(BATCH_SIZES, seconds, strict=True)),
    )
    return readers[seconds.index(min(seconds))]


def race(classifier: TextClassifier, cascades: dict[str, CertifiedClassifier], texts: list[str]) -> None:
    """The wall clock and the CPU time that each reader takes for all `texts`."""
    models = {"plain": best_baseline(classifier, texts[: max(BATCH_SIZES)]), "model": classifier}
    readers = {name: certified.classify for name, certified in cascades.items()}
    readers |= {f"{name} alone": certified.student for name, certified in cascades.items()}
    seconds = {name: torch.zeros(2) for name in (*models, *readers)}
    sent_on: dict[str, list[str]] = {name: [] for name in cascades}
    for number, start in enumerate(range(0, len(texts), ROUND)):
        some = texts[start : start + ROUND]
        for name in reversed(seconds) if number % 2 else list(seconds):  # no reader always goes first
            part = some[:PLAIN_ROUND] if name in models else some
            results, spent = timed((models | readers)[name], part)
            seconds[name] += spent * tokens(classifier, some) / tokens(classifier, part)
            if name in cascades:
                sent_on[name] += [t for t, r in zip(some, results, strict=True) if r.answered_by == "model"]

    for name, sent in sent_on.items():
        print(f"{name}: {len(sent) / len(texts):.1%} of {len(texts):,} new texts were sent on")
        share = tokens(classifier, sent) / tokens(classifier, texts)
        for clock, title in enumerate(("Wall clock", "CPU time")):
            plain, model, both, student = (
                1000 * float(seconds[key][clock]) / len(texts) for key in (*models, name, f"{name} alone")
            )
            print(
                f"  {title}, in ms a text: plain {plain:.0f}, our reader {model:.0f}, the student "
                f"{student:.1f}, both {both:.1f}\n    speed-up {plain / both:.2f}x over plain and "
                f"{model / both:.2f}x over our reader, which is {(student + share * model) / both:.0%} of "
                "what the share and the costs allow"
            )


@torch.no_grad()
def accuracies(
    classifier: TextClassifier, cascades: dict[str, CertifiedClassifier], texts: list[str], labels: list[int]
) -> None:
    """A model that is poorly prompted is easy to match, so a speed-up means little without these."""
    answers = {"the model alone": classifier(texts)[:, -1].argmax(dim=1)}
    for name, certified in cascades.items():
        answers[f"with {name}"] = torch.tensor([result.index for result in certified.classify(texts)])
    for name, given in answers.items():
        print(f"Accuracy, {name}: {(given == torch.tensor(labels)).double().mean():.1%}")


def scaling(texts: list[str], labels: list[int], encoder: str | None, few: int) -> None:
    Student(progress=False).fit(texts[:50], labels[:50])  # imports
    process = psutil.Process()
    before = process.memory_info().rss
    for count in (few, min(10 * few, len(texts))):
        student, began, peak = Student(encoder, progress=False), time.process_time(), 0
        with ThreadPoolExecutor(1) as thread:
            fitting = thread.submit(student.fit, texts[:count], labels[:count])
            while not wait([fitting], timeout=0.02).done:
                peak = max(peak, process.memory_info().rss - before)
        fitting.result()
        seconds = time.process_time() - began
        print(
            f"{encoder or 'n-grams'}, {count:,} texts: {seconds:.0f} s of CPU time, {peak / 1e6:.0f} MB",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=["speed", "scaling"], default=["speed"])
    parser.add_argument(
        "--students", nargs="+", default=["n-grams", "sentence-transformers/all-MiniLM-L6-v2"]
    )
    parser.add_argument("--model", default="google/flan-t5-base")
    parser.add_argument("--file", type=Path)
    parser.add_argument("--template", default=TEMPLATE, type=lambda text: text.replace(r"\n", "\n"))
    parser.add_argument("--answers", nargs="+", default=list(ANSWERS), help="of one token each")
    parser.add_argument("--unlabeled", type=int, default=4000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--few", type=int, default=2500, help="scaling: fit on these, and on ten times as many"
    )
    parser.add_argument("--outputs", type=Path, default=Path("runs/llm_student"))
    args = parser.parse_args()

    texts, labels = load_reviews() if args.file is None else load_file(args.file, args.answers)
    encoders = {name: None if name == "n-grams" else name for name in args.students}
    print(f"{torch.get_num_threads()} thread(s)")
    for encoder in encoders.values() if "scaling" in args.parts else ():
        scaling([" ".join(text.split()[:50]) for text in texts], labels, encoder, args.few)
    if "speed" not in args.parts:
        return
    if args.unlabeled + args.rounds * ROUND > len(texts):
        parser.error(f"--unlabeled and {ROUND} texts for each of --rounds must fit in {len(texts)} texts")
    classifier = TextClassifier(args.model, args.template, args.answers, steps=1, max_tokens=128)
    label_of, cascades = dict(zip(texts, labels, strict=True)), {}
    promise = {"alpha": 0.01, "marginal": True, "loss": "net", "outputs": args.outputs}
    labeling = {"budget": 200, "labeler": lambda asked: [label_of[text] for text in asked]}
    for name, encoder in encoders.items():
        certified = calibrate(
            classifier, texts[: args.unlabeled], student=Student(encoder), **promise, **labeling
        )
        print(name, certified.certificate, certified.gains, sep="\n", flush=True)
        cascades[name] = certified
    held_out = slice(-args.rounds * ROUND, None)
    race(classifier, cascades, texts[held_out])
    accuracies(classifier, cascades, texts[held_out], labels[held_out])


if __name__ == "__main__":
    main()
