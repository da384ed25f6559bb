"""Lending the certificate to the `CertifiedModule`s and `EarlyExitModule`s inside a user's module."""

from dataclasses import dataclass, field

from torch import nn

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.inference.modules import Wrapper


@dataclass
class Attachment:
    name: str  # the callback's
    verified: list[str] = field(default_factory=list)  # the wrappers that were seen to give the outputs
    is_current: bool = False  # whether the module has the certified weights

    def attach(self, module: nn.Module, certificate: Certificate) -> list[str]:
        """Give the certificate to the verified wrappers that it suits. Returns warnings about the others."""
        self.is_current = True
        warnings = []
        for path, wrapper in self._wrappers(module).items():
            if wrapper.stepwise != certificate.task.stepwise:
                continue
            if path in self.verified:
                wrapper.certificate = certificate
            else:
                warnings.append(
                    f"`{path}` gets no certificate: its model does not give the outputs that were certified. "
                    "Wrap the whole network."
                )
        return warnings

    def detach(self, module: nn.Module) -> None:
        self.is_current = False
        for path, wrapper in self._wrappers(module).items():
            if path in self.verified:
                wrapper.certificate = None

    def _wrappers(self, module: nn.Module) -> dict[str, Wrapper]:
        return {
            path: child
            for path, child in module.named_modules()
            if isinstance(child, Wrapper) and child.name in (None, self.name)
        }
