"""Binding a certificate to the tensors that a model computes with, and checking that bond later."""

import zlib
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.route import Route
from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.inference.weights.fingerprint import canonical, fingerprint, pieces
from lightning_ssrcps.inference.weights.inventory import ADAPTERS, Inventory

# The kinds of entry in `Certificate.tensors`.
WEIGHT = "weight"  # in `state_dict`, or a parameter or persistent buffer that an override of it leaves out
EXTRA = "extra"  # a non-persistent buffer, a plain attribute, or an adapter's settings
SETTING = "setting"  # one of a Hugging Face config
METRIC = "metric"  # the state of a torchmetrics Metric, which is listed only so that it can be passed over

STALE = Caveat("stale", "Stale: it was issued for other weights.")
REMEDY = (
    "Use the whole module that was certified, from a checkpoint saved right after a validation, or certify "
    "these weights again."
)
NOT_CHECKED = Caveat(
    "unchecked",
    "The certificate came from outputs alone, so these weights were not checked: nothing shows that they "
    "gave those outputs. `certify_model` and SSRCPSCallback issue certificates that are bound to a model.",
)


class Entry(NamedTuple):
    """One value of `Certificate.tensors`. Its checksum tells which tensor differs, even in a partial file."""

    kind: str
    dtype: str = "-"
    shape: str = "-"
    checksum: str = "-"

    @staticmethod
    def of(kind: str, value: Any) -> "Entry":
        checksum = 0
        for piece in pieces(value):
            checksum = zlib.crc32(piece, checksum)
        if not isinstance(value, Tensor):
            return Entry(kind, checksum=f"{checksum:08x}")
        shape = "x".join(map(str, value.shape)) or "scalar"
        return Entry(kind, str(value.dtype).removeprefix("torch."), shape, f"{checksum:08x}")

    def matches(self, value: Any) -> bool:
        return self == Entry.of(self.kind, value)


def entries(certificate: Certificate, kind: str, prefix: str = "") -> dict[str, Entry]:
    """Those of one kind, and of the submodule whose names begin with `prefix`."""
    stored = {
        name.removeprefix(prefix): Entry(*text.split(" ")[:4])
        for name, text in certificate.tensors.items()
        if name.startswith(prefix)
    }
    return {name: entry for name, entry in stored.items() if entry.kind == kind}


def bind(model: nn.Module, in_use: Collection[str]) -> tuple[str, dict[str, str]]:
    """A certificate's `fingerprint` and `tensors`. Of what `state_dict` leaves out, `in_use` is bound."""
    held = Inventory.of(model)
    weights = held.saved | {name: held.left_out[name] for name in held.left_out.keys() & in_use}
    extras = held.adapters | {name: held.extras[name] for name in held.extras.keys() & in_use}
    listed = {name: Entry.of(WEIGHT, value) for name, value in weights.items()}
    listed |= {name: Entry.of(EXTRA, value) for name, value in extras.items()}
    listed |= {name: Entry.of(SETTING, _as_number(value)) for name, value in held.configs.items()}
    listed |= dict.fromkeys(held.metrics, Entry(METRIC))
    return fingerprint(weights), {name: " ".join(listed[name]) for name in sorted(listed)}


def fits_model(certificate: Certificate, model: nn.Module) -> bool:
    return not _compare(certificate, model).differing


def check_model(certificate: Certificate, model: nn.Module, allow_stale: bool) -> Certificate:
    """The certificate, if it was issued for this model. What could not be compared becomes a caveat."""
    if certificate.fingerprint is None:
        return _bound_on_trust(certificate, model)
    differing, unchecked = _compare(certificate, model)
    if differing and (route := certificate.route):
        for name, layout in route.parts:
            if not (found := _compare(certificate, model, f"{name}.")).differing:
                certificate = _for_part(certificate, model, f"{name}.", Route(layout, (), route.form))
                differing, unchecked = found
                break
    if differing:
        return stale(certificate, "The model's weights", differing, allow_stale)
    if not unchecked:
        return certificate
    caveat = Caveat(
        "unchecked",
        f"Nothing shows that the model's {_some(unchecked)} is as it was at calibration. A cache that is "
        "filled on first use does no harm. Restore anything else, or certify again.",
    )
    if caveat in certificate.caveats:
        return certificate
    warn(caveat)
    return replace(certificate, caveats=(*certificate.caveats, caveat))


def check_again(certificate: Certificate, model: nn.Module, allow_stale: bool) -> Certificate:
    """For a model that was given its certificate already, perhaps as a part of the module that got it."""
    differing = _compare(certificate, model).differing
    if not differing:
        return certificate
    first = next(iter(Inventory.of(model).saved), "")
    prefixes = [name.removesuffix(first) for name in certificate.tensors if name.endswith(f".{first}")]
    if not first or any(not _compare(certificate, model, prefix).differing for prefix in prefixes):
        return certificate
    return stale(certificate, "The model's weights", differing, allow_stale)


def outline(modules: Iterable[nn.Module]) -> list[tuple[Any, ...]]:
    """What changes when weights are cast, replaced or trained. It costs far less than hashing them."""
    found = []
    for module in modules:
        for name, tensor in (*module._parameters.items(), *module._buffers.items()):
            if tensor is not None and name not in module._non_persistent_buffers_set:
                try:
                    found.append((tensor.dtype, tensor.data_ptr(), tensor._version))
                except (RuntimeError, ValueError):  # sparse, lazy, or made in inference mode
                    found.append((tensor.dtype, id(tensor), 0))
    return found


