"""Signs of life on standard error, so that no long step is silent."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

from tqdm.auto import tqdm

_PATIENCE = 2.0  # seconds of silence, before the first line and between two
_allowed = ContextVar("allowed", default=True)


@contextmanager
def working(what: str, enabled: bool = True) -> Iterator[None]:
    """Show `what` and the time spent, unless the work is over in a moment.

    Only the outermost of several such blocks speaks.
    """
    enabled = enabled and _allowed.get()
    began, line = time.monotonic(), None
    with ExitStack() as stack:
        stack.callback(_allowed.reset, _allowed.set(False))

        def show() -> None:
            nonlocal line
            words = f"{what} ({time.monotonic() - began:.0f} s)"
            if line is None:
                line = stack.enter_context(tqdm(bar_format="{desc}", desc=words))
            else:
                line.set_description_str(words)

        with _repeating(show, enabled):
            yield


@contextmanager
def counting(what: str, total: int, enabled: bool = True, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Show a bar of texts, and give the function that adds to it. Its clock runs even during a slow pass."""
    bar = tqdm(desc=what, total=total, initial=done, unit="text", disable=not enabled or done == total)
    with bar, _repeating(bar.refresh, enabled):
        yield bar.update


@contextmanager
def _repeating(action: Callable[[], object], enabled: bool) -> Iterator[None]:
    if not enabled:
        yield
        return
    finished = threading.Event()

    def repeat() -> None:
        while not finished.wait(_PATIENCE):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
