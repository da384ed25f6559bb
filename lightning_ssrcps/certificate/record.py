"""The record of a calibration, and its JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch

from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.caveats import Caveat, as_caveat
from lightning_ssrcps.certificate.applying import check_form, parse_in_graph, predict_in_graph
from lightning_ssrcps.certificate.migration import upgrade, upgrade_pickled
from lightning_ssrcps.certificate.profile import Profile
from lightning_ssrcps.certificate.route import Route
from lightning_ssrcps.certificate.sampling import Sampling
from lightning_ssrcps.certificate.task_json import decode, encode
from lightning_ssrcps.search.thresholds import Cutoff, Threshold, as_tuple, is_exact, rounded
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.tasks.outputs.arrays import device_of, on_device
from lightning_ssrcps.tasks.outputs.checks import is_captured
from lightning_ssrcps.tasks.outputs.names import Names, columns_to_follow, logits_of, ordered

FORMAT_VERSION = 3
MAX_JSON_SIZE = 4 * 2**20
MOST_PRINTED = 32  # thresholds. There may be one for each of a thousand classes.


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """A threshold, and the promise P(risk <= alpha) >= 1 - delta that comes with it.

    It is frozen, and prints as a plain statement. `certify` and the callback make it.

    Attributes:
        task: the rule and its risk.
        threshold: a probability, or for some tasks a score. A tuple has one for each step, group, class or
            target.
        cutoff: what the rule is applied with. It equals `threshold`, and may carry an `exact` value on a
            scale that does not saturate. If `threshold` is replaced, the cutoff follows it.
        certified: False if nothing passed, when `threshold` is the task's safe one, and always for
            method="imputed".
        caveats: what weakens or voids the promise. Each is a string with a stable `code`, and `voids`.
        finite_sample: False if the method gives no promise at this sample size.
        alpha: the limit on the risk.
        delta: the chance, over the calibration data, that the limit may be exceeded.
        method: the method that was asked for.
        seed: what set the order of the examples.
        test: in words, the test that passed the threshold, or None.
        n_labeled: the labeled examples, before any split. With units, it counts units.
        n_unlabeled: the same for the unlabeled examples.
        sampling: the units, class shares or weights that the promise is about, if there were any.
        unlabeled_worth: an estimate of the extra labels that would have helped as much as the unlabeled
            data did. None where the method gives no estimate.
        delivers: what the rule is expected to give on average, such as {"set_size": 1.3}.
        disagreement: for early exit by `auto`, the upper bound that calibration put on the share of early
            answers that differ from the full one, or alpha if that is greater.
        shared_over: what delta was divided by, so that it covers a choice among validations.
        classes: the width of the logits.
        columns: the names of the outputs' columns, if they came as a data frame.
        probabilities: whether the calibration outputs looked like probabilities, if that was recorded.
        precision: the precision that the model ran in, if one was at hand.
        fingerprint: a hash of its weights.
        tensors: a checksum of each of its tensors.
        route: how batches became outputs.
        profile: a summary of the outputs, against which a `Monitor` looks for drift.
        trace: a few numbers for plots.
        format_version: that of its JSON.
    """

    task: Task
    threshold: Threshold
    certified: bool
    alpha: float
    delta: float
    method: str
    finite_sample: bool
    n_labeled: int
    n_unlabeled: int
    test: str | None = None
    unlabeled_worth: float | None = None
    caveats: tuple[Caveat, ...] = ()
    delivers: Mapping[str, float] = field(default_factory=dict, hash=False)
    cutoff: Threshold = field(default=math.nan, repr=False)
    disagreement: float | None = field(default=None, repr=False)
    sampling: Sampling | None = None
    shared_over: int = 1
    seed: int = 0
    classes: int | None = None
    columns: tuple[str, ...] | None = field(default=None, repr=False)
    probabilities: bool | None = field(default=None, repr=False)
    precision: str | None = None
    fingerprint: str | None = None
    profile: Profile | None = field(default=None, repr=False)
    route: Route | None = field(default=None, repr=False)
    tensors: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    trace: Mapping[str, tuple[float, ...]] = field(default_factory=dict, repr=False, hash=False)
    format_version: int = FORMAT_VERSION

    def __post_init__(self) -> None:
        for name, kinds in _TYPES.items():
            if type(getattr(self, name)) not in kinds:
                raise ValueError(
                    f"`{name}` must be of type {kinds[0].__name__}, got {getattr(self, name)!r:.60}."
                )
        if not isinstance(self.task, Task):
            raise ValueError(f"`task` must be a task such as PredictionSets(), got {self.task!r:.60}.")
        if min(self.n_labeled, self.n_unlabeled, self.shared_over - 1) < 0 or not math.isfinite(
            self.unlabeled_worth or 0
        ):
            raise ValueError("A count is out of range.")
        if not all(isinstance(caveat, str) for caveat in self.caveats):
            raise ValueError("`caveats` must be strings.")
        object.__setattr__(self, "caveats", tuple(map(as_caveat, self.caveats)))
        check_between("alpha", self.alpha, *self.task.loss_kind.bounds)
        check_between("delta", self.delta)
        self.task.name_thresholds(self.threshold)
        if self.disagreement is not None and not 0 <= self.disagreement <= 1:
            raise ValueError(f"`disagreement` must be between 0 and 1, got {self.disagreement}.")
        if is_exact(self.threshold) or self.cutoff != self.threshold:
            object.__setattr__(self, "cutoff", self.threshold)
        object.__setattr__(self, "threshold", rounded(self.threshold))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of an earlier release lacks the fields that came later."""
        Certificate.__init__(self, **upgrade_pickled(state))
        object.__setattr__(self, "format_version", FORMAT_VERSION)

    def predict(self, outputs: Any, *, generator: torch.Generator | None = None) -> Any:
        """Apply the rule to a model's outputs.

        Args:
            outputs: [examples, ...], in the form that was calibrated on. A data frame's columns go by name.
            generator: what randomized scores draw from. By default they use torch's own.

        Returns:
            The task's prediction, such as boolean sets [examples, classes], on the outputs' device.
        """
        outputs = logits_of(outputs)
        if is_captured() and not self.task.stepwise:
            parsed, refused = parse_in_graph(self.task, outputs)
            self.check_classes(self.task.outputs.classes(parsed))
            return predict_in_graph(self.task, parsed, refused, self.cutoff)
        if not isinstance(outputs, torch.Tensor):
            outputs = ordered(outputs, "outputs", columns=self.columns_for(outputs))
        parsed = self.task.outputs.parse(outputs)
        self.check_classes(self.task.outputs.classes(parsed))
        check_form(self.task, parsed, self.probabilities)
        return on_device(self.task.predict(parsed, self.cutoff, generator), device_of(outputs))

    def columns_for(self, outputs: Any) -> Names:
        """The order in which to take the columns of a data frame."""
        return columns_to_follow(outputs) if self.columns is None else np.array(self.columns, dtype=object)

    def with_columns(self, columns: Names) -> "Certificate":
        return self if columns is None else replace(self, columns=tuple(columns))

    def check_classes(self, classes: int | None) -> None:
        if self.classes is not None and self.classes != classes:
            raise ValueError(f"The certificate is for outputs with {self.classes} classes, got {classes}.")

    def with_task(self, task: Task | None) -> "Certificate":
        """Put back the functions of a task that was stored without them. Its settings must match."""
        if task is None or task == self.task:
            return self
        if encode(task) != encode(self.task):
            raise ValueError(f"The certificate is for {self.task}, not for {task}.")
        return replace(self, task=task)

    def to_json(self) -> str:
        """The whole certificate as JSON text. It holds no example, and no code."""
        data = {f.name: encode(getattr(self, f.name)) for f in fields(self)}
        data["caveat_codes"] = [caveat.code for caveat in self.caveats]
        data["cutoff"] = _write_cutoff(self.cutoff)
        data["delivers"] = {name: encode(value) for name, value in self.delivers.items()}
        data["profile"] = None if self.profile is None else self.profile.to_data()
        data["route"] = None if self.route is None else self.route.to_data()
        data["sampling"] = None if self.sampling is None else self.sampling.to_data()
        data["tensors"] = dict(self.tensors)
        data["trace"] = {name: encode(values) for name, values in self.trace.items()}
        return json.dumps(data, allow_nan=False)

    @classmethod
    def from_json(cls, text: str | bytes, *, task: Task | None = None) -> "Certificate":
        """Read what `to_json` wrote. Pass `task` if it has functions of your own."""
        if len(text) > MAX_JSON_SIZE:
            raise ValueError(f"This is too large to be a certificate: over {MAX_JSON_SIZE:,} bytes.")
        try:
            data = json.loads(text)
            version = data["format_version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"`format_version` is {version!r:.60}")
            certificate = cls(**_read_fields(upgrade(data))) if version <= FORMAT_VERSION else None
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise ValueError(f"The certificate is truncated or malformed: {cause:.300}.") from error
        if certificate is None:
            raise ValueError(
                f"The certificate has format {version}, newer than this release's {FORMAT_VERSION}. "
                "Upgrade lightning_ssrcps."
            )
        return certificate.with_task(task)

    def __str__(self) -> str:
        risk = f"{self.task.describe()} is at most {self.alpha:g}"
        if self.sampling is not None:
            risk += f", {self.sampling.population()}"
        if any(caveat.code in ("blank_labels", "missing_targets") for caveat in self.caveats):
            risk += ", going by the labels that are filled in"
        promise = (
            f"with probability at least {100 * (1 - self.delta):.10g}% over the calibration data, {risk}."
        )
        if not self.certified:
            claim = f"Not certified: nothing shows that {risk}."
        elif any(caveat.voids for caveat in self.caveats):
            claim = f"Not guaranteed: the test passed, but a caveat below voids the promise that {promise}"
        elif self.finite_sample:
            claim = f"Certified: {promise}"
        else:
            claim = f"Certified for large samples only: {promise}"
        values = [_short(value) for value in as_tuple(self.cutoff)]
        if len(values) > MOST_PRINTED:
            values[MOST_PRINTED:] = [f"and {len(values) - MOST_PRINTED:,} more"]
        by_step = " (the confidence to answer at each step; inf is never early)" if self.task.stepwise else ""
        lines = [
            claim,
            f"Threshold: {', '.join(values)}{by_step}",
            f"Method: {self.method}" + (f" ({self.test})" if self.test else ""),
            f"Data: {(self.sampling or Sampling((0, 0))).data(self.n_labeled, self.n_unlabeled)}",
        ]
        if self.n_labeled and self.n_unlabeled and self.unlabeled_worth is not None:
            lines[-1] += (
                f", the {'unlabeled' if self.sampling else 'latter'} worth about "
                f"{float(f'{self.unlabeled_worth:.2g}'):,.0f} more labels"
            )
        if self.delivers:
            lines.insert(2, f"Delivers: {', '.join(_delivery(*item) for item in self.delivers.items())}")
        return "\n".join(lines + [f"Caveat: {caveat}" for caveat in self.caveats])


_NONE = type(None)
_TYPES: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(["certified", "finite_sample"], (bool,)),
    **dict.fromkeys(["n_labeled", "n_unlabeled", "shared_over", "seed"], (int,)),
    **dict.fromkeys(["test", "precision", "fingerprint"], (str, _NONE)),
    "method": (str,),
    "caveats": (tuple,),
    "classes": (int, _NONE),
    "probabilities": (bool, _NONE),
    **dict.fromkeys(["unlabeled_worth", "disagreement"], (float, _NONE)),
}
_DELIVERIES = {
    "set_size": "a mean set size of {:.3g}",
    "accepted": "answers for {:.1%} of examples",
    "flagged": "flags on {:.2%} of examples",
    "share_read": "answers after {:.1%} of the steps on average",
    "share_of_cost": "answers at {:.1%} of the full cost",
    "width": "a mean interval width of {:.4g}",
}


