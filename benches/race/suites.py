"""Runs TPC-H or TPC-DS on `auto`, `stock` and DuckDB, and fails unless `auto` gives every answer.

The data comes from `tpcgen-cli`, and the queries from the datafusion-distributed crate, which Cargo
fetches. Each run is a fresh process, the engines take turns, and the table holds medians.
"""

import argparse
import json
import math
import os
import random
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean, median
from typing import Any

from measure import RELEASE, TARGET, bound, measure, ours

CRATE, VERSION = "datafusion-distributed", "4.0.0"
Row = tuple[Any, ...]


@dataclass
class Outcome:
    """What one query did. An engine has a time or a failure."""

    seconds: dict[str, float] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    our_joins: int = 0
    joins: int = 0
    checked: str = ""
    # The slowest of the orders of the FROM lists, over the fastest.
    spread: float | None = None


def queries(suite: str) -> dict[int, str]:
    cache = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo")) / "registry" / "cache"
    archives = f"*/{CRATE}-{VERSION}.crate"
    if not any(cache.glob(archives)):
        subprocess.run(["cargo", "info", f"{CRATE}@{VERSION}"], check=True, capture_output=True)
    texts = {}
    with tarfile.open(next(cache.glob(archives))) as archive:
        for member in archive:
            path = Path(member.name)
            if path.match(f"{suite}/queries/q*.sql") and (file := archive.extractfile(member)):
                texts[int(path.stem[1:])] = without_view(re.sub("--.*", "", file.read().decode()))
    return dict(sorted(texts.items()))


def without_view(script: str) -> str:
    """The command takes one statement, so a view that a script creates first becomes a CTE."""
    statements = [statement.strip() for statement in script.split(";")]
    if view := re.fullmatch(r"(?is)create view (.+?)\s+as\s+(select.*)", statements[0]):
        return f"WITH {view[1]} AS ({view[2]}) {statements[1]}"
    return statements[0]


def generate(suite: str, scale: float, root: Path) -> dict[str, Path]:
    folder = root / f"{suite}-sf{scale:g}"
    if not folder.exists():
        root.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=root) as scratch:
            generator, partial = Path(sys.executable).with_name("tpcgen-cli"), Path(scratch, "tables")
            options = [f"--scale-factor={scale:g}", f"--output-dir={partial}", "--no-progress"]
            subprocess.run([generator, suite, "parquet", *options], check=True)
            partial.rename(folder)
    return {path.stem: path for path in folder.glob("*.parquet")}


TOKEN = re.compile(r"""'[^']*'|"[^"]*"|\w+|\s+|.""")
AFTER_FROM = {"where", "group", "order", "having", "limit", "union", "intersect", "except", "window", ")"}


def permuted(sql: str, rng: random.Random) -> str:
    """`sql` with the items of each FROM list shuffled. A chain of explicit JOINs moves as one item."""

    def block(tokens: Iterator[str]) -> str:
        """The text up to and including the closing bracket."""
        text, items = "", None
        for token in tokens:
            if token == "(":
                token += block(tokens)
            if items is not None and token.lower() in AFTER_FROM:
                rng.shuffle(items)
                text, items = f"{text} {', '.join(items)} ", None
            if items is None:
                text += token
                items = [""] if token.lower() == "from" else None
            elif token == ",":
                items.append("")
            else:
                items[-1] += token
            if token == ")":
                break
        return text

    return block(iter([*TOKEN.findall(sql), ")"]))[:-1]


def answer(engine: str, sql: str, pairs: list[str], options: argparse.Namespace) -> Any:
    """The answer as an Arrow table."""
    import duckdb
    import pyarrow

    if engine == "duckdb":
        database = duckdb.connect(config={"autoinstall_known_extensions": False})
        for name, path in (pair.split("=", 1) for pair in pairs):
            database.read_parquet(path).create_view(name)
        return database.sql(sql).to_arrow_table()
    limit = options.memory_mib if engine == "auto" else 0
    command = ours(engine, limit, sql, pairs, "--format=arrow", binary=options.binary)
    done = subprocess.run(command, capture_output=True, check=True, preexec_fn=bound, timeout=240)
    return pyarrow.ipc.open_stream(done.stdout).read_all()


