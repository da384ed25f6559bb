"""The monitor of a server, fed with the texts that the worker has also read in full."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import torch

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.server.messages import Audits
from lightning_ssrcps.monitoring.monitor import Monitor, relies_on_agreement

log = logging.getLogger("uvicorn.error")

_SAVE_EVERY = 5  # seconds


class Auditor:
    """It lives in the HTTP process, so that it outlasts a worker, and works in a thread of its own."""

    def __init__(self, certificate: Certificate, false_alarm: float, state: Path | None) -> None:
        self.monitor, self.state = Monitor(certificate, false_alarm), state
        self.can_alarm = relies_on_agreement(certificate)
        self.tokens = self.failed = 0
        if not self.can_alarm:
            warn(
                "Audits cannot raise an alarm, since this certificate records no bound on how often early "
                "answers differ from full ones. Calibrate again with --method auto to get one."
            )
        if state is not None and state.exists():
            self.monitor.load(state)
        try:
            self._save()
        except OSError as error:
            raise OSError(f"--monitor-state {state} cannot be written: {error.strerror}.") from None
        self._thread = ThreadPoolExecutor(1)  # one, so that the texts keep their order

    def add(self, audits: Audits) -> None:
        self.tokens += audits.tokens
        self.failed += audits.failed
        if audits.logits:
            self._thread.submit(self._update, audits).add_done_callback(_report_failure)

    def close(self) -> None:
        self._thread.shutdown()
        self._save()

    def _update(self, audits: Audits) -> None:
        before = self.monitor.alarm, self.monitor.drift
        self.monitor.update([torch.tensor(rows, dtype=torch.float64) for rows in audits.logits])
        has_news = (self.monitor.alarm, self.monitor.drift) != before
        if has_news:
            log.warning("The monitor reports:\n%s", self.monitor)
        if has_news or time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._save()

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        if self.state is not None:
            self.monitor.save(self.state)


def _report_failure(update: Future[None]) -> None:
    if error := update.exception():
        log.error("The monitor could not be updated or saved: %s", error)
