"""From a read pass to a certificate that is bound to the model, and that all ranks agree on."""

from typing import NamedTuple

from torch import nn

from lightning_ssrcps.calibration.certifying import calibrate
from lightning_ssrcps.certificate.origin import Origin
from lightning_ssrcps.certificate.record import Certificate
from lightning_ssrcps.certificate.route import Route
from lightning_ssrcps.inference.layouts import HOOK
from lightning_ssrcps.inference.weights.checks import check_model
from lightning_ssrcps.labeling.session import Labeling
from lightning_ssrcps.reading.checks import PASS_CHECKS
from lightning_ssrcps.reading.ranks import exchange, world
from lightning_ssrcps.reading.records import Examples, Readout
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.search.base import Design


class Note(str):
    """Something to know about a sound run. It is logged, since a warning may have been made an error."""


LABELS_ALONE = Note(
    "There is no unlabeled data, so the certificate rests on the labels alone. To use some, pass "
    "`unlabeled=` or define `unlabeled_dataloader()`."
)


class Outcome(NamedTuple):
    certificate: Certificate
    warnings: list[str]
    wrappers: list[str]  # the names of the submodules that serve the certified outputs


def origin_of(read: Readout, training: Examples) -> Origin:
    """What any certificate from this pass must record. `training` is what the model was trained on."""
    pipeline, first = read.pipeline, read.findings[0]
    fingerprint, tensors = read.bond
    caveats = tuple(caveat for check in PASS_CHECKS for caveat in check(read, training))
    layout = first.bare_layout if HOOK in pipeline.hooks else first.layout
    route = Route(layout, pipeline.hooks, first.form, tuple(first.parts.items()))
    return Origin(1, caveats, pipeline.precision, fingerprint, route, tensors, first.wrappers)


def certify_readout(read: Readout, origin: Origin, settings: Settings) -> Outcome:
    def decide() -> tuple[str, list[str]]:
        goal = settings.goal(read.task, origin.shared_over)
        certificate, warnings = calibrate(read.task, goal, read.labeled, read.unlabeled, settings.seed)
        return origin.stamp(certificate, settings.delta).to_json(), warnings

    # Rank 0 decides, since machines may round differently.
    text, warnings = exchange(decide if world()[0] == 0 else lambda: ("", []))[0]
    if not len(read.unlabeled) and settings.method in ("auto", "imputed") and settings.design == Design():
        warnings.append(LABELS_ALONE)
    certificate = Certificate.from_json(text, task=read.task)
    return Outcome(certificate, list(dict.fromkeys([*origin.caveats, *warnings])), origin.wrappers)


def outcome_of(labeling: Labeling, module: nn.Module) -> Outcome:
    """A finished labeling's certificate, which must be for these weights and the same on all ranks."""
    if not isinstance(labeling, Labeling) or labeling.origin is None:
        raise ValueError("Only a Labeling that `callback.labeling` began is bound to a module's weights.")
    if len(set(exchange(lambda: labeling.certificate.cutoff))) > 1:
        raise RuntimeError("The ranks were given different labels. Give each the same, or use one process.")
    certificate = check_model(labeling.certificate, module, allow_stale=False)
    return Outcome(certificate, [], labeling.origin.wrappers)