def _bound_on_trust(certificate: Certificate, model: nn.Module) -> Certificate:
    """Bound from here on, so that a later change shows."""
    state = model.state_dict()
    if not state:
        return certificate
    if NOT_CHECKED not in certificate.caveats:
        certificate = replace(certificate, caveats=(*certificate.caveats, NOT_CHECKED))
    if any(isinstance(x, Tensor) and (nn.parameter.is_lazy(x) or x.is_meta) for x in state.values()):
        return certificate
    digest, tensors = bind(model, ())
    return replace(certificate, fingerprint=digest, tensors=tensors)


def _for_part(certificate: Certificate, part: nn.Module, prefix: str, route: Route) -> Certificate:
    """The certificate of a module, for the submodule that was seen to give its outputs."""
    in_use = {name.removeprefix(prefix) for name in certificate.tensors if name.startswith(prefix)}
    digest, tensors = bind(part, in_use)
    caveats = tuple(caveat for caveat in certificate.caveats if caveat.code != "bare_call")
    return replace(certificate, fingerprint=digest, tensors=tensors, route=route, caveats=caveats)


def check_file(
    certificate: Certificate, state: Mapping[str, Any], source: str, allow_stale: bool
) -> Certificate:
    """The certificate, if it was issued for the tensors of a file, which may hold only some of them."""
    differing = file_differences(certificate, state)
    if differing:
        return stale(certificate, f"The weights in {source}", differing, allow_stale)
    return certificate


def file_differences(certificate: Certificate, state: Mapping[str, Any]) -> list[str]:
    if not certificate.tensors:
        return [] if certificate.fingerprint == fingerprint(state) else ["state_dict"]
    weights, metrics = entries(certificate, WEIGHT), entries(certificate, METRIC)
    state = {name: value for name, value in canonical(state).items() if name not in metrics}
    if state.keys() == weights.keys():
        return _weight_differences(certificate, state)
    # `on_save_checkpoint` may drop tensors, or rename them.
    known = set(weights.values())
    found = {name: Entry.of(WEIGHT, value) for name, value in state.items()}
    return [name for name, entry in found.items() if entry not in known or entry != weights.get(name, entry)]


def restore_dtypes(certificate: Certificate, model: nn.Module, prefix: str = "") -> None:
    """Cast the model's floating-point tensors as they were at calibration. A file may not hold them all."""
    originals = Inventory.of(model).originals
    for name, entry in (entries(certificate, WEIGHT, prefix) | entries(certificate, EXTRA, prefix)).items():
        value, dtype = originals.get(name), getattr(torch, entry.dtype, None)
        if value is None or not isinstance(dtype, torch.dtype):
            continue
        if value.dtype != dtype and value.is_floating_point() and dtype.is_floating_point:
            value.data = value.data.to(dtype)


class _Comparison(NamedTuple):
    differing: list[str]
    unchecked: list[str]


def _compare(certificate: Certificate, model: nn.Module, prefix: str = "") -> _Comparison:
    """With a `prefix`, `model` stands for that submodule of what was certified."""
    if certificate.fingerprint is None:
        return _Comparison([], [])
    held = Inventory.of(model)
    if not certificate.tensors:  # it knows only a hash of the whole `state_dict`
        same = certificate.fingerprint == fingerprint(model.state_dict())
        return _Comparison([] if same else ["state_dict"], sorted(held.left_out))
    certified, unchecked = entries(certificate, WEIGHT, prefix), []
    weights = held.saved | {name: value for name, value in held.left_out.items() if name in certified}
    differing = (
        _checksum_differences(certified, weights) if prefix else _weight_differences(certificate, weights)
    )
    extras, values = entries(certificate, EXTRA, prefix), held.saved | held.extras
    if ADAPTERS in certificate.tensors:
        settings = {f"{prefix}{name}": value for name, value in held.adapters.get(ADAPTERS, {}).items()}
        extras[ADAPTERS], values[ADAPTERS] = entries(certificate, EXTRA)[ADAPTERS], settings
    for name, entry in extras.items():
        found = Entry.of(EXTRA, values[name]) if name in values else None
        if found is None or found.shape != entry.shape:  # as a cache is, before and after its first use
            unchecked.append(name)
        elif found != entry:
            differing.append(name)
    for name, entry in entries(certificate, SETTING, prefix).items():
        # Releases of transformers differ in which settings a config has.
        if name in held.configs and not entry.matches(_as_number(held.configs[name])):
            differing.append(name)
    return _Comparison(differing, unchecked)


def _as_number(setting: Any) -> Any:
    return setting if isinstance(setting, str) else float(setting)


def _weight_differences(certificate: Certificate, weights: Mapping[str, Any]) -> list[str]:
    if fingerprint(weights) == certificate.fingerprint:
        return []
    return _checksum_differences(entries(certificate, WEIGHT), weights) or ["state_dict"]


def _checksum_differences(certified: Mapping[str, Entry], weights: Mapping[str, Any]) -> list[str]:
    shared = certified.keys() & weights.keys()
    changed = {name for name in shared if not certified[name].matches(weights[name])}
    return sorted(changed | (certified.keys() ^ weights.keys()))


def stale(
    certificate: Certificate, whose: str, differing: list[str], allow_stale: bool, remedy: str = REMEDY
) -> Certificate:
    """Raise, or if that is allowed, give the certificate without its guarantee."""
    if STALE in certificate.caveats and not certificate.certified:  # its guarantee was given up already
        return certificate
    message = (
        f"{whose} are not the ones that were certified, so the guarantee does not cover them. They differ in "
        f"{_some(differing)}."
    )
    if not allow_stale:
        raise StaleCertificateError(f"{message} {remedy} allow_stale=True gives up the guarantee.")
    warn(message)
    return replace(certificate, certified=False, caveats=(*certificate.caveats, STALE))


def _some(names: list[str]) -> str:
    shown = ", ".join(f"`{name}`" for name in names[:3])
    return f"{shown} and {len(names) - 3:,} more" if len(names) > 3 else shown
