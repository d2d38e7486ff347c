"""Runs one query, untimed, and prints a checksum of its rows that does not depend on their order.

Usage: checksum.py ENGINE MEBIBYTES SQL NAME=PATH…, where ENGINE is as for the race.
"""

import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from measure import COMMAND, FRAME, ours
from peers import batches

NULL = np.uint64(0x9E3779B97F4A7C15)


def our_batches(command: list[str]) -> Iterator[pa.RecordBatch]:
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child:
        yield from pa.ipc.open_stream(child.stdout)
    if child.returncode:
        sys.exit(child.returncode)


def words(column: pa.Array) -> np.ndarray:
    """Each value as 64 bits, whichever width an engine chose for it. It takes numbers, dates and text."""
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        import polars

        return np.asarray(polars.Series(column).hash().to_numpy(), np.uint64)
    if pa.types.is_date32(column.type):
        column = column.cast(pa.int32())
    # DuckDB gives a sum of integers as a decimal.
    is_integer = pa.types.is_integer(column.type) or (pa.types.is_decimal(column.type) and column.type.scale == 0)
    values = column.cast(pa.int64() if is_integer else pa.float64()).fill_null(0).to_numpy().view(np.uint64)
    return np.where(column.is_null().to_numpy(zero_copy_only=False), NULL, values)


def mix(hashes: np.ndarray) -> np.ndarray:
    """A one-to-one scramble, so that a sum of hashes changes when two rows swap a value."""
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(factor)
    return hashes ^ (hashes >> np.uint64(31))


def checksum(tables: Iterable[pa.Table]) -> str:
    rows = total = 0
    for table in tables:
        hashes = np.ones(len(table), np.uint64)
        for column in table.columns:
            hashes = mix(mix(hashes) + words(column.combine_chunks()))
        rows, total = rows + len(table), (total + int(hashes.sum())) % 2**64
    return f"{rows} rows with the checksum {total:016x}"


def check_limit(result: pa.Table, unlimited: str, tables: dict[str, str]) -> str:
    """A LIMIT may keep any rows of the result, so DuckDB checks that these are some of them."""
    import duckdb

    database = duckdb.connect()
    database.register("result", result)
    for name, path in tables.items():
        database.read_parquet(path.removeprefix(FRAME)).create_view(name)
    namesakes = f"SELECT * FROM ({unlimited}) NATURAL SEMI JOIN result"
    if strays := database.sql(f"SELECT * FROM result EXCEPT ALL {namesakes}").fetchall():
        sys.exit(f"{len(strays)} rows, such as {strays[0]}, are not in the result without the LIMIT")
    return f"{len(result)} rows of the result without the LIMIT"


def main() -> None:
    engine, mebibytes, sql, *pairs = sys.argv[1:]
    tables = dict(pair.split("=", 1) for pair in pairs)
    with tempfile.TemporaryDirectory() as spill:
        result: Iterable[object]
        if engine == COMMAND:
            result = our_batches(ours("auto", int(mebibytes), sql, pairs, "--format=arrow"))
        else:
            result = batches(engine, int(mebibytes), sql, tables, spill)()
        parts = map(pa.table, result)
        if limited := re.fullmatch(r"(.*) LIMIT \d+", sql):
            print(check_limit(pa.concat_tables(parts), limited[1], tables))
        else:
            print(checksum(parts))


if __name__ == "__main__":
    main()
