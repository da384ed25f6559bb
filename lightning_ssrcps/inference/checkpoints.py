"""The certificates in a checkpoint: their entry, and reading it safely."""

import os
import pickle
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import MAX_JSON_SIZE, Certificate
from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.inference.fingerprint import fingerprint, plain_name
from lightning_ssrcps.tasks.base import Task

# checkpoint[KEY] = {name: {"certificate": JSON text, "stale": bool, ...}}, in types that load anywhere.
KEY = "ssrcps"
Path = str | os.PathLike[str]


def load_certificate(
    path: Path, name: str | None = None, *, allow_stale: bool = False, task: Task | None = None
) -> Certificate:
    """Read the certificate of a checkpoint, or a file that holds `Certificate.to_json()`.

    Args:
        name: the callback's name, if the checkpoint has several certificates.
        allow_stale: accept one that was issued for other weights. It comes back with `certified=False`.
        task: the task that was calibrated, if it has functions of your own.

    Raises:
        StaleCertificateError: the file's weights are not the certified ones.
        ValueError: the file holds no readable certificate.
    """
    with open(path, "rb") as file:
        text = file.read(MAX_JSON_SIZE + 1)
    if text.startswith((b"PK", b"\x80\x02")):  # torch's zip format, and its older pickle
        checkpoint = read_checkpoint(path)
        certificate = stored_certificate(checkpoint, name, path)[0].with_task(task)
        return check_weights(certificate, checkpoint["state_dict"], allow_stale, f"The weights in {path}")
    try:
        return Certificate.from_json(text, task=task)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except Exception as error:  # torch raises many types for a damaged file
        if isinstance(error, pickle.UnpicklingError) and zipfile.is_zipfile(path):
            found = re.search(r"GLOBAL (\S+)", str(error))
            raise ValueError(
                f"{path} holds {found[1] if found else 'an object'}, which cannot be loaded safely. If you "
                "trust the file, allow its class with torch.serialization.add_safe_globals."
            ) from error
        raise ValueError(f"{path} is truncated, damaged, or not a checkpoint.") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), Mapping):
        raise ValueError(f"{path} is not a Lightning checkpoint: it has no state_dict, and no certificate.")
    return checkpoint


def stored_certificate(
    checkpoint: Mapping[str, Any], name: str | None, source: object
) -> tuple[Certificate, list[Any]]:
    """The certificate, and the names of the submodules that served it."""
    entries = checkpoint.get(KEY)
    if not entries or not isinstance(entries, dict):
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


def check_weights(
    certificate: Certificate, state: Mapping[str, Any], allow_stale: bool, whose: str
) -> Certificate:
    """The certificate, if it was issued for `state`."""
    if certificate.fingerprint is None or certificate.fingerprint == (actual := fingerprint(state)):
        return certificate
    message = f"{whose} are not the ones that were certified, so the guarantee does not cover them."
    if not allow_stale:
        raise StaleCertificateError(
            f"{message} Use the whole module that was certified, from a checkpoint saved right after a "
            "validation, or certify again with Trainer.validate. allow_stale=True gives up the guarantee."
        )
    warn(message)
    caveats = (*certificate.caveats, Caveat("stale", "Stale: it was issued for other weights."))
    return replace(certificate, certified=False, caveats=caveats, fingerprint=actual)


def load_weights(model: nn.Module, state: Mapping[str, Any]) -> None:
    """Load `state` in its own dtypes, whether or not either side was compiled."""
    keys = {plain_name(key): key for key in model.state_dict()}
    state = {keys.get(plain_name(key), key): value for key, value in state.items()}
    for key, tensor in model.state_dict(keep_vars=True).items():
        stored = state.get(key)
        if (
            isinstance(tensor, torch.Tensor)
            and isinstance(stored, torch.Tensor)
            and stored.dtype != tensor.dtype
        ):
            tensor.data = tensor.data.to(stored.dtype)
    model.load_state_dict(state)
