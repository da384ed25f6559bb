"""From text to tokens: what comes before and after a text, and the answers.

A text is tokenized apart from the template. It therefore has the same tokens at every step, which is
what lets a cache serve, and it cannot reach into the template.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import TYPE_CHECKING

from lightning_ssrcps.llm.kinds import Kind
from lightning_ssrcps.llm.prompts.chat import render_chat
from lightning_ssrcps.llm.prompts.texts import tokens_after, tokens_of

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

Template = str | Sequence[Mapping[str, str]]

SLOT = "{text}"
_ANSWER_SLOT = re.compile(r"\{(?:answer)?\}")
_HYPOTHESIS = "This example is {answer}."  # as in transformers' zero-shot pipeline


@dataclass(frozen=True)
class Prompt:
    """The model reads `prefix + text + suffix`, and each class is scored by how likely its answer follows.

    A sequence classifier has no answers: its head scores the classes. An entailment model's answers are the
    ends of its input, one for each class.
    """

    prefix: list[int]
    suffix: list[int]
    answers: list[list[int]]
    lead: str | None = None
    """The spaces just before the text, which belong to its first token. None if the text comes first."""
    opening: list[int] | None = None
    """For an encoder-decoder model, what the decoder writes before any answer, after its start token."""
    segments: list[list[int]] | None = None
    """For an entailment model, the token types of each answer."""

    @property
    def kind(self) -> Kind:
        if self.opening is not None:
            return Kind.ENCODER_DECODER
        if self.segments is not None:
            return Kind.ENTAILMENT
        return Kind.CAUSAL if self.answers else Kind.HEAD

    @property
    def one_token_answers(self) -> bool:
        return all(len(answer) == 1 for answer in self.answers)

    @property
    def overhead(self) -> int:
        """The most positions that the prompt takes from the model's context."""
        longest = max(map(len, self.answers), default=0)
        answer = {Kind.CAUSAL: longest - 1, Kind.ENTAILMENT: longest}.get(self.kind, 0)
        return len(self.prefix) + len(self.suffix) + answer


def make_prompt(
    kind: Kind,
    tokenizer: PreTrainedTokenizerBase,
    template: Template | None,
    answers: Sequence[str],
    skip_thinking: bool,
) -> Prompt:
    if kind is Kind.ENTAILMENT:
        return entailment_prompt(tokenizer, _HYPOTHESIS if template is None else template, answers)
    if template is None:
        return classifier_prompt(tokenizer)
    build = causal_prompt if kind is Kind.CAUSAL else encoder_decoder_prompt
    return build(tokenizer, template, answers, skip_thinking)


def causal_prompt(
    tokenizer: PreTrainedTokenizerBase, template: Template, answers: Sequence[str], skip_thinking: bool = True
) -> Prompt:
    """Tokenize a template, or a chat whose messages hold `{text}`, and the answers that may follow it."""
    before, after = _around_text(tokenizer, template, skip_thinking)
    opening = before.rstrip(" ")

    prefix = tokens_of(tokenizer, opening)
    start = classifier_prompt(tokenizer).prefix
    if isinstance(template, str) and prefix[: len(start)] != start:  # a chat template writes its own
        prefix = start + prefix
    if not tokens_after(tokenizer, "a", after):
        raise ValueError(
            f"The template must go on after {SLOT} with words that lead to the answer, "
            "such as '{text}\\nSentiment:'."
        )

    # Some tokenizers split the line breaks that end a thought otherwise once a word follows them.
    if after.strip() and any(_merges(tokenizer, "a" + after, answer) for answer in answers):
        question = after.rstrip("\n")
        after, answers = question, [after[len(question) :] + answer for answer in answers]
    suffix, tokens = tokens_after(tokenizer, "a", after), _answer_tokens(tokenizer, "a" + after, answers)
    common, tokens = _common_start(tokens)
    return Prompt(prefix, suffix + common, tokens, lead=before[len(opening) :] if before else None)


