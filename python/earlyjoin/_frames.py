"""What pandas and Polars need before their frames can cross as Arrow, and on the way back."""

import sys
from typing import TYPE_CHECKING, Any

from . import _native
from ._errors import DataError

if TYPE_CHECKING:
    import pandas
    import pyarrow

LARGEST_EXACT_FLOAT = 2**53


def is_a(value: object, library: str, *names: str) -> bool:
    """Whether `value` is of one of a library's classes, without importing the library."""
    return any(isinstance(value, getattr(sys.modules.get(library), name, ())) for name in names)


def is_arrow(value: object) -> bool:
    return hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__")


def is_frame(value: object) -> bool:
    return is_a(value, "pandas", "DataFrame", "Series") or is_a(value, "polars", "DataFrame", "Series")


def _unreadable(table: str, problem: object, column: str | None = None) -> DataError:
    return DataError(f"cannot read table '{table}': {problem}", table=table, column=column)


def _of_pandas(frame: Any) -> Any:
    # An index with a name is data, and one without only numbers the rows.
    names = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(names) if names else frame).reset_index(drop=True)
    for place, dtype in enumerate(frame.dtypes):
        # Arrow for Rust forgets what the values of a dictionary stand for, and would leave their bare numbers.
        if is_a(getattr(dtype, "categories", None), "pandas", "IntervalIndex", "PeriodIndex"):
            frame.isetitem(place, frame.iloc[:, place].cat.rename_categories(str))
    return frame


def _of_polars(table: str, frame: Any) -> Any:
    polars = sys.modules["polars"]
    for name, dtype in frame.schema.items():
        # These would cross as their addresses.
        if dtype == polars.Object:
            raise _unreadable(table, f"the column '{name}' holds objects of Python; drop it or convert it", name)
    if not any("Null" in repr(dtype) for dtype in frame.dtypes):
        return frame
    # Polars exports its type Null with a buffer too many, which Arrow for Rust refuses.
    try:
        return frame.to_arrow()
    except ImportError:
        return frame.cast({polars.Null: polars.Boolean})


def batches_of(table: str, value: Any) -> _native.Batches:
    """The batches of `value`, which is all or a part of the table that is called `table`."""
    if not is_frame(value):
        if not is_arrow(value):
            hint = "; name several files by their folder or a glob" if isinstance(value, str) else ""
            raise TypeError(f"a batch is a data frame or an Arrow batch or table, not {type(value).__name__}{hint}")
        return _native.Batches(value)
    is_struct = is_a(value, "polars", "Series") and is_a(value.dtype, "polars", "Struct")
    frame = value.struct.unnest() if is_struct else value.to_frame() if hasattr(type(value), "to_frame") else value
    frame = _of_pandas(frame) if is_a(frame, "pandas", "DataFrame") else _of_polars(table, frame)
    try:
        return _native.Batches(frame)
    except (ValueError, TypeError, NotImplementedError, OverflowError) as error:
        raise _unreadable(table, "; ".join(map(str, error.args))) from error


def to_pandas(table: "pyarrow.Table") -> "pandas.DataFrame":
    """As PyArrow converts, but integers with nulls become floats only if that changes none of them."""
    import pandas
    import pyarrow.compute

    frame: pandas.DataFrame = table.to_pandas()
    exact = {pyarrow.int64(): pandas.Int64Dtype(), pyarrow.uint64(): pandas.UInt64Dtype()}
    for place, column in enumerate(table.columns):
        if column.null_count and column.type in list(exact):
            ends = pyarrow.compute.min_max(column).as_py().values()
            if any(abs(end or 0) > LARGEST_EXACT_FLOAT for end in ends):
                frame.isetitem(place, column.to_pandas(types_mapper=exact.get).array)
    return frame
