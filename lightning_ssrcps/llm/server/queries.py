"""Reading and checking a request, before it reaches the worker."""

import json
from dataclasses import dataclass

from fastapi import HTTPException, Request

from lightning_ssrcps.llm.prompts.texts import check_text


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


async def read_body(request: Request, limits: Limits) -> bytes:
    too_large = HTTPException(413, f"The request is over the limit of {limits.request_bytes} bytes.")
    if int(request.headers.get("content-length", 0)) > limits.request_bytes:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():  # a chunked body declares no length
        body += chunk
        if len(body) > limits.request_bytes:
            raise too_large
    return bytes(body)