def _read_fields(data: dict[str, Any]) -> dict[str, Any]:
    stored = {f.name: data.pop(f.name) for f in fields(Certificate)}
    codes = data.pop("caveat_codes")
    if data:
        raise ValueError(f"the field {next(iter(data))!r} is unknown")
    threshold = stored["threshold"]
    return stored | {
        "task": decode(stored["task"]),
        "threshold": tuple(map(_number, threshold)) if isinstance(threshold, list) else _number(threshold),
        "cutoff": _read_cutoff(stored["cutoff"], isinstance(threshold, list)),
        "columns": stored["columns"] and tuple(map(str, stored["columns"])),
        "caveats": _read_caveats(stored["caveats"], codes),
        "delivers": {name: _number(value) for name, value in stored["delivers"].items()},
        "profile": None if stored["profile"] is None else Profile.from_data(stored["profile"]),
        "route": None if stored["route"] is None else Route.from_data(stored["route"]),
        "sampling": None if stored["sampling"] is None else Sampling.from_data(stored["sampling"]),
        "tensors": {name: str(digest) for name, digest in stored["tensors"].items()},
        "trace": {name: tuple(map(_number, values)) for name, values in stored["trace"].items()},
    }


def _write_cutoff(cutoff: Threshold) -> Any:
    """Each exact value is stored with the threshold that it belongs to, so that an edit of that shows."""
    if not is_exact(cutoff):
        return None
    return [encode([float(q), q.exact] if isinstance(q, Cutoff) else [q]) for q in as_tuple(cutoff)]


