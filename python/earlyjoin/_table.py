"""What can be a table, and how each kind is given to the engine."""

import os
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any, Literal, Protocol, TypeAlias

from . import _native
from ._errors import UsageError
from ._frames import batches_of, is_a, is_arrow, is_frame
from ._stream import Stream


class ArrowStream(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class ArrowArray(Protocol):
    def __arrow_c_array__(self, requested_schema: Any = None) -> Any: ...


class ArrowSchema(Protocol):
    def __arrow_c_schema__(self) -> object: ...


class LazyFrame(Protocol):
    def collect_schema(self) -> object: ...


Source: TypeAlias = str | os.PathLike[str] | ArrowStream | ArrowArray | LazyFrame | Iterable[ArrowStream | ArrowArray]


class Table:
    """A source with the options for reading it. A source that needs none can be given as it is.

    Args:
        source: A file, a folder, a glob or a URL; a pandas or Polars frame; anything with `__arrow_c_stream__`; or
            an iterable of batches or frames, such as a generator.
        schema: The columns of a stream, such as a `pyarrow.Schema`. Without it they are those of its first batch,
            which is waited for.
        event_time: The column in whose order the rows come, or nearly. An ASOF join on it, or a join that bounds its
            distance from another event time, forgets old rows and so can run for ever.
        lateness: How far before an earlier row an event time may be: a timedelta, a text such as "5s", or a number.
        drop_late_rows: Whether a join leaves out later rows and counts them in `Result.metrics`, instead of failing.
        encoding: The encoding of text that is not Unicode, such as "windows-1252".
        delimiter: What separates the cells of a CSV file.
        decimal: The decimal mark of a CSV file.
        header_line: The line of a CSV file that names the columns, counted from 1, or 0 if none does.
        quote_escape: How a CSV file writes a quote inside quotes.
        null: Texts that mean null in every column.
        date_format: Formats of dates in text, in the notation of `strftime`.
        types: The types of columns of a text file, such as `{"zip": "text"}`.
        allow_missing_end_marker: Whether an Arrow IPC stream may end without its end marker.
    """

    def __init__(
        self,
        source: Source,
        *,
        schema: ArrowSchema | None = None,
        event_time: str | None = None,
        lateness: timedelta | str | float = 0,
        drop_late_rows: bool = False,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal["point", "comma", ".", ","] | None = None,
        header_line: int | None = None,
        quote_escape: Literal["doubled", "backslash"] | None = None,
        null: str | Sequence[str] = (),
        date_format: str | Sequence[str] = (),
        types: Mapping[str, str] | None = None,
        allow_missing_end_marker: bool = False,
    ) -> None:
        self._source, self._schema = source, schema
        values: list[tuple[str, object]] = [
            ("encoding", encoding),
            ("delimiter", delimiter),
            ("decimal", decimal),
            ("header_line", header_line),
            ("quote_escape", quote_escape),
            *(("null", text) for text in listed(null)),
            *(("date_format", text) for text in listed(date_format)),
            *(("type", f"{column}={kind}") for column, kind in (types or {}).items()),
        ]
        self._options = [(name, str(value)) for name, value in values if value is not None]
        if allow_missing_end_marker:
            self._options.append(("allow_missing_end_marker", ""))

        if event_time is None and (lateness or drop_late_rows):
            raise UsageError("lateness and drop_late_rows need an event_time")
        span = f"{lateness // timedelta(microseconds=1)}us" if isinstance(lateness, timedelta) else str(lateness)
        self._order = None if event_time is None else (event_time, span, drop_late_rows)

        if isinstance(source, str | os.PathLike):
            self._options += [] if event_time is None else [("event_time", event_time), ("lateness", span)]
            self._options += [("drop_late_rows", "")] if drop_late_rows else []
            if schema is not None:
                raise UsageError("schema is for streams; give the columns of a text file with types")
        elif self._options:
            raise UsageError(f"{self._options[0][0]} is only for a table that is a path or a URL")
        elif not (is_arrow(source) or is_a(source, "polars", "LazyFrame") or _may_hold_batches(source)):
            kinds = "a path, a URL, a data frame, an Arrow stream or an iterable of batches"
            raise TypeError(f"a table is {kinds}, not {type(source).__name__}")


TableLike: TypeAlias = Source | Table


def listed(values: str | Sequence[str] | None) -> list[str]:
    return [] if values is None else [values] if isinstance(values, str) else list(values)


def _may_hold_batches(source: object) -> bool:
    return isinstance(source, Iterable) and not isinstance(source, Mapping | bytes)


def _is_in_memory(source: object) -> bool:
    return is_frame(source) or (is_arrow(source) and hasattr(type(source), "num_rows"))


def register(
    connection: _native.Connection, tables: Mapping[str, TableLike] | None, only_sql: str | None = None
) -> None:
    """Opens all `tables` at once, since one stream may have nothing to send until another is read."""
    if tables is None:
        return
    if not isinstance(tables, Mapping):
        raise TypeError(f"tables are given by name, as in {{'t': frame}}, not as a {type(tables).__name__}")
    if len({name.lower() for name in tables}) < len(tables):
        raise UsageError("the names of two tables differ only in case")
    files, streams = [], {}
    for name, given in tables.items():
        table = given if isinstance(given, Table) else Table(given)
        if isinstance(table._source, str | os.PathLike):
            files.append((name, os.fspath(table._source), table._options))
        elif _is_in_memory(table._source) and table._schema is None:
            connection.add_frame(name, batches_of(name, table._source), table._order)
        else:
            streams[name] = Stream(name, table._source, table._schema), table._order
    if files:
        connection.open(files, only_sql)
    for name, (stream, order) in streams.items():
        connection.add_stream(name, stream.schema(), stream.open, order)
