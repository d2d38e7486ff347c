"""Runs one query on another engine, and prints a report like that of `earlyjoin query --report`.

Usage: peers.py ENGINE MEBIBYTES SQL NAME=PATH…, where 0 means no memory limit.
"""

import json
import sys
import tempfile
import time
from collections.abc import Iterator

import pyarrow  # noqa: F401 (every engine loads it, and that should not be timed)


def batch_sizes(engine: str, mebibytes: int, sql: str, tables: dict[str, str], spill: str) -> Iterator[int]:
    """Yields 0 when the tables are registered, and then the rows of each batch."""
    if engine == "duckdb":
        import duckdb

        database = duckdb.connect(config={"temp_directory": spill, "preserve_insertion_order": False})
        database.execute("SET enable_progress_bar = false")
        if mebibytes:
            database.execute(f"SET memory_limit = '{mebibytes}MiB'")
        for name, path in tables.items():
            database.read_parquet(path).create_view(name)
        yield 0
        yield from map(len, database.sql(sql).to_arrow_reader(8192))
    elif engine == "polars":
        import polars

        frames = polars.SQLContext({name: polars.scan_parquet(path) for name, path in tables.items()})
        yield 0
        yield from map(len, frames.execute(sql).collect_batches(engine="streaming", maintain_order=False))
    else:
        import datafusion

        runtime = datafusion.RuntimeEnvBuilder().with_temp_file_path(spill)
        hashes = "false" if engine == "datafusion-smj" else "true"
        session = datafusion.SessionContext(
            datafusion.SessionConfig({"datafusion.optimizer.prefer_hash_join": hashes}),
            runtime.with_fair_spill_pool(mebibytes << 20) if mebibytes else runtime,
        )
        for name, path in tables.items():
            session.register_parquet(name, path)
        yield 0
        yield from (len(batch.to_pyarrow()) for batch in session.sql(sql).execute_stream())


def main() -> None:
    engine, mebibytes, sql, *pairs = sys.argv[1:]
    with tempfile.TemporaryDirectory() as spill:
        sizes = batch_sizes(engine, int(mebibytes), sql, dict(pair.split("=", 1) for pair in pairs), spill)
        rows, timeline = next(sizes), []
        began = time.perf_counter()
        for size in sizes:
            rows += size
            timeline.append([time.perf_counter() - began, rows])
        json.dump({"rows": rows, "seconds": time.perf_counter() - began, "timeline": timeline}, sys.stdout)


if __name__ == "__main__":
    main()
