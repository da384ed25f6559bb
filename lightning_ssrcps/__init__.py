"""Certify a model's decision threshold from few labels and much unlabeled data."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_ssrcps import bounds
    from lightning_ssrcps.calibration import certify
    from lightning_ssrcps.certificate import Certificate
    from lightning_ssrcps.errors import CertificateWarning, StaleCertificateError
    from lightning_ssrcps.inference.cascade import Cascade
    from lightning_ssrcps.inference.checkpoints import load_certificate
    from lightning_ssrcps.inference.modules import CertifiedModule, EarlyExitModule
    from lightning_ssrcps.labeling.session import Labeling
    from lightning_ssrcps.monitoring.monitor import Monitor
    from lightning_ssrcps.planning import plan
    from lightning_ssrcps.tasks import (
        BinaryDecision,
        CustomRisk,
        DenseSets,
        EarlyExit,
        Joint,
        LossMatrix,
        MultiLabel,
        PerClass,
        PerGroup,
        PredictionSets,
        RegressionIntervals,
        SelectiveClassification,
    )
    from lightning_ssrcps.training.callback import SSRCPSCallback
    from lightning_ssrcps.training.predictor import CertifiedPredictor

__all__ = [
    "BinaryDecision",
    "Cascade",
    "Certificate",
    "CertificateWarning",
    "CertifiedModule",
    "CertifiedPredictor",
    "CustomRisk",
    "DenseSets",
    "EarlyExit",
    "EarlyExitModule",
    "Joint",
    "Labeling",
    "LossMatrix",
    "Monitor",
    "MultiLabel",
    "PerClass",
    "PerGroup",
    "PredictionSets",
    "RegressionIntervals",
    "SSRCPSCallback",
    "SelectiveClassification",
    "StaleCertificateError",
    "bounds",
    "certify",
    "load_certificate",
    "plan",
]

# Names are imported on first use: Lightning takes seconds, and serving does not need it. Those that are not
# listed here are tasks.
_HOMES = {
    "Cascade": "inference.cascade",
    "Certificate": "certificate",
    "CertificateWarning": "errors",
    "CertifiedModule": "inference.modules",
    "CertifiedPredictor": "training.predictor",
    "EarlyExitModule": "inference.modules",
    "Labeling": "labeling.session",
    "Monitor": "monitoring.monitor",
    "SSRCPSCallback": "training.callback",
    "StaleCertificateError": "errors",
    "certify": "calibration",
    "load_certificate": "inference.checkpoints",
    "plan": "planning",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lightning-ssrcps")
    if name == "bounds":
        return import_module(f"{__name__}.bounds")
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES.get(name, 'tasks')}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
