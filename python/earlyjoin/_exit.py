"""Ends our work before the interpreter does.

Python ends a daemon thread by unwinding its stack, which aborts the process if that thread is in a call from Rust
back into Python, as it is while it converts a frame. So the exit waits for such calls, and lets no new one start.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from . import _native
from ._errors import UsageError

# A thread whose stream is silent or unread never leaves its call, and never takes the GIL again.
LONGEST_WAIT_SECONDS = 2

_has_begun = threading.Event()
_awaited: set[threading.Thread] = set()


@contextmanager
def delayed() -> Iterator[None]:
    """Makes the exit wait for the block."""
    thread = threading.current_thread()
    _awaited.add(thread)
    try:
        if _has_begun.is_set():
            raise UsageError("a stream cannot be read while Python exits")
        yield
    finally:
        _awaited.discard(thread)


def shut_down() -> None:
    _has_begun.set()
    _native.shut_down()
    deadline = time.monotonic() + LONGEST_WAIT_SECONDS
    while any(thread.is_alive() for thread in _awaited.copy()) and time.monotonic() < deadline:
        time.sleep(0.001)
