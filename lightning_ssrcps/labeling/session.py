"""`Labeling`: the questions, the answers, and keeping them between sittings."""

import os
from collections.abc import Generator, Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.calibration.arguments import matched
from lightning_ssrcps.calibration.finding import check_seed, make_goal
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.origin import Origin
from lightning_ssrcps.certificate.task_json import encode
from lightning_ssrcps.errors import RowError, warn
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.labeling.asked_rows import AskedRows
from lightning_ssrcps.labeling.pool import Pool, skipped_rows
from lightning_ssrcps.labeling.storage import Saved
from lightning_ssrcps.search.base import Finding
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.arrays import as_tensor
from lightning_ssrcps.tasks.outputs.names import (
    Names,
    class_indices,
    ordered,
    row_names,
)

MANY_SKIPS = 0.1  # a larger share is worth a warning, since -1 may have been meant for a class
ROUNDING = 1e-3  # logits that are computed again may differ by this much
KEEP_ROWS = (
    "Keep the labeled rows among the unlabeled ones. They were chosen for being hard, so a certificate from "
    "the rest alone would be false."
)


class Labeling:
    """Asks for at most `budget` labels, in at most four rounds, where they count. Then it certifies.

    It chooses rows for `EarlyExit`, `BinaryDecision("precision")` and `SelectiveClassification`. For other
    tasks it asks for a random sample, with a warning. The promise is that of `certify`, about future data.

    For precision and abstention the sample is random too if there are fewer than 50 rows, or the budget is
    80% of them. Below a budget of ln(delta) / ln(1 - alpha) nothing could pass, so nothing is asked for.

    Args:
        task: the rule and its risk.
        unlabeled_logits: a model's outputs [examples, ...] on i.i.d. examples that it was not trained on.
        budget: the most labels to ask for.
        alpha: the limit on the risk.
        delta: the chance that the limit may be exceeded. Each labeling that you try has its own.
        seed: sets the order of the examples. Choosing it by the result voids the guarantee.

    >>> from lightning_ssrcps import BinaryDecision
    >>> rng = np.random.default_rng(0)
    >>> logits = 4 * rng.normal(size=50_000) - 8
    >>> truth = logits + rng.logistic(size=50_000) > 0
    >>> labeling = Labeling(BinaryDecision("precision"), logits, budget=200, alpha=0.1)
    >>> while len(rows := labeling.ask()):
    ...     labeling.tell(truth[rows])
    >>> labeling.certificate.certified
    True
    """

    _answers: dict[int, Column]
    _known: dict[int, Column]
    _certificate: Certificate | None

    def __init__(
        self,
        task: Task,
        unlabeled_logits: Any,
        *,
        budget: int,
        alpha: float = 0.1,
        delta: float = 0.1,
        seed: int = 0,
        **design: Any,
    ) -> None:
        if design:
            raise TypeError(
                f"Labeling takes no `{next(iter(design))}`. Its proof needs a pool of independent rows from "
                "the service. For units, class shares or weights, label a random sample and pass it to "
                "`certify`."
            )
        self._start(task, unlabeled_logits, check_options(task, budget, alpha, delta, seed))
        self._say_what_to_expect()

    @classmethod
    def of_model(cls, task: Task, outputs: Any, options: dict[str, Any], ids: Column, origin: Origin) -> Self:
        """For `SSRCPSCallback.labeling`. The user knows the rows by `ids`, which ascend."""
        labeling = cls.__new__(cls)
        labeling._start(task, outputs, options, ids, origin)
        labeling._say_what_to_expect()
        return labeling

    def ask(self) -> Column:
        """The numbers of the rows that await a label, in ascending order. There are none once it is done."""
        return self._ids[self._open_rows()]

    def tell(self, labels: Any, rows: Any = None) -> None:
        """Give a label for each row of `ask()`, or give or correct those of some `rows` of this round.

        None, NaN or a class of -1 skips a row, which then counts as the worst case. That is defined for
        the tasks whose rows are chosen, and for prediction sets, recall, the false-positive rate and
        regression. For any other task, or a subclass with a loss of its own, it is an error. If any label is
        refused, or the call is interrupted, none is kept.

        Args:
            labels: one for each row, or a dict or a pandas Series whose keys say which rows they are for.
            rows: numbers that `ask` gave in this round.
        """
        if self.done:
            raise RuntimeError("This labeling is done, and asks for no more labels. Read its `certificate`.")
        asked = AskedRows(self._rounds[-1], self._ids, self._pool.names)
        places = self._open_rows() if rows is None else asked.of_numbers(rows)
        names, columns = row_names(labels), self._pool.columns
        if names is not None and rows is not None and _same_names(names, row_names(rows)):  # of one table
            labels = ordered(labels, "labels", row_names(rows), columns)
        elif names is not None:
            places = asked.of_index(names, places, isinstance(labels, Mapping), rows is not None)
            labels = ordered(labels, "labels", names, columns)
        values = as_tensor(class_indices(labels, columns), "labels").cpu()
        if values.shape[:1] != places.shape:
            raise ValueError(
                f"Expected a label for each of {len(places):,} rows, got shape {list(values.shape)}. To "
                "answer only some, pass their numbers as `rows`. To skip a row, give None."
            )
        if not len(places):
            return
        array = (values.double() if values.is_floating_point() else values).numpy().copy()
        array = array[:, 0] if array.shape[1:] == (1,) else array
        shape = next(iter(self._answers.values()), array[0]).shape
        if array.shape[1:] != shape:
            raise ValueError(
                f"Earlier labels had shape {list(shape)}, but these have {list(array.shape[1:])}."
            )
        try:
            self._pool.reduce(places, array)
        except RowError as error:
            error.row = int(self._ids[places[error.row]])
            raise
        self._keep(dict(zip(places.tolist(), array, strict=True)))
        self._reuse_known()

    def finish(self) -> Certificate:
        """Stop now. Every row that would still have been asked for counts as skipped.

        For a random sample, the promise does not cover stopping because of the labels so far, or partway
        through a sorted file.
        """
        shape = next(iter(self._answers.values()), np.zeros(())).shape
        while not self.done:
            self.tell(np.full((len(self._open_rows()), *shape), np.nan))
        return self.certificate

    def extended(self, *, budget: int, delta: float) -> Self:
        """A second try on the same rows, which does not ask again for the labels that are in.

        Either try could be the false one, so its certificate states the sum of their deltas.

        Args:
            budget: the most labels that it may use, including those that it takes over.
            delta: what this try adds.
        """
        if not self.done:
            raise RuntimeError("Only a labeling that is done can be extended. Complete it, or call `finish`.")
        pool, before = self._pool, self._options
        options = check_options(pool.task, budget, before["alpha"], delta, before["seed"])
        options["earlier_delta"] = self._stated_delta
        check_between("delta", delta, 0, 1 - self._stated_delta)
        rows = list(self._answers)
        labeled = {
            row: self._answers[row] for row, skip in zip(rows, self._skipped(rows), strict=True) if not skip
        }
        labeling = type(self).__new__(type(self))
        labeling.__setstate__(
            replace(self._saved(), options=options, rounds=[], answers={}, known=self._known | labeled)
        )
        return labeling

    @property
    def done(self) -> bool:
        """Whether the labeling has ended, and has a `certificate`."""
        return self._done

    @property
    def certificate(self) -> Certificate:
        """The result, once `ask()` has no more rows."""
        if not self.done:
            raise RuntimeError(
                f"There is no certificate yet: {len(self._open_rows()):,} rows of round {len(self._rounds)} "
                "await labels. Give them to `tell`, or call `finish` to count them as the worst case."
            )
        if self._certificate is None:
            self._certificate, warnings = self._certify()
            for message in warnings:
                warn(message)
        return self._certificate

    @property
    def answers(self) -> dict[int, Any]:
        """The label of each row so far, or None where it was skipped. They are not a random sample."""
        rows = sorted(self._answers)
        return {
            int(self._ids[row]): None if skipped else self._answers[row].tolist()
            for row, skipped in zip(rows, self._skipped(rows), strict=True)
        }

    @property
    def asked(self) -> Column:
        """All the rows of the present round, whether or not they have a label yet."""
        return np.sort(self._ids[self._rounds[-1] if self._rounds else []])

    @property
    def round(self) -> int:
        """The number of the present round from 1, or of the last one once it is done."""
        return len(self._rounds)

    def differs_from(self, task: Task, outputs: Any, options: dict[str, Any]) -> str | None:
        """Words for what this labeling was begun with, if that is not what is given. For single tensors."""
        if encode(task) != encode(self._pool.task):
            return f"the task {self._pool.task}"
        for name, value in self._options.items():
            if options.get(name) != value:
                return f"{name} {value}"
        given, own = (
            task.outputs.parse(matched(task, outputs, self._pool.columns)[0]).cpu(),
            self._pool.outputs,
        )
        if given.shape != own.shape or not torch.allclose(given.to(own.dtype), own, atol=ROUNDING):
            return "other examples or another model"
        return None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the outputs and the answers so far to one file, which replaces `path` only once complete."""
        with atomic_write(path) as file:
            self._saved().write(file)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, task: Task | None = None) -> Self:
        """Go on from a saved file. Pass `task` if it has functions of your own.

        It is refused if this version of the library or of NumPy would ask for other rows. The answers are
        then still in the file, as the arrays `rows` and `labels`.
        """
        with Path(path).open("rb") as file:
            saved = Saved.read(file, path)
        if task is not None and encode(task) != encode(saved.task):
            raise ValueError(f"The labeling in {path} is for {saved.task}, not for {task}.")
        saved.task = task or saved.task
        labeling = cls.__new__(cls)
        labeling.__setstate__(saved)
        return labeling

    def __getstate__(self) -> Saved:
        return self._saved()

    def __setstate__(self, saved: Saved) -> None:
        self._start(saved.task, saved.outputs, saved.options, saved.ids, saved.origin)
        self._pool.names, self._pool.columns = saved.names, saved.columns
        for number, rows in enumerate(saved.rounds, 1):
            if self.done or self.round != number or not np.array_equal(rows, self._rounds[-1]):
                raise ValueError(
                    f"This labeling would now ask for other rows in round {number} than it did, so it "
                    "cannot go on. Use the versions of lightning_ssrcps and NumPy that began it. Its answers "
                    "are the arrays `rows` and `labels` of the file, which `numpy.load` opens."
                )
            answered = np.array([row for row in rows.tolist() if row in saved.answers], dtype=np.int64)
            if len(answered):
                self.tell(np.array([saved.answers[row] for row in answered.tolist()]), self._ids[answered])
        self._known = saved.known or {}
        self._reuse_known()

    def __str__(self) -> str:
        how = "chosen" if self._pool.chooses else "random"
        skipped = int(self._skipped(list(self._answers)).sum())
        text = f"{len(self._answers) - skipped:,} of at most {self._pool.budget:,} {how} labels are in"
        if skipped:
            text += f", and {skipped:,} rows were skipped"
        if self.done:
            return (
                f"Labeling is done: {text}. {KEEP_ROWS}"
                if self._pool.chooses
                else f"Labeling is done: {text}."
            )
        return f"Labeling, round {self.round}: {text}. {len(self._open_rows()):,} rows await labels."

    def _start(
        self,
        task: Task,
        outputs: Any,
        options: dict[str, Any],
        ids: Column | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._options, self.origin = options, origin
        delta = options["delta"] / (origin.shared_over if origin else 1)
        goal = make_goal(task, "auto", options["alpha"], delta, None)
        self._pool = Pool(task, outputs, goal, options["budget"], options["seed"])
        self._ids = np.arange(len(self._pool)) if ids is None else ids
        self._rounds: list[Column] = []  # the rows of each, in the order in which they are tested
        self._answers = {}
        self._known = {}  # labels from an earlier try
        self._done = False
        self._finding: Finding | None = None
        self._certificate = None
        self._questions: Generator[Column, Table, Finding | None] | None = None
        self._next_round({})

    def _say_what_to_expect(self) -> None:
        if not self._pool.task.search.can_choose_labels:
            warn(
                "Labeling asks for a random sample, since any example may bear on this task's risk. It "
                "chooses rows only for early exit, cascades, precision and abstention."
            )
        if not self.done and (outlook := self._pool.poor_outlook()):
            warn(outlook)

    def _keep(self, new: dict[int, Column]) -> None:
        answers = self._answers | new
        if all(row in answers for row in self._rounds[-1].tolist()):
            self._next_round(answers)
        else:
            self._answers = answers

    def _reuse_known(self) -> None:
        """Answer what an earlier try has a label for."""
        while self._known and (rows := [row for row in self._open_rows().tolist() if row in self._known]):
            self._keep({row: self._known[row] for row in rows})

    @property
    def _stated_delta(self) -> float:
        return round(self._options["delta"] + self._options.get("earlier_delta", 0), 15)

    def _next_round(self, answers: dict[int, Column]) -> None:
        """Keep answers that complete a round, and go on. If this is interrupted, they can be given again."""
        # Ctrl-C ends a generator for good. It is therefore dropped, and a new one is told every round.
        questions, self._questions, to_tell = self._questions, None, self._rounds[-1:]
        try:
            if questions is None:
                questions, to_tell = self._pool.rounds(), self._rounds
                asked = next(questions)
            for rows in to_tell:
                asked = questions.send(self._pool.reduce(rows, np.array([answers[row] for row in rows])))
        except StopIteration as end:
            self._answers, self._finding, self._done = answers, end.value, True
        else:
            self._answers, self._rounds, self._questions = answers, [*self._rounds, asked], questions

    def _certify(self) -> tuple[Certificate, list[str]]:
        rows = np.array(sorted(self._answers), dtype=np.int64)
        skipped = int(self._skipped(rows).sum())
        if self._finding is None:
            certificate, warnings = self._pool.certify_at_random(rows, self._labels_of(rows))
        else:
            certificate, warnings = self._pool.certify(self._finding, len(rows) - skipped)
        if skipped > MANY_SKIPS * len(rows):
            warnings.append(
                f"{skipped:,} of the {len(rows):,} rows were skipped, and so have no label. Each counts as "
                "the worst case, which makes the rule more cautious."
            )
        if self.origin is not None:
            certificate = self.origin.stamp(certificate, self._options["delta"])
        if "earlier_delta" in self._options:
            certificate = replace(certificate, delta=self._stated_delta)
        return certificate.with_columns(self._pool.columns), warnings

    def _open_rows(self) -> Column:
        asked = [] if self.done else self._rounds[-1].tolist()
        return np.array(sorted(row for row in asked if row not in self._answers), dtype=np.int64)

    def _labels_of(self, rows: Any) -> Column:
        return np.array([self._answers[row] for row in rows])

    def _skipped(self, rows: Any) -> Column:
        if not len(rows):
            return np.zeros(0, dtype=bool)
        return skipped_rows(self._pool.task, torch.from_numpy(self._labels_of(rows))).numpy()

    def _saved(self) -> Saved:
        pool = self._pool
        return Saved(
            pool.task,
            self._options,
            pool.outputs,
            self._ids,
            self.origin,
            self._rounds,
            self._answers,
            pool.names,
            pool.columns,
            self._known,
        )


def check_options(task: Task, budget: int, alpha: float, delta: float, seed: int) -> dict[str, Any]:
    """A labeling's options, as plain numbers."""
    make_goal(task, "auto", alpha, delta, None)
    check_seed(seed)
    if isinstance(budget, bool) or not isinstance(budget, Integral) or budget < 1:
        raise ValueError(f"`budget` must be a whole number of labels, 1 or more, got {budget!r}.")
    return {"budget": int(budget), "alpha": float(alpha), "delta": float(delta), "seed": int(seed)}


def _same_names(first: Column, second: Names) -> bool:
    return second is not None and set(first.tolist()) == set(second.tolist())
