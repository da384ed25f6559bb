"""A sign of life during work that cannot report how far it is."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

_PATIENCE = 2.0  # seconds of silence, before the first line and between two


@contextmanager
def working(what: str, enabled: bool = True) -> Iterator[None]:
    """Show `what` and the time spent on standard error, unless the work is over in a moment."""
    if not enabled:
        yield
        return
    finished = threading.Event()

    def show() -> None:
        if finished.wait(_PATIENCE):
            return
        with tqdm(bar_format="{desc}", desc=what) as line:
            waited = _PATIENCE
            while not finished.wait(_PATIENCE):
                waited += _PATIENCE
                line.set_description_str(f"{what} ({waited:.0f} s)")

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
