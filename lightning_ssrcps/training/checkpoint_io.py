"""Putting certificates into every checkpoint that a Trainer writes."""

from typing import Any, Protocol

import lightning.pytorch as pl
from lightning.pytorch.plugins.io import CheckpointIO

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.inference.files.checkpoints import KEY
from lightning_ssrcps.inference.weights.checks import file_differences


class Holder(Protocol):
    @property
    def state_key(self) -> str: ...

    def state_for_file(self, path: str | None) -> dict[str, Any]:
        """Its state, with the certificate's JSON, or None, under "certificate"."""

    def load_state_dict(self, state_dict: dict[str, Any]) -> None: ...


class EmbeddingIO(CheckpointIO):
    """Wraps the Trainer's own plugin. Only here is the final dict of every kind of save visible: a
    weights-only save runs no callback hook, and other callbacks may still replace the weights after ours.
    The plugin's own attributes are read and set through it.
    """

    inner: CheckpointIO
    callbacks: dict[str, Holder]

    def __init__(self, inner: CheckpointIO) -> None:
        vars(self).update(inner=inner, callbacks={})

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):  # as while it is being unpickled
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            vars(self)[name] = value
        else:
            setattr(self.inner, name, value)

    @staticmethod
    def install(trainer: pl.Trainer, name: str, callback: Holder) -> None:
        io = trainer.strategy.checkpoint_io
        if not isinstance(io, EmbeddingIO):
            io = trainer.strategy.checkpoint_io = EmbeddingIO(io)
        io.callbacks[name] = callback

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *args: Any, **kwargs: Any) -> None:
        if "state_dict" in checkpoint:  # ddp_spawn also saves a bare state_dict
            checkpoint = self._with_entries(checkpoint, str(path))
        self.inner.save_checkpoint(checkpoint, path, *args, **kwargs)

    def _with_entries(self, checkpoint: dict[str, Any], path: str) -> dict[str, Any]:
        checkpoint, entries = dict(checkpoint), {}
        for name, callback in self.callbacks.items():
            state = callback.state_for_file(path)
            if callback.state_key in checkpoint.get("callbacks", {}):
                checkpoint["callbacks"] = checkpoint["callbacks"] | {callback.state_key: state}
            if state["certificate"]:
                entries[name] = state | {"stale": _is_stale(state["certificate"], checkpoint["state_dict"])}
        return checkpoint | {KEY: entries} if entries else checkpoint

    def load_checkpoint(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = self.inner.load_checkpoint(*args, **kwargs)
        if "callbacks" not in checkpoint:  # Lightning restores nothing from a weights-only file
            for name in self.callbacks.keys() & checkpoint.get(KEY, {}).keys():
                self.callbacks[name].load_state_dict(checkpoint[KEY][name])
        return checkpoint

    def remove_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        self.inner.remove_checkpoint(*args, **kwargs)

    def teardown(self) -> None:
        self.inner.teardown()


def _is_stale(certificate: str, state: dict[str, Any]) -> bool:
    try:
        return bool(file_differences(Certificate.from_json(certificate), state))
    except Exception:  # the user's checkpoint must be saved all the same
        return True
