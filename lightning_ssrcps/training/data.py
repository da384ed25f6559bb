"""Which examples a calibration uses."""

from dataclasses import dataclass
from typing import Any

import lightning.pytorch as pl
import numpy as np

from lightning_ssrcps.evidence import Column
from lightning_ssrcps.reading.loaders import Indexed, OpenLoader, distinct, joined, known_keys, open_source
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.training.lightning_api import flatten, validation_loaders


@dataclass
class CalibrationData:
    labeled: list[OpenLoader]
    unlabeled: list[OpenLoader]
    uses_validation: bool
    notes: list[str]

    @staticmethod
    def find(trainer: pl.Trainer, labeled: Any, unlabeled: Any, pool_only: bool = False) -> "CalibrationData":
        """The given loaders or the defaults. An example that two of them share is read from the first."""
        found: dict[str, list[Any]] = {}

        def look_up() -> None:
            found["validation"] = flatten(validation_loaders(trainer))
            found["labeled"] = []
            if not pool_only:
                own = _given_or_hooked(trainer, labeled, "labeled_dataloader")
                found["labeled"] = found["validation"] if own is None else flatten(own)
            found["unlabeled"] = flatten(_given_or_hooked(trainer, unlabeled, "unlabeled_dataloader"))

        exchange(look_up)  # the user's hooks may fail on one rank alone
        limit = None
        if found["labeled"] is found["validation"] and isinstance(trainer.limit_val_batches, int):
            limit = trainer.limit_val_batches
        first = [open_source(loader, "labeled", limit) for loader in found["labeled"]]
        second = [open_source(loader, "unlabeled") for loader in found["unlabeled"]]

        notes, seen = [], joined([])
        for source in first + second:
            if isinstance(source, Indexed):
                if not len(source.indices):
                    role = "labeled" if any(source is other for other in first) else "unlabeled"
                    raise ValueError(f"The {role} loader is empty. Give it examples, or leave it out.")
                keys = source.keys
                fresh = ~np.isin(keys, seen, assume_unique=True)
                source.indices, seen = source.indices[fresh], joined([seen, keys[fresh]])
                if not fresh.all():
                    notes.append(
                        f"{np.sum(~fresh):,} examples are in two calibration loaders, and count once."
                    )
        validation = distinct(joined(known_keys(loader) for loader in found["validation"]))
        same_loader = any(a is b for a in found["labeled"] + found["unlabeled"] for b in found["validation"])
        same_examples = bool(np.isin(validation, seen, assume_unique=True).any())
        return CalibrationData(first, second, same_loader or same_examples, notes)


def keys_of(sources: list[OpenLoader]) -> Column:
    return joined(source.keys for source in sources)


def has_loader_hooks(trainer: pl.Trainer) -> bool:
    return any(_hook(trainer, name) for name in ("labeled_dataloader", "unlabeled_dataloader"))


def _given_or_hooked(trainer: pl.Trainer, given: Any, name: str) -> Any:
    hook = _hook(trainer, name)
    return hook() if given is None and hook else given


def _hook(trainer: pl.Trainer, name: str) -> Any:
    owners = (trainer.datamodule, trainer.lightning_module)  # type: ignore[attr-defined]
    return next((getattr(owner, name) for owner in owners if callable(getattr(owner, name, None))), None)
