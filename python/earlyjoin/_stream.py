"""Reads a generator or another stream on a thread of its own, so that it may stall while the query goes on."""

import contextvars
import threading
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Future
from typing import Any

from . import _exit, _native
from ._errors import DataError, QueryError
from ._frames import batches_of, is_a, is_arrow


class Stream:
    """A table that is read while the query runs. Each scan gets a thread and a channel."""

    def __init__(self, name: str, source: Any, schema: object | None) -> None:
        self._name, self._source = name, source
        # Anything else might give no rows the second time, and look like an empty table.
        self._is_once = not (
            isinstance(source, Sequence) or is_a(source, "polars", "LazyFrame") or is_a(source, "earlyjoin", "Result")
        )
        self._unread = threading.Lock()
        self._schema: Future[_native.Batch] = Future()
        self._begun: list[_native.Receiver] = []
        if schema is None and is_a(source, "polars", "LazyFrame"):
            self._schema.set_result(batches_of(name, source.clear().collect()).empty())
        elif schema is None and is_a(source, "pyarrow", "RecordBatchReader"):
            self._schema.set_result(_native.Batch.of_schema(source.schema))
        elif schema is not None or is_a(source, "earlyjoin", "Result"):
            self._schema.set_result(_native.Batch.of_schema(source if schema is None else schema))
        else:
            self._begun.append(self.open())

    def schema(self) -> _native.Batch:
        """Waits for the first batch, unless the columns are known."""
        return self._schema.result()

    def open(self) -> _native.Receiver:
        try:
            return self._begun.pop()
        except IndexError:
            pass
        if self._is_once and not self._unread.acquire(blocking=False):
            message = f"table '{self._name}' is a stream that can be read only once, and it has been read"
            raise QueryError(message, table=self._name)
        sender, receiver = _native.channel()
        # The thread must not hold this object, or a receiver that nobody took would keep it waiting.
        work = (_send, self._name, self._source, self._schema, sender)
        run = contextvars.copy_context().run
        _exit.start(threading.Thread(target=run, args=work, name="earlyjoin source", daemon=True))
        return receiver


def _parts(source: Any) -> Iterable[object]:
    if is_a(source, "polars", "LazyFrame"):
        frames: Iterable[object] = source.collect_batches()
        return frames
    # A C stream would keep only the text of an exception.
    is_iterated = is_a(source, "pyarrow", "RecordBatchReader") or is_a(source, "earlyjoin", "Result")
    return [source] if is_arrow(source) and not is_iterated else source


def _send_part(name: str, part: object, schema: "Future[_native.Batch]", sender: _native.Sender) -> bool:
    """Says whether anyone still reads."""
    batches = batches_of(name, part)
    if not schema.done():
        schema.set_result(batches.empty())
    return all(map(sender.send, batches))


def _send(name: str, source: Any, schema: "Future[_native.Batch]", sender: _native.Sender) -> None:
    try:
        parts = iter(_parts(source))
        try:
            for part in parts:
                with _exit.delayed():
                    if not _send_part(name, part, schema, sender):
                        return
        finally:
            if isinstance(parts, Generator):
                parts.close()
        if not schema.done():
            message = f"table '{name}' has no batches, so its columns are unknown; use Table(…, schema=…)"
            raise DataError(message, table=name)
    except BaseException as error:  # noqa: BLE001 (it is raised again where the query is read)
        if schema.done():
            sender.end(error)
        else:
            schema.set_exception(error)
    else:
        sender.end(None)
