"""Telling which rows a user's labels are for. Labels of the wrong rows would certify anything."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_ssrcps.evidence import Column
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.names import Names, counts_from_zero, reorders_positions


@dataclass(frozen=True)
class AskedRows:
    """One round's rows, by their places in the pool.

    Attributes:
        ids: the number by which the user knows each row of the pool.
        names: the index that the pool's outputs had, if any.
    """

    places: Column
    ids: Column
    names: Names

    def of_numbers(self, rows: Any) -> Column:
        numbers = as_tensor(rows, "rows").cpu()
        if numbers.ndim != 1 or numbers.dtype == torch.bool:
            raise ValueError("`rows` must be a flat list of row numbers, as `ask` gives them.")
        place_of = dict(zip(self.ids[self.places].tolist(), self.places.tolist(), strict=True))
        for number in numbers.tolist():
            if number not in place_of:
                raise ValueError(
                    f"Row {number} was not asked for in this round. Only those rows can be used, and the "
                    "answers of earlier rounds are final, since they chose what came after."
                )
        if len(numbers.unique()) < len(numbers):
            raise ValueError("`rows` holds a row twice. Give one label for each.")
        return np.array([place_of[number] for number in numbers.tolist()], dtype=np.int64)

    def of_index(self, names: Column, places: Column, is_dict: bool, chosen: bool) -> Column:
        """The rows that an index means. It may hold row numbers, or the names that the outputs' rows had."""
        asked, own_names = places if chosen else self.places, self.names
        readings, most_known, as_text = [], 0, names.astype(str)
        if own_names is not None and np.array_equal(own_names[places], as_text):
            readings.append(places.tolist())  # which holds even where names come twice
        for known, given in [(self.ids, names), (self.ids.astype(str), as_text), (own_names, as_text)]:
            if known is not None:
                place_of = dict(zip(known[asked].tolist(), asked.tolist(), strict=True))
                found = [place_of.get(name, -1) for name in given.tolist()]
                most_known = max(most_known, len(found) - found.count(-1))
                if -1 not in found and len(place_of) == len(asked):
                    readings.append(found)
        if not is_dict and len(names) == len(places) and counts_from_zero(names):
            readings.append(places.tolist())  # pandas made this index up
        elif not readings and not is_dict and 2 * most_known < len(names) and not reorders_positions(names):
            readings.append(places.tolist())  # it is some other table's, and says nothing of these rows

        if not readings and not (reorders_positions(names) and len(names) == len(places)):
            self.of_numbers(names)  # which names a row that was not asked for
        if not readings or any(other != readings[0] for other in readings):
            raise ValueError(
                "The labels' index could mean the row numbers that `ask` gave, or something else. Pass "
                "`tell(labels.to_numpy(), rows=...)`, with the number of each label's row."
            )
        return self.of_numbers(self.ids[readings[0]])
