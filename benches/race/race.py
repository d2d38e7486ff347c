"""Races earlyjoin against DuckDB, Polars and DataFusion, prints the medians, and compares the rows.

Every engine is called from Python, and hands its batches to it. `pip install ./python` installs ours.
"""

import argparse
import subprocess
import sys
from statistics import median

from measure import COMMAND, FRAME, HERE, PEERS, Figures, bound, measure, tables

PAIRS = "SELECT r.v AS a, s.v AS b FROM r JOIN s ON "
EQUAL = PAIRS + "r.k = s.k"
ORDERS = (
    "SELECT o_custkey, o_orderdate, l_partkey, l_extendedprice FROM orders JOIN lineitem ON o_orderkey = l_orderkey"
)

# The data set and the query of each workload. With `-spill` added, it runs in 128 MiB, and with
# `-frames`, on tables that are in memory already.
WORKLOADS = {
    "floor": ("uniform", "SELECT k, v FROM r UNION ALL SELECT k, v FROM s"),
    "uniform": ("uniform", EQUAL),
    "dense": ("dense", EQUAL),
    "strings": ("strings", EQUAL),
    "skew": ("skew", EQUAL),
    "fk": ("tpch", ORDERS),
    "full": ("uniform", EQUAL.replace("JOIN", "FULL JOIN")),
    "limit": ("uniform", EQUAL + " LIMIT 1000"),
    "band": ("band", PAIRS + "s.k BETWEEN r.k - 1000 AND r.k + 1000"),
    "overlap": ("overlap", PAIRS + "r.lo < s.hi AND s.lo < r.hi"),
    "chain": ("chain", "SELECT r.v AS a, t.v AS b FROM r JOIN s ON r.k = s.k JOIN t ON s.j = t.k"),
}
USUAL = (
    "floor uniform dense strings fk limit band overlap chain uniform-spill strings-spill full-spill skew-spill fk-spill"
    " uniform-frames"
)


def takes_part(engine: str, data: str) -> bool:
    """DataFusion would run a range join by testing every pair of rows, which takes hours."""
    return data not in ("band", "overlap") or engine not in ("datafusion", "datafusion-smj", "stock")


def checksum(engine: str, mebibytes: int, sql: str, pairs: list[str]) -> str:
    """Comes from one more run, since reading every value would slow the timed ones."""
    command = [sys.executable, str(HERE / "checksum.py"), engine, str(mebibytes), sql, *pairs]
    return subprocess.check_output(command, text=True, preexec_fn=bound).strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=USUAL.split())
    parser.add_argument("--engines", default=",".join(["auto", *PEERS]), help=f"peers, algorithms, {COMMAND}")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    print("| workload | engine | first row s | 1% s | total s | peak MiB |\n|---|---|---|---|---|---|")
    for workload in options.workloads:
        data, sql = WORKLOADS[workload.removesuffix("-spill").removesuffix("-frames")]
        mebibytes, pairs = 128 * workload.endswith("-spill"), tables(data, options.scale, options.seed)
        if "-frames" in workload:
            pairs = [pair.replace("=", f"={FRAME}", 1) for pair in pairs]
        runs: dict[str, list[Figures]] = {e: [] for e in options.engines.split(",") if takes_part(e, data)}
        for _ in range(options.runs):
            for engine in list(runs):
                result = measure(engine, mebibytes, sql, pairs)
                if isinstance(result, str):
                    print(f"| {workload} | {engine} | fails: {result[:70]} |")
                    del runs[engine]
                else:
                    runs[engine].append(result)
        for engine, done in runs.items():
            first, early, total, peak = map(median, zip(*((r.first, r.one_percent, r.total, r.peak_mib) for r in done)))
            print(f"| {workload} | {engine} | {first:.3f} | {early:.3f} | {total:.3f} | {peak:.0f} |", flush=True)
        if len({run.rows for done in runs.values() for run in done}) > 1:
            sys.exit(f"the engines disagree on the number of rows of {workload}")
        checksums = {engine: checksum(engine, mebibytes, sql, pairs) for engine in runs}
        if len(set(checksums.values())) > 1:
            sys.exit(f"the engines disagree on the rows of {workload}: {checksums}")


if __name__ == "__main__":
    main()