def encoder_decoder_prompt(
    tokenizer: PreTrainedTokenizerBase, template: Template, answers: Sequence[str], skip_thinking: bool
) -> Prompt:
    """The filled-in template is one whole input, and each answer is the start of one whole output."""
    before, after = _around_text(tokenizer, template, skip_thinking)
    opening, marks = before.rstrip(" "), classifier_prompt(tokenizer)
    tokens = [_known(tokenizer, answer, tokens_of(tokenizer, answer.strip())) for answer in answers]
    if any(b[: len(a)] == a for a, b in permutations(tokens, 2)):  # only its end tells the shorter one apart
        tokens = [[*own, *marks.suffix] for own in tokens]
    _check_distinct(answers, tokens)
    common, tokens = _common_start(tokens)
    around = marks if isinstance(template, str) else Prompt([], [], [])  # a chat template writes its own
    return Prompt(
        around.prefix + tokens_of(tokenizer, opening),
        tokens_after(tokenizer, "a", after) + around.suffix,
        tokens,
        lead=before[len(opening) :] if before else None,
        opening=marks.prefix + common,
    )


def entailment_prompt(
    tokenizer: PreTrainedTokenizerBase, template: Template, answers: Sequence[str]
) -> Prompt:
    """The text is the premise, and the template with an answer in it is that class's hypothesis."""
    if not isinstance(template, str) or SLOT in template or len(_ANSWER_SLOT.findall(template)) != 1:
        raise ValueError(
            f"This is an entailment model, which reads the text by itself. Drop the template, or give one "
            f"with {{answer}} and no {SLOT}, such as 'This text is about {{answer}}.' Got {template!r}."
        )
    before, after = _ANSWER_SLOT.split(template)
    marks = classifier_prompt(tokenizer)
    start = len(marks.prefix) + len(tokens_of(tokenizer, "a"))
    pairs = [
        tokenizer("a", before + answer.strip() + after, return_token_type_ids=True) for answer in answers
    ]
    tokens = [pair["input_ids"][start:] for pair in pairs]
    for answer in answers:
        _known(tokenizer, answer, tokens_of(tokenizer, answer.strip()))
    _check_distinct(answers, tokens)
    return replace(
        marks, suffix=[], answers=tokens, segments=[pair["token_type_ids"][start:] for pair in pairs]
    )


def classifier_prompt(tokenizer: PreTrainedTokenizerBase) -> Prompt:
    """Find the tokens, such as [CLS] and [SEP], that the tokenizer puts around every text."""
    bare, wrapped = tokens_of(tokenizer, "a"), tokenizer.encode("a")
    start = next(i for i in range(len(wrapped) + 1) if wrapped[i : i + len(bare)] == bare)
    return Prompt(prefix=wrapped[:start], suffix=wrapped[start + len(bare) :], answers=[])


def _around_text(tokenizer: PreTrainedTokenizerBase, template: Template, skip_thinking: bool) -> list[str]:
    rendered = template if isinstance(template, str) else render_chat(tokenizer, template, skip_thinking)
    if rendered.count(SLOT) != 1:
        raise ValueError(f"The template must hold {SLOT} exactly once, got {template!r}.")
    return rendered.split(SLOT)


def _common_start(answers: list[list[int]]) -> tuple[list[int], list[list[int]]]:
    """Tokens that start every answer are equally likely for every class, so they can join the question."""
    count = 0
    while len({answer[count] for answer in answers}) == 1:
        count += 1
    return answers[0][:count], [answer[count:] for answer in answers]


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
        tokens.append(_known(tokenizer, answer, tokens_of(tokenizer, ending + answer)[len(question) :]))
    _check_distinct(answers, tokens)
    return tokens


def _known(tokenizer: PreTrainedTokenizerBase, answer: str, tokens: list[int]) -> list[int]:
    if not tokens or tokenizer.unk_token_id in tokens:
        raise ValueError(f"The answer {answer!r} is empty or not in the tokenizer's vocabulary.")
    return tokens


def _check_distinct(answers: Sequence[str], tokens: list[list[int]]) -> None:
    for i, j in permutations(range(len(answers)), 2):
        if tokens[j][: len(tokens[i])] == tokens[i]:
            raise ValueError(
                f"The answer {answers[j]!r} starts with all of {answers[i]!r}, so it could never be the "
                "more likely one. Reword one of them, or end both with a full stop."
            )
