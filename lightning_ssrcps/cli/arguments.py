"""The command line's options. Only the standard library is imported here."""

import json
import re
from argparse import SUPPRESS, Action, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import lightning_ssrcps

Add = Callable[..., object]  # a command's add_argument

_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\"}
_FORMATS = ("csv", "tsv", "jsonl", "json", "txt", "parquet", "xlsx")


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="ssrcps",
        description="Classify texts at a fraction of a model's cost, with a certified limit on the loss.",
        epilog="Exit status: 0 on success, 1 for a stale or uncertified certificate, 2 for other failures, "
        "3 while labels are awaited.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, default=SUPPRESS, help="print the version")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("calibrate", "certify a student or early exit on files of texts, and save a folder", _calibrate),
        ("classify", "classify a file of texts with a saved folder", _classify),
        ("inspect", "check a folder, checkpoint or certificate file, and print its certificate", _inspect),
        ("serve", "serve a saved folder over HTTP", _serve),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_arguments(command.add_argument)
        command.add_argument("--traceback", action="store_true", help="show where an error came from")
    return parser


class _Version(Action):
    """argparse's own would look the version up on every run."""

    def __call__(self, parser: ArgumentParser, *parsed: Any, **more: Any) -> None:
        print(parser.prog, lightning_ssrcps.__version__)
        parser.exit()


def _calibrate(add: Add) -> None:
    add("model", help="a hub name, a folder or a GGUF file, or a hosted model's name")
    for option, what in (("--unlabeled", "files of texts"), ("--labeled", "files of texts with labels")):
        add(option, type=Path, nargs="+", action="extend", default=[], metavar="FILE", help=what)
    add("--sample", type=_count, metavar="N", help="use at most N unlabeled and N labeled texts, at random")
    add("--out", type=Path, required=True, metavar="FOLDER", help="where to save")
    add("--outputs", type=Path, metavar="FOLDER", help="the model's saved outputs (default: OUT/outputs)")
    add("--dry-run", action="store_true", help="say how many calls it would make, and stop")

    add("--student", action="store_true", help="fit a student on n-grams, which answers most texts itself")
    add("--encoder", metavar="NAME", help="as --student, and fine-tune this sentence encoder too")
    add("--student-texts", type=_count, metavar="N", help="the texts that fit it (default: half)")
    add("--hosted", action="store_true", help="ask MODEL through OpenAI's protocol; implies --student")
    add("--request", type=_fields, metavar="JSON", help="more fields for each request; null removes one")
    _hosting(add)

    add("--template", type=_unescape, help=r"a prompt with {text}; \n is a line break")
    add("--answer", type=_answer, action="append", metavar="CLASS=TEXT", help="once for each class")
    add("--chat", action="store_true", help="send the template as a user's message, in the chat template")
    add("--system", type=_unescape, metavar="TEXT", help="a system message, with --chat or --hosted")
    add("--steps", type=_count, metavar="N", help="cut each text into N equal parts (default: 10)")
    add("--step-tokens", type=_count, metavar="N", help="or take a step every N tokens")
    add("--max-tokens", type=_count, metavar="N", help="truncate texts to N tokens (default: 512)")
    add("--dtype", choices=("float32", "bfloat16", "float16"), default="float32", help="(default: float32)")
    add("--tokenizer", help="if it is not the model's own")
    add("--revision", help="a hub branch, tag or commit")

    add("--alpha", type=_level, default=0.1, help="the accuracy that may be lost (default: 0.1)")
    add("--delta", type=_level, default=0.1, help="the chance that the promise is false (default: 0.1)")
    add("--method", default="auto", help="the statistical test (default: auto)")
    add("--marginal", action="store_true", help="limit the loss as a share of all texts, not by step")
    add("--net", action="store_true", help="as --marginal, with credit for early answers that are better")
    add("--budget", type=_count, metavar="N", help="choose up to N texts, and ask for labels in a CSV")
    add("--filled", type=Path, action="append", default=[], metavar="FILE", help="that CSV, if it was moved")
    add("--finish", action="store_true", help="stop asking, and count the missing labels as the worst case")
    add("--bias-texts", type=int, default=0, metavar="N", help="spend N unlabeled texts on bias correction")
    add("--class-shares", type=float, nargs="+", metavar="P", help="for bias correction (default: equal)")
    add("--keep-repeats", action=BooleanOptionalAction, help="repeated texts are real, or copies to drop")
    add("--seed", type=int, default=0, help="(default: 0)")

    add("--label-column", default="label", metavar="NAME", help="also of --filled (default: label)")
    _file_options(add)
    _run_options(add)


