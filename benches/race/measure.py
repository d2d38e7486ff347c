"""Runs one engine in a fresh, bounded process. It imports little, since a child inherits its peak memory."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
TARGET = HERE.parents[1] / "target"
RELEASE = str(TARGET / "release" / "earlyjoin")
PEERS = ["duckdb", "polars", "datafusion", "datafusion-smj"]
# The engine that is our command under `auto`, and what marks the path of a table that is to be held in memory.
COMMAND, FRAME = "command", "frame:"


@dataclass
class Figures:
    rows: int
    first: float
    one_percent: float
    total: float
    peak_mib: float


def tables(kind: str, scale: float, seed: int) -> list[str]:
    """NAME=PATH for each table of a data set."""
    folder = TARGET / "race-data" / f"{kind}-{scale:.3g}-{seed}"
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        partial = tempfile.mkdtemp(dir=folder.parent)
        subprocess.run([sys.executable, HERE / "datasets.py", kind, str(scale), str(seed), partial], check=True)
        Path(partial).rename(folder)
    return [f"{path.stem}={path}" for path in sorted(folder.glob("*.parquet"))]


def ours(algorithm: str, mebibytes: int, sql: str, pairs: list[str], *options: str, binary: str = RELEASE) -> list[str]:
    limit = [f"--memory-limit={mebibytes}M"] if mebibytes else []
    command = [binary, "query", f"--algorithm={algorithm}", *limit, *options]
    return [*command, *(f"--table={pair}" for pair in pairs), sql]


def bound() -> None:
    """Limits the memory and time of a run, unless the shell has set lower limits."""
    for kind, most in (resource.RLIMIT_DATA, 8 << 30), (resource.RLIMIT_CPU, 240):
        least = min(limit for limit in (most, *resource.getrlimit(kind)) if limit != resource.RLIM_INFINITY)
        resource.setrlimit(kind, (least, least))


def measure(engine: str, mebibytes: int, sql: str, pairs: list[str], binary: str | None = None) -> Figures | str:
    """The figures of one run, or the last line of its error. Ours run from Python too, unless `binary` is given."""
    if engine == COMMAND:
        engine, binary = "auto", binary or RELEASE
    if engine in PEERS or binary is None:
        command = [sys.executable, str(HERE / "peers.py"), engine, str(mebibytes), sql, *pairs]
    else:
        command = ours(engine, mebibytes, sql, pairs, "--format=none", "--report=/dev/stdout", binary=binary)
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        child = subprocess.Popen(command, stdout=output, stderr=errors, preexec_fn=bound)  # noqa: PLW1509
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = status
        output.seek(0)
        errors.seek(0)
        if status:
            return (errors.read().strip().splitlines() or ["killed"])[-1]
        report = json.load(output)

    def time_to(rows: float) -> float:
        return float(next((at for at, seen in report["timeline"] if seen >= rows), report["seconds"]))

    return Figures(report["rows"], time_to(1), time_to(report["rows"] / 100), report["seconds"], usage.ru_maxrss / 1024)
