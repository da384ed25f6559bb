"""One calibration of a live module: the pass, the checks, and the certificate that all ranks agree on."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import lightning.pytorch as pl
from torch import nn

from lightning_ssrcps.bounds.checks import check_between
from lightning_ssrcps.calibration import calibrate
from lightning_ssrcps.caveats import Caveat, as_caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.evidence import Table
from lightning_ssrcps.goals import check_seed, make_goal
from lightning_ssrcps.inference.fingerprint import fingerprint
from lightning_ssrcps.methods import get_method
from lightning_ssrcps.methods.base import Method
from lightning_ssrcps.search import gather_evidence
from lightning_ssrcps.summaries import summarize
from lightning_ssrcps.tasks import infer_task
from lightning_ssrcps.tasks.base import Goal, Task
from lightning_ssrcps.training import agreement
from lightning_ssrcps.training.audit import TrainingData, is_copied, shares_content
from lightning_ssrcps.training.batches import run_imputer, run_model
from lightning_ssrcps.training.collection import collect
from lightning_ssrcps.training.data import CalibrationData, keys_of
from lightning_ssrcps.training.lightning_api import side_pass
from lightning_ssrcps.training.ranks import exchange, world

REHEARSAL_BATCHES = 16
LABELS_ALONE = (
    "There is no unlabeled data, so the certificate rests on the labels alone. To use some, pass "
    "`unlabeled=` or define `unlabeled_dataloader()`."
)
CUT_SHORT = Caveat(
    "cut_short",
    "limit_val_batches cut the labeled stream short, which voids the guarantee unless its order is random.",
)
COPIES = Caveat(
    "copies",
    "Every example of a calibration loader comes several times, which voids the guarantee if copied.",
)
POOLED = Caveat(
    "pooled",
    "Several labeled loaders are pooled. The guarantee needs them to be parts of one random sample, and "
    "covers none of them alone. To certify on one, pass it as `labeled`.",
)
HOOK_DIFFERS = Caveat(
    "bare_call",
    "`ssrcps_step` and `forward` give different outputs, and the wrappers call `forward`. Move preprocessing "
    "and scaling into `forward`, or serve the hook's outputs with `certificate.predict`.",
)
OVERLAP = Caveat(
    "overlap",
    "The labeled and unlabeled data share examples, which voids the guarantee. Remove them from one.",
)


@dataclass(frozen=True)
class Settings:
    """The callback's arguments that bear on one calibration."""

    task: Task | None
    alpha: float
    delta: float
    method: str
    labeled: Any
    unlabeled: Any
    imputer: Callable[..., Any] | None
    seed: int
    delta_split: float | None
    shared_over: int

    def __post_init__(self) -> None:
        check_seed(self.seed)
        check_between("delta", self.delta)
        if self.imputer is not None and not callable(self.imputer):
            raise TypeError(
                '`imputer` must be a model. To give imputed labels, add "imputed" to dict batches.'
            )
        if self.task is None:
            check_between("alpha", self.alpha)
            get_method(self.method, self.delta_split)
        else:
            self.goal(self.task)

    def goal(self, task: Task) -> Goal:
        return make_goal(task, self.method, self.alpha, self.delta / self.shared_over, self.delta_split)


@dataclass
class Outcome:
    certificate: Certificate
    warnings: list[str]
    wrappers: list[str]  # the names of the submodules that serve the certified outputs
    uses_validation: bool