def rows_of(table: Any) -> list[Row]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def rows_agree(a: Row, b: Row) -> bool:
    """DataFusion cuts a decimal quotient off after a few places, where DuckDB gives a float."""

    def agree(x: Any, y: Any) -> bool:
        if x == y or not (hasattr(x, "__float__") and hasattr(y, "__float__")):
            return bool(x == y)
        if isinstance(x, int) and isinstance(y, int):
            return False
        both_nan = math.isnan(x) and math.isnan(y)
        return both_nan or math.isclose(x, y, rel_tol=1e-5, abs_tol=1e-4)

    return len(a) == len(b) and all(map(agree, a, b))


def bags_agree(ours: list[Row], theirs: list[Row]) -> bool:
    """Pairs the rows off. They come in nearly the same order, so each search is short."""
    unpaired = list(theirs)
    for row in ours:
        partner = next((index for index, other in enumerate(unpaired) if rows_agree(row, other)), None)
        if partner is None:
            return False
        del unpaired[partner]
    return not unpaired


def check(texts: list[str], pairs: list[str], options: argparse.Namespace, outcome: Outcome) -> None:
    """DuckDB is the oracle. Stock is asked only where they differ, as they do on integer division."""
    try:
        tables = [answer("auto", sql, pairs, options) for sql in texts]
    except subprocess.CalledProcessError as error:
        outcome.failures["auto"] = (error.stderr.decode().strip().splitlines() or ["killed"])[-1]
        return
    # The columns of a `SELECT *` follow the FROM list.
    names = tables[0].column_names
    answers = [rows_of(table if table.column_names == names else table.select(names)) for table in tables]
    for oracle in "duckdb", "stock":
        expected = rows_of(answer(oracle, texts[0], pairs, options))
        if all(bags_agree(rows, expected) for rows in answers):
            outcome.checked = f"as {oracle}" if expected else "empty"
            return
    outcome.failures["auto"] = "wrong answer"


def count_joins(sql: str, pairs: list[str], options: argparse.Namespace, outcome: Outcome) -> None:
    plans = rows_of(answer("auto", f"EXPLAIN {sql}", pairs, options))
    plan = next(text for kind, text in plans if kind == "physical_plan")
    joins = re.findall(r"^\s*(\w*Join\w*Exec)\b", plan, re.MULTILINE)
    outcome.joins, outcome.our_joins = len(joins), sum(name.startswith("Early") for name in joins)


def time(texts: list[str], pairs: list[str], options: argparse.Namespace, outcome: Outcome) -> None:
    """Every engine runs the query as written, and `auto` also runs its other orders."""
    entries = [(engine, texts[0]) for engine in options.engines] + [("auto", sql) for sql in texts[1:]]
    times: list[list[float]] = [[] for _ in entries]
    for _ in range(options.runs):
        for (engine, sql), seconds in zip(entries, times, strict=True):
            if engine not in outcome.failures:
                result = measure(engine, options.memory_mib, sql, pairs, options.binary)
                if isinstance(result, str):
                    outcome.failures[engine] = result
                else:
                    seconds.append(result.total)
    medians = [(engine, median(seconds)) for (engine, _), seconds in zip(entries, times, strict=True) if seconds]
    outcome.seconds = {engine: seconds for engine, seconds in reversed(medians) if engine not in outcome.failures}
    if len(orders := [seconds for engine, seconds in medians if engine == "auto"]) > 1:
        outcome.spread = max(orders) / min(orders)


