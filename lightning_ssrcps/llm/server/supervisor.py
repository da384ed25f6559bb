"""Handing requests to the worker, knowing its health, and replacing it when it ends or hangs."""

import asyncio
import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from lightning_ssrcps.llm.server.auditing import Auditor
from lightning_ssrcps.llm.server.messages import (
    BEAT,
    Answer,
    Audits,
    Beat,
    Cancel,
    Job,
    Ready,
    Refusal,
    Settings,
)
from lightning_ssrcps.llm.server.process import WorkerProcess

log = logging.getLogger("uvicorn.error")  # uvicorn's log of everything but requests

_SILENCE = 1.5  # seconds without a sign of life that make a worker unhealthy
_GRACE = 5  # seconds beyond the timeout for a silent worker to come back
_LONGEST_PASS = 60  # seconds, or two timeouts if that is more
_LONGEST_SILENT_START = 300  # seconds: loading a model can hold up the signs of life
_FAILED_STARTS = 3  # in a row


class Supervisor:
    def __init__(self, settings: Settings, auditor: Auditor | None = None) -> None:
        self.settings, self.auditor = settings, auditor
        self.started = asyncio.Event()  # set once the first worker is ready
        self.restarts = 0
        self.waiting: dict[int, asyncio.Future[Answer]] = {}
        self._keys = itertools.count()
        self._ended = asyncio.Event()
        self._refusal: Exception | None = None
        self._ready = False
        self._turns = 0
        self._waking = False  # it speaks again after a silence, and has yet to get any work done
        # Seconds, counted in ticks, so that a pause of this process too is not held against the worker.
        self._silent_for = self._stuck_for = 0.0

    @property
    def healthy(self) -> bool:
        """Whether a request that is sent now can expect an answer."""
        is_awake = self._ready and self._silent_for < _SILENCE and not self._waking
        return is_awake and self._stuck_for <= self.settings.timeout

    @contextmanager
    def submit(self, texts: list[str]) -> Iterator[asyncio.Future[Answer]]:
        """Yield the future answer. Leaving before it has come takes the texts out of the batch."""
        key, answer = next(self._keys), asyncio.get_running_loop().create_future()
        if not self.healthy:
            answer.set_result(_unavailable(key))
            yield answer
            return
        self.waiting[key] = answer
        self._worker.send(Job(key, texts))
        try:
            yield answer
        finally:
            if self.waiting.pop(key, None) is not None:
                self._worker.send(Cancel(key))

    async def run(self) -> None:
        """Keep a worker running until cancelled. Raises if none can be started."""
        failed_starts = 0
        while True:
            was_ready, fate = await self._run_one()
            if self._refusal is not None:
                raise self._refusal
            failed_starts = 0 if was_ready else failed_starts + 1
            if not self.started.is_set() or failed_starts >= _FAILED_STARTS:
                raise OSError(f"The worker {fate} while loading the model. It may have run out of memory.")
            log.error("The worker %s. Starting another.", fate)
            self.restarts += 1

    async def _run_one(self) -> tuple[bool, str]:
        """Return whether the worker got ready, and what became of it."""
        self._ended.clear()
        self._silent_for = self._stuck_for = 0.0
        self._worker = WorkerProcess(self.settings, self._receive)
        try:
            while not self._ended.is_set() and not self._hangs():
                with suppress(TimeoutError):
                    async with asyncio.timeout(BEAT):
                        await self._ended.wait()
                self._silent_for += BEAT
                self._stuck_for += BEAT
        finally:
            was_ready, self._ready = self._ready, False
            while self.waiting:
                key, answer = self.waiting.popitem()
                answer.set_result(_unavailable(key))
            code = await self._worker.end()
        return was_ready, f"ended with code {code}" if self._ended.is_set() else "stopped responding"

    def _hangs(self) -> bool:
        if not self._ready:
            return self._silent_for > _LONGEST_SILENT_START
        timeout = self.settings.timeout
        return self._silent_for > timeout + _GRACE or self._stuck_for > max(2 * timeout, _LONGEST_PASS)

    def _receive(self, message: Any) -> None:
        if self._silent_for >= _SILENCE:
            self._waking = True
        self._silent_for = 0.0
        if isinstance(message, Beat):
            if message.turns != self._turns:
                self._turns = message.turns
                self._note_progress()
        elif isinstance(message, Answer):
            self._note_progress()
            if (answer := self.waiting.pop(message.key, None)) is not None:
                answer.set_result(message)
        elif isinstance(message, Audits) and self.auditor is not None:
            self.auditor.add(message)
        elif isinstance(message, Ready):
            self._ready = True
            self._note_progress()
            self.started.set()
            log.info("The worker is ready [%s]", self._worker.pid)
        elif isinstance(message, Refusal):
            self._refusal = message.error
            self._ended.set()
        elif message is None:
            self._ended.set()

    def _note_progress(self) -> None:
        self._stuck_for, self._waking = 0.0, False


def _unavailable(key: int) -> Answer:
    return Answer(
        key, status=503, detail="The model's worker is not responding, or is restarting. Try again."
    )
