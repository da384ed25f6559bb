"""Leaving every global random generator as it was. Lightning's own helper does not if an error is raised."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch


@contextmanager
def isolated_rng(device: torch.device) -> Iterator[None]:
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        backend = getattr(torch, device.type, None)  # such as torch.cuda or torch.mps
        if backend is not None and hasattr(backend, "get_rng_state"):
            restore.callback(backend.set_rng_state, backend.get_rng_state(device), device)
        yield
