"""How the calibration data helps to choose the weights, and what a certificate must pay or say for that."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import lightning.pytorch as pl
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lightning_ssrcps.caveats import Advice, Caveat
from lightning_ssrcps.inference.weights.checks import WEIGHT, Entry
from lightning_ssrcps.inference.weights.fingerprint import fingerprint, plain_name
from lightning_ssrcps.reading.certifier import Note
from lightning_ssrcps.reading.ranks import exchange, world
from lightning_ssrcps.training.delta_budget import (
    OPEN_ENDED,
    Ledger,
    read_journal,
    remove_journal,
    write_journal,
)
from lightning_ssrcps.training.schedule import validations_ahead

BY_CHECKSUMS = "crc:"  # how a ledger's names for weights begin, since format 3
SEPARATE = (
    "define `labeled_dataloader()`, or pass `labeled`, with examples that are not in the validation data"
)


@dataclass(frozen=True)
class Watcher:
    """Something that acts on a validation metric. It is kept for as long as the weights that it shaped.

    Attributes:
        code, text: the caveat, if it watched the calibration data and sharing delta does not cover it.
        own_metric: it watches what an SSRCPSCallback logs, which always comes from the calibration data.
        only_picks: it picks among the validations, and changes no weights. Sharing delta covers that.
    """

    text: str
    own_metric: bool
    only_picks: bool = False
    code: str = "selection"


class Terms(NamedTuple):
    divisor: int
    caveats: list[Caveat]
    notes: list[str]


@dataclass
class Selection:
    planned: int | None
    name: str = "ssrcps"  # the callback's
    watchers: list[Watcher] = field(default_factory=list)
    ledger: Ledger = field(default_factory=Ledger)
    issued: int = 0  # certificates during `fit`
    _pickers: list[Any] = field(default_factory=list)  # the present run's callbacks that pick weights

    def begin_fit(self, trainer: pl.Trainer, prefixes: tuple[str, ...], certifies_all: bool) -> None:
        """`prefixes` are those of the metrics that SSRCPSCallbacks log."""
        callbacks = [*trainer.checkpoint_callbacks, *trainer.early_stopping_callbacks]
        self._pickers = [c for c in callbacks if _may_be_validation(getattr(c, "monitor", None))]
        for picker in self._pickers:
            text = (
                f"Selection: {type(picker).__name__} chooses the weights by {picker.monitor!r}, from the "
                "calibration data, and these weights had no share of delta. That voids the guarantee. To "
                f"restore it, {SEPARATE}."
            )
            covered = self.planned is None or certifies_all  # else an uncertified validation may win
            self._add(Watcher(text, picker.monitor.startswith(prefixes), only_picks=covered))
        for config in trainer.lr_scheduler_configs:
            monitor = config.monitor or "a metric"
            plateau = config.reduce_on_plateau or isinstance(config.scheduler, ReduceLROnPlateau)
            if plateau and _may_be_validation(monitor):
                text = (
                    "Selection: ReduceLROnPlateau steers training by the calibration data, which voids the "
                    f"guarantee. To restore it, {SEPARATE}."
                )
                self._add(Watcher(text, monitor.startswith(prefixes)))
        if self._shares:
            expected = validations_ahead(trainer) or OPEN_ENDED
            if any(picker in trainer.early_stopping_callbacks for picker in self._pickers):
                expected = min(expected, OPEN_ENDED)  # the Trainer's limit is then no forecast
            resumed = trainer.ckpt_path is not None
            reads = resumed and world()[0] == 0
            latest = exchange(lambda: read_journal(self.ledger, self.name) if reads else None)[0]
            self.ledger.begin(self._weights(trainer.lightning_module), resumed, expected, latest)
            folders = [str(c.dirpath) for c in self._pickers if getattr(c, "dirpath", None)]
            if self.ledger.journal is None and folders and self.planned is None:
                self.ledger.journal = folders[0]

    def start_validation(self) -> None:
        if self._shares:
            self.ledger.count += 1

    def end_validation(self, module: nn.Module, tensors: Mapping[str, str]) -> None:
        """`tensors` are those of this validation's certificate, if it has one."""
        if self._shares:
            self.ledger.validate(self._weights(module, tensors), self.planned)
            exchange(lambda: write_journal(self.ledger, self.name) if world()[0] == 0 else None)

    def end_fit(self, trainer: pl.Trainer) -> None:
        if not (self._shares and self.ledger.expected):
            return
        self.ledger.end(self._weights(trainer.lightning_module), self._stopped_early(), self.planned)
        # A limit on time is an interruption. An early stop is not, since the data chose its moment.
        if trainer.is_global_zero and (self._stopped_early() or not trainer.should_stop):
            remove_journal(self.ledger, self.name)

    def note_foreign_checkpoint(self, callback_states: dict[str, Any]) -> None:
        """For a file from a run without this callback, which left no record of what it validated on."""
        for state in callback_states.values():
            monitor = state.get("monitor") if isinstance(state, dict) else None
            if isinstance(monitor, str) and _may_be_validation(monitor):
                text = (
                    f"The run that saved these weights kept its checkpoints by {monitor!r}, and nothing "
                    "shows on what data. The guarantee holds only if the calibration data is other data."
                )
                self._add(Watcher(text, own_metric=False, code="unchecked"))

    def terms(
        self, uses_validation: bool, tensors: Mapping[str, str] | None = None, module: nn.Module | None = None
    ) -> Terms:
        """For the validation in progress, or outside one for `module`, whose `tensors` may be known."""
        watchers = [watcher for watcher in self.watchers if uses_validation or watcher.own_metric]
        share: int | None = 1
        if any(watcher.only_picks for watcher in watchers):
            share = self.ledger.divisor
            if module is not None:
                share = self.ledger.divisors.get(self._weights(module, tensors))
            if self.planned is not None and (module is None or share is None):
                share = self.planned
        caveats = [Caveat(w.code, w.text) for w in watchers if share is None or not w.only_picks]
        if self.planned is not None and self.issued > self.planned:
            text = (
                f"Selection: there were more than planned_validations={self.planned} certificates, so the "
                "guarantee does not cover choosing among them. Raise `planned_validations`, or leave it out."
            )
            caveats.append(Caveat("selection", text))
        if self.planned is not None:
            return Terms(max(self.planned, share or 1), caveats, [])
        if share is None or share == 1:
            return Terms(1, caveats, [])
        return Terms(share, caveats, [_Cost.of(share)])

    def state_dict(self, path: str | None = None) -> dict[str, Any]:
        """`path` is the file that it is being saved to, if that is known."""
        ledger = asdict(self.ledger)
        ledger["picked"] = self.ledger.picked or self._stopped_early() or self._keeps(path)
        return {"watchers": [asdict(w) for w in self.watchers], "ledger": ledger, "issued": self.issued}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        # A checkpoint was chosen by the whole run, not only by the part before it was saved.
        for watcher in state["watchers"]:
            self._add(Watcher(**watcher))
        divisors = self.ledger.divisors
        self.ledger = Ledger(**state["ledger"])
        self.ledger.divisors = divisors | self.ledger.divisors
        self.issued = state["issued"]

    @property
    def _shares(self) -> bool:
        return any(watcher.only_picks for watcher in self.watchers)

    def _weights(self, module: nn.Module, tensors: Mapping[str, str] | None = None) -> str:
        """The ledger's name for the parameters. Checksums that a certificate has are not computed again."""
        parameters = {name: p for name, p in module.named_parameters() if not nn.parameter.is_lazy(p)}
        if any(not name.startswith(BY_CHECKSUMS) for name in self.ledger.divisors):
            earlier = fingerprint(parameters)[-16:]
            if earlier in self.ledger.divisors or earlier == self.ledger.ending:
                return earlier
        sums = {
            plain_name(name): (tensors or {}).get(plain_name(name)) or " ".join(Entry.of(WEIGHT, parameter))
            for name, parameter in parameters.items()
        }
        return BY_CHECKSUMS + hashlib.blake2b(repr(sorted(sums.items())).encode(), digest_size=8).hexdigest()

    def _add(self, watcher: Watcher) -> None:
        if watcher not in self.watchers:
            self.watchers.append(watcher)

    def _stopped_early(self) -> bool:
        reasons = [getattr(picker, "stopping_reason", None) for picker in self._pickers]
        return any(reason is not None and reason.name != "NOT_STOPPED" for reason in reasons)

    def _keeps(self, path: str | None) -> bool:
        """A ModelCheckpoint with a monitor writes even its last.ckpt only at a validation that it keeps."""
        savers = [picker for picker in self._pickers if hasattr(picker, "best_k_models")]
        return any(path in (*saver.best_k_models, saver.last_model_path) for saver in savers)


class _Cost(Advice, Note):
    """What sharing costs, and how to do without."""

    @classmethod
    def of(cls, divisor: int) -> "_Cost":
        return cls(
            "The validation data both picks the weights and calibrates them. So that the guarantee covers "
            f"whichever checkpoint is kept, delta is shared among the validations: this one gets "
            f"1/{divisor:,} of it, which makes the rule more cautious. To avoid that cost, {SEPARATE}."
        )


def _may_be_validation(monitor: str | None) -> bool:
    if monitor is None or monitor in ("step", "epoch", "global_step"):
        return False
    return not monitor.lower().startswith("train")
