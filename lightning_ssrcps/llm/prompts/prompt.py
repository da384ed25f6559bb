"""From text to tokens: what comes before and after a text, and the answers.

A text is tokenized apart from the template. It therefore has the same tokens at every step, which is
what lets a cache serve, and it cannot reach into the template.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import TYPE_CHECKING

from lightning_ssrcps.llm.prompts.chat import render_chat
from lightning_ssrcps.llm.prompts.texts import tokens_after, tokens_of

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

Template = str | Sequence[Mapping[str, str]]

_SLOT = "{text}"


@dataclass(frozen=True)
class Prompt:
    """The model reads `prefix + text + suffix`, and each class is scored by how likely its answer follows.

    A sequence classifier has no answers: its head scores the classes.
    """

    prefix: list[int]
    suffix: list[int]
    answers: list[list[int]]
    lead: str | None = None
    """The spaces just before the text, which belong to its first token. None if the text comes first."""

    @property
    def one_token_answers(self) -> bool:
        return all(len(answer) == 1 for answer in self.answers)

    @property
    def overhead(self) -> int:
        """The most positions that the prompt takes from the model's context."""
        return len(self.prefix) + len(self.suffix) + max(map(len, self.answers), default=1) - 1


def causal_prompt(
    tokenizer: PreTrainedTokenizerBase, template: Template, answers: Sequence[str], skip_thinking: bool = True
) -> Prompt:
    """Tokenize a template, or a chat whose messages hold `{text}`, and the answers that may follow it."""
    rendered = template if isinstance(template, str) else render_chat(tokenizer, template, skip_thinking)
    if rendered.count(_SLOT) != 1:
        raise ValueError(f"The template must hold {_SLOT} exactly once, got {template!r}.")
    before, after = rendered.split(_SLOT)
    opening = before.rstrip(" ")

    prefix = tokens_of(tokenizer, opening)
    start = classifier_prompt(tokenizer).prefix
    if isinstance(template, str) and prefix[: len(start)] != start:  # a chat template writes its own
        prefix = start + prefix
    if not tokens_after(tokenizer, "a", after):
        raise ValueError(
            f"The template must go on after {_SLOT} with words that lead to the answer, "
            "such as '{text}\\nSentiment:'."
        )

    # Some tokenizers split the line breaks that end a thought otherwise once a word follows them.
    if after.strip() and any(_merges(tokenizer, "a" + after, answer) for answer in answers):
        question = after.rstrip("\n")
        after, answers = question, [after[len(question) :] + answer for answer in answers]
    suffix, tokens = tokens_after(tokenizer, "a", after), _answer_tokens(tokenizer, "a" + after, answers)
    # Tokens that start every answer are equally likely for every class, so they can join the question.
    while len({answer[0] for answer in tokens}) == 1:
        suffix, tokens = [*suffix, tokens[0][0]], [answer[1:] for answer in tokens]
    return Prompt(prefix, suffix, tokens, lead=before[len(opening) :] if before else None)


def classifier_prompt(tokenizer: PreTrainedTokenizerBase) -> Prompt:
    """Find the tokens, such as [CLS] and [SEP], that the tokenizer puts around every text."""
    bare, wrapped = tokens_of(tokenizer, "a"), tokenizer.encode("a")
    start = next(i for i in range(len(wrapped) + 1) if wrapped[i : i + len(bare)] == bare)
    return Prompt(prefix=wrapped[:start], suffix=wrapped[start + len(bare) :], answers=[])


def _merges(tokenizer: PreTrainedTokenizerBase, ending: str, answer: str) -> bool:
    question = tokens_of(tokenizer, ending)
    return tokens_of(tokenizer, ending + answer)[: len(question)] != question


def _answer_tokens(
    tokenizer: PreTrainedTokenizerBase, ending: str, answers: Sequence[str]
) -> list[list[int]]:
    question = tokens_of(tokenizer, ending)
    tokens = []
    for answer in answers:
        if _merges(tokenizer, ending, answer):
            raise ValueError(
                f"The answer {answer!r} merges with the end of the template into one token. "
                "End the template without a space, and start each answer with one."
            )
        own = tokens_of(tokenizer, ending + answer)[len(question) :]
        if not own or tokenizer.unk_token_id in own:
            raise ValueError(f"The answer {answer!r} is empty or not in the tokenizer's vocabulary.")
        tokens.append(own)
    for i, j in permutations(range(len(answers)), 2):
        if tokens[j][: len(tokens[i])] == tokens[i]:
            raise ValueError(
                f"The answer {answers[j]!r} starts with all of {answers[i]!r}, so it could never be the "
                "more likely one. Reword one of them, or end both with a full stop."
            )
    return tokens
