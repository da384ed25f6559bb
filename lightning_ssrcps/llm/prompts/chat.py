"""Rendering chat messages so that the prompt ends where the model's answer goes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

_TODAY = re.compile(r"""strftime_now\(\s*(['"])(.*?)\1\s*\)""")
_FIXED_DATE = datetime(2025, 1, 1)

# The variables by which templates turn thinking off, and the marks between which a model thinks.
_THINKING_OFF = {"enable_thinking": False, "thinking": False}
_THINK_BLOCKS = {
    "<think>": "</think>",
    "<thought>": "</thought>",
    "<seed:think>": "</seed:think>",
    "[THINK]": "[/THINK]",
}
_FINAL_CHANNEL = "<|channel|>final<|message|>"  # gpt-oss thinks in one channel, and answers in this one


def check_messages(messages: Sequence[Mapping[str, str]]) -> None:
    if not messages or not all(isinstance(m, Mapping) and {"role", "content"} <= set(m) for m in messages):
        raise ValueError(f"template must be a string or a list of role/content messages, got {messages!r}.")


def render_chat(
    tokenizer: PreTrainedTokenizerBase, messages: Sequence[Mapping[str, str]], skip_thinking: bool
) -> str:
    check_messages(messages)
    if not tokenizer.chat_template:
        raise ValueError("This tokenizer has no chat template. Give the template as a plain string.")
    # A template that prints today's date would be another rule tomorrow.
    source = _TODAY.sub(lambda call: repr(_FIXED_DATE.strftime(call[2])), tokenizer.get_chat_template())

    def render(**options: Any) -> str:
        try:
            chat = [dict(message) for message in messages]
            return str(tokenizer.apply_chat_template(chat, chat_template=source, tokenize=False, **options))
        except Exception as error:  # a template is a program, and can raise anything
            raise ValueError(_refusal(messages, error)) from error

    if messages[-1]["role"] == "assistant":  # the user has begun the answer
        return render(continue_final_message=True)
    as_it_is = render(add_generation_prompt=True)
    if not skip_thinking:
        return as_it_is
    rendered = render(add_generation_prompt=True, **_THINKING_OFF)
    # Only the opening of the reply counts: the messages may well speak of <think> themselves.
    reply = _after_common_start(rendered, render(**_THINKING_OFF))
    has_switch = rendered != as_it_is or "enable_thinking" in source
    return rendered + _end_of_thinking(reply, "" if has_switch else source)


def _after_common_start(text: str, other: str) -> str:
    for i, (letter, others) in enumerate(zip(text, other, strict=False)):
        if letter != others:
            return text[i:]
    return text[len(other) :]


def _end_of_thinking(reply: str, source: str) -> str:
    """What takes `reply` past an empty thought. If `source` knows of thoughts, the model would begin one."""
    for opening, closing in _THINK_BLOCKS.items():
        if reply.rfind(opening) > reply.rfind(closing):
            return f"\n{closing}\n\n"
        if closing in reply:
            return ""
    for opening, closing in _THINK_BLOCKS.items():
        if closing in source:
            return f"{opening}\n\n{closing}\n\n"
    if _FINAL_CHANNEL in source and _FINAL_CHANNEL not in reply:
        return _FINAL_CHANNEL
    return ""


def _refusal(messages: Sequence[Mapping[str, str]], error: Exception) -> str:
    message = f"The model's chat template refuses these messages: {str(error).rstrip('.')}."
    if any(m["role"] == "system" for m in messages):
        message += " If it takes no system message (--system), put that text at the start of the user's."
    return message
