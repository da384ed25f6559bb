"""What the two readers have in common: the questions that they answer, and how large a pass is."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass
class Memory:
    """The keys and values of a text's first `length` tokens, in pieces `[2, heads, tokens, features]`."""

    length: int = 0
    layers: dict[int, list[Tensor]] = field(default_factory=dict)


@dataclass(frozen=True)
class Question:
    """Which class does `tokens[:end]` have, for each of `ends`? The last of them ends `tokens`.

    A reader that keeps a cache skips the tokens that `memory` holds, and adds the others to it.
    """

    tokens: list[int]
    ends: list[int]
    memory: Memory | None = None


class Reader(ABC):
    """Answers questions with a model that does not change while the reader is in use."""

    budget: int
    """The tokens that one call of `read` should process."""
    capacity: float = math.inf
    """The tokens that may be in all texts' memories at once."""

    @abstractmethod
    def read(self, questions: Sequence[Question]) -> list[Tensor]:
        """Return logits `[ends, classes]` for each question."""

    @abstractmethod
    def cost(self, ends: Sequence[int], known: int = 0) -> int:
        """Count the tokens processed to ask after each of `ends`, with `known` tokens in memory."""

    def batches(self, questions: Sequence[Question], batch_size: int | None = None) -> Iterator[slice]:
        """Cut questions into runs that each fill the budget, or have `batch_size` of them."""
        check_batch_size(batch_size)
        start = tokens = 0
        for stop, question in enumerate(questions, 1):
            tokens += self.cost(question.ends, question.memory.length if question.memory else 0)
            if tokens >= self.budget or stop - start == batch_size or stop == len(questions):
                yield slice(start, stop)
                start, tokens = stop, 0

    def read_all(self, questions: Sequence[Question], batch_size: int | None = None) -> list[Tensor]:
        """`read` for any number of questions."""
        return [row for batch in self.batches(questions, batch_size) for row in self.read(questions[batch])]


def pass_tokens(device: torch.device) -> int:
    """How many tokens keep a device busy. A CPU slows down again once they outgrow its caches."""
    if device.type == "cpu":
        return min(512 * torch.get_num_threads(), 2048)
    return 2048


def check_batch_size(batch_size: int | None) -> None:
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, or None to go by tokens, got {batch_size}.")
