"""The rows of a query: all of them, and one batch."""

import html
import json
import os
import shutil
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from . import _frames, _native
from ._errors import Error

if TYPE_CHECKING:
    import pandas
    import polars
    import pyarrow

DISPLAYED_ROWS = 10


class _Rows:
    """What a result and a batch have in common."""

    def _empty(self) -> _native.Batch:
        raise NotImplementedError

    def _batches(self) -> list[_native.Batch]:
        raise NotImplementedError

    def _first_rows(self) -> tuple[_native.Batch, str]:
        """The rows to display, and the words below them."""
        raise NotImplementedError

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return [name for name, _ in self._empty().columns()]

    def __arrow_c_schema__(self) -> object:
        """The columns, for Arrow's PyCapsule interface."""
        return self._empty().schema()

    def to_pylist(self) -> list[dict[str, Any]]:
        """All rows, each as a dictionary. This needs no other library, and is slow for many rows."""
        names = self.columns
        return [dict(zip(names, row, strict=True)) for batch in self._batches() for row in batch.values()]

    def to_arrow(self) -> "pyarrow.Table":
        """All rows as a PyArrow table, without a copy."""
        import pyarrow

        return pyarrow.table(_Collected(self._empty(), self._batches()))

    def to_pandas(self) -> "pandas.DataFrame":
        """All rows as a pandas frame. It needs PyArrow too."""
        return _frames.to_pandas(self.to_arrow())

    def to_polars(self) -> "polars.DataFrame":
        """All rows as a Polars frame."""
        import polars

        return polars.DataFrame(_Collected(self._empty(), self._batches()))

    def __repr__(self) -> str:
        try:
            rows, summary = self._first_rows()
        except Error as error:
            return f"<earlyjoin.{type(self).__name__}: {error}>"
        table, shown = rows.display(shutil.get_terminal_size((120, 0)).columns)
        hidden = f" ({shown} of {len(self.columns)} columns fit)" if shown < len(self.columns) else ""
        return f"{table}{summary}{hidden}"

    def _repr_html_(self) -> str | None:
        try:
            rows, summary = self._first_rows()
        except Error:
            return None
        head = "".join(f"<th>{html.escape(n)}<br><small>{html.escape(kind)}</small></th>" for n, kind in rows.columns())
        body = "".join(f"<tr>{''.join(f'<td>{html.escape(cell)}</td>' for cell in row)}</tr>" for row in rows.cells())
        return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><small>{summary}</small>"


class _Collected:
    """Batches that have all come, so that no exception has to cross another library."""

    def __init__(self, schema: _native.Batch, batches: list[_native.Batch]) -> None:
        self._schema, self._batches = schema, batches

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        return _native.Batch.stream(self._schema, self._batches, requested_schema)


def _count(rows: int) -> str:
    return f"{rows:,} row{'' if rows == 1 else 's'}"


class Batch(_Rows):
    """Some rows of a result. `pyarrow.record_batch(batch)` and `polars.DataFrame(batch)` take it without a copy."""

    def __init__(self, batch: _native.Batch) -> None:
        self._batch = batch

    @property
    def num_rows(self) -> int:
        """The number of rows, which `len` gives too."""
        return len(self._batch)

    def __len__(self) -> int:
        return len(self._batch)

    def __arrow_c_array__(self, requested_schema: object | None = None) -> tuple[object, object]:
        """The rows as one struct array, for Arrow's PyCapsule interface."""
        return self._batch.array(requested_schema)

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        """The rows as a stream of one batch, for Arrow's PyCapsule interface."""
        return _native.Batch.stream(self._batch, [self._batch], requested_schema)

    def _empty(self) -> _native.Batch:
        return self._batch

    def _batches(self) -> list[_native.Batch]:
        return [self._batch]

    def _first_rows(self) -> tuple[_native.Batch, str]:
        shown = f", of which {DISPLAYED_ROWS} are shown" if len(self) > DISPLAYED_ROWS else ""
        return self._batch.head(DISPLAYED_ROWS), _count(len(self)) + shown


class Result(_Rows):
    """A query that is planned, and that runs when its rows are read.

    Iterating gives each `Batch` as soon as it exists. Each reading runs the query anew, so one over a generator can
    be read only once. A display in a notebook shows the first rows, and does not count as a reading.

    A run stops and frees its memory and files when its reader is dropped, on Ctrl-C, and on `close`, which the end
    of a `with` block calls.
    """

    def __init__(self, query: _native.Query) -> None:
        self._query = query
        self._displayed: tuple[_native.Batch, str] | None = None

    def __iter__(self) -> Iterator[Batch]:
        return map(Batch, self._query.read())

    def __arrow_c_stream__(self, requested_schema: object | None = None) -> object:
        """The rows as they come, for Arrow's PyCapsule interface."""
        return self._query.stream(requested_schema)

    def write_parquet(self, path: str | os.PathLike[str]) -> int:
        """Writes the rows as they come to a file, which appears only when it is complete. Returns their number."""
        return self._query.write_parquet(os.path.expanduser(path))

    @property
    def plan(self) -> str:
        """The physical plan. Once the query has been run, it has the counters of the latest run."""
        record = self._query.record()
        return record[0] if record else self._query.plan()

    @property
    def metrics(self) -> dict[str, Any] | None:
        """The counters of the latest run so far, or None before the first.

        `rows` and `seconds` are its totals, and `timeline` has pairs of seconds and the rows until then. `joins` has
        the `algorithm`, `peak_memory_bytes`, `spill_bytes_written` and `spill_bytes_read` of each join.
        `late_rows` counts those that `drop_late_rows` has left out.
        """
        record = self._query.record()
        if record is None:
            return None
        report: dict[str, Any] = json.loads(record[1])
        del report["first_pass_seconds"]
        return report

    def close(self) -> None:
        """Stops every run, also from another thread. Reading on raises `UsageError`."""
        self._query.close()

    def __enter__(self) -> "Result":  # noqa: PYI034 (Python 3.10 has no Self)
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _empty(self) -> _native.Batch:
        return self._query.empty()

    def _batches(self) -> list[_native.Batch]:
        return list(self._query.read())

    def _first_rows(self) -> tuple[_native.Batch, str]:
        if self._displayed is not None:
            return self._displayed
        rows, is_whole = self._query.first_rows(DISPLAYED_ROWS)
        shown = rows, _count(len(rows)) if is_whole else f"the first {_count(len(rows))}"
        if is_whole or len(rows) == DISPLAYED_ROWS:
            self._displayed = shown
        return shown
