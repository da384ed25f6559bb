"""Loading a checkpoint into a model as Lightning does, and in the dtypes that were certified."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference.files.unpickling import refusal, unloaded_in
from lightning_ssrcps.inference.modes import default_dtype, true_dtype
from lightning_ssrcps.inference.weights.checks import check_file, file_differences, restore_dtypes
from lightning_ssrcps.inference.weights.fingerprint import plain_name

# Hyperparameters that bear on training alone, or on where the first weights came from.
_FOR_TRAINING = re.compile(
    r"(^|_)(lr|wd)($|_)|learning|decay|momentum|optim|schedul|warm|epoch|max_steps|batch|worker|seed|drop"
    r"|loss|smoothing|pretrained|path|dir$"
)


def restore(
    model: nn.Module, checkpoint: dict[str, Any], certificate: Certificate, source: str, allow_stale: bool
) -> Certificate:
    """Load the checkpoint, unless it is stale. The caller must still check the model as a whole."""
    if hasattr(model, "configure_model"):
        with default_dtype(certificate.precision):
            model.configure_model()  # type: ignore[operator]
    as_saved = dict(checkpoint["state_dict"])
    if hasattr(model, "on_load_checkpoint"):
        model.on_load_checkpoint(checkpoint)  # type: ignore[operator]

    strict = bool(getattr(model, "strict_loading", True))
    # Checked before loading, so that a refusal leaves the weights as they were. Without a list of the
    # tensors, only a whole file can be.
    if (certificate.tensors or strict) and file_differences(certificate, as_saved):
        certificate = check_file(certificate, checkpoint["state_dict"], source, allow_stale)

    if (dtype := true_dtype(certificate.precision)) is not None:
        model.to(dtype)  # as the Trainer did, which includes buffers that no file holds
    restore_dtypes(certificate, model)
    # With that list, the check of the model tells whether what the file lacks is there already.
    judged_later = bool(certificate.tensors) and not allow_stale
    _load_weights(model, checkpoint["state_dict"], strict and not judged_later)
    _compare_hyperparameters(model, checkpoint.get("hyper_parameters"), source)
    return certificate


def restore_datamodule(datamodule: Any, checkpoint: dict[str, Any], source: str) -> None:
    """Its transfer hooks may scale by statistics that it saved. Lightning stores them by its class's name."""
    state = checkpoint.get(type(datamodule).__qualname__)
    if (origin := next(unloaded_in(state), None)) is not None:
        warn(f"The DataModule keeps the state that it has. {refusal(source, origin)}")
    elif state is not None:
        datamodule.load_state_dict(state)


def _compare_hyperparameters(model: nn.Module, stored: Any, source: str) -> None:
    """No tensor holds a setting such as a temperature, and a model built with its defaults has another."""
    own = getattr(model, "hparams", None)
    if not (isinstance(stored, Mapping) and isinstance(own, Mapping)):
        return
    plain = (int, float, str)
    differing = [
        f"{name}={value!r}"
        for name, value in stored.items()
        if isinstance(value, plain) and isinstance(own.get(name), plain)
        if value != own[name] and not _FOR_TRAINING.search(str(name).lower())
    ]
    if differing:
        warn(
            f"{source} was certified with {', '.join(differing)}, but this model was built otherwise. If "
            "that changes its outputs, the guarantee does not cover them."
        )


def _load_weights(model: nn.Module, state: Mapping[str, Any], strict: bool) -> None:
    """Load `state` in its own dtypes, whether or not either side was compiled."""
    own = dict(model.named_parameters(remove_duplicate=False)) | dict(model.named_buffers("", True, False))
    keys = {plain_name(key): key for key in [*own, *model.state_dict()]}
    state = {keys.get(plain_name(key), key): value for key, value in state.items()}
    for key, tensor in own.items():
        stored = state.get(key)
        if isinstance(stored, Tensor) and stored.dtype != tensor.dtype:
            tensor.data = tensor.data.to(stored.dtype)
    if strict:
        model.load_state_dict(state)
    else:
        model.load_state_dict(state, strict=False)
