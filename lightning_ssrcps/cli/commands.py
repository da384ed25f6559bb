"""One function for each command. It returns the exit status."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import torch

from lightning_ssrcps import llm, load_certificate
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.cli.results import format_results
from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.llm.models.loading import require_extra
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.prompts.prompt import Template
from lightning_ssrcps.llm.storage.folder import SavedFolder
from lightning_ssrcps.llm.text_files import Row, TextFileError, class_indices, read_rows

# The second is LitServe's own: whoever sets it expects a locked server.
_KEY_VARIABLES = ("SSRCPS_API_KEY", "LIT_SERVER_API_KEY")


def calibrate(args: Namespace) -> int:
    if not args.unlabeled and not args.labeled:
        raise ValueError("Give texts to calibrate on, with --unlabeled FILE or --labeled FILE.")
    unlabeled = [(path, _read(path, args)) for path in args.unlabeled]
    labeled = [(path, _read(path, args, args.label_column)) for path in args.labeled]
    answers = None if args.answer is None else dict(args.answer)
    if answers is not None and len(answers) < len(args.answer):
        raise ValueError("Two --answer options name the same class.")
    device = _device(args.device)

    classifier = llm.TextClassifier(
        args.model,
        _template(args),
        answers,
        steps=args.steps,
        step_tokens=args.step_tokens,
        max_tokens=args.max_tokens,
        tokenizer=args.tokenizer,
        dtype=args.dtype,
        revision=args.revision,
    ).to(device)
    labels = [label for path, rows in labeled for label in class_indices(path, rows, classifier.classes)]
    for path, rows in unlabeled + labeled:
        _encode(classifier, path, rows)
    args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after an hour of reading
    certified = llm.calibrate(
        classifier,
        [row.text for _, rows in unlabeled for row in rows],
        [row.text for _, rows in labeled for row in rows],
        labels,
        alpha=args.alpha,
        delta=args.delta,
        method=args.method,
        marginal=args.marginal,
        bias_texts=args.bias_texts,
        class_shares=args.class_shares,
        keep_repeats=args.keep_repeats,
        outputs=args.outputs or args.out / "outputs",
        batch_size=args.batch_size,
        seed=args.seed,
    )
    certified.save(args.out)
    print(certified.certificate)
    return 0 if certified.certificate.certified else 1


def classify(args: Namespace) -> int:
    rows = _read(args.texts, args)
    kind = args.to or ("jsonl" if args.out is None else args.out.suffix.lower().removeprefix("."))
    if kind not in ("csv", "jsonl"):
        raise ValueError(f"--out {args.out} ends in neither .csv nor .jsonl. Rename it or pass --to.")
    if args.out is not None and args.out.exists() and args.out.samefile(args.texts):
        raise ValueError(f"--out would overwrite the input, {args.texts}. Choose another name.")

    with _output(args.out) as file:
        certified = llm.CertifiedClassifier.load(args.folder, args.model, device=_device(args.device))
        _warn_if_uncertified(certified.certificate)
        encoded = _encode(certified.classifier, args.texts, rows)
        results = certified.classify(encoded, args.batch_size, progress=sys.stderr.isatty())
        # Without a byte-order mark, Excel reads a CSV file in the system's code page.
        file.write(
            format_results(rows, results, kind).encode("utf-8-sig" if args.out and kind == "csv" else "utf-8")
        )

    read, total = sum(r.tokens_read for r in results), sum(r.tokens_total for r in results)
    truncated = sum(result.truncated for result in results)
    print(
        f"{len(rows)} texts, {truncated} truncated. Read {read} of {total} tokens ({read / total:.0%}).",
        file=sys.stderr,
    )
    return 0


def inspect(args: Namespace) -> int:
    if not args.path.is_dir():
        certificate = load_certificate(args.path, args.name, allow_stale=True)  # stale reads as uncertified
    else:
        saved = SavedFolder.read(args.path)
        certificate = saved.certificate
        try:
            llm.CertifiedClassifier(saved.build(args.model), certificate)
        except StaleCertificateError as error:
            certificate = replace(
                certificate, certified=False, caveats=(*certificate.caveats, f"Stale: {error}")
            )
    print(certificate.to_json() if args.json else certificate)
    return 0 if certificate.certified else 1


def serve(args: Namespace) -> int:
    require_extra("serve", "litserve")
    from lightning_ssrcps.llm import server

    variable = next((name for name in _KEY_VARIABLES if name in os.environ), None)
    api_key = None if variable is None else os.environ[variable].strip()
    if api_key == "":
        raise ValueError(f"{variable} is empty. Give it a key, or unset it to serve without one.")
    if api_key is None and args.host != "127.0.0.1":
        warn(f"Anyone who can reach this machine can use the server. Set {_KEY_VARIABLES[0]} to need a key.")
    saved = SavedFolder.read(args.folder)
    _warn_if_uncertified(saved.certificate)
    api = server.ClassifierAPI(saved, args.model, str(_device(args.device)), args.batch_size, api_key)
    limits = server.Limits(args.max_request_bytes, args.max_text_chars, args.max_texts)
    server.serve(api, limits, args.host, args.port, args.timeout)
    return 0


def _read(path: Path, args: Namespace, label_column: str | None = None) -> list[Row]:
    return read_rows(path, args.text_column, label_column, args.encoding, args.format)


def _encode(classifier: llm.TextClassifier, path: Path, rows: list[Row]) -> list[Encoded]:
    encoded = []
    for row in rows:
        try:
            encoded.append(classifier.encode_one(row.text, "the text"))
        except ValueError as error:
            raise TextFileError(path, row.line, str(error)) from None
    return encoded


def _template(args: Namespace) -> Template | None:
    if args.system is not None and not args.chat:
        raise ValueError("--system needs --chat.")
    if not args.chat:
        return args.template
    if args.template is None:
        raise ValueError("--chat needs --template.")
    system = [] if args.system is None else [{"role": "system", "content": args.system}]
    return [*system, {"role": "user", "content": args.template}]


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:  # a build without CUDA asserts
        raise ValueError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from None


@contextmanager
def _output(path: Path | None) -> Iterator[BinaryIO]:
    if path is None:
        yield sys.stdout.buffer
        return
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"--out {path} must be a file in a folder that exists.")
    with atomic_write(path) as file:
        yield file


def _warn_if_uncertified(certificate: Certificate) -> None:
    if not certificate.certified:
        warn("This folder's certificate certifies nothing. `ssrcps inspect` says why.")
