"""The callback: when to certify, and where the certificate goes."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import lightning.pytorch as pl
from torch import nn

from lightning_ssrcps.caveats import as_caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import CertificateWarning, warn
from lightning_ssrcps.inference.fingerprint import fingerprint
from lightning_ssrcps.inference.modules import CertifiedModule, EarlyExitModule
from lightning_ssrcps.tasks.base import Task
from lightning_ssrcps.training import audit, wrappers
from lightning_ssrcps.training.certifier import Certifier, Settings
from lightning_ssrcps.training.data import unlabeled_hook
from lightning_ssrcps.training.embedding import EmbeddingIO
from lightning_ssrcps.training.handoff import Handoff
from lightning_ssrcps.training.lightning_api import Callback
from lightning_ssrcps.training.ranks import share_buffers, world
from lightning_ssrcps.training.reporting import certificate_metrics, rule_metrics

NO_VALIDATION = (
    "There is no validation loop, so no certificate is issued. Define `validation_step` and a validation "
    "loader, or pass `labeled=`."
)
STALE = (
    "The model's weights are not the ones last certified, as after weight averaging or steps with no "
    "validation. Call `callback.certify(trainer)`, then save a checkpoint."
)


class SSRCPSCallback(Callback):
    """Certifies a threshold at each validation, logs it, and stores it in every checkpoint.

    Batches may be `(x, y)`, `(x,)`, a tensor, or a dict with "labels". For anything else, give the module an
    `ssrcps_step(batch)` that returns `(logits, labels)`.

    Args:
        task: by default `PredictionSets()` or `EarlyExit()`, by the shape of the outputs.
        alpha, delta: the promise is P(risk <= alpha) >= 1 - delta.
        method, seed, delta_split: as in `certify`.
        labeled: by default the validation loaders.
        unlabeled: by default `unlabeled_dataloader()` of the DataModule or the module.
        imputer: a model from inputs to logits. By default the model imputes for itself.
        name: tells several callbacks apart in logs and checkpoints.
        every_n_validations: certify less often during `fit`, but always at the last step.
        planned_validations: divide delta among this many certificates, so that the best one may be chosen.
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
    ) -> None:
        planned = 1 if planned_validations is None else planned_validations
        for argument, value in [
            ("every_n_validations", every_n_validations),
            ("planned_validations", planned),
        ]:
            if type(value) is not int or value < 1:
                raise ValueError(f"`{argument}` must be a whole number, 1 or more, got {value!r}.")
        self.name = str(name)
        self._settings = Settings(
            task, alpha, delta, method, labeled, unlabeled, imputer, seed, delta_split, planned
        )
        self._every, self._planned = every_n_validations, planned_validations
        self._certificate: Certificate | None = None
        self._wrappers: list[str] = []  # submodules that were seen to serve the certified outputs
        self._selection: list[str] = []  # caveats that outlast the run that caused them
        self._validations = self._issued = 0
        self._due = self._attached = False
        self._metrics: dict[str, float] = {}
        self._said: set[str] = set()
        self._training_data = audit.TrainingData()
        self._handoff = Handoff()

    @property
    def certificate(self) -> Certificate | None:
        """The latest certificate, or None before the first."""
        self._receive()
        return self._certificate

    def wrap(self, model: nn.Module, *, allow_stale: bool = False) -> CertifiedModule | EarlyExitModule:
        """`model` with the latest certificate. It raises StaleCertificateError if the weights changed."""
        certificate = self.certificate
        if certificate is None:
            raise RuntimeError(
                "There is no certificate yet. Run Trainer.fit or Trainer.validate with this callback."
            )
        wrapper = EarlyExitModule if certificate.task.stepwise else CertifiedModule
        return wrapper(model, certificate, allow_stale=allow_stale)

    def certify(self, trainer: pl.Trainer) -> Certificate:
        """Certify the Trainer's module as it is now, such as after `fit`. Every rank must call it."""
        if trainer.lightning_module is None:
            raise RuntimeError(
                "This Trainer has not run yet. Use trainer.validate(model) with this callback."
            )
        if setting := audit.partial_run(trainer):
            raise RuntimeError(f"A Trainer with {setting} issues no certificate. Use one without it.")
        if trainer.world_size > world()[1]:
            raise RuntimeError(
                "The spawned workers have ended, and took the loaders along. Use trainer.validate."
            )
        trainer.strategy.model_to_device()
        share_buffers(trainer.lightning_module)
        self._certify(trainer)
        for logger in trainer.loggers:
            logger.log_metrics(self._metrics, step=trainer.global_step)
        self._metrics = {}
        EmbeddingIO.install(trainer, self.name, self)
        assert self.certificate is not None
        return self.certificate

    # Before a run

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        audit.refuse_sharding(trainer)
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if sum(isinstance(other, SSRCPSCallback) and other.name == self.name for other in callbacks) > 1:
            raise ValueError(f"Two SSRCPSCallbacks are named {self.name!r}. Give each its own `name`.")
        EmbeddingIO.install(trainer, self.name, self)
        if stage in ("fit", "validate") and (setting := audit.partial_run(trainer)):
            self._say(trainer, [f"With {setting}, no certificate is issued. Remove it for a real run."])

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._training_data = audit.TrainingData()
        if audit.partial_run(trainer):
            return
        if not trainer.enable_validation and not self._certifies_epochs(trainer):
            self._say(trainer, [NO_VALIDATION])
            return
        uses_validation = Certifier(trainer, self._settings).rehearse()
        shared = self._planned is not None and self._every == 1  # else an uncertified validation may win
        found = audit.selection_caveats(trainer, f"{self.name}/", uses_validation, shared)
        self._selection = list(dict.fromkeys(self._selection + found))
        self._say(trainer, found)

    # During it

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._training_data.see(batch)
        if self._attached:  # the weights are about to change
            self._attach(trainer, None)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._training_data.end_epoch()
        if self._certifies_epochs(trainer):
            self.on_validation_start(trainer, pl_module)
            share_buffers(pl_module)
            self.on_validation_epoch_end(trainer, pl_module)

    def on_validation_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._due = not (trainer.sanity_checking or audit.partial_run(trainer))
        if self._due and trainer.state.fn == "fit":
            self._validations += 1
            self._due = self._validations % self._every == 0 or _is_ending(trainer)

    def on_validation_batch_end(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        # Only this hook sees averaged weights in either callback order, with buffers in step across ranks.
        self._certify_if_due(trainer)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._certify_if_due(trainer)  # a rank with no batches joins the others here
        if self._metrics:
            pl_module.log_dict(self._metrics, sync_dist=True)
        self._metrics = {}

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._refresh(trainer)

    def on_predict_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._refresh(trainer)

    def on_test_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._certificate is None or not self._attached:
            return
        try:
            metrics = rule_metrics(trainer, self._certificate)
        except Exception as error:  # the user's own test results matter more
            self._say(trainer, [f"Could not measure the certified rule on the test data: {error}"])
        else:
            pl_module.log_dict(self._prefixed(metrics), sync_dist=True)

    # After it

    def on_fit_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if self._certificate is not None:
            self._refresh(trainer)
        elif trainer.enable_validation and not audit.partial_run(trainer):
            self._say(trainer, ["No certificate was issued during fit. Call `callback.certify(trainer)`."])

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        EmbeddingIO.install(trainer, self.name, self)  # after ddp_spawn, `setup` never ran here

    @property
    def state_key(self) -> str:
        return f"SSRCPSCallback[{self.name}]"

    def state_dict(self) -> dict[str, Any]:
        certificate = self.certificate
        return {
            "certificate": certificate and certificate.to_json(),
            "wrappers": self._wrappers,
            "selection": self._selection,
            "validations": self._validations,
            "issued": self._issued,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        text = state_dict["certificate"]
        self._certificate = Certificate.from_json(text) if text else None
        if self._certificate is not None:
            with suppress(ValueError):  # the run may resume with another task
                self._certificate = self._certificate.with_task(self._settings.task)
        self._wrappers = list(state_dict["wrappers"])
        # A checkpoint was chosen by the whole run, not only by the part before it was saved.
        self._selection = list(dict.fromkeys([*self._selection, *state_dict["selection"]]))
        self._validations, self._issued = state_dict["validations"], state_dict["issued"]

    def __getstate__(self) -> dict[str, Any]:
        self._receive()  # the next spawned run starts from the last one's result
        return self.__dict__

    # The work

    def _certify_if_due(self, trainer: pl.Trainer) -> None:
        if not self._due:
            return
        self._due = False
        try:
            self._certify(trainer)
        except Exception as error:
            if trainer.state.fn != "fit" or isinstance(error, CertificateWarning):  # made an error on purpose
                raise
            self._metrics = self._prefixed({"certified": 0.0})
            self._say(
                trainer, [f"Calibration failed, and training goes on without a new certificate: {error}"]
            )

    def _certify(self, trainer: pl.Trainer) -> None:
        outcome = Certifier(trainer, self._settings).run(self._training_data)
        caveats = [*self._selection] if outcome.uses_validation or self._watches_own_metric() else []
        self._issued += trainer.state.fn == "fit"
        if self._issued > (self._planned or math.inf):
            caveats.append(
                f"Selection: there were more than planned_validations={self._planned} certificates, so the "
                "guarantee does not cover choosing among them. Raise `planned_validations`."
            )
        certificate = replace(
            outcome.certificate, caveats=(*outcome.certificate.caveats, *map(as_caveat, caveats))
        )
        self._certificate, self._wrappers = certificate, outcome.wrappers
        self._metrics = self._prefixed(certificate_metrics(certificate))
        self._attach(trainer, certificate)
        if trainer.local_rank == 0:
            self._handoff.send(self.state_dict())
        self._say(trainer, [*outcome.warnings, *caveats])

    def _watches_own_metric(self) -> bool:
        return any(f"'{self.name}/" in caveat for caveat in self._selection)

    def _certifies_epochs(self, trainer: pl.Trainer) -> bool:
        """With no validation loop, data given to the callback is certified after each epoch instead."""
        given = self._settings.labeled, self._settings.unlabeled, unlabeled_hook(trainer)
        return not (trainer.enable_validation or audit.partial_run(trainer)) and any(
            x is not None for x in given
        )

    def _refresh(self, trainer: pl.Trainer) -> None:
        """Serve the certificate if the module has the certified weights, and say so if not."""
        certificate = self.certificate
        if certificate is not None and certificate.fingerprint != fingerprint(
            trainer.lightning_module.state_dict()
        ):
            certificate = None
            self._say(trainer, [STALE])
        self._attach(trainer, certificate)

    def _attach(self, trainer: pl.Trainer, certificate: Certificate | None) -> None:
        self._attached = certificate is not None
        if certificate is None:
            wrappers.detach(trainer.lightning_module, self.name, self._wrappers)
        else:
            self._say(
                trainer, wrappers.attach(trainer.lightning_module, certificate, self.name, self._wrappers)
            )

    def _receive(self) -> None:
        if state := self._handoff.receive():
            self.load_state_dict(state)

    def _prefixed(self, metrics: dict[str, float]) -> dict[str, float]:
        return {f"{self.name}/{key}": value for key, value in metrics.items()}

    def _say(self, trainer: pl.Trainer, messages: Iterable[str]) -> None:
        """Warn once of each thing, on one rank. Messages that differ only in their advice are one thing."""
        for message in messages:
            if (
                topic := message.partition(" By an estimate")[0]
            ) not in self._said and trainer.is_global_zero:
                self._said.add(topic)
                warn(message)


def _is_ending(trainer: pl.Trainer) -> bool:
    last_epoch = trainer.current_epoch + 1 == trainer.max_epochs and trainer.is_last_batch
    return last_epoch or trainer.should_stop or trainer.global_step == trainer.max_steps
