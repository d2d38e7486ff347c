"""Runs one query from Python on any engine, and prints a report like that of `earlyjoin query --report`.

Usage: peers.py ENGINE MEBIBYTES SQL NAME=PATH…, where 0 means no memory limit, and ENGINE is a peer or one of our
algorithms. A PATH that starts with `frame:` is loaded into the engine's own kind of table before the clock starts.
"""

import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sized

import pyarrow.parquet
from measure import FRAME, PEERS


def batches(engine: str, mebibytes: int, sql: str, tables: dict[str, str], spill: str) -> Callable[[], Iterable[Sized]]:
    """Registers the tables, and returns a function that runs the query and hands its batches to Python."""
    frames = {name: path.removeprefix(FRAME) for name, path in tables.items() if path.startswith(FRAME)}
    files = {name: path for name, path in tables.items() if name not in frames}
    if engine not in PEERS:
        import earlyjoin

        loaded = {name: pyarrow.parquet.read_table(path) for name, path in frames.items()}
        ours = earlyjoin.Session(
            files | loaded, algorithm=engine, spill_dir=spill, memory_limit=mebibytes << 20 or None
        )
        return lambda: ours.sql(sql)
    elif engine == "duckdb":
        import duckdb

        database = duckdb.connect(config={"temp_directory": spill, "preserve_insertion_order": False})
        database.execute("SET enable_progress_bar = false")
        if mebibytes:
            database.execute(f"SET memory_limit = '{mebibytes}MiB'")
        for name, path in files.items():
            database.read_parquet(path).create_view(name)
        for name, path in frames.items():
            database.read_parquet(path).create(name)
        return lambda: database.sql(sql).to_arrow_reader(8192)
    elif engine == "polars":
        # Polars reads its settings when it is imported.
        os.environ["POLARS_OOC_SPILL_DIR"] = spill
        if mebibytes:
            os.environ["POLARS_OOC_MEMORY_BUDGET_MB"] = str((mebibytes << 20) // 10**6)
        import polars

        context = polars.SQLContext({name: polars.scan_parquet(path) for name, path in files.items()})
        context.register_many({name: polars.read_parquet(path).lazy() for name, path in frames.items()})
        if sql == "join_asof":
            # Its SQL has no such join.
            r, s = (context.execute(f"SELECT * FROM {name}") for name in "rs")
            nearest = s.join_asof(r, on="t", by="k", check_sortedness=False).select("v_right", "v")
            return lambda: nearest.collect_batches(engine="streaming", maintain_order=False)
        return lambda: context.execute(sql).collect_batches(engine="streaming", maintain_order=False)
    else:
        import datafusion

        runtime = datafusion.RuntimeEnvBuilder().with_temp_file_path(spill)
        hashes = "false" if engine == "datafusion-smj" else "true"
        session = datafusion.SessionContext(
            datafusion.SessionConfig({"datafusion.optimizer.prefer_hash_join": hashes}),
            runtime.with_fair_spill_pool(mebibytes << 20) if mebibytes else runtime,
        )
        for name, path in files.items():
            session.register_parquet(name, path)
        for name, path in frames.items():
            session.register_record_batches(name, [pyarrow.parquet.read_table(path).to_batches()])
        return lambda: (batch.to_pyarrow() for batch in session.sql(sql).execute_stream())


def main() -> None:
    engine, mebibytes, sql, *pairs = sys.argv[1:]
    with tempfile.TemporaryDirectory() as spill:
        run = batches(engine, int(mebibytes), sql, dict(pair.split("=", 1) for pair in pairs), spill)
        rows, timeline = 0, []
        began = time.perf_counter()
        for batch in run():
            rows += len(batch)
            timeline.append([time.perf_counter() - began, rows])
        json.dump({"rows": rows, "seconds": time.perf_counter() - began, "timeline": timeline}, sys.stdout)


if __name__ == "__main__":
    main()
