"""Joins over files, data frames and streams that return rows early and stay inside a memory limit.

>>> rows = earlyjoin.sql("SELECT * FROM o JOIN c USING (id)", tables={"o": "orders/", "c": frame})
>>> for batch in rows: ...
>>> earlyjoin.join(left, right, on="id", how="left").to_polars()
"""

import atexit

from . import _exit, _native
from ._errors import DataError, Error, OutOfMemoryError, QueryError, StorageError, UsageError
from ._estimate import Estimate, Interval
from ._functions import estimate, join, join_asof, sql
from ._result import Batch, Result
from ._session import Session, Settings
from ._table import Table

__version__: str = _native.__version__
__all__ = [
    "Batch",
    "DataError",
    "Error",
    "Estimate",
    "Interval",
    "OutOfMemoryError",
    "QueryError",
    "Result",
    "Session",
    "Settings",
    "StorageError",
    "Table",
    "UsageError",
    "estimate",
    "join",
    "join_asof",
    "sql",
]

atexit.register(_exit.shut_down)