def _read_cutoff(stored: Any, is_tuple: bool) -> Threshold:
    if stored is None:
        return math.nan
    cutoffs = tuple(_number(item[0]) if len(item) == 1 else Cutoff(*map(_number, item)) for item in stored)
    return cutoffs if is_tuple or len(cutoffs) != 1 else cutoffs[0]


def _read_caveats(texts: Any, codes: Any) -> tuple[Caveat, ...]:
    if not isinstance(texts, list) or not all(isinstance(text, str) for text in texts):
        raise ValueError("`caveats` must be strings")
    if len(texts) != len(codes):
        raise ValueError("`caveats` and `caveat_codes` differ in length")
    return tuple(Caveat(code, text) for code, text in zip(codes, texts, strict=True))


def _number(value: Any) -> float:
    if (type(value) not in (int, float) and value not in ("inf", "-inf")) or math.isnan(float(value)):
        raise ValueError(f"{value!r:.60} is not a number")
    return float(value)


def _short(value: float) -> str:
    """Four digits, or as many as it takes to tell the value from 1."""
    if isinstance(value, Cutoff) and math.isfinite(value.exact) and not 1e-300 < abs(value) < 1 - 1e-12:
        return f"{value:.4g} (cutoff {value.exact:.6g})"
    return f"1 - {1 - value:.3g}" if 0.9999 < value < 1 else f"{value:.4g}"


def _delivery(name: str, value: float) -> str:
    if name in _DELIVERIES:
        return _DELIVERIES[name].format(value)
    return f"{name.replace('_', ' ')} {value:.4g}"
