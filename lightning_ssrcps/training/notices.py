"""Warning of each thing once, on one rank."""

from collections.abc import Iterable

import lightning.pytorch as pl

from lightning_ssrcps.caveats import Advice
from lightning_ssrcps.errors import warn


class Notices:
    def __init__(self) -> None:
        self._said: set[object] = set()

    def say(self, trainer: pl.Trainer, messages: Iterable[str]) -> None:
        for message in messages:
            # Advice may have new figures at each validation, but each kind of it is one thing.
            topic = type(message) if isinstance(message, Advice) else str(message)
            if topic not in self._said and trainer.is_global_zero:
                self._said.add(topic)
                warn(message)
