"""What the HTTP process and the worker tell each other."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

BEAT = 0.25  # seconds between a worker's signs of life


@dataclass(frozen=True)
class Job:
    """To the worker: classify the texts of one request."""

    key: int
    texts: list[str]


@dataclass(frozen=True)
class Cancel:
    """To the worker: nobody waits for this job any more."""

    key: int


@dataclass(frozen=True)
class Ready:
    """The model has loaded, and matches the certificate."""


@dataclass(frozen=True)
class Refusal:
    """The model cannot be served, and trying again would not help."""

    error: Exception


@dataclass(frozen=True)
class Beat:
    """The worker is alive. `turns` counts the turns of its loop, and stands still while a pass runs."""

    turns: int


@dataclass(frozen=True)
class Answer:
    """The fields of a Classification for each text of a job, or an HTTP error's status and cause."""

    key: int
    results: list[dict[str, Any]] = field(default_factory=list)
    status: int = 200
    detail: str = ""


@dataclass(frozen=True)
class Audits:
    """The logits `[steps, classes]` of some texts that were read in full, and their tokens in all."""

    logits: list[list[list[float]]]
    tokens: int
    failed: int = 0  # audits that a hosted model did not answer


@dataclass(frozen=True)
class Settings:
    """`certificate` is the JSON of the one that is served, even if the folder is calibrated again."""

    folder: Path
    certificate: str
    model: str | None = None
    tokenizer: str | None = None
    device: str = "cpu"
    batch_size: int | None = None
    timeout: float = 30
    audit_share: float = 0
    hosting: dict[str, Any] = field(default_factory=dict, repr=False)  # for a hosted model
