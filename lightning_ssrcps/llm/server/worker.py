"""The process that holds the model. New texts join the running batch between any two passes."""

from __future__ import annotations

import os
import random
import signal
import threading
import time
import traceback
from collections.abc import Callable, Hashable
from dataclasses import asdict, dataclass, field
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from lightning_ssrcps.errors import StaleCertificateError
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

if TYPE_CHECKING:
    from lightning_ssrcps.llm import CertifiedClassifier, Classification
    from lightning_ssrcps.llm.prompts.cutting import Encoded

# Clients that were just answered often ask again at once. A pass with room waits for them, for this share of
# the last pass's time.
_LINGER = 0.03


@dataclass
class _Progress:
    texts: list[Encoded]
    results: dict[int, Classification] = field(default_factory=dict)


@dataclass
class _Audit:
    tokens: int
    logits: list[list[float]] | None = None


class Batcher:
    """Turns jobs into answers. An error fails only the job that causes it."""

    def __init__(
        self, certified: CertifiedClassifier, settings: Settings, send: Callable[[Any], None]
    ) -> None:
        self.certified, self.settings, self.send = certified, settings, send
        self.run = certified.start(settings.batch_size, keep_going=True)
        self.jobs: dict[int, _Progress] = {}
        self.audits: dict[Hashable, _Audit] = {}  # in the order of arrival
        self.chance = random.Random()

    def take(self, message: Job | Cancel) -> None:
        if isinstance(message, Cancel):
            if progress := self.jobs.pop(message.key, None):
                for i in range(len(progress.texts)):
                    # Slow texts time out most, so dropping their audits would bias the sample.
                    if (message.key, i) not in self.audits:
                        self.run.drop((message.key, i))
            return
        try:
            texts = self.certified.classifier.encode(message.texts)
        except ValueError as error:
            self.send(Answer(message.key, status=422, detail=str(error)))
            return
        self.jobs[message.key] = _Progress(texts)
        for i, text in enumerate(texts):
            audit = self.chance.random() < self.settings.audit_share
            if audit:
                self.audits[message.key, i] = _Audit(len(text.tokens))
            self.run.add((message.key, i), text, audit)

    def advance(self) -> int:
        """Make one pass, and return how many jobs it finished."""
        before = len(self.jobs)
        try:
            halted: list[tuple[Any, Classification]] = self.run.advance()
        except StaleCertificateError:
            raise
        except Exception:  # such as too little memory
            traceback.print_exc()
            self._retry_each_alone()
            return before
        for (key, i), result in halted:
            progress = self.jobs.get(key)
            if progress is None:  # it was cancelled, and only read on for its audit
                continue
            progress.results[i] = result
            if len(progress.results) == len(progress.texts):
                del self.jobs[key]
                self.send(Answer(key, [asdict(result) for _, result in sorted(progress.results.items())]))
        self._send_audits()
        return before - len(self.jobs)

    def _send_audits(self) -> None:
        """Keep the order of arrival. That of halting depends on the outcome, and would bias the monitor."""
        for key, logits in self.run.audited():
            if logits is None:  # a hosted model was out of reach
                del self.audits[key]
                self.send(Audits([], 0, failed=1))
            else:
                self.audits[key].logits = logits.tolist()
        finished, tokens = [], 0
        for key, audit in list(self.audits.items()):
            if audit.logits is None:
                break
            finished.append(audit.logits)
            tokens += self.audits.pop(key).tokens
        if finished:
            self.send(Audits(finished, tokens))

    def _retry_each_alone(self) -> None:
        jobs, self.jobs = self.jobs, {}
        self.run = self.certified.start(self.settings.batch_size, keep_going=True)
        self.audits.clear()
        self.certified.classify(["text"])  # if even this fails the model is broken, and the worker must end
        for key, progress in jobs.items():
            try:
                results = self.certified.classify(progress.texts, batch_size=1)
            except Exception as error:
                self.send(Answer(key, status=500, detail=f"The model failed with {type(error).__name__}."))
            else:
                self.send(Answer(key, [asdict(result) for result in results]))


class _Line:
    """The worker's way to the HTTP process. It ends the worker when that process is gone."""

    def __init__(self, outbox: Connection) -> None:
        self.outbox, self.lock, self.turns = outbox, threading.Lock(), 0
        threading.Thread(target=self._beat, daemon=True).start()

    def send(self, message: Any) -> None:
        try:
            with self.lock:
                self.outbox.send(message)
        except OSError:
            os._exit(0)

    def _beat(self) -> None:
        while True:
            self.send(Beat(self.turns))
            time.sleep(BEAT)


def work(settings: Settings, inbox: Connection, outbox: Connection) -> None:
    """The worker process's main function."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches both processes, and the other one decides
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a killed worker would leak
    line = _Line(outbox)
    try:
        batcher = Batcher(_load(settings), settings, line.send)
    except StaleCertificateError as error:
        line.send(Refusal(error))
    except Exception as error:  # another library's error may not survive pickling
        line.send(Refusal(ValueError(str(error) or type(error).__name__)))
    else:
        line.send(Ready())
        _loop(batcher, inbox, line)


def _load(settings: Settings) -> CertifiedClassifier:
    from lightning_ssrcps import llm
    from lightning_ssrcps.llm.progress import working

    with working("Starting"):
        load = llm.CertifiedClassifier.load  # imports Lightning and transformers
    certified = load(settings.folder, settings.model, settings.tokenizer, settings.device, **settings.hosting)
    if certified.certificate.to_json() != settings.certificate:
        raise StaleCertificateError(f"{settings.folder} was calibrated again. Start the server again.")
    certified.audit(["text"])  # reads the prompt's start, or shows that a hosted model takes the key
    return certified


def _loop(batcher: Batcher, inbox: Connection, line: _Line) -> None:
    expected, until = 0, 0.0
    while True:
        line.turns += 1
        if not len(batcher.run):
            inbox.poll(BEAT)
        while inbox.poll(max(until - time.monotonic(), 0) if expected > 0 and batcher.run.has_room else 0):
            try:
                batcher.take(inbox.recv())
            except EOFError:
                return
            line.turns += 1
            expected -= 1
        start = time.monotonic()
        expected = batcher.advance()
        until = time.monotonic() + _LINGER * (time.monotonic() - start)
