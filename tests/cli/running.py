"""Running `ssrcps` in the test's own process."""

from lightning_ssrcps.cli import main
from tests.llm import tiny

TEXTS, LABELS = tiny.reviews(300)
PROMPT = ["--template", r"Review: {text}\nIt is", "--answer", "negative= bad", "--answer", "positive= good"]


def run(*arguments):
    return main([str(argument) for argument in arguments])


def calibrate(work, out, *options):
    sizes = ["--steps", 4, "--max-tokens", 40, "--batch-size", 100, "--alpha", 0.2]
    return run("calibrate", work / "model", *PROMPT, *sizes, "--out", out, *options)
