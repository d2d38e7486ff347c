"""Races on files that the joins were not tuned on: Parquet from other writers, and CSV."""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import duckdb
import polars
import pyarrow.parquet as pq
from measure import measure, tables
from workloads import WORKLOADS

RUNS = 3
ENGINES = ("auto", "duckdb", "polars")
CSV_ROWS = 12_000_000


def by_duckdb(source: str, target: str) -> None:
    duckdb.sql(f"COPY (FROM '{source}') TO '{target}' (COMPRESSION zstd, ROW_GROUP_SIZE 1000000)")


def by_polars(source: str, target: str) -> None:
    frame = polars.read_parquet(source)
    row = polars.int_range(polars.len())
    holes = [polars.when(row.hash(seed) % 5 > 0).then(name) for seed, name in enumerate(frame.columns)]
    frame.select(holes).write_parquet(target, compression="lz4")


def by_pyarrow(source: str, target: str) -> None:
    pq.write_table(pq.read_table(source), target, compression="none", row_group_size=20_000, data_page_version="2.0")


WRITERS: dict[str, Callable[[str, str], None]] = {
    "DuckDB, Zstandard, row groups of 1M": by_duckdb,
    "Polars, LZ4, 20% nulls": by_polars,
    "PyArrow, uncompressed, row groups of 20,000": by_pyarrow,
}


def writers(folder: Path) -> None:
    for workload in ("uniform", "composite", "wide"):
        query = WORKLOADS[workload]
        for label, write in WRITERS.items():
            pairs = []
            for name, source in (pair.split("=") for pair in tables(query.data, 0.5, 2)):
                write(source, str(folder / f"{name}.parquet"))
                pairs.append(f"{name}={folder / name}.parquet")
            seconds: dict[str, list[float]] = {engine: [] for engine in ENGINES}
            counts = set()
            for engine in sorted(ENGINES * RUNS):
                result = measure(engine, 0, query.sql, pairs)
                if isinstance(result, str):
                    sys.exit(f"{engine} fails on {workload}: {result}")
                seconds[engine].append(result.total)
                counts.add(result.rows)
            if len(counts) > 1:
                sys.exit(f"the engines disagree on the number of rows of {workload}")
            figures = ", ".join(f"{engine} {median(runs):.2f}" for engine, runs in seconds.items())
            print(f"| {workload} | {label} | {figures} |", flush=True)


def csv(folder: Path) -> None:
    """Times whole processes, so that each engine's look at the types counts."""
    for name, key in ("r", "i * 7919"), ("s", "hash(i)"):
        columns = f"""({key}) % {CSV_ROWS} AS k, i AS v, round(hash(i + 1) % 100000 / 100, 2) AS price,
            DATE '2020-01-01' + (i % 2000)::INT AS day, 'customer number ' || hash(i + 2) % 1000000000 AS name,
            'town ' || hash(i + 3) % 1000000000000000 AS town"""
        duckdb.sql(f"COPY (SELECT {columns} FROM range({CSV_ROWS}) t(i)) TO '{folder / name}.csv'")
    sql = "SELECT r.v, r.name, r.day, s.price, s.town FROM 'r.csv' r JOIN 's.csv' s ON r.k = s.k"
    connect = "duckdb.connect(config={'preserve_insertion_order': False})"
    programs = {
        "auto": f"import earlyjoin; batches = earlyjoin.sql({sql!r})",
        "duckdb": f"import duckdb; batches = {connect}.sql({sql!r}).to_arrow_reader(8192)",
    }
    seconds: dict[str, list[float]] = {engine: [] for engine in programs}
    for engine in sorted([*programs] * RUNS):
        code, start = f"{programs[engine]}; print(sum(map(len, batches)))", time.perf_counter()
        rows = int(subprocess.check_output([sys.executable, "-c", code], cwd=folder).split()[-1])
        seconds[engine].append(time.perf_counter() - start)
        if rows != CSV_ROWS:
            sys.exit(f"{engine} gives {rows} rows")
    print(", ".join(f"{engine} {median(runs):.2f} s" for engine, runs in seconds.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["writers", "csv"])
    race = {"writers": writers, "csv": csv}[parser.parse_args().what]
    with tempfile.TemporaryDirectory() as scratch:
        race(Path(scratch))