@dataclass
class Certifier:
    trainer: pl.Trainer
    settings: Settings
    task: Task | None = field(init=False, default=None)
    wrappers: list[str] | None = field(init=False, default=None)
    hook_differs: bool = field(init=False, default=False)

    def rehearse(self) -> bool:
        """Read a few batches, so that a mistake shows early. Returns whether validation data is used."""
        with side_pass(self.trainer):
            data = CalibrationData.find(self.trainer, self.settings.labeled, self.settings.unlabeled)
            # A forward pass would initialize lazy layers, out of turn in the random stream.
            if not any(map(nn.parameter.is_lazy, self.trainer.lightning_module.parameters())):
                task, labeled, unlabeled = self._read(data, REHEARSAL_BATCHES, 1)
                gather_evidence(task, self.settings.goal(task), labeled, unlabeled)
        return data.uses_validation

    def run(self, training_data: TrainingData) -> Outcome:
        module, settings = self.trainer.lightning_module, self.settings
        with side_pass(self.trainer):
            data = CalibrationData.find(self.trainer, settings.labeled, settings.unlabeled)
            task, labeled, unlabeled = self._read(data)
            prints = exchange(lambda: fingerprint(module.state_dict()))
            if len(set(prints)) > 1:
                raise RuntimeError(
                    "The ranks hold different weights or buffers, so no one model was measured. Under DDP, "
                    "leave broadcast_buffers on."
                )
            hashes = [table["hash"] if len(table) else keys_of([]) for table in (labeled, unlabeled)]
            samples = {
                "labeled": (keys_of(data.labeled), hashes[0]),
                "unlabeled": (keys_of(data.unlabeled), hashes[1]),
            }
            caveats = training_data.caveats(self.trainer, samples)
            caveats += [OVERLAP] * shares_content(*hashes)
            caveats += [COPIES] * any(map(is_copied, hashes))
            caveats += [HOOK_DIFFERS] * any(exchange(lambda: self.hook_differs))
            caveats += [POOLED] * (len(data.labeled) > 1)
            caveats += [CUT_SHORT] * any(
                exchange(lambda: any(getattr(s, "was_cut", False) for s in data.labeled))
            )

            def decide() -> tuple[str, list[str]]:
                certificate, warnings = calibrate(
                    task, settings.goal(task), labeled, unlabeled, settings.seed
                )
                certificate = replace(
                    certificate,
                    delta=float(settings.delta),
                    shared_over=settings.shared_over,
                    caveats=(*certificate.caveats, *map(as_caveat, caveats)),
                    precision=str(self.trainer.precision),
                    fingerprint=prints[0],
                )
                return certificate.to_json(), warnings

            # Rank 0 decides, since machines may round differently.
            text, warnings = exchange(decide if world()[0] == 0 else lambda: ("", []))[0]
        if not len(unlabeled) and settings.method in ("auto", "imputed"):
            warnings.append(LABELS_ALONE)
        certificate = Certificate.from_json(text, task=task)
        return Outcome(
            certificate, [*data.notes, *caveats, *warnings], self.wrappers or [], data.uses_validation
        )

    def _read(self, data: CalibrationData, *max_batches: int) -> tuple[Task, Table, Table]:
        if isinstance(self.settings.imputer, nn.Module):
            self.settings.imputer.to(self.trainer.lightning_module.device)
        self.task, method = self.settings.task, get_method(self.settings.method)
        tables = []
        for role, sources, limit in zip(
            ("labeled", "unlabeled"), (data.labeled, data.unlabeled), max_batches or (None, None), strict=True
        ):
            reduce = partial(self._summarize, role == "labeled", method if data.unlabeled else None)
            tables.append(collect(self.trainer, sources, reduce, role, limit))
            if (
                sources
                and not len(tables[-1])
                and (role == "labeled" or any(s.length is None for s in sources))
            ):
                raise ValueError(f"The {role} loader is empty. Give it examples, or leave it out.")
        labeled, unlabeled = tables
        # A rank with no batches has learned neither of these.
        learned = exchange(lambda: (None if self.settings.task else self.task, self.wrappers))
        task = self.settings.task or next((task for task, _ in learned if task), None)
        self.wrappers = next((names for _, names in learned if names is not None), None)
        if task is None or not (len(labeled) or len(unlabeled)):
            raise ValueError("There is nothing to calibrate on. Add a validation loader, or pass `labeled=`.")
        if len(labeled) and not len(labeled.part("true")):
            labeled, unlabeled = Table(), Table.join([labeled, unlabeled])
        return task, labeled, unlabeled

    def _summarize(self, use_labels: bool, method: Method | None, batch: Any) -> Table:
        module = self.trainer.lightning_module
        first = self.wrappers is None
        with self.trainer.precision_plugin.val_step_context():
            with ExitStack() as stack:
                calls = stack.enter_context(agreement.recording(module)) if first else {}
                outputs, labels, imputed = run_model(module, batch)
            labels = labels if use_labels else None
            self.task = self.task or infer_task(outputs, labels)
            if first:
                self.wrappers = agreement.matching_wrappers(module, batch, outputs, calls)
                self.hook_differs = agreement.hook_differs(module, batch, outputs)
                if self.task.stepwise:
                    agreement.check_steps(module, batch, outputs)
            if labels is None:
                method = get_method(self.settings.method)
            if self.settings.imputer is not None and method and method.imputation != "none":
                imputed = run_imputer(self.settings.imputer, batch)
        return summarize(self.task, method, outputs, labels, imputed)
