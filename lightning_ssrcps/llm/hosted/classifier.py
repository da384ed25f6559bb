"""Asking a hosted model for each text's class, once."""

from __future__ import annotations

import copy
import json
import os
import statistics
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from datetime import date
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.inference.weights.fingerprint import fingerprint
from lightning_ssrcps.llm.hosted.connection import Connection, Failure
from lightning_ssrcps.llm.hosted.saved_replies import Reply, SavedReplies
from lightning_ssrcps.llm.models.identity import digest
from lightning_ssrcps.llm.progress import counting
from lightning_ssrcps.llm.prompts.answers import AnswerReader, named_answers
from lightning_ssrcps.llm.prompts.chat import check_messages
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.prompts.prompt import SLOT, Template
from lightning_ssrcps.llm.prompts.texts import check_is_listed, check_text, check_texts, clean

_OTHER_LOGIT = -20.0  # of the classes that the model did not name
_CONTROL = "Hello."  # a text that no server objects to
_TRIAL_REPLIES = 20
_OURS = ("messages", "model", "n", "stream")  # what `options` cannot set


class HostedClassifier:
    """Classify texts by asking a model through OpenAI's chat completions, on any server that speaks them.

    It needs the `hosted` extra. The key is read from `OPENAI_API_KEY`, and is never stored. A hosted model
    has one step, so it saves calls only behind a `Student`.

    The class is read from the reply: "Positive." and "The answer is positive" both name `positive`. A
    refusal, or a reply that does not plainly name one class, is *no answer*. That counts as an answer of its
    own, which is never right, and which the student never gives. So calling the classifier on a list of texts
    gives logits `[texts, 1, classes + 1]`, whose last column stands for no answer.

    Args:
        model: The model's name on the server. A dated name is less likely to change its meaning.
        template: The user's message, with `{text}` in it, or chat messages of which one has it. It should
            list the answers, and ask for nothing else.
        answers: `{class name: answer}`, or a list of answers that name their own classes.
        base_url: The server's address. The default is `OPENAI_BASE_URL`, or else OpenAI's own.
        options: More fields for each request. By default, `temperature` is 0, and `max_completion_tokens`
            leaves room for a short sentence. None removes a field, as a model that reasons may need.
        max_chars: Truncate texts to this many characters.
        outputs: A folder in which each answer is saved as it arrives, so that no later run pays for it again.
            Without one, answers are remembered for as long as this object lives.
        concurrency: The most requests that are under way at once.
        timeout: The seconds that one try may take.
        retries: How often a request is tried again after a rate limit, a timeout or a server's error.

    Attributes:
        classes: The names of the classes, in the order of the logits.
        calls: The requests that the server has answered for this object.
    """

    def __init__(
        self,
        model: str,
        template: Template,
        answers: Mapping[str, str] | Sequence[str],
        base_url: str | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        max_chars: int = 20_000,
        outputs: str | os.PathLike[str] | None = None,
        concurrency: int = 8,
        timeout: float = 60,
        retries: int = 8,
    ) -> None:
        for name, value, least in (
            ("max_chars", max_chars, 1),
            ("concurrency", concurrency, 1),
            ("retries", retries, 0),
        ):
            if type(value) is not int or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}.")
        check_text(model, "The model's name")
        self.model, self.template, self.max_chars = model, copy.deepcopy(template), max_chars
        self.messages = _messages(template)
        self.answers = named_answers(answers)
        self.classes = tuple(self.answers)
        self.options = copy.deepcopy(dict(options or {}))
        if taken := [name for name in _OURS if name in self.options]:
            raise ValueError(f"options cannot set {taken[0]!r}, which the classifier needs for itself.")
        self._read = AnswerReader(self.answers)
        self._server = Connection(base_url, concurrency, timeout, retries)
        self._saved = SavedReplies(None if outputs is None else Path(outputs))
        self._under_way: dict[str, Future[Reply]] = {}

    @property
    def address(self) -> str:
        """The server's address, without any password or query in it."""
        return self._server.address

    @property
    def calls(self) -> int:
        return self._server.calls

    def __call__(self, texts: Sequence[str]) -> Tensor:
        """Return logits `[texts, 1, classes + 1]`. Texts whose answers are saved are not sent again."""
        replies = dict(self.ask_all(self.encode(texts)))
        rows = [self.logits(replies[i]) for i in range(len(replies))]
        return torch.stack(rows) if rows else torch.empty(0, 1, len(self.classes) + 1)

    def encode(self, texts: Iterable[str | Encoded], name: str = "texts") -> list[Encoded]:
        check_is_listed(texts, name)
        given = [text.text if isinstance(text, Encoded) else text for text in texts]
        return [self.encode_one(text, name) for text in check_texts(given, name)]

    def encode_one(self, text: str | Encoded, name: str) -> Encoded:
        """Only the server knows the tokens, so there are none, in one step."""
        if isinstance(text, Encoded):
            return text
        check_text(text, name)
        return Encoded([], [0], len(clean(text)) > self.max_chars, text)

    def logits(self, reply: Reply) -> Tensor:
        """One text's `[1, classes + 1]`."""
        logits = torch.full((1, len(self.classes) + 1), _OTHER_LOGIT, dtype=torch.float32)
        logits[0, -1 if reply.index is None else reply.index] = 0
        return logits

    def saving_in(self, outputs: Path) -> HostedClassifier:
        twin = copy.copy(self)
        twin._saved, twin._under_way = SavedReplies(outputs), {}
        return twin

    # Asking

    @property
    def room(self) -> int:
        """How many requests may be under way. The first goes alone, in case the key or the model is wrong."""
        return self._server.concurrency if self._server.has_answered else 1

    def key(self, text: Encoded) -> str:
        """Some servers ignore the model's name, so their address is part of what an answer depends on."""
        return digest(json.dumps([self.address, self.rule(), self._sent(text)], sort_keys=True))

    def saved(self, text: Encoded) -> Reply | None:
        return self._saved.get(self.key(text))

    def ask(self, text: Encoded, afresh: bool = False) -> Future[Reply]:
        """The future raises `ConnectionError` if the server fails whatever the text."""
        key = self.key(text)
        if (future := self._under_way.get(key)) is not None and not future.done():
            return future
        if not afresh and (reply := self._saved.get(key)) is not None:
            future = Future()
            future.set_result(reply)
            return future
        future = self._under_way[key] = self._server.threads.submit(self._ask_and_save, key, self._sent(text))
        future.add_done_callback(lambda _: self._under_way.pop(key, None))
        return future

    def ask_all(self, texts: Sequence[Encoded], afresh: bool = False) -> Iterator[tuple[int, Reply]]:
        """Yield each text's place and reply as they come. A failure that may pass is raised."""
        waiting: dict[int, Future[Reply]] = {}
        asked = 0
        while waiting or asked < len(texts):
            while asked < len(texts) and len(waiting) < self.room:
                waiting[asked] = self.ask(texts[asked], afresh)
                asked += 1
            wait(waiting.values(), return_when=FIRST_COMPLETED)
            for i in [i for i, future in waiting.items() if future.done()]:
                reply = waiting.pop(i).result()
                if not reply.lasts:
                    raise ConnectionError(f"{reply.problem} The text was {texts[i].text[:40]!r}. Try again.")
                yield i, reply

    def _ask_and_save(self, key: str, text: str) -> Reply:
        began = time.perf_counter()
        try:
            index, problem, detail = self._verdict(self._server.complete(self._request(text)))
        except Failure as failure:
            if not failure.is_about_the_text and not self._others_work(failure):
                raise ConnectionError(str(failure)) from None
            if failure.may_pass:
                return Reply(None, str(failure), lasts=False)
            index, problem, detail = None, f"The server rejected the text, with status {failure.status}.", ""
        reply = Reply(index, problem, time.perf_counter() - began, time.time())
        self._saved.put(key, reply)  # without the model's words, which may quote the text
        return (
            reply._replace(problem=f"{problem} It said {self._server.redact(detail)!r:.200}")
            if detail
            else reply
        )

    def _others_work(self, failure: Failure) -> bool:
        """A status seldom tells whether the text is at fault, or the model's name, or an unpaid bill."""
        if failure.status in (401, 403, 404, 429) or failure.is_unreachable:
            return False
        try:
            self._server.complete(self._request(_CONTROL), retry=False)
        except Failure:
            return False
        return True

    def _verdict(self, choice: Any) -> tuple[int | None, str, str]:
        """The class, or else the problem and the model's words."""
        refusal, content = getattr(choice.message, "refusal", None), choice.message.content or ""
        if refusal or choice.finish_reason == "content_filter":
            return None, "The model refused to answer.", str(refusal or "")
        if isinstance(content, list):  # some servers reply in parts
            content = "".join(part.get("text", "") for part in content if isinstance(part, dict))
        if (index := self._read(str(content))) is not None:
            return index, "", ""
        if choice.finish_reason == "length":
            return None, "The reply reached max_completion_tokens before it named a class.", str(content)
        return None, "The reply does not name one class.", str(content)

    def _sent(self, text: Encoded) -> str:
        return clean(text.text)[: self.max_chars]

    def _request(self, text: str) -> dict[str, Any]:
        longest = max(len(answer.encode()) for answer in self.answers.values())  # no fewer than its tokens
        options = {"temperature": 0, "max_completion_tokens": 24 + longest} | self.options
        return {
            "model": self.model,
            "messages": [m | {"content": m["content"].replace(SLOT, text)} for m in self.messages],
            "extra_body": {name: value for name, value in options.items() if value is not None},
        }

    # What a certificate is bound to. The model itself is out of reach.

    def rule(self) -> dict[str, Any]:
        answers = [list(pair) for pair in self.answers.items()]
        parts = {"model": self.model, "template": self.messages, "options": self.options}
        return parts | {"answers": answers, "max_chars": self.max_chars}

    def stamp(self) -> str:
        return json.dumps(self.rule(), sort_keys=True)

    def fingerprint(self) -> str:
        return fingerprint({"hosted": self.stamp()})


