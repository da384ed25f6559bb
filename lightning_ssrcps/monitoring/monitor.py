"""The monitor: an alarm for a risk that has come to exceed alpha, and a report of drift."""

import json
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_ssrcps.bounds.checks import Array, check_between
from lightning_ssrcps.calibration.arguments import matched
from lightning_ssrcps.calibration.sampling import sampling_columns
from lightning_ssrcps.calibration.summaries import beside, in_chunks, take_rows
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import RowError, rows_from, warn
from lightning_ssrcps.evidence import Column, Table
from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.monitoring.betting import Bet
from lightning_ssrcps.monitoring.drift import DriftWatch
from lightning_ssrcps.monitoring.history import NOTHING, History
from lightning_ssrcps.search.base import Design
from lightning_ssrcps.search.designs.drawing import one_row_each
from lightning_ssrcps.tasks.base import Promise

FORMAT_VERSION = 2  # that of the certificates with which monitors came
NEEDS_UNITS = (
    "These rows are not watched. The certificate is about a random row of a new unit, so the monitor needs "
    "to know which rows belong together. Pass their ids as `units=`."
)


@dataclass
class _State:
    examples: int = 0
    labeled: int = 0
    alarm_at: int | None = None
    cause: str | None = None
    bets: dict[str, Bet] = field(default_factory=dict)
    evidence: dict[str, float] = field(
        default_factory=dict
    )  # of each bet, as a share of the way to the alarm
    drift: DriftWatch = field(default_factory=DriftWatch)
    evidence_history: History = field(default_factory=History)
    drift_history: History = field(default_factory=History)


class Watched(NamedTuple):
    """Losses [examples, promises], with NaN where an example does not count, and each column's promise."""

    losses: Array
    promises: list[Promise]


