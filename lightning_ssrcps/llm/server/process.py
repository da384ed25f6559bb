"""One worker process, as the HTTP process sees it. No call here waits for the worker."""

import asyncio
import multiprocessing
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from lightning_ssrcps.llm.server.messages import Settings
from lightning_ssrcps.llm.server.worker import work


class WorkerProcess:
    """`receive` is called in the event loop with each message, and with None once the worker has ended."""

    def __init__(self, settings: Settings, receive: Callable[[Any], None]) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA and threads do not survive a fork
        # Two one-way pipes share no lock that a killed process could leave held.
        inbox, to_worker = context.Pipe(duplex=False)
        from_worker, outbox = context.Pipe(duplex=False)
        self._process = context.Process(target=work, args=(settings, inbox, outbox), daemon=True)
        self._process.start()
        inbox.close()
        outbox.close()
        self._unsent: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._receive, self._loop = receive, asyncio.get_running_loop()
        self._listening = True
        threading.Thread(target=self._write, args=(to_worker,), daemon=True).start()
        threading.Thread(target=self._read, args=(from_worker,), daemon=True).start()

    @property
    def pid(self) -> int | None:
        return self._process.pid

    def send(self, message: Any) -> None:
        self._unsent.put(message)

    async def end(self) -> int | None:
        """Kill the process, which also works while it is paused, and return its exit code."""
        self._listening = False
        self._unsent.put(None)
        self._process.kill()
        await asyncio.to_thread(self._process.join, 5)
        return self._process.exitcode

    def _write(self, pipe: Connection) -> None:
        with suppress(OSError), pipe:
            while (message := self._unsent.get()) is not None:
                pipe.send(message)

    def _read(self, pipe: Connection) -> None:
        with suppress(RuntimeError), pipe:  # the event loop may have closed
            with suppress(EOFError, OSError):
                while True:
                    self._loop.call_soon_threadsafe(self._deliver, pipe.recv())
            self._loop.call_soon_threadsafe(self._deliver, None)

    def _deliver(self, message: Any) -> None:
        if self._listening:
            self._receive(message)
