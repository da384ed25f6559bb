"""The `ssrcps` command."""

import atexit
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from lightning_ssrcps.cli.arguments import build_parser
from lightning_ssrcps.errors import StaleCertificateError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if stale or uncertified, 2 for any other failure, and 3 to await labels."""
    args = build_parser().parse_args(argv)
    if argv is None:  # the process is ours. Sweeping the objects that torch imports would cost it a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal's code page may lack a class's name
    try:
        # Each command imports only what it needs: torch takes a second, and Lightning several.
        command = import_module(f"{__name__}.commands.{args.command}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = int(command.run(args))
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        advice = " Run the same command to resume." if args.command == "calibrate" else ""
        print(f"ssrcps: interrupted.{advice}", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `ssrcps classify ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes again at exit
        return 141
    except Exception as error:  # left alone, Python would exit with 1, which means stale
        if args.traceback:
            traceback.print_exc()
        print(f"ssrcps: {_describe(error)}", file=sys.stderr)
        return 1 if isinstance(error, StaleCertificateError) else 2


def _describe(error: Exception) -> str:
    if isinstance(error, StaleCertificateError):
        return f"stale certificate: {error}"
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"error: {error.filename}: {error.strerror}."
    if isinstance(error, ValueError | OSError | ImportError):
        return f"error: {error}"
    return f"error: {type(error).__name__}: {error} (--traceback shows where this came from)"


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"ssrcps: warning: {message}", file=sys.stderr)
