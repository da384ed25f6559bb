"""What several commands share."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.cli.inputs import InputFile
from lightning_ssrcps.errors import warn


def say(words: str) -> None:
    print(f"ssrcps: {words}", file=sys.stderr)


def input_file(path: Path, args: Namespace) -> InputFile:
    return InputFile(path, args.format, args.encoding, args.sheet, args.quotes, say)


def hosting_options(args: Namespace) -> dict[str, Any]:
    """Those that were given, as `HostedClassifier` names them."""
    given = {name: getattr(args, name) for name in ("base_url", "concurrency", "outputs")}
    return {name: value for name, value in given.items() if value is not None}


def usable_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:  # a build without CUDA asserts
        raise ValueError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from None


def warn_if_uncertified(certificate: Certificate) -> None:
    if not certificate.certified:
        warn("This folder's certificate certifies nothing. `ssrcps inspect` says why.")
    for caveat in certificate.caveats:
        if caveat.voids:
            warn(f"This folder's guarantee is void. {caveat}")
