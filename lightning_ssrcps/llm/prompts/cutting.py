"""Where a text's steps end."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Encoded:
    """The tokens kept of a text, and how many of them are read by the end of each step."""

    tokens: list[int]
    ends: list[int]
    truncated: bool
    text: str = field(default="", compare=False, repr=False)  # for a student, or a hosted model


@dataclass(frozen=True)
class Cutting:
    """Keep `max_tokens` of a text, and cut them into `steps` equal parts or runs of `step_tokens`."""

    max_tokens: int
    steps: int | None = None
    step_tokens: int | None = None

    def __post_init__(self) -> None:
        if (self.steps is None) == (self.step_tokens is None):
            raise ValueError("Give either steps (equal parts) or step_tokens (a fixed size), not both.")
        for name, value in vars(self).items():
            if value is not None and (type(value) is not int or value < 1):
                raise ValueError(f"{name} must be a positive integer, got {value!r}.")

    @property
    def max_steps(self) -> int:
        return len(self.ends(self.max_tokens))

    def ends(self, length: int) -> list[int]:
        """Count the tokens read by the end of each step. No step is empty, so short texts have fewer.

        >>> Cutting(512, steps=4).ends(10), Cutting(512, steps=4).ends(2)
        ([2, 5, 7, 10], [1, 2])
        >>> Cutting(512, step_tokens=4).ends(10)
        [4, 8, 10]
        """
        if self.step_tokens is not None:
            return [*range(self.step_tokens, length, self.step_tokens), length]
        steps = min(self.steps or length, length)
        return [length * (step + 1) // steps for step in range(steps)]
