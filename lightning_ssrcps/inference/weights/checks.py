"""Binding a certificate to the tensors that a model computes with, and checking that bond later."""

import zlib
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import StaleCertificateError, warn
from lightning_ssrcps.inference.weights.fingerprint import canonical, fingerprint, pieces
from lightning_ssrcps.inference.weights.inventory import Inventory

# The kinds of entry in `Certificate.tensors`.
WEIGHT = "weight"  # in `state_dict`, or a parameter or persistent buffer that an override of it leaves out
EXTRA = "extra"  # a non-persistent buffer, a plain attribute, or an adapter's settings
METRIC = "metric"  # the state of a torchmetrics Metric, which is listed only so that it can be passed over

STALE = Caveat("stale", "Stale: it was issued for other weights.")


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


def entries(certificate: Certificate, kind: str) -> dict[str, Entry]:
    stored = {name: Entry(*text.split(" ")[:4]) for name, text in certificate.tensors.items()}
    return {name: entry for name, entry in stored.items() if entry.kind == kind}


def bind(model: nn.Module, in_use: Collection[str]) -> tuple[str, dict[str, str]]:
    """A certificate's `fingerprint` and `tensors`. Of what `state_dict` leaves out, `in_use` is bound."""
    held = Inventory.of(model)
    weights = held.saved | {name: held.left_out[name] for name in held.left_out.keys() & in_use}
    extras = held.adapters | {name: held.extras[name] for name in held.extras.keys() & in_use}
    listed = {name: Entry.of(WEIGHT, value) for name, value in weights.items()}
    listed |= {name: Entry.of(EXTRA, value) for name, value in extras.items()}
    listed |= dict.fromkeys(held.metrics, Entry(METRIC))
    return fingerprint(weights), {name: " ".join(listed[name]) for name in sorted(listed)}


def fits_model(certificate: Certificate, model: nn.Module) -> bool:
    return not _compare(certificate, model).differing


def check_model(certificate: Certificate, model: nn.Module, allow_stale: bool) -> Certificate:
    """The certificate, if it was issued for this model. What could not be compared becomes a caveat."""
    differing, unchecked = _compare(certificate, model)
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


def restore_dtypes(certificate: Certificate, model: nn.Module) -> None:
    """Cast the model's floating-point tensors as they were at calibration. A file may not hold them all."""
    originals = Inventory.of(model).originals
    for name, entry in (entries(certificate, WEIGHT) | entries(certificate, EXTRA)).items():
        value, dtype = originals.get(name), getattr(torch, entry.dtype, None)
        if value is None or not isinstance(dtype, torch.dtype):
            continue
        if value.dtype != dtype and value.is_floating_point() and dtype.is_floating_point:
            value.data = value.data.to(dtype)


class _Comparison(NamedTuple):
    differing: list[str]
    unchecked: list[str]


def _compare(certificate: Certificate, model: nn.Module) -> _Comparison:
    if certificate.fingerprint is None:
        return _Comparison([], [])
    held = Inventory.of(model)
    if not certificate.tensors:  # it knows only a hash of the whole `state_dict`
        same = certificate.fingerprint == fingerprint(model.state_dict())
        return _Comparison([] if same else ["state_dict"], sorted(held.left_out))
    certified = entries(certificate, WEIGHT)
    weights = held.saved | {name: value for name, value in held.left_out.items() if name in certified}
    differing, unchecked = _weight_differences(certificate, weights), []
    extras, values = entries(certificate, EXTRA), held.saved | held.extras | held.adapters
    for name, entry in extras.items():
        found = Entry.of(EXTRA, values[name]) if name in values else None
        if found is None or found.shape != entry.shape:  # as a cache is, before and after its first use
            unchecked.append(name)
        elif found != entry:
            differing.append(name)
    return _Comparison(differing, unchecked)


def _weight_differences(certificate: Certificate, weights: Mapping[str, Any]) -> list[str]:
    if fingerprint(weights) == certificate.fingerprint:
        return []
    certified = entries(certificate, WEIGHT)
    shared = certified.keys() & weights.keys()
    changed = {name for name in shared if not certified[name].matches(weights[name])}
    return sorted(changed | (certified.keys() ^ weights.keys())) or ["state_dict"]


def stale(certificate: Certificate, whose: str, differing: list[str], allow_stale: bool) -> Certificate:
    """Raise, or if that is allowed, give the certificate without its guarantee."""
    if STALE in certificate.caveats and not certificate.certified:  # its guarantee was given up already
        return certificate
    message = (
        f"{whose} are not the ones that were certified, so the guarantee does not cover them. They differ in "
        f"{_some(differing)}."
    )
    if not allow_stale:
        raise StaleCertificateError(
            f"{message} Use the whole module that was certified, from a checkpoint saved right after a "
            "validation, or certify again with Trainer.validate. allow_stale=True gives up the guarantee."
        )
    warn(message)
    return replace(certificate, certified=False, caveats=(*certificate.caveats, STALE))


def _some(names: list[str]) -> str:
    shown = ", ".join(f"`{name}`" for name in names[:3])
    return f"{shown} and {len(names) - 3:,} more" if len(names) > 3 else shown
