"""What `/metrics` reports, in Prometheus' format."""

import time
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from lightning_ssrcps.llm.server.auditing import Auditor
from lightning_ssrcps.llm.server.supervisor import Supervisor

_SECONDS = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


class Metrics:
    def __init__(self, supervisor: Supervisor) -> None:
        self.registry = CollectorRegistry()
        own: dict[str, Any] = {"namespace": "ssrcps", "registry": self.registry}
        self.requests = Counter("requests", "Requests answered.", ["route", "status"], **own)
        self.seconds = Histogram("request_seconds", "Time to answer.", ["route"], buckets=_SECONDS, **own)
        self.texts = Counter("texts", "Texts classified.", ["label"], **own)
        self.answered = Counter("texts_answered", "Texts by who answered.", ["by"], **own)
        self.failed = Counter("texts_failed", "Texts to which a hosted model gave no answer.", **own)
        self.truncated = Counter("texts_truncated", "Texts that were longer than max_tokens.", **own)
        self.read = Counter("tokens_read", "The texts' own tokens that were read before the answer.", **own)
        self.saved = Counter("tokens_saved", "The texts' own tokens that early exit left unread.", **own)
        for name, meaning, value in (
            ("worker_up", "1 while /health passes.", lambda: supervisor.healthy),
            ("worker_restarts", "Workers replaced since the start.", lambda: supervisor.restarts),
            ("requests_waiting", "Requests that are with the worker.", lambda: len(supervisor.waiting)),
        ):
            Gauge(name, meaning, **own).set_function(value)
        if supervisor.auditor is not None:
            _watch(supervisor.auditor, own)

    def count_results(self, results: list[dict[str, Any]]) -> None:
        for result in results:
            if result["label"] is None:
                self.failed.inc()
                continue
            self.texts.labels(result["label"]).inc()
            self.answered.labels(result.get("answered_by", "model")).inc()
            self.truncated.inc(result["truncated"])
            self.read.inc(result["tokens_read"])
            self.saved.inc(result["tokens_total"] - result["tokens_read"])


def _watch(auditor: Auditor, own: dict[str, Any]) -> None:
    """What cannot be watched is left out, since a 0 would say that all is well."""
    monitor = auditor.monitor
    Gauge("monitor_examples", "Texts that were audited.", **own).set_function(lambda: monitor.examples)
    Gauge("tokens_audited", "Tokens read for audits since the start.", **own).set_function(
        lambda: auditor.tokens
    )
    Gauge("audits_failed", "Audits that got no reply.", **own).set_function(lambda: auditor.failed)
    if auditor.can_alarm:
        Gauge("monitor_alarm", "1 once the certificate fails.", **own).set_function(lambda: monitor.alarm)
        Gauge("monitor_evidence", "The alarm goes off at 1.", **own).set_function(lambda: monitor.evidence)
    if monitor.drift is not None:
        Gauge("monitor_drift", "1 once the outputs drift.", **own).set_function(lambda: bool(monitor.drift))


class CountRequests:
    """ASGI middleware, so that refusals are counted too."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app, self.metrics = app, metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def count_and_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                # Unknown paths share a label, or each would add a series for good.
                route = scope["path"] if "endpoint" in scope else "other"
                self.metrics.requests.labels(route, message["status"]).inc()
                self.metrics.seconds.labels(route).observe(time.perf_counter() - start)
            await send(message)

        await self.app(scope, receive, count_and_send)