class HostedLogits:
    """A hosted model's logits for the texts of a calibration, as `SavedLogits` has a local one's."""

    def __init__(self, classifier: HostedClassifier, texts: Sequence[Encoded]) -> None:
        self.classifier, self.keys = classifier, [classifier.key(text) for text in texts]
        # The order of the digests is random, so the first replies are a fair sample, even of a sorted file.
        self.texts = dict(sorted(zip(self.keys, texts, strict=True), key=lambda pair: pair[0]))
        self.missing = [key for key, text in self.texts.items() if classifier.saved(text) is None]
        self.replies: dict[str, Reply] = {}

    def collect(self, batch_size: int | None, progress: bool) -> list[Tensor]:
        keys, named_a_class = list(self.texts), False
        with counting("Asking the model", len(keys), progress) as count:
            for i, reply in self.classifier.ask_all(list(self.texts.values())):
                self.replies[keys[i]] = reply
                named_a_class |= reply.index is not None
                if not named_a_class and len(self.replies) == min(_TRIAL_REPLIES, len(keys)):
                    raise ValueError(
                        f"None of the model's first {len(self.replies)} replies names a class, so no more "
                        f"were paid for. {reply.problem} The template must ask for just one of the answers."
                    )
                count(1)
        return [self.classifier.logits(self.replies[key]) for key in self.keys]

    def cost(self, ends: Sequence[int]) -> int:
        """In calls."""
        return len(ends)

    def seconds(self) -> float:
        """The median, since some calls wait out a rate limit."""
        return statistics.median(reply.seconds for reply in self.replies.values())

    def caveat(self) -> Caveat:
        since = date.fromtimestamp(min(reply.time for reply in self.replies.values()))
        return Caveat(
            "unbound",
            f"The hosted model {self.classifier.model!r} can change unseen. The promise is about the one "
            f"that gave the calibration's answers, the oldest on {since}. A monitor's audits show when "
            "it no longer holds. Then calibrate again with a new folder for the outputs.",
        )


def _messages(template: Template) -> list[dict[str, str]]:
    messages = [{"role": "user", "content": template}] if isinstance(template, str) else template
    check_messages(messages)
    if sum(str(message["content"]).count(SLOT) for message in messages) != 1:
        raise ValueError(f"The template must hold {SLOT} exactly once, got {template!r}.")
    if not all(isinstance(message["content"], str) for message in messages):
        raise ValueError(f"Each message's content must be a string, got {template!r}.")
    return [dict(message) for message in messages]
