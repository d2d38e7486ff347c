"""Races earlyjoin against DuckDB, Polars and DataFusion, prints the medians, and compares the rows.

Every engine is called from Python, and hands its batches to it. `pip install ./python` installs ours.
"""

import argparse
import subprocess
import sys
from statistics import median

from measure import COMMAND, FRAME, HERE, PEERS, Figures, bound, measure, tables
from workloads import WORKLOADS, Workload

SPILLING = "uniform strings full skew fk wide ordered asof"
USUAL = [*WORKLOADS, *(f"{name}-spill" for name in SPILLING.split()), "uniform-frames"]


def decoding_seconds(workload: Workload, pairs: list[str], runs: int) -> float:
    """The time in which we read the inputs of a workload, with no join."""
    total = 0.0
    for scan in workload.scans:
        results = [measure("auto", 0, scan, pairs) for _ in range(runs)]
        if failure := next((result for result in results if isinstance(result, str)), None):
            sys.exit(f"{scan} fails: {failure}")
        total += median(result.total for result in results if not isinstance(result, str))
    return total


def checksum(engine: str, mebibytes: int, sql: str, pairs: list[str]) -> str:
    """Comes from one more run, since reading every value would slow the timed ones."""
    command = [sys.executable, str(HERE / "checksum.py"), engine, str(mebibytes), sql, *pairs]
    return subprocess.check_output(command, text=True, preexec_fn=bound).strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=USUAL)
    parser.add_argument("--engines", default=",".join(["auto", *PEERS]), help=f"peers, algorithms, {COMMAND}")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()

    print("| workload | engine | first row s | 1% s | total s | peak MiB |\n|---|---|---|---|---|---|")
    for workload in options.workloads:
        query = WORKLOADS[workload.removesuffix("-spill").removesuffix("-frames")]
        mebibytes, pairs = 128 * workload.endswith("-spill"), tables(query.data, options.scale, options.seed)
        if workload in WORKLOADS and query.scans:
            print(f"| {workload} | decoding alone | | | {decoding_seconds(query, pairs, options.runs):.3f} | |")
        if "-frames" in workload:
            pairs = [pair.replace("=", f"={FRAME}", 1) for pair in pairs]
        runs: dict[str, list[Figures]] = {e: [] for e in options.engines.split(",") if e not in query.absent}
        # An engine's runs follow one another. Memory that a process has just freed can be the cheapest
        # to fault in, so taking turns would favour whichever engine comes after the hungriest.
        for engine in list(runs):
            for _ in range(options.runs):
                result = measure(engine, mebibytes, query.spellings.get(engine, query.sql), pairs)
                if isinstance(result, str):
                    print(f"| {workload} | {engine} | fails: {result[:70]} |")
                    del runs[engine]
                    break
                runs[engine].append(result)
        for engine, done in runs.items():
            first, early, total, peak = map(median, zip(*((r.first, r.one_percent, r.total, r.peak_mib) for r in done)))
            print(f"| {workload} | {engine} | {first:.3f} | {early:.3f} | {total:.3f} | {peak:.0f} |", flush=True)
        if len({run.rows for done in runs.values() for run in done}) > 1:
            sys.exit(f"the engines disagree on the number of rows of {workload}")
        checksums = {
            engine: checksum(engine, mebibytes, query.spellings.get(engine, query.sql), pairs) for engine in runs
        }
        if len(set(checksums.values())) > 1:
            sys.exit(f"the engines disagree on the rows of {workload}: {checksums}")


if __name__ == "__main__":
    main()