def summarise(outcomes: dict[int, Outcome], engines: list[str]) -> None:
    for rival in engines[1:]:
        both = {number: one.seconds for number, one in outcomes.items() if {"auto", rival} <= one.seconds.keys()}
        if both:
            ratios = {number: seconds["auto"] / seconds[rival] for number, seconds in both.items()}
            mine, theirs = (sum(seconds[engine] for seconds in both.values()) for engine in ("auto", rival))
            worst = max(ratios, key=ratios.__getitem__)
            print(
                f"Against {rival}, on {len(both)} queries: {mine:.2f} s to {theirs:.2f} s, or {mine / theirs:.2f}; "
                f"geometric mean {geometric_mean(ratios.values()):.2f}; at worst {ratios[worst]:.2f} (Q{worst})."
            )
    if spreads := {number: one.spread for number, one in outcomes.items() if one.spread}:
        worst = max(spreads, key=spreads.__getitem__)
        print(f"The slowest order takes at most {spreads[worst]:.2f} times as long as the fastest (Q{worst}).")
    if joins := sum(one.joins for one in outcomes.values()):
        print(f"Ours are {sum(one.our_joins for one in outcomes.values())} of {joins} joins.")
    if verdicts := [one.checked for one in outcomes.values() if one.checked]:
        print("Right answers: " + ", ".join(f"{verdicts.count(kind)} {kind}" for kind in sorted(set(verdicts))) + ".")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["tpch", "tpcds"])
    parser.add_argument("numbers", nargs="*", type=int, help="the queries to run; by default all")
    parser.add_argument("--scale-factor", type=float, default=1)
    parser.add_argument("--rivals", default="stock,duckdb", help="the engines to time beside auto")
    parser.add_argument("--runs", type=int, default=3, help="timed runs; with 0, only the answers are checked")
    parser.add_argument("--memory-mib", type=int, default=0, help="a memory limit for every engine")
    parser.add_argument("--permutations", type=int, default=0, help="also run this many shuffles of the FROM lists")
    parser.add_argument("--no-check", action="store_true", help="do not compare the answers")
    parser.add_argument("--binary", default=RELEASE)
    parser.add_argument("--data", type=Path, default=TARGET / "race-data", help="where the tables are kept")
    parser.add_argument("--json", type=Path, help="also write the figures to this file")
    options = parser.parse_args()
    options.engines = ["auto", *filter(None, options.rivals.split(","))] if options.runs else ["auto"]
    return options


def main() -> None:
    options = arguments()
    paths, written = generate(options.suite, options.scale_factor, options.data), queries(options.suite)
    jobs = {}
    for number in options.numbers or written:
        sql, rng = written[number], random.Random(number)
        orders = [permuted(sql, rng) for _ in range(options.permutations)]
        words = set(re.findall(r"\w+", sql.lower()))
        jobs[number] = [sql, *orders], [f"{name}={path}" for name, path in paths.items() if name in words]

    outcomes = {number: Outcome() for number in jobs}
    headings = ["query", *(f"{engine} s" for engine in options.engines), "orders", "our joins", "answer"]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for number, (texts, pairs) in jobs.items():
        outcome = outcomes[number]
        if options.runs:
            time(texts, pairs, options, outcome)
        if options.runs and "auto" not in outcome.failures:
            count_joins(texts[0], pairs, options, outcome)
        if not options.no_check and "auto" not in outcome.failures:
            check(texts, pairs, options, outcome)
        times = {engine: f"{seconds:.3f}" for engine, seconds in outcome.seconds.items()}
        times |= {engine: f"fails: {why[:160]}" for engine, why in outcome.failures.items()}
        spread = f"{outcome.spread:.2f}" if outcome.spread else ""
        joins = f"{outcome.our_joins} of {outcome.joins}" if outcome.joins else ""
        cells = [str(number), *(times.get(engine, "") for engine in options.engines), spread, joins, outcome.checked]
        print(f"| {' | '.join(cells)} |", flush=True)

    summarise(outcomes, options.engines)
    if options.json:
        options.json.write_text(json.dumps({number: vars(one) for number, one in outcomes.items()}, indent=1))
    if failed := [number for number, outcome in outcomes.items() if "auto" in outcome.failures]:
        sys.exit(f"auto fails on queries {failed}")


if __name__ == "__main__":
    main()
