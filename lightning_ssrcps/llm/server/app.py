"""The HTTP routes."""

import asyncio
import secrets
from dataclasses import asdict
from typing import Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.middleware.gzip import GZipMiddleware
from fastapi.responses import JSONResponse, PlainTextResponse
from prometheus_client.exposition import choose_encoder
from starlette.requests import ClientDisconnect

from lightning_ssrcps.llm.server.messages import Answer
from lightning_ssrcps.llm.server.metrics import CountRequests, Metrics
from lightning_ssrcps.llm.server.queries import Limits, parse_query, read_body
from lightning_ssrcps.llm.server.supervisor import Supervisor

_CLIENT_LEFT = 499  # nginx's status for it. Only the metrics see this.


def build_app(supervisor: Supervisor, limits: Limits, api_key: str | None) -> FastAPI:
    settings, metrics = supervisor.settings, Metrics(supervisor)

    async def authorize(request: Request) -> None:
        if api_key is not None and not _has_key(request, api_key):
            raise HTTPException(401, "Send the API key in the X-API-Key header.")

    app = FastAPI(openapi_url=None, dependencies=[Depends(authorize)])
    app.add_middleware(GZipMiddleware, minimum_size=1000)
    app.add_middleware(CountRequests, metrics=metrics)

    @app.post("/predict")
    async def predict(request: Request) -> Response:
        deadline = asyncio.get_running_loop().time() + settings.timeout
        try:
            async with asyncio.timeout_at(deadline):
                query = parse_query(await read_body(request, limits), limits)
        except TimeoutError:
            raise HTTPException(408, f"The body did not arrive within {settings.timeout:g} s.") from None
        except ClientDisconnect:
            raise HTTPException(_CLIENT_LEFT, "The client has left.") from None
        with supervisor.submit(query.texts) as future:
            answer = await _wait(future, request, deadline)
        if answer.status != 200:
            raise HTTPException(answer.status, answer.detail)
        metrics.count_results(answer.results)
        if query.single and answer.results[0]["label"] is None:
            raise HTTPException(502, answer.results[0]["error"])
        return JSONResponse(answer.results[0] if query.single else {"results": answer.results})

    @app.get("/health")
    async def health() -> Response:
        return PlainTextResponse("ok") if supervisor.healthy else PlainTextResponse("not ready", 503)

    @app.get("/certificate")
    async def certificate() -> Response:
        return Response(settings.certificate, media_type="application/json")

    @app.get("/metrics")
    async def read_metrics(request: Request) -> Response:
        encode, content_type = choose_encoder(request.headers.get("accept", ""))
        return Response(encode(metrics.registry), headers={"Content-Type": content_type})

    @app.get("/info")
    async def info() -> Response:
        server: dict[str, Any] = {"devices": [settings.device], "timeout": settings.timeout}
        # These never change. The first release reported them, so clients may read them.
        server |= {"workers_per_device": 1, "stream": {"/predict": False}}
        server |= {"max_payload_size": None, "track_requests": False}
        return JSONResponse({"model": {"limits": asdict(limits)}, "server": server})

    @app.get("/")
    async def index() -> Response:
        return PlainTextResponse("ssrcps running")

    return app


def _has_key(request: Request, api_key: str) -> bool:
    """A bearer token serves too, since that is what Prometheus sends."""
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    given = request.headers.get("x-api-key", token if scheme.lower() == "bearer" else "")
    return secrets.compare_digest(given.encode("latin-1"), api_key.encode())  # headers arrive as Latin-1


async def _wait(answer: asyncio.Future[Answer], request: Request, deadline: float) -> Answer:
    left = asyncio.ensure_future(request.receive())  # after the body, only a disconnection can come
    either: list[asyncio.Future[Any]] = [answer, left]
    try:
        seconds = deadline - asyncio.get_running_loop().time()
        done, _ = await asyncio.wait(either, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    finally:
        left.cancel()
    if answer in done:
        return answer.result()
    if left in done:
        raise HTTPException(_CLIENT_LEFT, "The client has left.")
    raise HTTPException(504, "Request timed out")
