"""Times TPC queries over a store on loopback that answers late and limits the rate of each connection.

The clock covers the whole process, since opening a table takes requests too. The engine `local` is `auto` on the
same files without the store. The race fails unless all engines return the same number of rows.
"""

import argparse
import os
import random
import re
import sys
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median

from measure import PEERS, RELEASE, TARGET, measure
from suites import generate, queries

BURST_BYTES = 256 << 10
STRAGGLER_SECONDS = 1.0


@dataclass
class Timing:
    seconds: float
    requests: int
    mebibytes: float
    rows: int
    peak_mib: float


class SlowStore(ThreadingHTTPServer):
    """Serves `files` by name, and keeps the length of each response that it has begun."""

    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, files: dict[str, Path], options: argparse.Namespace) -> None:
        super().__init__(("127.0.0.1", 0), RangeHandler)
        self.files = {f"/{path.name}": path for path in files.values()}
        self.options = options
        self.lengths: list[int] = []
        self.rng = random.Random(1)

    def handle_error(self, request: object, client_address: object) -> None:
        """Clients drop the responses that they no longer need."""


class RangeHandler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: SlowStore

    def do_GET(self) -> None:
        store = self.server
        path = store.files[self.path]
        wanted = range(path.stat().st_size)
        size = len(wanted)
        first, dash, last = self.headers.get("Range", "").removeprefix("bytes=").partition("-")
        if dash:
            wanted = wanted[int(first) : int(last or size) + 1] if first else wanted[-int(last) :]
        has_body = self.command == "GET"
        store.lengths.append(len(wanted) if has_body else 0)
        straggles = store.rng.random() < store.options.stragglers
        time.sleep(STRAGGLER_SECONDS if straggles else store.options.latency_ms / 1000)

        self.send_response(206 if dash else 200)
        headers = {"Content-Length": len(wanted), "ETag": '"1"', "Last-Modified": self.date_time_string(0)}
        if dash:
            headers["Content-Range"] = f"bytes {wanted[0]}-{wanted[-1]}/{size}"
        for name, value in headers.items():
            self.send_header(name, str(value))
        self.end_headers()
        if has_body:
            self.trickle(path, wanted)

    do_HEAD = do_GET

    def trickle(self, path: Path, wanted: range) -> None:
        began = time.monotonic()
        with path.open("rb") as file:
            for start in wanted[::BURST_BYTES]:
                end = min(start + BURST_BYTES, wanted.stop)
                due = began + (end - wanted.start) / (self.server.options.mb_per_second * 1e6)
                time.sleep(max(due - time.monotonic(), 0))
                self.connection.sendfile(file, start, end - start)

    def log_message(self, format: str, *args: object) -> None:
        """The table of results says what was served."""


def time_query(engine: str, sql: str, files: dict[str, Path], store: SlowStore) -> Timing:
    options = store.options
    origin = f"http://127.0.0.1:{store.server_port}"
    used = {name: path for name, path in files.items() if re.search(rf"(?i)\b{name}\b", sql)}
    pairs = [f"{name}={path}" if engine == "local" else f"{name}={origin}/{path.name}" for name, path in used.items()]
    limit = 0 if engine in PEERS else options.memory_mib
    seconds = []
    for _ in range(options.runs):
        store.lengths.clear()
        began = time.perf_counter()
        figures = measure("auto" if engine == "local" else engine, limit, sql, pairs, options.binary)
        seconds.append(time.perf_counter() - began)
        if isinstance(figures, str):
            sys.exit(f"{engine} failed: {figures}")
    assert not isinstance(figures, str)
    return Timing(median(seconds), len(store.lengths), sum(store.lengths) / 2**20, figures.rows, figures.peak_mib)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=["tpch", "tpcds"], default="tpch")
    parser.add_argument("--queries", default="3,5,7,9,10,12,14,17,18,19", help="numbers, or all")
    parser.add_argument("--engines", default="auto,local,stock,polars")
    parser.add_argument("--latency-ms", type=float, default=30)
    parser.add_argument("--mb-per-second", type=float, default=80)
    parser.add_argument("--stragglers", type=float, default=0, help="the share of responses that come a second late")
    parser.add_argument("--memory-mib", type=int, default=0, help="a limit for our engines")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--binary", default=RELEASE)
    options = parser.parse_args()
    os.environ["no_proxy"] = os.environ["NO_PROXY"] = "127.0.0.1"

    files = generate(options.suite, 1, TARGET / "race-data")
    store = SlowStore(files, options)
    threading.Thread(target=store.serve_forever, daemon=True).start()
    texts = queries(options.suite)
    numbers = list(texts) if options.queries == "all" else [int(number) for number in options.queries.split(",")]
    timings: dict[str, list[Timing]] = {engine: [] for engine in options.engines.split(",")}
    print("| Query | " + " | ".join(timings) + " |\n|---|" + "---|" * len(timings))
    for number in numbers:
        row = [time_query(engine, texts[number], files, store) for engine in timings]
        for column, timing in zip(timings.values(), row, strict=True):
            column.append(timing)
        print(f"| {number} | " + " | ".join(f"{timing.seconds:.2f}" for timing in row) + " |", flush=True)
        if len({timing.rows for timing in row}) > 1:
            sys.exit(f"the engines disagree on the number of rows of query {number}")
    for title, field in ("Seconds", "seconds"), ("Requests", "requests"), ("MiB fetched", "mebibytes"):
        sums = [sum(getattr(timing, field) for timing in column) for column in timings.values()]
        print(f"| {title} | " + " | ".join(f"{round(value, 2):g}" for value in sums) + " |")
    peaks = [max(timing.peak_mib for timing in column) for column in timings.values()]
    print("| Peak MiB | " + " | ".join(f"{peak:.0f}" for peak in peaks) + " |")


if __name__ == "__main__":
    main()