def _classify(add: Add) -> None:
    _folder(add)
    add("texts", type=Path, help="a file of texts, or - for standard input")
    add("--out", type=Path, metavar="FILE", help="a .csv or .jsonl file (default: standard output)")
    add("--to", choices=("csv", "jsonl"), help="the output's format (default: from --out, else jsonl)")
    _file_options(add)
    _run_options(add)


def _inspect(add: Add) -> None:
    add("path", type=Path, help="a saved folder, a checkpoint, an ONNX file or a certificate's JSON file")
    add("--json", action="store_true", help="print JSON instead of words")
    add("--name", help="which certificate, if the checkpoint has several")
    _moved(add)


def _serve(add: Add) -> None:
    _folder(add)
    add("--host", default="127.0.0.1", help="0.0.0.0 or :: for every interface (default: 127.0.0.1)")
    add("--port", type=_port, default=8000, help="0 takes any free one (default: 8000)")
    add("--max-request-bytes", type=_count, default=1_000_000, metavar="N", help="(default: 1000000)")
    add("--max-text-chars", type=_count, default=100_000, metavar="N", help="(default: 100000)")
    add("--max-texts", type=_count, default=64, metavar="N", help="in one request (default: 64)")
    add(
        "--timeout",
        type=_count,
        default=30,
        metavar="SECONDS",
        help="until every request is answered (default: 30)",
    )
    _run_options(add)

    add("--audit-share", type=_share, default=0, metavar="P", help="of texts to monitor (default: 0)")
    add("--false-alarm", type=_level, default=0.05, metavar="P", help="of the monitor (default: 0.05)")
    add("--monitor-state", type=Path, metavar="FILE", help="where the monitor is kept between starts")


def _folder(add: Add) -> None:
    add("folder", type=Path, help="a folder from `ssrcps calibrate`")
    _moved(add)
    _hosting(add)
    add("--outputs", type=Path, metavar="FOLDER", help="a hosted model's answers (default: FOLDER/outputs)")


def _hosting(add: Add) -> None:
    add("--base-url", metavar="URL", help="the hosted model's server (default: OPENAI_BASE_URL, or OpenAI)")
    add("--concurrency", type=_count, metavar="N", help="the most requests to it at once (default: 8)")


def _moved(add: Add) -> None:
    add("--model", help="where the folder's model is now, if it has moved")
    add("--tokenizer", help="where the folder's tokenizer is now, if it has moved")


def _file_options(add: Add) -> None:
    add("--text-column", default="text", metavar="NAME", help="(default: text)")
    add("--encoding", help="of files with no byte-order mark, such as cp1252 (default: detected)")
    add("--format", choices=_FORMATS, help="of the input (default: from its name and content)")
    add("--sheet", metavar="NAME", help="of a workbook (default: the first with the text column)")
    add("--quotes", choices=("paired", "literal"), help="whether quotes enclose fields (default: detected)")


def _run_options(add: Add) -> None:
    add("--device", default="cpu", help="such as cuda or mps (default: cpu)")
    add("--batch-size", type=_count, metavar="N", help="the most texts in a pass (default: sized by tokens)")


def _unescape(value: str) -> str:
    return re.sub(r"\\([nt\\])", lambda match: _ESCAPES[match[1]], value)


def _answer(value: str) -> tuple[str, str]:
    name, equals, answer = value.partition("=")
    if not equals or not name.strip():
        raise ArgumentTypeError(f"expected CLASS=TEXT, such as 'positive= great', got {value!r}")
    return name.strip(), _unescape(answer)


def _fields(value: str) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(fields := json.loads(value), dict):
            return fields
    raise ArgumentTypeError(f"""expected a JSON object, such as '{{"temperature": null}}', got {value!r}""")


def _count(value: str) -> int:
    if not value.isdecimal() or int(value) < 1:
        raise ArgumentTypeError(f"expected a positive whole number, got {value!r}")
    return int(value)


def _port(value: str) -> int:
    if not value.isdecimal() or int(value) > 65535:
        raise ArgumentTypeError(f"expected a port from 0 to 65535, got {value!r}")
    return int(value)


def _share(value: str) -> float:
    with suppress(ValueError):
        if 0 <= float(value) <= 1:
            return float(value)
    raise ArgumentTypeError(f"expected a share from 0 to 1, such as 0.02, got {value!r}")


def _level(value: str) -> float:
    with suppress(ValueError):
        if 0 < float(value) < 1:
            return float(value)
    raise ArgumentTypeError(f"expected a number between 0 and 1, such as 0.05, got {value!r}")
