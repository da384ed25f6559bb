"""Data with names. Where values come with an index, keys or column names, those decide their order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Names = np.ndarray | None  # None where the values have no names


def logits_of(outputs: Any) -> Any:
    """The logits in a dict or an object, such as a `ModelOutput`. Anything else as it is."""
    if isinstance(outputs, Mapping):
        # "out" is torchvision's name for a segmentation's logits.
        return next((outputs[key] for key in ("logits", "out") if key in outputs), outputs)
    return outputs if hasattr(outputs, "iloc") else getattr(outputs, "logits", outputs)


def row_names(values: Any) -> Names:
    """A pandas index, or a dict's keys. Of a tuple of outputs, the first that has any."""
    if isinstance(values, tuple):
        return next((names for names in map(row_names, values) if names is not None), None)
    if isinstance(values, Mapping):
        return np.fromiter(values, dtype=object, count=len(values))
    return values.index.to_numpy() if hasattr(values, "iloc") else None


def column_names(values: Any) -> Names:
    """Those of a data frame, as strings. Of a tuple of outputs, those of its first part."""
    values = values[0] if isinstance(values, tuple) and values else values
    names = getattr(values, "column_names", getattr(values, "columns", None))  # Arrow, or pandas and Polars
    return None if names is None else np.array([str(name) for name in names], dtype=object)


def columns_to_follow(*outputs: Any) -> Names:
    """The columns of the first of these that has any. Class numbers are put in their own order."""
    names = next((names for names in map(column_names, outputs) if names is not None), None)
    if names is None:
        return None
    numbers = np.array([str(number) for number in range(len(names))], dtype=object)
    return numbers if set(names) == set(numbers) else names


def ordered(values: Any, what: str, rows: Names = None, columns: Names = None) -> Any:
    """`values` without names, in the order of `rows` and `columns`. What has no names keeps its order.

    >>> ordered({"b": 1, "a": 0}, "labels", rows=np.array(["a", "b"])).tolist()
    [0, 1]
    """
    if isinstance(values, tuple) and (row_names(values) is not None or column_names(values) is not None):
        rows = row_names(values) if rows is None else rows
        return tuple(ordered(part, what, rows, columns) for part in values)
    own_rows, own_columns = row_names(values), column_names(values)
    if own_rows is None and own_columns is None:
        return values
    if isinstance(values, Mapping):
        if rows is None and set(values) != set(range(len(values))):
            return values  # not rows, so it is refused later with advice to pick a key
        rows = np.arange(len(values)) if rows is None else rows
        order = matching(own_rows, rows, f"rows of the {what}", must_match=True)
        array = np.asarray(list(values.values()))
    else:
        order, array = matching(own_rows, rows, f"rows of the {what}"), np.asarray(values)
    if order is not None:
        array = array[order]
    if own_columns is None or columns is None or set(own_columns).isdisjoint(columns):
        return array  # as "cat" beside "logit_cat", which says nothing of the order
    order = matching(own_columns, columns, f"columns of the {what}")
    return array if order is None else array[:, order]


def matching(given: Names, wanted: Names, what: str, must_match: bool = False) -> np.ndarray | None:
    """Where each of the `wanted` names is among the `given`, or None if the order stays as it is.

    Other names say nothing of the order if one of the two sets only counts from 0.
    """
    if given is None or wanted is None or len(given) != len(wanted) or np.array_equal(given, wanted):
        return None
    places = {name: place for place, name in enumerate(given.tolist())}
    order = np.array([places.get(name, -1) for name in wanted.tolist()])
    if (order >= 0).all():
        if len(np.unique(order)) < len(order):
            raise ValueError(
                f"The {what} are in another order than those of the outputs, and some names come twice, so "
                "they cannot be matched. Make the names distinct, or put both in one order."
            )
        return order
    if not must_match and (counts_from_zero(given) or counts_from_zero(wanted)):
        return None
    raise ValueError(
        f"The {what} go by their names, but {wanted[order < 0].tolist()[0]!r} is not among them. Correct the "
        "names, or pass `.to_numpy()` if the order is right as it is."
    )


def counts_from_zero(names: Names) -> bool:
    """As the index that pandas makes up does."""
    return names is not None and all(
        name == place or name == str(place) for place, name in enumerate(names.tolist())
    )


def reorders_positions(names: Names) -> bool:
    """Whether the names are the numbers from 0 on, in another order."""
    if names is None or names.dtype.kind not in "iu" or counts_from_zero(names):
        return False
    return np.array_equal(np.sort(names), np.arange(len(names)))


def could_mean_either(rows: Names, index: Names) -> bool:
    """One side holds the row numbers in another order, and the other has no index of its own.

    That comes of sorting after the model ran, where the index is right, and of shuffling a whole frame
    before, where the order is.
    """
    if rows is None or counts_from_zero(rows):
        return reorders_positions(index)
    return reorders_positions(rows) and counts_from_zero(index)


def class_indices(labels: Any, columns: Names) -> Any:
    """Labels that name the outputs' columns, as their positions. Numbers are positions already."""
    items = labels.tolist() if columns is not None and isinstance(labels, np.ndarray) else labels
    if columns is None or not isinstance(items, list | tuple):
        return labels
    places = {name: place for place, name in enumerate(columns.tolist())}
    named = [isinstance(item, str | bool) and str(item) in places for item in items]
    if not any(named):
        return labels
    return [places[str(item)] if is_name else item for item, is_name in zip(items, named, strict=True)]
