"""Carrying state from spawned workers back to the main process, which Lightning does not do for callbacks."""

import json
import multiprocessing
import os
import tempfile
import uuid
import weakref
from pathlib import Path
from typing import Any

from lightning_ssrcps.files import atomic_write


class Handoff:
    def __init__(self) -> None:
        self._owner = os.getpid()
        self._path = Path(tempfile.gettempdir()) / f"ssrcps-{uuid.uuid4().hex}.json"
        weakref.finalize(self, _discard, self._path, self._owner)

    @property
    def has_receiver(self) -> bool:
        parent = multiprocessing.parent_process()
        return parent is not None and parent.pid == self._owner

    def send(self, state: dict[str, Any]) -> None:
        with atomic_write(self._path) as file:
            file.write(json.dumps(state).encode())

    def receive(self) -> dict[str, Any] | None:
        if os.getpid() != self._owner or not self._path.exists():
            return None
        state = json.loads(self._path.read_bytes())
        self._path.unlink()
        return state


def _discard(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        path.unlink(missing_ok=True)
