"""Seeded tables for the oracle. They share their column names, and have nulls and awkward values."""

import math
import random
from collections.abc import Callable
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

# The rows of each table. `big` does not fit a small memory limit, and is joined on its keys only.
SMALL = {"p": 24, "q": 15, "u": 19, "v": 5, "one": 1, "w": 0}
BIG_ROWS = 12_000

HOME = pa.struct([pa.field("zip", pa.int64(), nullable=False), pa.field("floor", pa.int64())])
SCHEMA = pa.schema(
    [
        pa.field("id", pa.int64(), nullable=False),
        ("k", pa.int64()),
        ("g", pa.int32()),
        ("t", pa.string()),
        ("x", pa.float64()),
        ("price", pa.decimal128(12, 2)),
        ("day", pa.date32()),
        ("stamp", pa.timestamp("us")),
        ("home", HOME),
    ]
)


def table(rng: random.Random, rows: int) -> pa.Table:
    keys = max(rng.choice([4, 8, 16]), rows // 4)

    def column(usual: Callable[[], Any], odd: tuple[Any, ...] = ()) -> list[Any]:
        nulls = rng.choice([0, 0.1, 0.1, 0.3])

        def value() -> Any:
            if rng.random() < nulls:
                return None
            return rng.choice(odd) if odd and rng.random() < 0.15 else usual()

        return [value() for _ in range(rows)]

    halves, first = rng.choice([1, 12]), datetime(2024, 1, 1)
    columns = [
        list(range(rows)),
        column(lambda: rng.randrange(keys)),
        column(lambda: rng.randrange(5)),
        column(lambda: f"a rather long text {rng.randrange(keys)}", ("", "é")),
        column(lambda: 2.5 + rng.randrange(halves) / 2, (math.nan, math.nan, 1e30)),
        column(lambda: Decimal(rng.randrange(16)) / 2),
        column(lambda: first.date() + timedelta(rng.randrange(6)), (date(9999, 12, 31),)),
        column(lambda: first + timedelta(hours=12 * rng.randrange(12)), (datetime(9999, 12, 31),)),
        column(lambda: {"zip": rng.randrange(6), "floor": rng.choice([None, 0, 1, 2])}),
    ]
    return pa.table(columns, schema=SCHEMA)


def write(rng: random.Random, name: str, rows: pa.Table, folder: Path) -> Path:
    """Writes `rows` in a random layout: sorted or not, in one file or several, Parquet or Arrow."""
    layout = rng.choice(["plain", "plain", "sorted", "sorted", "files", "arrow"])
    if layout == "arrow":
        with pa.ipc.new_file(folder / f"{name}.arrow", rows.schema) as file:
            file.write_table(rows, max_chunksize=max(7, len(rows) // 5))
        return folder / f"{name}.arrow"
    options = {
        "row_group_size": max(rng.choice([2, 7, 100]), len(rows) // 10),
        "write_page_index": rng.random() < 0.5,
    }
    if layout == "sorted":
        order = [(column, "ascending") for column in rng.choice([["id"], ["k"], ["g", "k"], ["t"]])]
        rows = rows.sort_by(order)
        options["sorting_columns"] = pq.SortingColumn.from_ordering(rows.schema, order)
    if layout != "files" or len(rows) < 3:
        pq.write_table(rows, folder / f"{name}.parquet", **options)
        return folder / f"{name}.parquet"
    (folder / name).mkdir()
    size = math.ceil(len(rows) / 3)
    for start in range(0, len(rows), size):
        pq.write_table(rows.slice(start, size), folder / name / f"{start}.parquet", **options)
    return folder / name
