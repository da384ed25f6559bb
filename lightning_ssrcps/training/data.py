"""Which of a Trainer's loaders a calibration uses."""

from typing import Any

import lightning.pytorch as pl
import numpy as np

from lightning_ssrcps.inference.lightning_internals import calibration_run, validation_loaders
from lightning_ssrcps.reading.loaders import (
    CalibrationData,
    distinct,
    flatten,
    joined,
    known_keys,
)
from lightning_ssrcps.reading.ranks import exchange


def find_data(
    trainer: pl.Trainer, labeled: Any, unlabeled: Any, pool_only: bool = False
) -> tuple[CalibrationData, bool]:
    """The given loaders or the defaults, and whether they hold any of the validation data."""
    found: dict[str, list[Any]] = {}

    def look_up() -> None:
        found["validation"] = flatten(validation_loaders(trainer))
        found["labeled"] = []
        if not pool_only:
            # A loader that was passed to `validate` says more than a hook that serves every run.
            is_passed = calibration_run(trainer).loaders is not None
            own = labeled if is_passed else _given_or_hooked(trainer, labeled, "labeled_dataloader")
            found["labeled"] = found["validation"] if own is None else flatten(own)
        found["unlabeled"] = flatten(_given_or_hooked(trainer, unlabeled, "unlabeled_dataloader"))

    exchange(look_up)  # the user's hooks may fail on one rank alone
    limit = None
    if found["labeled"] is found["validation"] and isinstance(trainer.limit_val_batches, int):
        limit = trainer.limit_val_batches
    data = CalibrationData.open(found["labeled"], found["unlabeled"], limit)

    validation = distinct(joined(known_keys(loader) for loader in found["validation"]))
    same_loader = any(a is b for a in found["labeled"] + found["unlabeled"] for b in found["validation"])
    same_examples = bool(np.isin(validation, data.keys, assume_unique=True).any())
    return data, same_loader or same_examples


def keeps_earlier_data(trainer: pl.Trainer, labeled: Any, unlabeled: Any) -> bool:
    """Whether `validate` was passed a loader, beside which other data of the callback's is still read."""
    passed = flatten(calibration_run(trainer).loaders)
    if not passed:
        return False
    if labeled is not None:
        return list(map(id, flatten(labeled))) != list(map(id, passed))
    return unlabeled is not None or _hook(trainer, "unlabeled_dataloader") is not None


def has_loader_hooks(trainer: pl.Trainer) -> bool:
    return any(_hook(trainer, name) for name in ("labeled_dataloader", "unlabeled_dataloader"))


def _given_or_hooked(trainer: pl.Trainer, given: Any, name: str) -> Any:
    hook = _hook(trainer, name)
    return hook() if given is None and hook else given


def _hook(trainer: pl.Trainer, name: str) -> Any:
    owners = (calibration_run(trainer).datamodule, trainer.lightning_module)
    return next((getattr(owner, name) for owner in owners if callable(getattr(owner, name, None))), None)
