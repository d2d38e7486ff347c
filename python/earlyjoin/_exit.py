"""Ends our work before the interpreter does.

Python ends a daemon thread by unwinding its stack, which aborts the process if that thread is in a call from Rust
or C++ back into Python, as it is while it converts a frame. So the exit waits for the threads that read streams,
and lets them start no new conversion.
"""

import threading
import time
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from . import _native
from ._errors import UsageError

# A generator may be silent for ever, so it gets only a moment to yield its next batch.
YIELD_WAIT_SECONDS = 0.25
# A conversion ends by itself, unless it reads a C stream that is silent. That thread never takes the GIL again.
CONVERSION_WAIT_SECONDS = 3

_has_begun = threading.Event()
_readers: set[weakref.ref[threading.Thread]] = set()
_converting: set[threading.Thread] = set()


def start(reader: threading.Thread) -> None:
    """Starts a daemon thread that reads a stream."""
    _readers.add(weakref.ref(reader, _readers.discard))
    reader.start()


@contextmanager
def delayed() -> Iterator[None]:
    """Makes the exit wait for the block."""
    thread = threading.current_thread()
    _converting.add(thread)
    try:
        if _has_begun.is_set():
            raise UsageError("a stream cannot be read while Python exits")
        yield
    finally:
        _converting.discard(thread)


def _wait_for(threads: Iterable[threading.Thread | None], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for thread in threads:
        if thread is not None and thread.is_alive():
            thread.join(max(deadline - time.monotonic(), 0))


def shut_down() -> None:
    _has_begun.set()
    _native.shut_down()
    _wait_for(_converting.copy(), CONVERSION_WAIT_SECONDS)
    _wait_for([reader() for reader in _readers.copy()], YIELD_WAIT_SECONDS)
