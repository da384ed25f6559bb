"""Finding each row's unit and weight in a batch."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_ssrcps.calibration.sampling import sampling_columns
from lightning_ssrcps.certificate.route import Key
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.inference.batches import describe, fields_of, is_positional, part_of
from lightning_ssrcps.inference.pipeline import Caller
from lightning_ssrcps.reading.settings import Settings


@dataclass
class SamplingParts:
    """It sees the labeled batches first, and so can tell what the parts of an unlabeled tuple are."""

    caller: Caller
    settings: Settings
    has_labeled: bool = False  # on any rank
    _kinds: dict[str, Any] = field(default_factory=dict)  # of a labeled batch's labels, units and weights
    _size: int = 0  # of a labeled batch
    _highest_label: float = 0.0

    def read(self, batch: Any, prepared: Any, labels: Any, rows: int) -> Table:
        """The batch's units and weights. Unlabeled rows beside labeled ones may lack weights."""
        keys, found = self.settings.keys, {}
        for name, key in (("unit", keys.unit), ("weight", keys.weight)):
            if key is None:
                continue
            found[name] = self._part(batch, prepared, key)
            if labels is not None:
                self._learn(name, found[name], prepared, labels)
            elif isinstance(key, int) and not self._is_surely(name, found[name], prepared):
                found[name] = None
            is_optional = name == "weight" and labels is None and self.has_labeled
            if found[name] is None and not is_optional:
                raise ValueError(f"`{name}_key` names {key!r}, but the batch is {describe(prepared)}.")
        return sampling_columns(self.settings.design, rows, found.get("unit"), found.get("weight"), labels)

    def _part(self, batch: Any, prepared: Any, key: Key) -> Any:
        layout = self.caller.layout
        if isinstance(key, int) and layout and layout.size and isinstance(layout.label, int):
            # Positions are those of a labeled batch. An unlabeled one may lack the label.
            key, size = key % layout.size if key < 0 else key, len(fields_of(prepared))
            if size not in (layout.size, layout.size - 1) or not is_positional(prepared):
                return None
            key -= size < layout.size and key > layout.label
        # A hook may have moved the rows, so its batch counts. But a Trainer's cast would round the numbers.
        part, given = part_of(prepared, key), part_of(batch, key)
        if not (isinstance(part, Tensor) and part.dtype in (torch.float16, torch.bfloat16)):
            return part
        if isinstance(given, Tensor) and torch.equal(given.to(part), part):
            return given
        raise ValueError(
            f"A transfer hook makes or moves {key!r} in half precision, which rounds it. Do that in "
            "the loader."
        )

    def _learn(self, name: str, part: Any, prepared: Any, labels: Any) -> None:
        self._kinds |= {"labels": _kind(labels), name: _kind(part)}
        self._size = len(fields_of(prepared))
        if isinstance(labels, Tensor) and labels.numel():
            self._highest_label = max(self._highest_label, float(labels.max()))

    def _is_surely(self, name: str, part: Any, prepared: Any) -> bool:
        """An unlabeled tuple that is shorter than a labeled one may have kept its labels, and lack `name`."""
        if part is None or not self._kinds or len(fields_of(prepared)) == self._size:
            return True
        is_low = isinstance(part, Tensor) and bool((part <= self._highest_label).all())
        if _kind(part) == self._kinds[name] == self._kinds["labels"] and (name == "weight" or is_low):
            raise ValueError(
                f"Cannot tell whether the unlabeled batch {describe(prepared)} holds {name}s or labels. Give "
                "it as many parts as a labeled one, or use dicts."
            )
        return bool(_kind(part) == self._kinds[name])


def _kind(part: Any) -> tuple[bool, int] | None:
    """Whether a tensor has fractions, and how many numbers a row."""
    return (part.is_floating_point(), part.shape[1:].numel()) if isinstance(part, Tensor) else None
