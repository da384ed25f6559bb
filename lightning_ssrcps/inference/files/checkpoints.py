"""The certificates in a checkpoint: their entry, and reading it from a path, a URL or an open file."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.record import MAX_JSON_SIZE
from lightning_ssrcps.inference.files import onnx_files
from lightning_ssrcps.inference.files.folders import read_folder
from lightning_ssrcps.inference.files.unpickling import load_safely, refusal, unloaded_in
from lightning_ssrcps.inference.weights.checks import check_file
from lightning_ssrcps.tasks.base import Task

# checkpoint[KEY] = {name: {"certificate": JSON text, "stale": bool, ...}}, in types that load anywhere.
KEY = "ssrcps"
Location = str | os.PathLike[str] | IO[bytes]


def load_certificate(
    path: Location, name: str | None = None, *, allow_stale: bool = False, task: Task | None = None
) -> Certificate:
    """Read a certificate, and check it against the weights that are stored with it. No model is built.

    Args:
        path: a checkpoint, an ONNX file, or a file that holds `Certificate.to_json()`: its path, a URL that
            fsspec reads, or the file, open in binary mode. Or a local folder from `save_pretrained`.
        name: the callback's name, if the checkpoint has several certificates.
        allow_stale: accept one that was issued for other weights. It comes back with `certified=False`.
        task: the task that was calibrated, if it has functions of your own.

    Returns:
        The `Certificate`. Its `predict` applies the rule to the model's outputs.

    Raises:
        StaleCertificateError: the file's weights are not the certified ones.
        ValueError: the file holds no readable certificate.
    """
    source = name_of(path)
    if isinstance(path, str | os.PathLike) and os.path.isdir(os.path.expanduser(path)):
        return read_folder(path, allow_stale).with_task(task)
    with opened(path) as file:
        start = file.tell()
        text = file.read(MAX_JSON_SIZE + 1)
        file.seek(start)
        if text.startswith((b"PK", b"\x80\x02")):  # torch's zip format, and its older pickle
            checkpoint = read_checkpoint(file, source)
            certificate = stored_certificate(checkpoint, name, source)[0].with_task(task)
            return check_file(certificate, checkpoint["state_dict"], source, allow_stale)
        if text.startswith(onnx_files.OPENING):
            return onnx_files.read_onnx(file, source, allow_stale).with_task(task)
    try:
        return Certificate.from_json(text, task=task)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def name_of(path: Location) -> str:
    if isinstance(path, str | os.PathLike):
        return os.fspath(path)
    return str(getattr(path, "name", "the open file"))


@contextmanager
def opened(path: Location) -> Iterator[IO[bytes]]:
    """A binary file that can seek. One that the caller opened is left open, and where it was."""
    if isinstance(path, str) and "://" in path:
        import fsspec

        with fsspec.open(path, "rb") as file:
            yield file
    elif isinstance(path, str | os.PathLike):
        with open(os.path.expanduser(path), "rb") as file:
            yield file
    elif not hasattr(path, "read") or isinstance(path, io.TextIOBase):
        raise TypeError(f"`path` must be a path, a URL, or a file open in binary mode, got {path!r:.80}.")
    elif not getattr(path, "seekable", bool)() or path.tell():  # a zip archive is read from its end
        yield io.BytesIO(path.read())
    else:
        try:
            yield path
        finally:
            path.seek(0)


def read_checkpoint(file: IO[bytes], source: str) -> dict[str, Any]:
    try:
        checkpoint = load_safely(file)
    except Exception as error:  # torch raises many types for a damaged file
        raise ValueError(f"{source} is truncated, damaged, or not a checkpoint.") from error
    state = checkpoint.get("state_dict") if isinstance(checkpoint, dict) else None
    if (origin := next(unloaded_in(state), None)) is not None:
        raise ValueError(refusal(f"The state_dict of {source}", origin))
    if not isinstance(state, Mapping):
        raise ValueError(f"{source} is not a Lightning checkpoint: it has no state_dict, and no certificate.")
    return checkpoint


def stored_certificate(
    checkpoint: Mapping[str, Any], name: str | None, source: str
) -> tuple[Certificate, list[Any]]:
    """The certificate, and the names of the submodules that served it."""
    entries = checkpoint.get(KEY)
    if not isinstance(entries, dict) or not entries:
        raise ValueError(
            f"{source} has no certificate. Validate it with an SSRCPSCallback, then save it again."
        )
    if name not in entries and (name is not None or len(entries) > 1):
        raise ValueError(f"{source} has certificates named {list(entries)}. Pass one of these as `name`.")
    entry = entries[name] if name is not None else next(iter(entries.values()))
    try:
        if not isinstance(entry, dict) or not isinstance(entry.get("certificate"), str):
            raise ValueError("The certificate's entry is malformed.")
        certificate = Certificate.from_json(entry["certificate"])
        if certificate.fingerprint is None:
            raise ValueError("The certificate is malformed: it has no fingerprint.")
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    return certificate, entry["wrappers"] if isinstance(entry.get("wrappers"), list) else []
