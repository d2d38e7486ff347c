"""Tables and settings that last from one query to the next."""

import os
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Literal, TypedDict

from . import _native
from ._errors import UsageError
from ._estimate import Estimate, updates
from ._joins import Direction, How, Names, On, Sides
from ._result import Result
from ._table import TableLike, register


class Settings(TypedDict, total=False):
    """The settings that `Session` and the functions `sql`, `join`, `join_asof` and `estimate` take as keywords.

    Attributes:
        memory_limit: What one query may hold before it spills, in bytes or as in "512M". By default it is a safe
            share of the memory of the machine or its container.
        spill_dir: Where a query makes the folder of its spill files. By default it is the temporary folder.
        threads: How many partitions a query runs at once. By default there is one for each core.
        algorithm: "auto", "stock" for plain DataFusion, or the name of a join algorithm.
    """

    memory_limit: int | str | None
    spill_dir: str | os.PathLike[str] | None
    threads: int | None
    algorithm: str | None


class Session:
    """Keeps tables, views and settings for several queries. Threads may share it.

    Args:
        tables: Tables to `register`, by name.
        memory_limit, spill_dir, threads, algorithm: See `Settings`.
    """

    def __init__(
        self,
        tables: Mapping[str, TableLike] | None = None,
        *,
        memory_limit: int | str | None = None,
        spill_dir: str | os.PathLike[str] | None = None,
        threads: int | None = None,
        algorithm: str | None = None,
    ) -> None:
        self._connection = _native.Connection()
        settings = {"spill_dir": spill_dir, "memory_limit": memory_limit, "threads": threads, "algorithm": algorithm}
        for name, value in settings.items():
            if value is not None:
                self.set(name, value)
        register(self._connection, tables)

    def register(self, name: str, table: TableLike) -> None:
        """Adds a table, in the place of any of that name. See `Table` for what it can be.

        Queries read the files that are there now, and fail if one has changed. Register it again to see the changes.
        """
        register(self._connection, {name: table})

    def unregister(self, name: str) -> None:
        """Forgets a table or a view. Results that have been made from it can still be read."""
        self._connection.remove(name)

    @property
    def tables(self) -> dict[str, list[str]]:
        """The tables and views, each with the names of its columns."""
        return dict(self._connection.tables())

    def set(self, name: str, value: object) -> None:
        """Changes one of the `Settings` or of those that `SHOW ALL` lists, for later queries. None is its default."""
        self._connection.set(name, None if value is None else str(value))

    def _with(self, tables: Mapping[str, TableLike] | None, only_sql: str | None) -> _native.Connection:
        connection = self._connection.fork()
        register(connection, tables, only_sql)
        return connection

    def sql(self, query: str, tables: Mapping[str, TableLike] | None = None) -> Result:
        """Plans a query, which runs when its result is read.

        `SET`, `RESET`, `CREATE VIEW` and `DROP` change the session at once, and give a result without rows.

        Args:
            query: The SQL. It may name a file as a table, as in `FROM 'orders.parquet'`.
            tables: Further tables for this query alone, by name.
        """
        if tables is not None:
            return _plan(self._with(tables, query), query)
        planned = self._connection.execute(query)
        return _plan(self._connection, "SELECT NULL AS result LIMIT 0") if planned is None else Result(planned)

    def _sides(self, left: TableLike, right: TableLike, suffix: str) -> tuple[_native.Connection, Sides]:
        known, connection, others = self.tables, self._connection.fork(), {}
        for side, table in ("l", left), ("r", right):
            if isinstance(table, str) and table in known:
                connection.borrow(side, self._connection, table)
            else:
                others[side] = table
        register(connection, others)
        columns = dict(connection.tables())
        return connection, Sides(columns["l"], columns["r"], suffix)

    def join(
        self,
        left: TableLike,
        right: TableLike,
        on: On = (),
        how: How = "inner",
        *,
        left_on: Names = (),
        right_on: Names = (),
        condition: str | None = None,
        nulls_equal: bool = False,
        suffix: str = "_right",
    ) -> Result:
        """As `earlyjoin.join`, with this session's settings. A side may be the name of one of its tables."""
        connection, sides = self._sides(left, right, suffix)
        return _plan(connection, sides.join(on, left_on, right_on, how, condition, nulls_equal))

    def join_asof(
        self,
        left: TableLike,
        right: TableLike,
        on: str | None = None,
        *,
        left_on: str | None = None,
        right_on: str | None = None,
        by: Names = (),
        left_by: Names = (),
        right_by: Names = (),
        how: Literal["left", "inner"] = "left",
        direction: Direction = "backward",
        strict: bool = False,
        tolerance: float | timedelta | None = None,
        suffix: str = "_right",
    ) -> Result:
        """As `earlyjoin.join_asof`, with this session's settings. A side may be the name of one of its tables."""
        connection, sides = self._sides(left, right, suffix)
        times = (on, left_on, right_on)
        return _plan(connection, sides.join_asof(times, (by, left_by, right_by), how, direction, strict, tolerance))

    def estimate(
        self,
        query: str,
        tables: Mapping[str, TableLike] | None = None,
        *,
        within: float | None = None,
        confidence: float = 0.95,
        seed: int | None = None,
        shuffled: Mapping[str, int | None] | None = None,
    ) -> Iterator[Estimate]:
        """As `earlyjoin.estimate`, with this session's tables and settings."""
        settings = {"within": within, "confidence": confidence, "seed": seed, "shuffled": [*(shuffled or {}).items()]}
        return updates(self._with(tables, query).estimate(query, {**settings}))


def _plan(connection: _native.Connection, query: str) -> Result:
    planned = connection.execute(query)
    if planned is None:
        raise UsageError("this statement changes a session, so give it to Session.sql, and without tables")
    return Result(planned)
