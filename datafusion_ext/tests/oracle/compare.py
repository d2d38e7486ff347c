"""Runs generated queries through the `earlyjoin` command and through DuckDB, and compares the rows.

Query N, its tables and its settings follow from N alone. Fails on a wrong answer, and when too many
queries are refused, cannot be compared or have no rows.
"""

import argparse
import json
import random
import re
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import tables
from queries import Query, Writer

# So many queries in a row share their tables, their settings and one process.
ROUND = 100
ALGORITHMS = [
    "progressive-hash", "progressive-sweep", "symmetric-hash", "hybrid-hash", "sort-merge",
    "block-nested-loop", "xjoin", "hash-merge", "pmsj", "mjoin", "miner", "dphj", "rpj", "grace",
    "pmj", "diner", "index-nested-loop", "zig-zag",
]  # fmt: skip
# The greatest share of the queries that may end in each way.
BOUNDS = {"wrong": 0.0, "failed": 0.0, "refused": 0.01, "skipped": 0.02, "no rows": 0.5}
# What we may say instead of an answer. DataFusion's sorts and aggregates can run out of memory.
REFUSALS = re.compile("has to compute .* twice|out of memory")

Rows = list[list[str | None]]


@dataclass
class Tally:
    outcomes: Counter[str] = field(default_factory=Counter)
    constructs: Counter[str] = field(default_factory=Counter)
    reports: list[str] = field(default_factory=list)


def text(value: Any) -> str | None:
    """A value of DuckDB's as Arrow prints it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).replace("nan", "NaN").replace("e+", "e")
    if isinstance(value, date):
        return value.isoformat()
    assert value is None or isinstance(value, int | str | Decimal), value
    return None if value is None else str(value)


class Reference:
    """DuckDB. It gets the rows and not the files, whose statistics it trusts as DataFusion does."""

    def __init__(self, contents: dict[str, pa.Table]) -> None:
        self.contents = contents
        self.restart()

    def restart(self) -> None:
        self.database = duckdb.connect(config={"threads": 1})
        self.database.execute("SET TimeZone = 'UTC'")
        for name, rows in self.contents.items():
            self.database.from_arrow(rows).create(name)

    def answer(self, query: Query, optimize: bool) -> Rows | str:
        try:
            self.database.execute(f"PRAGMA {'enable' if optimize else 'disable'}_optimizer")
            return [[text(value) for value in row] for row in self.database.execute(query.duckdb).fetchall()]
        except duckdb.Error as error:
            # After an internal error it may refuse all further queries.
            self.restart()
            return str(error).splitlines()[0]


def same(query: Query, ours: Rows, theirs: Rows | str) -> bool:
    if query.ordered or isinstance(theirs, str):
        return ours == theirs
    return Counter(map(tuple, ours)) == Counter(map(tuple, theirs))


def judge(reference: Reference, query: Query, ours: Rows | str) -> tuple[str, str]:
    """How a query ended, and why."""
    if isinstance(ours, str):
        return "refused" if REFUSALS.search(ours) else "failed", ours
    # On small tables DuckDB is quicker without its optimizer, unless that has to find the joins.
    optimize = bool(query.constructs & {"from: commas", "from: large"})
    theirs = reference.answer(query, optimize)
    if same(query, ours, theirs):
        return "same" if ours else "no rows", ""
    if isinstance(theirs, str):
        return "skipped", theirs
    # DuckDB has faults too. Where it disagrees with itself, it cannot be the judge.
    if same(query, ours, reference.answer(query, not optimize)):
        return "skipped", "DuckDB's optimizer changes its answer, and one of the two is ours"
    extra, missing = Counter(map(tuple, ours)), Counter(map(tuple, theirs))
    extra, missing = extra - missing, missing - extra
    return "wrong", (f"{len(ours)} rows for {len(theirs)}; extra {list(extra)[:4]}, missing {list(missing)[:4]}")


def run_round(binary: Path, keep: Path | None, seeds: range) -> Tally:
    number = seeds[0] // ROUND
    rng, tally = random.Random(f"round {number}"), Tally()
    options = ["--algorithm", rng.choice(["auto", rng.choice(ALGORITHMS)])]
    options += ["--threads", str(rng.choice([1, 1, 2, 3, 4, 7]))]
    options += rng.choice([[], [], ["--memory-limit", "2M"], ["--memory-limit", "8M"]])
    queries = [Writer(seed).query() for seed in seeds]
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep / str(number) if keep else Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        files, contents = [], {}
        for name, count in {**tables.SMALL, "big": tables.BIG_ROWS}.items():
            if name == "big" and not any("from: large" in query.constructs for query in queries):
                continue
            rows = contents[name] = tables.table(rng, count)
            files += ["--table", f"{name}={tables.write(rng, name, rows, folder)}"]
        reference = Reference(contents)
        script = "".join(query.ours + "\n" for query in queries)
        process = subprocess.run(
            [binary, "replay", *options, *files], input=script, check=False, capture_output=True, text=True
        )
        answers = [json.loads(line) for line in process.stdout.splitlines()]
        answers += [f"the command ended early: {process.stderr}"] * (len(queries) - len(answers))
        for seed, query, ours in zip(seeds, queries, answers, strict=True):
            outcome, reason = judge(reference, query, ours)
            tally.outcomes[outcome] += 1
            if reason:
                tally.reports.append(f"{outcome} {seed} {' '.join(options)}: {reason}\n  {query.ours}")
            else:
                tally.constructs.update(query.constructs)
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the earlyjoin command")
    parser.add_argument("first", type=int, help="the number of the first query")
    parser.add_argument("count", type=int, help="how many queries to run")
    parser.add_argument("--jobs", type=int, help="rounds at once [default: one for each core]")
    parser.add_argument("--keep", type=Path, help="a new folder that keeps each round's tables")
    parser.add_argument("--verbose", action="store_true", help="also list refusals and skips")
    arguments = parser.parse_args()

    end = arguments.first + arguments.count
    starts = range(arguments.first // ROUND * ROUND, end, ROUND)
    rounds = [range(max(start, arguments.first), min(start + ROUND, end)) for start in starts]
    total = Tally()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for tally in pool.map(partial(run_round, arguments.binary, arguments.keep), rounds):
            total.outcomes += tally.outcomes
            total.constructs += tally.constructs
            for report in tally.reports:
                if arguments.verbose or report.startswith(("wrong", "failed")):
                    print(report, flush=True)

    print(f"{arguments.count} queries: {dict(total.outcomes.most_common())}")
    rarest = total.constructs.most_common()[:-4:-1]
    print(f"{len(total.constructs)} constructs compared, the rarest {dict(rarest)}")
    passed = [name for name, share in BOUNDS.items() if total.outcomes[name] > share * arguments.count]
    if passed:
        print(f"too many queries ended as: {', '.join(passed)}")
    return 1 if passed else 0


if __name__ == "__main__":
    sys.exit(main())
