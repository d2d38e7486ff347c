"""One query, without a session to keep."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Literal

from ._estimate import Estimate
from ._joins import Direction, How, Names, On
from ._result import Result
from ._session import Session, Settings
from ._table import TableLike

if TYPE_CHECKING:
    from typing_extensions import Unpack


def sql(query: str, tables: Mapping[str, TableLike] | None = None, **settings: Unpack[Settings]) -> Result:
    """Plans a query, which runs when its result is read.

    Args:
        query: The SQL. It may name a file as a table, as in `FROM 'orders.parquet'`.
        tables: Its tables, by name. See `Table` for what each can be.
        settings: See `Settings`.
    """
    return Session(**settings).sql(query, {} if tables is None else tables)


def join(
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
    **settings: Unpack[Settings],
) -> Result:
    """Joins two tables. The result has the left columns and then the right, and its rows are in no order.

    Args:
        left, right: See `Table` for what they can be.
        on: What must hold of two rows. Each item is the name of a key that both tables have, which becomes one
            column, or a comparison of a left column with a right one, such as `("time", ">=", "start")`.
        how: Which rows come out. "outer" is "full". "semi" and "anti" give only the left columns.
        left_on, right_on: Keys that have different names in the two tables.
        condition: SQL that must hold too, in which the tables are `l` and `r`, such as "abs(l.x - r.x) <= 5".
        nulls_equal: Whether a null key matches a null key.
        suffix: What is added to the name of a right column that the left table has too.
        settings: See `Settings`.
    """
    return Session(**settings).join(
        left,
        right,
        on,
        how,
        left_on=left_on,
        right_on=right_on,
        condition=condition,
        nulls_equal=nulls_equal,
        suffix=suffix,
    )


def join_asof(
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
    **settings: Unpack[Settings],
) -> Result:
    """Joins each left row with the closest right row. Neither table has to be sorted, and the result is not.

    Args:
        left, right: See `Table` for what they can be.
        on: The column of times or numbers by which rows are close. The result has that of both tables.
        left_on, right_on: The same, if the names differ.
        by: Keys that must be equal.
        left_by, right_by: The same, if the names differ.
        how: "left" keeps a left row without a match, and "inner" drops it.
        direction: Whether the right row lies before the left one, after it, or on the nearer side.
        strict: Whether a right row at the very same time is passed over.
        tolerance: The greatest distance that still matches.
        suffix: What is added to the name of a right column that the left table has too.
        settings: See `Settings`.
    """
    return Session(**settings).join_asof(
        left,
        right,
        on,
        left_on=left_on,
        right_on=right_on,
        by=by,
        left_by=left_by,
        right_by=right_by,
        how=how,
        direction=direction,
        strict=strict,
        tolerance=tolerance,
        suffix=suffix,
    )


def estimate(
    query: str,
    tables: Mapping[str, TableLike] | None = None,
    *,
    within: float | None = None,
    confidence: float = 0.95,
    seed: int | None = None,
    shuffled: Mapping[str, int | None] | None = None,
    **settings: Unpack[Settings],
) -> Iterator[Estimate]:
    """Estimates COUNT, SUM and AVG over inner joins, ever more closely. A slow reader skips to the newest estimate.

    Parquet files and frames are sampled in random order. The work stops when the iterator is dropped.

    Args:
        query: SQL such as "SELECT g, sum(x) FROM a JOIN b USING (k) GROUP BY g".
        tables: Its tables, by name. See `Table` for what each can be.
        within: Stops when every interval is within this share of its value, such as 0.01. By default the last
            estimate is the exact answer.
        confidence: How often an interval should hold the answer.
        seed: Fixes the sample.
        shuffled: The other tables whose rows are in random order, each with its exact number of rows or None.
        settings: See `Settings`.
    """
    return Session(**settings).estimate(
        query, tables, within=within, confidence=confidence, seed=seed, shuffled=shuffled
    )
