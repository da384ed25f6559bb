"""Classifying texts at a fraction of a language model's cost, with a certified limit on the loss."""

import gc
from typing import Any

import lazy_loader

# The public names are in __init__.pyi. Each is imported on first use, since that takes seconds.
_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    collecting = gc.isenabled()
    gc.disable()  # those imports make many lasting objects, which the collector would scan again and again
    try:
        return _public_name(name)
    finally:
        if collecting:
            gc.enable()
