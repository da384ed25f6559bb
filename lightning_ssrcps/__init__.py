"""Certify a model's decision threshold from few labels and much unlabeled data."""

from typing import Any

import lazy_loader

from lightning_ssrcps import compatibility

# The public names are in __init__.pyi. Each is imported on first use, since Lightning takes seconds to import
# and serving does not need it.
_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
compatibility.register_old_paths()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("lightning-ssrcps")
    return _public_name(name)
