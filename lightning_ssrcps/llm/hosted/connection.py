"""The `openai` client, which does the waiting between tries, and its errors in our words."""

import json
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import urlsplit

from lightning_ssrcps.llm.models.loading import require_extra

OPENAI = "https://api.openai.com/v1"
_QUICK_RETRIES = 2  # of a server that has never been reached
# The codes and types by which servers say that they reject this very text.
_ABOUT_THE_TEXT = {
    "content_filter", "content_policy_violation", "context_length_exceeded", "exceed_context_size_error",
    "invalid_prompt", "string_above_max_length",
}  # fmt: skip
_ADVICE = {
    400: "Check the model's name. If it takes no such setting, remove that with options= (--request).",
    401: "Check the key in OPENAI_API_KEY.",
    403: "Check that the key in OPENAI_API_KEY may use this model.",
    404: "Check the model's name, and the server's address, which usually ends in /v1.",
    429: "Check your quota, or lower concurrency= (--concurrency).",
}


def chosen_url(base_url: str | None) -> str | None:
    """The server that the user has chosen, if any. No other but OpenAI's own is ever sent the key."""
    return base_url or os.environ.get("OPENAI_BASE_URL") or None


class Failure(Exception):
    """A request has failed for good, or after its retries."""

    def __init__(self, words: str, status: int | None, is_about_the_text: bool, is_unreachable: bool) -> None:
        super().__init__(words)
        self.status, self.is_about_the_text, self.is_unreachable = status, is_about_the_text, is_unreachable
        self.may_pass = status not in (400, 413, 422) and not is_about_the_text


class Connection:
    def __init__(self, base_url: str | None, concurrency: int, timeout: float, retries: int) -> None:
        url = chosen_url(base_url) or OPENAI
        parts = urlsplit(url)
        self.address = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path.rstrip('/')}"
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError(f"The server's address must be like https://host/v1, got {self.address!r}.")
        self.url, self.concurrency, self.timeout, self.retries = url, concurrency, timeout, retries
        self.threads = ThreadPoolExecutor(concurrency, "ssrcps-hosted")
        self.calls, self.has_answered = 0, False
        self._client: Any = None
        self._lock = threading.Lock()

    def complete(self, request: dict[str, Any], retry: bool = True) -> Any:
        """Return the reply's first choice."""
        client, retries = self._connect(), self.retries if retry else 0
        import openai

        def send(retries: int) -> Any:
            return client.with_options(max_retries=retries).chat.completions.create(**request)

        quick = retries if self.has_answered else min(retries, _QUICK_RETRIES)
        try:
            try:
                completion = send(quick)
            except (openai.RateLimitError, openai.InternalServerError, openai.APITimeoutError) as error:
                if quick == retries or error.code == "insufficient_quota":
                    raise
                completion = send(retries - quick - 1)  # so there is a server, which is only busy
        except (openai.OpenAIError, json.JSONDecodeError) as error:
            raise self._failure(error, request["model"]) from None  # the cause may quote the key
        choices = getattr(completion, "choices", None)
        if not choices or not hasattr(getattr(choices[0], "message", None), "content"):
            words = f"{self.address} replied with no chat completion: {self.redact(str(completion)):.200}"
            raise Failure(words, None, False, False)
        with self._lock:
            self.calls, self.has_answered = self.calls + 1, True
        return choices[0]

    def redact(self, words: str) -> str:
        key = os.environ.get("OPENAI_API_KEY", "").strip()
        return re.sub(rf"(?<![A-Za-z]){re.escape(key)}(?![A-Za-z])", "[key]", words) if key else words

    def _connect(self) -> Any:
        """Only when a request is due, so that a folder can be inspected without a key."""
        with self._lock:
            if self._client is None:
                require_extra("hosted", "openai")
                import openai

                key = os.environ.get("OPENAI_API_KEY", "").strip()
                if not key and self.address == OPENAI:
                    raise ConnectionError(
                        "Put your key in OPENAI_API_KEY, or name another server with base_url=."
                    )
                if not key.isascii() or not key.isprintable():
                    raise ConnectionError("OPENAI_API_KEY holds characters that no key has. Copy it again.")
                # A local server needs no key, but the client does.
                self._client = openai.OpenAI(api_key=key or "none", base_url=self.url, timeout=self.timeout)
            return self._client

    def _failure(self, error: Exception, model: str) -> Failure:
        import openai

        status, body = getattr(error, "status_code", None), getattr(error, "body", None)
        cause = self.redact(str(body.get("message", body) if isinstance(body, dict) else error))
        cause = " ".join(cause.split()).rstrip(".")
        if status is None:
            words = f"{self.address} gave no reply for {model!r}: {cause:.300}. Check the address."
        else:
            words = f"{self.address} answered {status} for {model!r}: {cause:.300}. {_ADVICE.get(status, '')}"
        marks = {str(getattr(error, name, "")) for name in ("code", "type")}
        is_unreachable = type(error) is openai.APIConnectionError
        return Failure(words.strip(), status, status == 413 or bool(marks & _ABOUT_THE_TEXT), is_unreachable)
