"""Early-exit text classification with Hugging Face models."""

import gc
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_ssrcps.llm.certified import CertifiedClassifier
    from lightning_ssrcps.llm.certifying import calibrate
    from lightning_ssrcps.llm.classifier import TextClassifier
    from lightning_ssrcps.llm.scheduling import Classification

__all__ = ["CertifiedClassifier", "Classification", "TextClassifier", "calibrate"]

_MODULES = {
    "CertifiedClassifier": "certified",
    "Classification": "scheduling",
    "TextClassifier": "classifier",
    "calibrate": "certifying",
}


def __getattr__(name: str) -> Any:
    # These need Lightning, which takes seconds to import. Reading a saved folder does not.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    collecting = gc.isenabled()
    gc.disable()  # those imports make many lasting objects, which the collector would scan again and again
    try:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    finally:
        if collecting:
            gc.enable()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
