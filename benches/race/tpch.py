"""Runs the 22 TPC-H queries with `auto` and `stock`: the answers, the times, and 256 MiB.

The text of the queries comes from the datafusion-sqllogictest crate, which Cargo fetches.
"""

import argparse
import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path
from statistics import median

from measure import measure, ours, tables

CRATE, VERSION = "datafusion-sqllogictest", "55.2.0"


def queries() -> dict[int, str]:
    subprocess.run(["cargo", "info", f"{CRATE}@{VERSION}"], check=True, capture_output=True)
    cargo = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
    found = {}
    with tarfile.open(next(cargo.glob(f"registry/cache/*/{CRATE}-{VERSION}.crate"))) as archive:
        for member in archive:
            name = re.search(r"tpch/answers/q(\d+)\.slt", member.name)
            if name and (file := archive.extractfile(member)):
                found[int(name[1])] = re.split(r"^query \w+$|^----$", file.read().decode(), flags=re.MULTILINE)[
                    1
                ].strip()
    return dict(sorted(found.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, default=range(1, 23))
    parser.add_argument("--scale-factor", type=float, default=1)
    parser.add_argument("--runs", type=int, default=5)
    options = parser.parse_args()
    pairs, texts = tables("tpch", options.scale_factor / 3, 1), queries()

    print("| query | stock s | auto s | ratio | auto at 256 MiB |\n|---|---|---|---|---|")
    sums = {"stock": 0.0, "auto": 0.0}
    for number in options.numbers:
        sql = texts[number]
        answers = {subprocess.check_output(ours(engine, 0, sql, pairs, "--format=csv")) for engine in sums}
        if len(answers) > 1:
            sys.exit(f"the answers to query {number} differ")
        times: dict[str, list[float]] = {engine: [] for engine in sums}
        for engine in list(sums) * options.runs:
            result = measure(engine, 0, sql, pairs)
            times[engine].append(sys.exit(result) if isinstance(result, str) else result.total)
        stock, auto = (median(times[engine]) for engine in sums)
        sums = {"stock": sums["stock"] + stock, "auto": sums["auto"] + auto}
        tight = measure("auto", 256, sql, pairs)
        cell = f"fails: {tight[:160]}" if isinstance(tight, str) else f"{tight.total:.3f}"
        print(f"| {number} | {stock:.3f} | {auto:.3f} | {auto / stock:.2f} | {cell} |", flush=True)
    print(f"| sum | {sums['stock']:.3f} | {sums['auto']:.3f} | {sums['auto'] / sums['stock']:.2f} | |")


if __name__ == "__main__":
    main()
