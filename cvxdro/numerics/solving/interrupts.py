"""Ctrl-C as a time limit that has just run out, so that a search can hand over its best answer."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_state = threading.local()


def pending() -> bool:
    """Return whether Ctrl-C was pressed inside this thread's `deferred` block."""
    return getattr(_state, "pressed", False)


@contextmanager
def deferred(on_interrupt: Callable[[], None]) -> Iterator[None]:
    """Let the first Ctrl-C in this block call `on_interrupt`. A second one is raised as usual."""
    in_the_main_thread = threading.current_thread() is threading.main_thread()
    if not in_the_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # the program looks after that signal itself
        return

    def note(*unused: Any) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _state.pressed = True
        on_interrupt()

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _state.pressed = False
