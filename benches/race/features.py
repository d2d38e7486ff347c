"""Measures what the race does not: threads, index lookups, estimates and shuffles."""

import argparse
import json
import re
import subprocess
from pathlib import Path
from statistics import median

from measure import TARGET, measure, ours, tables
from workloads import EQUAL, WORKLOADS

RUNS = 5
UNITS = {"": 1.0, "K": 1e3, "M": 1e6, "B": 1.0, "KB": 2.0**10, "MB": 2.0**20, "GB": 2.0**30}


def metric(plan: str, name: str) -> float:
    """The sum of a metric over the output of EXPLAIN ANALYZE."""
    values = re.findall(rf"{name}=(\{{[^}}]*|[^,\]]*)", plan)
    return sum(
        float(n) * UNITS[unit] for value in values for n, unit in re.findall(r"([\d.]+) ?([KMGB]*)(?![\d:])", value)
    )


def threads() -> None:
    pairs = tables("uniform", 1, 1)
    for count in (1, 2, 64):
        command = ours("auto", 0, EQUAL, pairs, f"--threads={count}", "--format=none", "--report=/dev/stdout")
        seconds = median(json.loads(subprocess.check_output(command))["seconds"] for _ in range(RUNS))
        print(f"{count} partitions: {seconds:.3f} s")


def lookups() -> None:
    pairs = tables("sorted", 1, 1)
    size = {name: Path(path).stat().st_size for name, path in (pair.split("=") for pair in pairs)}
    for algorithm, other in (("index-nested-loop", "keys"), ("zig-zag", "s")):
        sql = f"EXPLAIN ANALYZE SELECT r.v, o.v FROM r JOIN {other} o ON r.k = o.k"
        read = metric(subprocess.check_output(ours(algorithm, 0, sql, pairs), text=True), "table_bytes_read")
        print(f"{algorithm}: {100 * read / (size['r'] + size[other]):.1f}% of the bytes")


def estimates() -> None:
    pairs, sql = tables("uniform", 1, 1), "SELECT count(*) FROM r JOIN s ON r.k = s.k"
    command = [str(TARGET / "release" / "earlyjoin"), "estimate", "--within=1%", "--format=json", sql]
    for seed in range(RUNS):
        output = subprocess.check_output([*command, f"--seed={seed}", *(f"--table={pair}" for pair in pairs)])
        exact = measure("duckdb", 0, sql, pairs)
        print(output.decode().splitlines()[-1], "duckdb:", exact if isinstance(exact, str) else f"{exact.total:.3f} s")


def shuffles(binary: str) -> None:
    start = [binary, "worker", "--listen=0"]
    workers = [subprocess.Popen(start, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    try:
        urls = ",".join(worker.stdout.readline().split()[-1] for worker in workers if worker.stdout)
        for name, algorithm, scale in (
            ("uniform", "auto", 0.05),
            ("band", "auto", 0.1),
            ("chain", "auto", 0.05),
            ("chain", "miner", 0.05),
        ):
            pairs = tables(name, scale, 1)
            sql = f"EXPLAIN ANALYZE {WORKLOADS[name].sql}"
            plan = subprocess.check_output(
                [binary, *ours(algorithm, 0, sql, pairs, f"--workers={urls}")[1:]], text=True
            )
            sent = metric(
                "\n".join(line for line in plan.splitlines() if "NetworkShuffleExec" in line), "bytes_transferred"
            )
            files = sum(Path(pair.split("=")[1]).stat().st_size for pair in pairs)
            print(f"{name}, {algorithm}: {files / 2**20:.1f} MiB of Parquet, {sent / 2**20:.1f} MiB shuffled")
    finally:
        for worker in workers:
            worker.terminate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["threads", "lookups", "estimates", "shuffles"])
    parser.add_argument(
        "--binary", default=str(TARGET / "release" / "earlyjoin"), help="for shuffles: a build with workers"
    )
    options = parser.parse_args()
    {"threads": threads, "lookups": lookups, "estimates": estimates, "shuffles": lambda: shuffles(options.binary)}[
        options.what
    ]()
