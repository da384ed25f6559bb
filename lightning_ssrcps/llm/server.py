"""Serving a saved folder over HTTP with LitServe. Importing this module needs the `serve` extra.

An error in LitServe's worker fails every request of the batch. So requests are checked in the HTTP process,
before they are queued, and the one check that needs the tokenizer returns its refusal as a value.
"""

import json
import logging
import multiprocessing
import os
import secrets
import signal
from dataclasses import asdict, dataclass
from types import FrameType
from typing import Annotated, Any

import litserve
from fastapi import Depends, Header, HTTPException, Request, Response
from fastapi.responses import JSONResponse

from lightning_ssrcps.errors import StaleCertificateError
from lightning_ssrcps.llm.certified import CertifiedClassifier
from lightning_ssrcps.llm.prompts.texts import check_text
from lightning_ssrcps.llm.storage.folder import SavedFolder

_MAX_CONNECTIONS = 256  # past this uvicorn answers 503, so the queue cannot grow without end
_BATCH_WAIT = 0.01  # seconds that a request waits for others to share its batch


@dataclass(frozen=True)
class Limits:
    request_bytes: int
    text_chars: int
    texts: int


@dataclass(frozen=True)
class Query:
    texts: list[str]
    single: bool


def parse_query(body: bytes, limits: Limits) -> Query:
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"The body is not valid JSON: {error}") from None
    if not isinstance(fields, dict) or set(fields) not in ({"text"}, {"texts"}):
        raise HTTPException(422, 'Send {"text": "..."} or {"texts": ["...", "..."]}, with no other field.')
    single = "text" in fields
    texts = [fields["text"]] if single else fields["texts"]
    if not isinstance(texts, list) or not texts:
        raise HTTPException(422, "texts must be a list of one or more strings.")
    if len(texts) > limits.texts:
        raise HTTPException(413, f"The request has {len(texts)} texts, and the limit is {limits.texts}.")
    for i, text in enumerate(texts):
        name = "text" if single else f"texts[{i}]"
        try:
            check_text(text, name)
        except (TypeError, ValueError) as error:
            raise HTTPException(422, str(error)) from None
        if len(text) > limits.text_chars:
            raise HTTPException(
                413, f"{name} has {len(text)} characters, and the limit is {limits.text_chars}."
            )
    return Query(texts, single)


async def _receive(request: Request) -> Query:
    limits: Limits = request.app.state.limits
    too_large = HTTPException(413, f"The request is over the limit of {limits.request_bytes} bytes.")
    if int(request.headers.get("content-length", 0)) > limits.request_bytes:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():  # a chunked body declares no length
        body += chunk
        if len(body) > limits.request_bytes:
            raise too_large
    return parse_query(bytes(body), limits)


class ClassifierAPI(litserve.LitAPI):
    def __init__(
        self, saved: SavedFolder, model: str | None, device: str, batch_size: int, api_key: str | None
    ) -> None:
        super().__init__(max_batch_size=batch_size, batch_timeout=_BATCH_WAIT)
        self.saved, self.model_name, self.target, self.api_key = saved, model, device, api_key
        self.refusal, self._refuse = multiprocessing.Pipe(duplex=False)  # LitServe passes on no cause

    def setup(self, device: str) -> None:
        try:
            classifier = self.saved.build(self.model_name).to(self.target)
            self.certified = CertifiedClassifier(classifier, self.saved.certificate)
        except (StaleCertificateError, ValueError, OSError, ImportError) as error:
            self._refuse.send(error if isinstance(error, StaleCertificateError) else ValueError(str(error)))
            logging.disable()  # this worker is ending, and the parent reports why
            raise

    async def authorize(self, x_api_key: Annotated[str, Header()] = "") -> None:
        if self.api_key is not None and not secrets.compare_digest(x_api_key.encode(), self.api_key.encode()):
            raise HTTPException(401, "Send the API key in the X-API-Key header.")

    # LitServe gives this annotation to FastAPI, which therefore runs `_receive` in the HTTP process.
    def decode_request(self, request: Annotated[Query, Depends(_receive)]) -> Query:
        return request

    def predict(self, queries: Query | list[Query]) -> Any:
        if isinstance(queries, Query):  # LitServe does not batch at a batch size of 1
            return self.predict([queries])[0]
        replies: dict[int, tuple[int, Any]] = {}
        accepted = {}
        for i, query in enumerate(queries):
            try:
                accepted[i] = self.certified.classifier.encode(query.texts)
            except ValueError as error:
                replies[i] = (422, {"detail": str(error)})
        texts = [text for encoded in accepted.values() for text in encoded]
        results = iter(self.certified.classify(texts, batch_size=self.max_batch_size))
        for i, encoded in accepted.items():
            own = [asdict(next(results)) for _ in encoded]
            replies[i] = (200, own[0] if queries[i].single else {"results": own})
        return [replies[i] for i in range(len(queries))]

    def encode_response(self, output: tuple[int, Any]) -> Response:
        status, content = output
        return JSONResponse(content, status)


def serve(api: ClassifierAPI, limits: Limits, host: str, port: int, timeout: float) -> None:
    """Serve until interrupted. The port answers only once the worker has accepted the model."""
    # "cpu" asks LitServe for one worker. That worker moves the model to its device itself.
    server = litserve.LitServer(
        api,
        accelerator="cpu",
        timeout=timeout,
        disable_openapi_url=True,
        model_metadata={"limits": asdict(limits)},
    )
    server.app.state.limits = limits
    certificate = api.saved.certificate

    @server.app.get("/certificate", dependencies=[Depends(api.authorize)])
    async def read_certificate() -> Response:
        return Response(certificate.to_json(), media_type="application/json")

    parent = os.getpid()

    def stop(number: int, frame: FrameType | None) -> None:
        """LitServe ends its workers on Ctrl-C only. SIGTERM would leave them holding the port."""
        raise KeyboardInterrupt if os.getpid() == parent else SystemExit

    signal.signal(signal.SIGTERM, stop)
    try:
        server.run(host=host, port=port, generate_client_file=False, limit_concurrency=_MAX_CONNECTIONS)
    except RuntimeError:
        if api.refusal.poll():
            raise api.refusal.recv() from None
        raise
    except SystemExit:  # uvicorn has logged why
        raise OSError(f"Cannot listen on {host}:{port}. Choose another --port.") from None
    finally:
        for child in multiprocessing.active_children():  # LitServe leaves them if stopped while loading
            child.terminate()
