"""What the server was started with."""

from dataclasses import dataclass
from pathlib import Path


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
