"""Loading a checkpoint into a model as Lightning does, and in the dtypes that were certified."""

import re
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference.files.unpickling import Unloaded, refusal, unloaded_in
from lightning_ssrcps.inference.modes import default_dtype, true_dtype
from lightning_ssrcps.inference.weights.checks import check_file, file_differences, restore_dtypes
from lightning_ssrcps.inference.weights.fingerprint import plain_name
from lightning_ssrcps.inference.weights.inventory import is_metric, same_values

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
    if hasattr(model, "on_load_checkpoint") and (doubts := _run_load_hook(model, checkpoint, source)):
        warn(doubts[0])
        certificate = replace(certificate, caveats=(*certificate.caveats, *doubts))

    strict = bool(getattr(model, "strict_loading", True))
    # Checked before loading, so that a refusal leaves the weights as they were. Without a list of the
    # tensors, only a whole file can be.
    if (certificate.tensors or strict) and file_differences(certificate, as_saved):
        certificate = check_file(certificate, checkpoint["state_dict"], source, allow_stale)

    state, prefix = checkpoint["state_dict"], _prefix_of(model, certificate)
    if prefix:
        state = _part_of(state, prefix)
    if (dtype := true_dtype(certificate.precision)) is not None:
        model.to(dtype)  # as the Trainer did, which includes buffers that no file holds
    restore_dtypes(certificate, model, prefix)
    # With that list, the check of the model tells whether what the file lacks is there already.
    judged_later = bool(certificate.tensors) and not allow_stale
    _load_weights(model, state, strict and not judged_later)
    _compare_hyperparameters(model, checkpoint.get("hyper_parameters"), source)
    return certificate


def restore_datamodule(datamodule: Any, checkpoint: dict[str, Any], source: str) -> None:
    """Its transfer hooks may scale by statistics that it saved. Lightning stores them by its class's name."""
    state = checkpoint.get(type(datamodule).__qualname__)
    if (origin := next(unloaded_in(state), None)) is not None:
        warn(f"The DataModule keeps the state that it has. {refusal(source, origin)}")
    elif state is not None:
        datamodule.load_state_dict(state)


def _prefix_of(model: nn.Module, certificate: Certificate) -> str:
    """How the certified names begin, if `model` is not the whole module but a part that gave its outputs."""
    names = {plain_name(name) for name in model.state_dict()}
    if certificate.route is None or not names.isdisjoint(certificate.tensors):
        return ""
    prefixes = [f"{name}." for name, _ in certificate.route.parts]
    return next((p for p in prefixes if any(p + name in certificate.tensors for name in names)), "")


def _part_of(state: Mapping[str, Any], prefix: str) -> Mapping[str, Any]:
    def within(items: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for key, value in items.items():
            if (name := plain_name(f"{key}.")).startswith(prefix):
                yield name.removeprefix(prefix).removesuffix("."), value

    part = OrderedDict(within(state))
    vars(part)["_metadata"] = dict(within(getattr(state, "_metadata", {})))
    return part


def _run_load_hook(model: Any, checkpoint: dict[str, Any], source: str) -> list[Caveat]:
    """Where the hook assigns an object that was not unpickled, the model keeps its own."""
    before = {module: vars(module) | module._modules for module in model.modules()}
    try:
        model.on_load_checkpoint(checkpoint)
    except Exception as error:
        if (origin := next(unloaded_in(checkpoint), None)) is not None:
            error.add_note(refusal(source, origin))
        raise
    finally:
        caveats = [caveat for module, own in before.items() for caveat in _put_back(module, own)]
    return caveats


def _put_back(module: nn.Module, before: dict[str, Any]) -> Iterator[Caveat]:
    for name, stored in (vars(module) | module._modules).items():
        origin = (
            next(unloaded_in(stored), None) if name != "_modules" and stored is not before.get(name) else None
        )
        if origin is None:
            continue
        own = before.get(name)
        if own is None:  # then any use of the stand-in says what to allow
            module._modules.pop(name, None)
            vars(module)[name] = stored
            continue
        setattr(module, name, own)
        if not _is_like(stored, own):
            yield Caveat(
                "unchecked",
                f"The checkpoint sets `{name}` to a pickled {origin}, which was not loaded. The model keeps "
                "its own, which is not seen to be the same. If that changes the outputs, build the model as "
                "it was, or allow the class with torch.serialization.add_safe_globals.",
            )


def _is_like(stored: Any, own: Any) -> bool:
    """Whether a pickled object had the class and the settings of `own`. Weights are checked elsewhere."""
    if isinstance(stored, type) and issubclass(stored, Unloaded):  # a class or a function
        return stored.origin == f"{getattr(own, '__module__', '')}.{getattr(own, '__qualname__', '')}"
    if isinstance(stored, Unloaded):
        if not _is_like(type(stored), type(own)):
            return False
        return is_metric(own) or _is_like(stored.state or {}, getattr(own, "__dict__", None))
    if isinstance(stored, Mapping) and isinstance(own, Mapping):
        names = stored.keys() - {"training", "_parameters", "_buffers"}
        return all(name in own and _is_like(stored[name], own[name]) for name in names)
    if isinstance(stored, list | tuple) and isinstance(own, list | tuple):
        return len(stored) == len(own) and all(map(_is_like, stored, own))
    if isinstance(stored, Tensor):
        return isinstance(own, Tensor) and same_values(stored, own.cpu())
    return type(stored) is type(own) and (stored == own) is True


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
    present = model.state_dict()
    keys = {plain_name(key): key for key in [*own, *present]}
    # Quantized layers, among others, read from their version how their state is laid out.
    versions = {plain_name(f"{key}."): value for key, value in getattr(state, "_metadata", {}).items()}
    state = OrderedDict((keys.get(plain_name(key), key), value) for key, value in state.items())
    vars(state)["_metadata"] = {
        key: versions.get(plain_name(f"{key}."), value)
        for key, value in getattr(present, "_metadata", {}).items()
    }
    for key, tensor in own.items():
        stored = state.get(key)
        if isinstance(stored, Tensor) and stored.dtype != tensor.dtype:
            tensor.data = tensor.data.to(stored.dtype)
    if strict:
        model.load_state_dict(state)
    else:
        model.load_state_dict(state, strict=False)
