"""What a certificate must say of the model and the data that a Trainer's outputs came from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.certificate.route import Route


@dataclass(frozen=True)
class Origin:
    """Its fields are those of `Certificate`, and `wrappers` names the submodules that give the outputs."""

    shared_over: int
    caveats: tuple[Caveat, ...]
    precision: str | None
    fingerprint: str
    route: Route
    tensors: Mapping[str, str]
    wrappers: list[str]

    def stamp(self, certificate: Certificate, delta: float) -> Certificate:
        """Bind a certificate that was found at `delta / shared_over`."""
        return replace(
            certificate,
            delta=float(delta),
            shared_over=self.shared_over,
            caveats=tuple(dict.fromkeys([*certificate.caveats, *self.caveats])),
            precision=self.precision,
            fingerprint=self.fingerprint,
            route=self.route,
            tensors=self.tensors,
        )

    def to_data(self) -> dict[str, Any]:
        caveats = [[caveat.code, str(caveat)] for caveat in self.caveats]
        return vars(self) | {"caveats": caveats, "route": self.route.to_data(), "tensors": dict(self.tensors)}

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> Self:
        fields = dict(data)
        fields["caveats"] = tuple(Caveat(code, text) for code, text in data["caveats"])
        fields["route"] = Route.from_data(data["route"])
        return cls(**fields)
