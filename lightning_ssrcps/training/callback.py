"""The callback. Its hooks hand each concern to the object that owns it."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import lightning.pytorch as pl
from torch import nn

from lightning_ssrcps.caveats import Advice
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.migration import may_hide_selection, upgrade_callback_state
from lightning_ssrcps.errors import CertificateWarning, warn
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.inference.lightning_internals import calibration_run
from lightning_ssrcps.inference.modules import CertifiedModule, EarlyExitModule
from lightning_ssrcps.inference.weights.checks import fits_model
from lightning_ssrcps.labeling.session import Labeling
from lightning_ssrcps.reading.certifier import Note, Outcome, outcome_of
from lightning_ssrcps.reading.isolation import buffers_restored
from lightning_ssrcps.reading.ranks import share_buffers
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.search.base import Design
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.training.attachment import Attachment
from lightning_ssrcps.training.base_classes import Callback
from lightning_ssrcps.training.checkpoint_io import EmbeddingIO
from lightning_ssrcps.training.data import has_loader_hooks, keeps_earlier_data
from lightning_ssrcps.training.handoff import Handoff
from lightning_ssrcps.training.logged_metrics import certificate_metrics, rule_metrics
from lightning_ssrcps.training.other_data import OtherData
from lightning_ssrcps.training.passes import begin_labeling, certify_module
from lightning_ssrcps.training.rehearsal import rehearse
from lightning_ssrcps.training.schedule import Schedule, partial_run, ready_outside_a_run, refuse_sharding
from lightning_ssrcps.training.selection import Selection

LOG = logging.getLogger("lightning.pytorch.ssrcps")  # shown, and silenced, with Lightning's own notes
NO_VALIDATION = (
    "There is no validation loop, so no certificate is issued. Define `validation_step` and a validation "
    "loader, or pass `labeled=`."
)
CHANGES_ITSELF = (
    "`{}` changes whenever the module runs, even in eval mode, as quantization observers do. Calibration put "
    "it back, so the certificate is stale. Freeze it during validation, or before `callback.certify`."
)
EARLIER_DATA = (
    "Trainer.validate was passed a loader, but the certificate still rests on the `labeled` or unlabeled "
    "data that the callback had before. To certify on new data alone, pass all of it to a new SSRCPSCallback."
)
STALE = (
    "The model's weights are not the ones last certified, as after weight averaging or steps with no "
    "validation. Call `callback.certify(trainer)`, then save a checkpoint."
)


class SSRCPSCallback(Callback):
    """Certifies a threshold at each validation, logs it, and stores it in every checkpoint.

    Batches may be tuples, dicts or objects with the usual names. For anything else, give the module an
    `ssrcps_step(batch)` that returns `(logits, labels)`.

    Args:
        task: by default the one that suits the shapes of the outputs and labels.
        alpha: the limit on the risk.
        delta: the promise is P(risk <= alpha) >= 1 - delta.
        method: as in `certify`.
        labeled: a loader, or several. By default a loader that is passed to `Trainer.validate`, or else
            `labeled_dataloader()` of the DataModule or the module, or else the validation loaders.
        unlabeled: a loader, or several. By default `unlabeled_dataloader()` of the DataModule or the module.
        imputer: a model from inputs to logits. By default the model imputes for itself.
        seed: sets the order of the examples. Choosing it by the result voids the guarantee.
        name: tells several callbacks apart in logs and checkpoints.
        every_n_validations: certify less often during `fit`, but always at the last step.
        planned_validations: divide delta equally among this many certificates. Without it, delta is shared
            wherever the calibration data is seen to pick the weights.
        delta_split: for method="binary", the share of delta that goes to the unlabeled bound.
        input_key: where a batch holds the inputs, as keys or positions, if that is not plain to see.
        label_key: where it holds the labels.
        unit_key: where it holds each row's unit, such as a patient's id, if rows of one unit are related.
            The batches of both samples need it.
        weight_key: where it holds each row's known weight. Estimated weights void the promise. Unlabeled
            batches are used only if they have it too.
        max_weight: the most that any weight could be, by the sampling design.
        class_shares: each class's share in service, if the labeled data has other shares. The unlabeled data
            is then not read.
    """

    def __init__(
        self,
        task: Task | None = None,
        alpha: float = 0.1,
        delta: float = 0.1,
        method: str = "auto",
        labeled: Any = None,
        unlabeled: Any = None,
        imputer: nn.Module | Callable[..., Any] | None = None,
        seed: int = 0,
        *,
        name: str = "ssrcps",
        every_n_validations: int = 1,
        planned_validations: int | None = None,
        delta_split: float | None = None,
        input_key: str | int | Sequence[str | int] | None = None,
        label_key: str | int | None = None,
        unit_key: str | int | None = None,
        weight_key: str | int | None = None,
        max_weight: float | None = None,
        class_shares: Sequence[float] | None = None,
    ) -> None:
        _check_count("every_n_validations", every_n_validations)
        if planned_validations is not None:
            _check_count("planned_validations", planned_validations)
        self.name = str(name)
        keys = Keys(input_key, label_key, unit_key, weight_key)
        design = Design(class_shares, max_weight)  # type: ignore[arg-type]
        self._settings = Settings(
            task, alpha, delta, method, labeled, unlabeled, imputer, seed, delta_split, keys, design
        )
        self._certificate: Certificate | None = None
        self._metrics: dict[str, float] = {}  # until a hook that may log them
        self._schedule = Schedule(every_n_validations)
        self._selection = Selection(planned_validations, self.name)
        self._other_data = OtherData(unit_key)
        self._attachment = Attachment(self.name)
        self._notices = Notices()
        self._handoff = Handoff()

    @property
    def certificate(self) -> Certificate | None:
        """The latest certificate, or None before the first."""
        self._receive()
        return self._certificate

    def wrap(self, model: nn.Module, *, allow_stale: bool = False) -> CertifiedModule | EarlyExitModule:
        """Serve a model with the latest certificate.

        Args:
            model: the module that was certified, or the network in it that gave the outputs as they were.
            allow_stale: serve other weights than the certified ones, with a warning and no guarantee.

        Returns:
            An `EarlyExitModule` for `EarlyExit`, and otherwise a `CertifiedModule`.

        Raises:
            StaleCertificateError: the weights are not the certified ones.
        """
        certificate = self.certificate
        if certificate is None:
            raise RuntimeError(
                "There is no certificate yet. Run Trainer.fit or Trainer.validate with this callback."
            )
        wrapper = EarlyExitModule if certificate.task.stepwise else CertifiedModule
        return wrapper(model, certificate, allow_stale=allow_stale)

    def labeling(self, trainer: pl.Trainer, budget: int, model: pl.LightningModule | None = None) -> Labeling:
        """Begin to ask for labels of the unlabeled loader's rows, for the Trainer's module as it is now.

        All their outputs are kept on the CPU. With several devices, every rank calls this and `certify`, and
        is given the same labels.

        The rows of a stream, or of a dataset of whole batches, are numbered as they come with at most one
        worker and no shuffle. A `collate_fn` or a hook that sorts, drops or adds rows is an error. The order
        is checked on four batches. If it cannot be, as under random augmentation or for a stream that starts
        otherwise when it is read again, the certificate has the caveat `unchecked`.

        Args:
            trainer: the Trainer that has this callback.
            budget: the most labels to ask for.
            model: the module, for a Trainer that has not run yet.

        Returns:
            A `Labeling` whose rows are numbered as in the loader's dataset. Pass it to `certify` once it
            is done.
        """
        self._settings.check_allows_labeling()
        ready_outside_a_run(trainer, model)
        terms_for = partial(self._selection.terms, module=trainer.lightning_module)
        labeling, warnings = begin_labeling(trainer, self._settings, budget, self._other_data, terms_for)
        self._notices.say(trainer, warnings)
        return labeling

    def certify(
        self, trainer: pl.Trainer, labeling: Labeling | None = None, model: pl.LightningModule | None = None
    ) -> Certificate:
        """Certify the Trainer's module as it is now, such as after `fit`. Every rank must call it.

        Args:
            trainer: the Trainer that has this callback. The data is that of its latest `fit` or `validate`.
            labeling: a finished one of these weights, whose certificate then becomes the callback's.
            model: the module, for a Trainer that has not run yet.

        Returns:
            The new certificate, which later checkpoints carry.
        """
        ready_outside_a_run(trainer, model)
        if labeling is None:
            self._certify(trainer, in_fit=False)
        else:
            self._settings.check_allows_labeling()
            self._adopt(trainer, outcome_of(labeling, trainer.lightning_module))
        for logger in trainer.loggers:
            logger.log_metrics(self._metrics, step=trainer.global_step)
        self._metrics = {}
        EmbeddingIO.install(trainer, self.name, self)
        assert self.certificate is not None
        return self.certificate

    # Before a run

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        refuse_sharding(trainer)
        if _callback_names(trainer).count(self.name) > 1:
            raise ValueError(f"Two SSRCPSCallbacks are named {self.name!r}. Give each its own `name`.")
        EmbeddingIO.install(trainer, self.name, self)
        calibration_run(trainer)  # which remembers it
        is_again = stage == "validate" and self._certificate is not None
        if is_again and keeps_earlier_data(trainer, self._settings.labeled, self._settings.unlabeled):
            self._notices.say(trainer, [EARLIER_DATA])
        if stage in ("fit", "validate") and (setting := partial_run(trainer)):
            self._notices.say(
                trainer, [f"With {setting}, no certificate is issued. Remove it for a real run."]
            )

    def on_load_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        state = checkpoint["callbacks"].get(self.state_key)
        if state is None or (may_hide_selection(state) and self._selection.planned is None):
            self._selection.note_foreign_checkpoint(checkpoint["callbacks"])

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._other_data = others = OtherData(self._settings.keys.unit)
        if partial_run(trainer):
            return
        if not trainer.enable_validation and not self._certifies_epochs(trainer):
            self._notices.say(trainer, [NO_VALIDATION])
            return
        with buffers_restored(pl_module):
            uses_validation, others.layout, others.size, notes = rehearse(trainer, self._settings)
        prefixes = tuple(f"{name}/" for name in _callback_names(trainer))
        self._selection.begin_fit(trainer, prefixes, certifies_all=self._schedule.every == 1)
        terms = self._selection.terms(uses_validation)
        self._notices.say(trainer, [*notes, *terms.notes, *terms.caveats])

    # During it

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._other_data.see_training_batch(batch)
        if self._attachment.is_current:  # the weights are about to change
            self._attachment.detach(pl_module)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._other_data.end_epoch()
        if self._certifies_epochs(trainer):
            self.on_validation_start(trainer, pl_module)
            share_buffers(pl_module)
            self.on_validation_epoch_end(trainer, pl_module)

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._schedule.start_validation(trainer)

    def on_validation_batch_end(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        # Only this hook sees averaged weights in either callback order, with buffers in step across ranks.
        self._take_turn(trainer)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._take_turn(trainer)  # a rank with no batches joins the others here
        if self._metrics:
            pl_module.log_dict(self._metrics, sync_dist=True)
        self._metrics = {}

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._refresh(trainer)

    def on_predict_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._refresh(trainer)

    def on_test_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._certificate is None or not self._attachment.is_current:
            return
        try:
            metrics = rule_metrics(trainer, self._certificate, self._settings.keys)
        except Exception as error:  # the user's own test results matter more
            self._notices.say(trainer, [f"Could not measure the certified rule on the test data: {error}"])
        else:
            pl_module.log_dict(self._prefixed(metrics), sync_dist=True)

    # After it

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._selection.end_fit(trainer)
        self._send(trainer)
        if self._certificate is not None:
            self._refresh(trainer)
        elif trainer.enable_validation and not partial_run(trainer):
            self._notices.say(
                trainer, ["No certificate was issued during fit. Call `callback.certify(trainer)`."]
            )

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        EmbeddingIO.install(trainer, self.name, self)  # after ddp_spawn, `setup` never ran here

    @property
    def state_key(self) -> str:
        """Its key among a checkpoint's callbacks, which holds its `name`."""
        return f"SSRCPSCallback[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        """The certificate's JSON and what has been spent of delta, in types that load anywhere."""
        return self.state_for_file(None)

    def state_for_file(self, path: str | None) -> dict[str, Any]:
        """`state_dict` for the checkpoint at `path`, which tells whether the data picked that one."""
        certificate = self.certificate
        return {
            "certificate": certificate and certificate.to_json(),
            "wrappers": self._attachment.verified,
            "validations": self._schedule.validations,
            **self._selection.state_dict(path),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what `state_dict` gave, in this release or an earlier one."""
        state = upgrade_callback_state(state_dict, self.name)
        self._certificate = Certificate.from_json(state["certificate"]) if state["certificate"] else None
        if self._certificate is not None:
            with suppress(ValueError):  # the run may resume with another task
                self._certificate = self._certificate.with_task(self._settings.task)
        self._attachment.verified = list(state["wrappers"])
        self._schedule.validations = state["validations"]
        self._selection.load_state_dict(state)

    def __getstate__(self) -> dict[str, Any]:
        self._receive()  # the next spawned run starts from the last one's result
        return self.__dict__

    # The work

    def _take_turn(self, trainer: pl.Trainer) -> None:
        if not self._schedule.take_turn():
            return
        in_fit = trainer.state.fn == "fit"
        tensors: Mapping[str, str] = {}
        if in_fit:
            self._selection.start_validation()
        try:
            if self._schedule.is_due(trainer):
                tensors = self._certify(trainer, in_fit).tensors
        except Exception as error:
            if not in_fit or isinstance(error, CertificateWarning):  # which was made an error on purpose
                raise
            self._metrics = self._prefixed({"certified": 0.0})
            message = f"Calibration failed, and training goes on without a new certificate: {error}"
            self._notices.say(trainer, [message])
        if in_fit:
            self._selection.end_validation(trainer.lightning_module, tensors)

    def _certify(self, trainer: pl.Trainer, in_fit: bool) -> Certificate:
        if trainer.state.fn == "fit":
            self._selection.issued += 1
        terms_for = partial(self._selection.terms, module=None if in_fit else trainer.lightning_module)
        with ExitStack() as stack:
            changed = stack.enter_context(buffers_restored(trainer.lightning_module)) if in_fit else []
            outcome = certify_module(trainer, self._settings, self._other_data, terms_for)
        self._adopt(trainer, outcome)
        if changed:
            self._notices.say(trainer, [CHANGES_ITSELF.format(changed[0])])
        return outcome.certificate

    def _adopt(self, trainer: pl.Trainer, outcome: Outcome) -> None:
        self._certificate, self._attachment.verified = outcome.certificate, outcome.wrappers
        self._metrics = self._prefixed(certificate_metrics(outcome.certificate))
        unserved = self._attachment.attach(trainer.lightning_module, outcome.certificate)
        self._send(trainer)
        self._notices.say(trainer, [*unserved, *outcome.warnings])

    def _certifies_epochs(self, trainer: pl.Trainer) -> bool:
        """With no validation loop, data given to the callback is certified after each epoch instead."""
        if trainer.enable_validation or partial_run(trainer):
            return False
        given = self._settings.labeled is not None or self._settings.unlabeled is not None
        return given or has_loader_hooks(trainer)

    def _refresh(self, trainer: pl.Trainer) -> None:
        """Serve the certificate if the module has the certified weights, and say so if not."""
        certificate, module = self.certificate, trainer.lightning_module
        if certificate is not None and fits_model(certificate, module):
            self._notices.say(trainer, self._attachment.attach(module, certificate))
            return
        self._attachment.detach(module)
        if certificate is not None:
            self._notices.say(trainer, [STALE])

    def _send(self, trainer: pl.Trainer) -> None:
        if trainer.local_rank == 0 and self._handoff.has_receiver:
            self._handoff.send(self.state_dict())

    def _receive(self) -> None:
        if state := self._handoff.receive():
            self.load_state_dict(state)

    def _prefixed(self, metrics: dict[str, float]) -> dict[str, float]:
        return {f"{self.name}/{key}": value for key, value in metrics.items()}


def _check_count(argument: str, value: object) -> None:
    if type(value) is not int or value < 1:
        raise ValueError(f"`{argument}` must be a whole number, 1 or more, got {value!r}.")


def _callback_names(trainer: pl.Trainer) -> list[str]:
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    return [callback.name for callback in callbacks if isinstance(callback, SSRCPSCallback)]


class Notices:
    def __init__(self) -> None:
        self._said: set[object] = set()

    def say(self, trainer: pl.Trainer, messages: Iterable[str]) -> None:
        for message in messages:
            # Advice may have new figures at each validation, but each kind of it is one thing.
            topic = type(message) if isinstance(message, Advice) else str(message)
            if topic not in self._said and trainer.is_global_zero:
                self._said.add(topic)
                (LOG.info if isinstance(message, Note) else warn)(message)
