"""The one path from a loader's batch to outputs. Calibration, testing and serving all take it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

from lightning_ssrcps.inference import hooks
from lightning_ssrcps.inference.caller import Caller, Result
from lightning_ssrcps.inference.calling import cast_inputs, default_dtype, in_precision, logits_of
from lightning_ssrcps.inference.layouts import HOOK


class Pipeline:
    """The Trainer's cast, the transfer hooks, and then `ssrcps_step` or else the model itself."""

    def __init__(
        self, caller: Caller, datamodule: Any, precision: str | None, device: torch.device | None
    ) -> None:
        assert isinstance(caller.model, nn.Module)
        self.model, self.caller = caller.model, caller
        self.datamodule, self.precision, self.device = datamodule, precision, device
        self.hooks = hooks.users_hooks(self.model, datamodule)

    def prepare(self, batch: Any, loader_index: int = 0) -> Any:
        """The batch as `validation_step` would get it."""
        batch = cast_inputs(batch, self.precision)
        if not self.hooks:
            return hooks.to_device(batch, self.device)
        return hooks.transfer(hooks.copied(batch), self.model, self.datamodule, self.device, loader_index)

    def run(self, prepared: Any, labeled: bool = False) -> Result:
        """The outputs for a prepared batch. `labeled` says that its labels will be used."""
        with self.computing():
            if HOOK not in self.hooks:
                return self.caller(prepared, labeled)
            try:
                result = getattr(self.model, HOOK)(prepared)
            except (LookupError, ValueError) as error:
                if not labeled:
                    error.add_note(f"`{HOOK}` also gets batches with no labels, and returns None for those.")
                raise
        if not isinstance(result, tuple) or len(result) not in (2, 3):
            raise TypeError(f"`{HOOK}` must return (logits, labels) or (logits, labels, imputed).")
        return Result(logits_of(result[0]), *result[1:])

    @contextmanager
    def computing(self) -> Iterator[None]:
        with in_precision(self.model, self.precision), default_dtype(self.precision):
            yield
