"""`ssrcps classify`: stream a file through a saved folder."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

from tqdm.auto import tqdm

from lightning_ssrcps import llm
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.cli.common import (
    hosting_options,
    input_file,
    say,
    usable_device,
    warn_if_uncertified,
)
from lightning_ssrcps.cli.inputs import InputFile, Row, read_rows
from lightning_ssrcps.cli.outputs import Output, resumable_file
from lightning_ssrcps.cli.results import FORMATS, Format
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.storage.folder import SavedFolder

if TYPE_CHECKING:
    from lightning_ssrcps.llm.prompts.cutting import Encoded

_HELD_BYTES = 30_000_000  # of rows that wait for their result, or for that of an earlier row
_ROW_BYTES = 300  # beside its text


def run(args: Namespace) -> int:
    source, kind, device = input_file(args.texts, args), _format(args), usable_device(args.device)
    _check_out(args, source)
    saved = SavedFolder.read(args.folder)
    certificate, layout = saved.certificate, kind(saved.settings["student"])
    total, rows = None, read_rows(source, args.text_column)
    if source.can_be_read_twice:  # a fault in the last line then shows before hours of work, and not after
        with working(f"Checking {source.name}"):
            total = sum(1 for _ in rows)
        rows = read_rows(replace(source, say=lambda note: None), args.text_column)  # the notes have been said

    with _open_output(args, layout, certificate) as output:
        with working("Starting"):
            load = llm.CertifiedClassifier.load  # imports Lightning and transformers
        certified = load(args.folder, args.model, args.tokenizer, device, **hosting_options(args))
        warn_if_uncertified(certified.certificate)
        with working("Looking for results of an earlier run"):
            rows = output.resume(rows)
        if total is not None and saved.settings["hosted"] and saved.gains is not None:
            left = total - output.totals.rows
            calls = round(left * (saved.gains.share_sent_on or 0))
            say(f"the {left:,} texts will take about {calls:,} calls to the model, less any that are saved.")
        with _progress(args, output.totals.rows, total) as bar:
            for row, result in _classified(certified, rows, args.batch_size):
                output.write(row, result)
                bar.update()
    output.totals.empty.report(source, "rows left without a label because they have no text")
    output.totals.failed.report(source, "rows left without a label because the model gave no answer")
    print(output.totals, file=sys.stderr)
    return 0


def _classified(
    certified: llm.CertifiedClassifier, rows: Iterator[Row], batch_size: int | None
) -> Iterator[tuple[Row, llm.Classification | None]]:
    """Yield every row in order, with its result if it has a text."""
    waiting: deque[tuple[Row, bool]] = deque()
    held = 0

    def texts(first: Row) -> Iterator[Encoded]:
        nonlocal held
        for row in chain([first], rows):
            try:
                encoded = certified.classifier.encode_one(row.text, "The text")
            except ValueError:  # it is empty, or invisible
                encoded = None
            waiting.append((row, encoded is not None))
            held += _size(row)
            if encoded is not None:
                yield encoded
            if held > _HELD_BYTES:
                return

    def take() -> Row:
        nonlocal held
        row, _ = waiting.popleft()
        held -= _size(row)
        return row

    def without_text() -> Iterator[tuple[Row, None]]:
        while waiting and not waiting[0][1]:
            yield take(), None

    for first in rows:  # this comes round again only if too many rows were waiting
        for result in certified.classify_iter(texts(first), batch_size):
            yield from without_text()
            yield take(), result
            yield from without_text()
        yield from without_text()


def _size(row: Row) -> int:
    return sys.getsizeof(row.text) + _ROW_BYTES


def _format(args: Namespace) -> type[Format]:
    kind = args.to or ("jsonl" if args.out is None else args.out.suffix.lower().removeprefix("."))
    if kind not in FORMATS:
        raise ValueError(f"--out {args.out} ends in neither .csv nor .jsonl. Rename it or pass --to.")
    return FORMATS[kind]


def _check_out(args: Namespace, source: InputFile) -> None:
    if args.out is None:
        return
    if not args.out.parent.is_dir() or (args.out.exists() and not args.out.is_file()):
        raise ValueError(f"--out {args.out} must be a file in a folder that exists.")
    if args.out.exists() and source.can_be_read_twice and args.out.samefile(args.texts):
        raise ValueError(f"--out would overwrite the input, {args.texts}. Choose another name.")


def _open_output(args: Namespace, layout: Format, certificate: Certificate) -> AbstractContextManager[Output]:
    if args.out is None:
        return nullcontext(Output(sys.stdout.buffer, layout))
    # Results are continued only by a run that would give the same ones.
    job = [
        certificate.to_json(),
        type(layout).__name__,
        str(args.texts.absolute()),
        args.text_column,
        args.sheet,
    ]
    return resumable_file(args.out, layout, job, say)


def _progress(args: Namespace, done: int, total: int | None) -> tqdm:
    return tqdm(
        desc="Classifying",
        unit="text",
        initial=done,
        total=total,
        delay=2,
        miniters=1,
        mininterval=0.2 if sys.stderr.isatty() else 3,
        disable=args.out is None and sys.stdout.isatty(),  # the results themselves show progress
    )
