"""One calibration of a live module: the pass, the checks, and the certificate that all ranks agree on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import lightning.pytorch as pl
from torch import nn

from lightning_ssrcps.calibration import calibrate
from lightning_ssrcps.calibration.finding import gather_evidence
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.origin import Origin
from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.inference.cascade import cascades_in
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.inference.weights.checks import bind, check_model
from lightning_ssrcps.labeling.session import Labeling, check_options
from lightning_ssrcps.reading.loaders import OpenLoader, Streamed, joined
from lightning_ssrcps.reading.ranks import exchange, world
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.training.collection import collect
from lightning_ssrcps.training.data import CalibrationData, keys_of
from lightning_ssrcps.training.equivalence import bare_call_caveat
from lightning_ssrcps.training.keeping import as_outputs
from lightning_ssrcps.training.lightning_api import side_pass
from lightning_ssrcps.training.numbering import PROBED_BATCHES, check_order, row_numbers
from lightning_ssrcps.training.other_data import OtherData, Sample
from lightning_ssrcps.training.reading import BatchReader, Findings
from lightning_ssrcps.training.rehearsal import is_not_ready
from lightning_ssrcps.training.selection import Terms

REHEARSAL_BATCHES = 16
LABELS_ALONE = (
    "There is no unlabeled data, so the certificate rests on the labels alone. To use some, pass "
    "`unlabeled=` or define `unlabeled_dataloader()`."
)
CUT_SHORT = Caveat(
    "cut_short",
    "limit_val_batches cut the labeled stream short, which voids the guarantee unless its order is random.",
)
POOLED = Caveat(
    "pooled",
    "Several labeled loaders are pooled. The guarantee needs them to be parts of one random sample, and "
    "covers none of them alone. To certify on one, pass it as `labeled`.",
)
FLATTENED = Caveat(
    "flattened",
    "The outputs have more rows than the batch has examples. Rows of one example are not independent, which "
    "voids the guarantee. For tokens or pixels, keep the outputs' shape and use DenseSets or MultiLabel.",
)
UNBOUND = Caveat(
    "unbound",
    "The cascade's last stage is a function, and its weights are not bound to this certificate. "
    "The guarantee holds while it answers as in calibration. Certify again if the model behind it changes.",
)


class Outcome(NamedTuple):
    certificate: Certificate
    warnings: list[str]
    wrappers: list[str]  # the names of the submodules that serve the certified outputs


class Rehearsal(NamedTuple):
    uses_validation: bool
    layout: Layout | None
    notes: list[str]


class Pass(NamedTuple):
    task: Task
    labeled: Table
    unlabeled: Table
    findings: list[Findings]  # of each rank that had a batch


def pipeline_of(trainer: pl.Trainer, caller: Caller) -> Pipeline:
    datamodule = trainer.datamodule  # type: ignore[attr-defined]
    return Pipeline(caller, datamodule, str(trainer.precision), trainer.strategy.root_device)


@dataclass
class Certifier:
    trainer: pl.Trainer
    settings: Settings

    def __post_init__(self) -> None:
        self.pipeline = pipeline_of(self.trainer, Caller(self.trainer.lightning_module, self.settings.keys))

    def rehearse(self) -> Rehearsal:
        """Read a few batches, so that a mistake shows before the first training step."""
        notes = []
        with side_pass(self.trainer):
            data = self._find_data()
            # A forward pass would initialize lazy layers, out of turn in the random stream.
            if not any(map(nn.parameter.is_lazy, self.trainer.lightning_module.parameters())):
                try:
                    read = self._read(data, REHEARSAL_BATCHES, 1)
                    gather_evidence(read.task, self.settings.goal(read.task), read.labeled, read.unlabeled)
                except Exception as error:
                    if not is_not_ready(self.trainer, self.pipeline, error):
                        raise
                    notes.append(
                        "The module cannot predict before it trains, so a mistake in the set-up will show "
                        f"only at the first validation: {error}"
                    )
        return Rehearsal(data.uses_validation, self.pipeline.caller.layout, notes)

    def run(self, others: OtherData, terms_for: Callable[[bool], Terms]) -> Outcome:
        """`terms_for` takes whether the calibration data is validation data."""
        with side_pass(self.trainer):
            data = self._find_data()
            read = self._read(data)
            origin, notes = self._origin(data, read, others, terms_for)

            def decide() -> tuple[str, list[str]]:
                goal = self.settings.goal(read.task, origin.shared_over)
                certificate, warnings = calibrate(
                    read.task, goal, read.labeled, read.unlabeled, self.settings.seed
                )
                return origin.stamp(certificate, self.settings.delta).to_json(), warnings

            # Rank 0 decides, since machines may round differently.
            text, warnings = exchange(decide if world()[0] == 0 else lambda: ("", []))[0]
        if not len(read.unlabeled) and self.settings.method in ("auto", "imputed"):
            warnings.append(LABELS_ALONE)
        certificate = Certificate.from_json(text, task=read.task)
        return Outcome(certificate, [*notes, *warnings], origin.wrappers)

    def begin_labeling(
        self, budget: int, others: OtherData, terms_for: Callable[[bool], Terms]
    ) -> tuple[Labeling, list[str]]:
        """A labeling of the unlabeled loader's rows, and what the user should be warned of."""
        settings = self.settings
        if settings.task is None or settings.method != "auto":
            raise ValueError('For a labeling, give the callback a `task`, and leave its method at "auto".')
        options = check_options(settings.task, budget, settings.alpha, settings.delta, settings.seed)
        with side_pass(self.trainer):
            data = CalibrationData.find(self.trainer, None, settings.unlabeled, pool_only=True)
            if len(data.unlabeled) != 1:
                raise ValueError(
                    f"A labeling numbers the rows of one unlabeled loader, not of {len(data.unlabeled)}. "
                    "Pass one as `unlabeled=`, or return one from `unlabeled_dataloader()`."
                )
            read = self._read(data, keeps_outputs=True)
            ids = row_numbers(data.unlabeled[0], len(read.unlabeled))

            def read_again(source: OpenLoader) -> Table:
                return self._read(replace(data, unlabeled=[source]), 0, PROBED_BATCHES).unlabeled

            doubts = check_order(data.unlabeled[0], read.unlabeled, bool(self.pipeline.hooks), read_again)
            origin, notes = self._origin(data, read, others, terms_for)
        origin = replace(origin, caveats=(*origin.caveats, *doubts))
        outputs = as_outputs(read.task, read.unlabeled.part("kept"))
        return Labeling.of_model(read.task, outputs, options, ids, origin), [*notes, *doubts]

    def _origin(
        self, data: CalibrationData, read: Pass, others: OtherData, terms_for: Callable[[bool], Terms]
    ) -> tuple[Origin, list[str]]:
        """What any certificate from this pass must record, and the warnings that go with it."""
        fingerprint, tensors = self._bind(read.findings)
        samples = _samples(data, read)
        terms = terms_for(data.uses_validation)
        if not data.uses_validation:
            if_copied = terms_for(True)
            # A copy is worth looking for only where it would change the terms.
            if if_copied != terms and others.is_validation(self.trainer, self.pipeline, *samples):
                terms = if_copied
        caveats = (*others.caveats(self.trainer, *samples), *self._caveats(data, read), *terms.caveats)
        first, precision = read.findings[0], self.pipeline.precision
        origin = Origin(terms.divisor, caveats, precision, fingerprint, first.route, tensors, first.wrappers)
        return origin, [*data.notes, *terms.notes, *caveats]

    def _find_data(self) -> CalibrationData:
        return CalibrationData.find(self.trainer, self.settings.labeled, self.settings.unlabeled)

    def _read(
        self,
        data: CalibrationData,
        max_labeled: int | None = None,
        max_unlabeled: int | None = None,
        keeps_outputs: bool = False,
    ) -> Pass:
        if isinstance(self.settings.imputer, nn.Module):
            self.settings.imputer.to(self.trainer.lightning_module.device)
        reader = BatchReader(
            self.pipeline,
            self.settings,
            has_unlabeled=bool(data.unlabeled),
            binds=max_labeled is None,
            keeps_outputs=keeps_outputs,
        )
        labeled = collect(self.trainer, data.labeled, partial(reader.read, True), "labeled", max_labeled)
        if data.labeled and not len(labeled):
            raise ValueError("The labeled loader is empty. Give it examples, or leave it out.")
        unlabeled = collect(
            self.trainer, data.unlabeled, partial(reader.read, False), "unlabeled", max_unlabeled
        )
        if not len(unlabeled) and any(isinstance(source, Streamed) for source in data.unlabeled):
            raise ValueError("The unlabeled loader is empty. Give it examples, or leave it out.")

        findings = [found for found in exchange(reader.findings) if found is not None]
        if not findings:
            raise ValueError("There is nothing to calibrate on. Add a validation loader, or pass `labeled=`.")
        task = self.settings.task or findings[0].inferred_task
        assert task is not None
        if len(labeled) and not len(labeled.part("true")):  # early exit may validate on unlabeled data
            labeled, unlabeled = Table(), Table.join([labeled, unlabeled])
        return Pass(task, labeled, unlabeled, findings)

    def _bind(self, findings: list[Findings]) -> tuple[str, dict[str, str]]:
        in_use = {name for found in findings for name in found.in_use}
        bonds = exchange(lambda: bind(self.trainer.lightning_module, in_use))
        if len({fingerprint for fingerprint, _ in bonds}) > 1:
            raise RuntimeError(
                "The ranks hold different weights or buffers, so no one model was measured. Under DDP, "
                "leave broadcast_buffers on."
            )
        return bonds[0]

    def _caveats(self, data: CalibrationData, read: Pass) -> list[Caveat]:
        caveats = []
        if bare_call := bare_call_caveat([found.bare_call for found in read.findings], self.pipeline.hooks):
            caveats.append(bare_call)
        if any(found.flattens for found in read.findings):
            caveats.append(FLATTENED)
        if any(cascade.ends_in_function for cascade in cascades_in(self.pipeline.model)):
            caveats.append(UNBOUND)
        if len(data.labeled) > 1:
            caveats.append(POOLED)
        if any(exchange(lambda: any(isinstance(s, Streamed) and s.was_cut for s in data.labeled))):
            caveats.append(CUT_SHORT)
        return caveats


def outcome_of(labeling: Labeling, module: nn.Module) -> Outcome:
    """A finished labeling's certificate, which must be for these weights and the same on all ranks."""
    if not isinstance(labeling, Labeling) or labeling.origin is None:
        raise ValueError("Only a Labeling that `callback.labeling` began is bound to a module's weights.")
    if len(set(exchange(lambda: labeling.certificate.cutoff))) > 1:
        raise RuntimeError("The ranks were given different labels. Give each the same, or use one process.")
    certificate = check_model(labeling.certificate, module, allow_stale=False)
    return Outcome(certificate, [], labeling.origin.wrappers)


def _samples(data: CalibrationData, read: Pass) -> tuple[Sample, Sample]:
    labeled, unlabeled = (
        table["hash"] if len(table) else joined([]) for table in (read.labeled, read.unlabeled)
    )
    return (
        Sample("labeled", keys_of(data.labeled), labeled),
        Sample("unlabeled", keys_of(data.unlabeled), unlabeled),
    )
