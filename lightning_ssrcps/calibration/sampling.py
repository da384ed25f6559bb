"""Reading and checking what a user says of how rows were sampled: their units, weights and classes."""

import hashlib
import re
from collections.abc import Iterator
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate.sampling import Sampling
from lightning_ssrcps.errors import RowError
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.sample_checks.copies import no_copies
from lightning_ssrcps.sample_checks.drift import units_were_picked_alike
from lightning_ssrcps.search.base import Design as Design
from lightning_ssrcps.search.designs.drawing import is_designed, unit_numbers
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.checks import class_labels

ROUNDING = 1e-6  # a weight in float32 may lie so much above a bound that it equals


def sampling_columns(
    design: Design, rows: int, units: Any = None, weights: Any = None, labels: Any = None
) -> Table:
    """The part "sampling" of a summary of so many rows. `labels` is None for unlabeled ones."""
    columns = {}
    if units is not None:
        columns["unit"] = _one_a_row(unit_keys(units), rows, "units")
    if weights is not None:
        columns["weight"] = _one_a_row(_weights(weights, design.max_weight), rows, "weights")
    elif design.max_weight is not None and labels is not None:
        raise ValueError("`max_weight` is given, but the labeled examples have no weights.")
    if design.class_shares is not None and labels is not None:
        labels = as_tensor(labels, "labels").cpu()
        if labels.shape[1:] not in ((), (1,)):
            raise ValueError(
                "`class_shares` needs one class for each example, but the labels have shape "
                f"{list(labels.shape)}. For other tasks, pass known `weights`."
            )
        columns["class"] = class_labels(
            labels, rows, len(design.class_shares), "labels for `class_shares`"
        ).numpy()
    return Table(columns)


def unit_keys(units: Any) -> Column:
    """A number for each row, equal for equal ids in any batch and any process. The id 7 is also "7"."""
    ids = units.numpy(force=True) if isinstance(units, Tensor) else np.asarray(units, dtype=_dtype_of(units))
    ids = ids[:, 0] if ids.shape[1:] == (1,) else ids
    if ids.ndim != 1:
        raise ValueError(f"The units must hold one id for each row, got shape {list(ids.shape)}.")
    if ids.dtype.kind in "iub":
        return ids.astype(np.int64)
    items = ids.tolist()
    keys = {item: _key(item) for item in set(items)}
    if None in keys.values():
        row = next(row for row, item in enumerate(items) if keys[item] is None)
        raise RowError(f"A unit's id must be a whole number or a string, got {items[row]!r:.60}.", row)
    return np.array([keys[item] for item in items], dtype=np.int64)


def usable(
    task: Task, design: Design, labeled: Table, unlabeled: Table
) -> tuple[Table, Table, Sampling | None]:
    """Both summaries, less the unlabeled rows that a test must not see, and the certificate's record."""
    if design == Design() and not is_designed(labeled, unlabeled):
        return labeled, unlabeled, None
    by_units = ["sampling/unit" in table for table in (labeled, unlabeled) if len(table)]
    sampling = Sampling((len(labeled), len(unlabeled)), any(by_units), design.class_shares, design.max_weight)
    if design.class_shares is not None:
        _check_classes(task, design.class_shares, labeled)
    # Unlabeled rows may come from the service, or by the sample's design. Only their own weights can tell.
    is_unused = design != Design() and "sampling/weight" not in unlabeled
    if is_unused and not len(labeled):
        raise ValueError("With no labeled examples, weights go in `unlabeled_weights`.")
    if any(by_units) and not (by_units[0] if is_unused else all(by_units)):
        raise ValueError(
            "Only one sample has units. Give `units` and `unlabeled_units`, so that a unit that is in both "
            "can be found."
        )
    if by_units == [True, True]:
        unlabeled = unlabeled.rows(~np.isin(unlabeled["sampling/unit"], labeled["sampling/unit"]))
    return labeled, unlabeled if len(unlabeled) and not is_unused else Table(), sampling


def design_caveats(labeled: Table, unlabeled: Table) -> Iterator[Caveat]:
    """What drawn rows cannot show, from the summaries as they were given."""
    if "sampling/unit" not in labeled:
        yield from no_copies(labeled.part("outputs"), Table())
    elif (
        "sampling/unit" in unlabeled and "sampling/weight" not in labeled and "sampling/class" not in labeled
    ):
        yield from units_were_picked_alike(labeled["sampling/unit"], unlabeled["sampling/unit"])


def _check_classes(task: Task, shares: tuple[float, ...], labeled: Table) -> None:
    if not len(labeled):
        raise ValueError("`class_shares` needs labeled examples, since only labels tell the classes.")
    width = max(int(labeled["outputs/classes"][0]), 2)  # one logit is for two classes
    if task.outputs.has_class_labels and width != len(shares):
        raise ValueError(f"There are {len(shares)} `class_shares` for {width} classes.")
    if "sampling/unit" in labeled:
        units, classes = unit_numbers(labeled), labeled["sampling/class"]
        differs = classes != classes[np.unique(units, return_index=True)[1]][units]
        if differs.any():
            raise RowError(
                "With `class_shares`, all rows of a unit need the same class. A unit that was picked for "
                "some of its rows says nothing sure of the other classes. Use `weights` instead: for each "
                "row, 1 over the chance that its unit was picked.",
                int(differs.argmax()),
            )


def _weights(weights: Any, bound: float | None) -> Array:
    """As shares of the bound."""
    if bound is None:
        raise ValueError(
            "Weights need `max_weight`: the most that any weight could be, which the sampling design must "
            "tell beforehand. The largest in the sample is not that."
        )
    values = as_tensor(weights, "weights").cpu().double().numpy()
    values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.ndim != 1:
        raise ValueError(f"The weights must hold one number for each row, got shape {list(values.shape)}.")
    bad = ~((values >= 0) & (values <= bound * (1 + ROUNDING)))
    if bad.any():
        raise RowError(
            f"A weight must be from 0 to max_weight={bound:g}, got {values[bad][0]:g}.", int(bad.argmax())
        )
    return np.minimum(values / bound, 1)


def _one_a_row(values: Column, rows: int, what: str) -> Column:
    if len(values) != rows:
        raise ValueError(f"There are {rows} outputs, but {len(values)} {what}. Give one for each row.")
    return values


def _dtype_of(units: Any) -> Any:
    """NumPy would turn NaN among strings into a string, and large whole numbers among floats into floats."""
    return object if isinstance(units, list | tuple) else None


def _key(item: Any) -> int | None:
    """None for what is no id, such as NaN or an empty string."""
    if isinstance(item, Tensor):
        item = item.item()
    if isinstance(item, bytes):
        item = item.decode(errors="replace")
    if isinstance(item, float):
        return _key(int(item)) if item.is_integer() else None
    if not isinstance(item, str | Integral | UUID) or not str(item).strip():
        return None
    text = str(item)
    if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", text) and abs(int(text)) < 2**63:
        return int(text)
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), signed=True)
