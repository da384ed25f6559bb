"""What a read pass hands to its checks, and what it ends with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lightning_ssrcps.calibration.sampling import Design, usable
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate.route import Form, Layout
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.inference.pipeline import Pipeline, Result
from lightning_ssrcps.inference.weights.checks import bind
from lightning_ssrcps.reading.example_hashes import UNKNOWN
from lightning_ssrcps.reading.loaders import CalibrationData, OpenLoader, joined
from lightning_ssrcps.reading.ranks import exchange
from lightning_ssrcps.tasks.base import Task


class Loaded(NamedTuple):
    """A batch as its loader gave it."""

    batch: Any
    loader_index: int
    examples: int | None  # how many the loader put into the batch, where that is known


class Batch(NamedTuple):
    """One batch, after the model has run on it."""

    pipeline: Pipeline
    task: Task
    loaded: Loaded
    pristine: Any  # a copy of the first batch, from before the model could change it
    prepared: Any  # as the model got it
    result: Result
    rows: int  # of outputs
    labeled: bool
    number: int  # among this rank's labeled batches, or among its unlabeled ones, from 0
    is_first: bool  # of all that this rank reads
    rewind_rng: Callable[[], None]  # puts the random generators back to where this batch began


@dataclass
class Findings:
    """What the checks have learned on one rank. It is sent to the others, so it holds no user's functions."""

    binds: bool  # whether a certificate will come of this pass
    inferred_task: Task | None = None
    form: Form = ()
    layout: Layout | None = None
    size: int | None = None  # of the first batch, if it is a tuple
    bare_layout: Layout | None = None  # the one by which the model could be called without the user's hooks
    wrappers: list[str] = field(default_factory=list)  # the submodules that serve the certified outputs
    parts: dict[str, Layout] = field(default_factory=dict)  # those that give them by themselves
    in_use: set[str] = field(default_factory=set)  # the tensors outside `state_dict` that the model reads
    # The hashes of what each model with fitted exits was called on, by its name and the sample's role.
    exit_inputs: dict[tuple[str, str], list[Column]] = field(default_factory=dict)
    caveats: dict[str, Caveat] = field(default_factory=dict)  # by code


class Examples(NamedTuple):
    """Examples as they can be recognized: by their places in their datasets, and by their content."""

    keys: Column
    hashes: Column
    complete: bool = True  # whether each has a hash
    units: Column | None = joined([])  # None if there are units, and theirs could not be read

    @classmethod
    def of(cls, loaders: list[OpenLoader], table: Table) -> "Examples":
        hashes, units = table["hash"] if len(table) else joined([]), joined([])
        if "sampling/unit" in table:  # rows of one unit may well be equal
            units = table["sampling/unit"]
            hashes = hashes[np.unique(hashes * 0x5851F42D4C957F2D + units, return_index=True)[1]]
        known = hashes != UNKNOWN
        return cls(joined(loader.keys for loader in loaders), hashes[known], bool(known.all()), units)


@dataclass
class Readout:
    """The summaries of both samples, alike on every rank."""

    pipeline: Pipeline
    data: CalibrationData
    task: Task
    design: Design
    labeled: Table
    unlabeled: Table
    findings: list[Findings]  # of each rank that had a batch

    @cached_property
    def bond(self) -> tuple[str, dict[str, str]]:
        """A certificate's `fingerprint` and `tensors`. Every rank must ask for it."""
        in_use = {name for found in self.findings for name in found.in_use}
        bonds = exchange(lambda: bind(self.pipeline.model, in_use))
        if len({fingerprint for fingerprint, _ in bonds}) > 1:
            raise RuntimeError(
                "The ranks hold different weights or buffers, so no one model was measured. Under DDP, "
                "leave broadcast_buffers on."
            )
        return bonds[0]

    @cached_property
    def examples(self) -> dict[str, Examples]:
        """Those that the test will see."""
        labeled, unlabeled, _ = usable(self.task, self.design, self.labeled, self.unlabeled)
        return {
            "labeled": Examples.of(self.data.labeled, labeled),
            "unlabeled": Examples.of(self.data.unlabeled if len(unlabeled) else [], unlabeled),
        }