class Monitor:
    """Watches a deployed certificate. While its promise holds, P(it ever alarms) <= `false_alarm`.

    For early exit it also alarms where more early answers differ from the full one than the certificate
    relied on, although the risk may still be within alpha. An update takes the same time and memory however
    long the monitor has run.

    Args:
        certificate: the one that is served.
        false_alarm: the most that the chance of an alarm may be, however long the promise holds. Drift has
            the same level.

    >>> from lightning_ssrcps import PredictionSets, certify
    >>> rng = np.random.default_rng(0)
    >>> logits = 3 * rng.normal(size=(2000, 10))
    >>> labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    >>> monitor = Monitor(certify(PredictionSets(), logits[:1000], labels[:1000]))
    >>> monitor.update(logits[1000:], labels[1000:])
    >>> monitor.alarm
    False
    >>> monitor.update(logits[1000:1050], rng.integers(10, size=50))
    >>> monitor.alarm
    True
    """

    def __init__(self, certificate: Certificate, false_alarm: float = 0.05) -> None:
        if not isinstance(certificate, Certificate):
            raise TypeError(f"Expected a Certificate, got {certificate!r:.80}. Pass `served.certificate`.")
        check_between("false_alarm", false_alarm)
        self.certificate, self.false_alarm = certificate, float(false_alarm)
        self._state = _State()

    @property
    def alarm(self) -> bool:
        """True from the moment that the promise is shown to be broken. `print(monitor)` says how."""
        return self._state.alarm_at is not None

    @property
    def alarm_at(self) -> int | None:
        """The number of examples after which the alarm went off."""
        return self._state.alarm_at

    @property
    def evidence(self) -> float:
        """How far the evidence now is on its way to the alarm: 0 for none, and 1 or more for enough."""
        return max([0.0, *self._state.evidence.values()])

    @property
    def drift(self) -> bool | None:
        """Whether the outputs have been seen to differ from those at calibration. None if it cannot tell."""
        return None if self.certificate.profile is None else self._state.drift.found_at is not None

    @property
    def examples(self) -> int:
        """How many it has seen. With `units`, it counts units."""
        return self._state.examples

    def update(self, outputs: Any, labels: Any = None, *, again: bool = False, units: Any = None) -> None:
        """Take a batch of the model's outputs, and their labels if there are any. A bad one changes nothing.

        Args:
            outputs: as `certificate.predict` takes them. For early exit, the logits of every step.
            labels: of a random sample of the examples in service. Give each example's label once. A row
                with NaN or None counts as unlabeled.
            again: these outputs were given before without labels, so they must not count twice for drift.
            units: [examples] ids that are equal for related rows. Give each unit whole, in one call. One
                random row of each is watched. A certificate that was issued for units is not watched without
                them.
        """
        task, state = self.certificate.task, self._state
        outputs, labels, units = matched(
            task, outputs, self.certificate.columns_for(outputs), labels=labels, units=units
        )
        parsed = task.outputs.parse(outputs)
        self.certificate.check_classes(task.outputs.classes(parsed))
        labels = beside(task.outputs.main_output(parsed), labels, "labels")
        rows = len(task.outputs.main_output(parsed))
        if units is not None:
            ids = Table({"sampling": sampling_columns(Design(), rows, units)})
            chosen = torch.from_numpy(one_row_each(ids, np.random.default_rng(state.examples)))
            if labels is not None:
                self._observe(parsed, labels)  # so that a bad label is named by its own row
            parsed, labels = take_rows((parsed, labels), chosen)
        elif self.certificate.sampling is not None and self.certificate.sampling.by_units:
            warn(NEEDS_UNITS)
            return
        with torch.no_grad():
            parts = []
            for start, chunk, truth in in_chunks(task, parsed, labels):
                with rows_from(start):
                    parts.append(self._observe(chunk, truth))
        for features, labeled, watched in parts:
            for kind, losses in watched.items():
                self._bet(kind, losses)
            if self.certificate.profile is not None and not again:
                state.drift.update(features, self.certificate.profile, self.false_alarm)
                state.drift_history.add(state.examples + len(features) - 1, np.array([state.drift.score]))
            state.examples += len(features)
            state.labeled += labeled

    def history(self) -> dict[str, tuple[Array, Array]]:
        """Counts of examples, and the "evidence" and "drift" around each. Either is reported once it is 1."""
        return {"evidence": self._state.evidence_history.curve(), "drift": self._state.drift_history.curve()}

    def state_dict(self) -> dict[str, Any]:
        """Plain lists and numbers, which hold no example."""
        return {"format_version": FORMAT_VERSION, "watches": self._subject(), **asdict(self._state)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from what `state_dict` gave. The state of another certificate is refused."""
        try:
            stored = dict(state)
            version, subject = stored.pop("format_version"), stored.pop("watches")
            if version > FORMAT_VERSION:
                raise ValueError(f"The monitor's state has format {version}. Upgrade lightning_ssrcps.")
            parts: dict[str, Any] = {
                "bets": {name: Bet(**bet) for name, bet in stored["bets"].items()},
                "drift": DriftWatch(**stored["drift"]),
                "evidence_history": History(**stored["evidence_history"]),
                "drift_history": History(**stored["drift_history"]),
            }
            loaded = _State(**stored | parts)
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"This is not the state of a Monitor: {error!r}.") from error
        if subject != self._subject():
            raise ValueError(
                "This state is that of a monitor with another certificate or `false_alarm`. A new "
                "certificate starts with a new monitor."
            )
        self._state = loaded

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state as JSON. The file is replaced only once the new one is complete."""
        with atomic_write(path) as file:
            file.write(json.dumps(self.state_dict()).encode())

    def load(self, path: str | os.PathLike[str]) -> None:
        """Go on from the state that `save` wrote."""
        try:
            self.load_state_dict(json.loads(Path(path).read_bytes()))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    def __str__(self) -> str:
        state, certificate = self._state, self.certificate
        lines = [f"No alarm: the evidence is {min(self.evidence, 1):.0%} of the way to one."]
        if self.alarm:
            lines = [f"Alarm after {state.alarm_at:,} examples: {state.cause}."]
        elif not state.bets:
            lines = ["No alarm, but nothing has been tested yet. That takes labels."]
            if relies_on_agreement(certificate):
                lines = ["No alarm, but nothing has been tested yet. That takes examples read in full."]
            if certificate.sampling is not None and certificate.sampling.by_units and not state.examples:
                lines = ["No alarm, but nothing has been tested yet. That takes rows with their `units`."]
        lines.append(f"Seen: {state.examples:,} examples, {state.labeled:,} of them with labels")
        if certificate.profile is None:
            lines.append("Drift: not watched, since this certificate keeps no profile of the outputs.")
        elif state.drift.found_at is None:
            lines.append("Drift: none seen")
        else:
            lines.append(
                f"Drift: the outputs differ from those at calibration, by row {state.drift.found_at:,}."
            )
        if certificate.task.stepwise and not relies_on_agreement(certificate):
            lines.append("Disagreement: not watched, since this certificate does not record a bound on it.")
        return "\n".join(lines)

    def _observe(self, outputs: Any, labels: Tensor | None) -> tuple[Array, int, dict[str, Watched]]:
        """The rows' features, how many have a label, and the losses to bet on, by their kind."""
        certificate, watched = self.certificate, {}
        features = certificate.task.outputs.features(outputs).float().numpy(force=True)
        has_label = np.zeros(len(features), dtype=bool)
        if labels is not None:
            has_label = ~labels.isnan().reshape(len(labels), -1).all(dim=1).numpy(force=True)
        if has_label.any():
            watched["risk"] = _of_rows(has_label, partial(risks, certificate), outputs, labels)
        if not has_label.all() and relies_on_agreement(certificate):
            watched["disagreement"] = _of_rows(~has_label, partial(disagreements, certificate), outputs)
        return features, int(has_label.sum()), watched

    def _bet(self, kind: str, watched: Watched) -> None:
        state, counted = self._state, ~np.isnan(watched.losses)
        # The level is shared among the promises, and between the two kinds where both can be watched.
        kinds = 2 if relies_on_agreement(self.certificate) else 1
        goal = math.log(kinds * len(watched.promises) / self.false_alarm)
        evidence: Array = np.full(len(counted), NOTHING)
        for column in np.flatnonzero(counted.any(axis=0)).tolist():
            (words, limit, (low, high)), rows = watched.promises[column], np.flatnonzero(counted[:, column])
            if limit >= high:  # it cannot be exceeded
                continue
            name = f"{kind} {column}"
            bet = state.bets.setdefault(name, Bet((limit - low) / (high - low)))
            path = bet.update((watched.losses[rows, column] - low) / (high - low)) / goal
            evidence[rows] = np.maximum(evidence[rows], path.clip(min=0))
            state.evidence[name] = float(path[-1])
            if path.max() >= 1:
                moment = state.examples + int(rows[np.argmax(path >= 1)]) + 1
                if state.alarm_at is None or moment < state.alarm_at:
                    state.alarm_at, state.cause = moment, f"{words} is above {limit:.3g}"
        state.evidence_history.add(state.examples, evidence)

    def _subject(self) -> str:
        certificate = self.certificate
        rule = type(certificate.task).__name__, certificate.threshold, certificate.alpha
        return json.dumps([*rule, certificate.fingerprint, self.false_alarm])


def risks(certificate: Certificate, outputs: Any, labels: Tensor) -> Watched:
    task = certificate.task
    losses = task.example_losses(outputs, labels, certificate.cutoff)
    return Watched(losses, [task.promise(index, certificate.alpha) for index in range(losses.shape[1])])


def relies_on_agreement(certificate: Certificate) -> bool:
    return certificate.task.stepwise and (not certificate.n_labeled or certificate.disagreement is not None)


def disagreements(certificate: Certificate, outputs: Any) -> Watched:
    """With the full answers for labels, the accuracy lost is the share of early answers that differ."""
    task = certificate.task
    losses = task.example_losses(outputs, task.impute(outputs, None), certificate.cutoff)
    words = "the share of early answers that differ from the full one"
    if certificate.n_labeled:  # the labels excused some disagreement, and only its whole was bounded
        assert certificate.disagreement is not None
        return Watched(losses[:, -1:], [Promise(words, certificate.disagreement)])
    return Watched(losses, [Promise(words, certificate.alpha)] * losses.shape[1])


def _of_rows(chosen: Column, watch: Callable[..., Watched], *values: Any) -> Watched:
    """The losses of some rows, in their places among all. The others do not count."""
    if chosen.all():
        return watch(*values)
    try:
        watched = watch(*(take_rows(part, torch.from_numpy(chosen)) for part in values))
    except RowError as error:
        error.row = int(np.flatnonzero(chosen)[error.row])
        raise
    losses = np.full((len(chosen), len(watched.promises)), np.nan)
    losses[chosen] = watched.losses
    return Watched(losses, watched.promises)
