"""Seeded Parquet tables for the comparisons, written on first use."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from shapes import SHAPES, Columns, scatter

ROWS = {"uniform": 20e6, "dense": 20e6, "skew": 20e6, "strings": 8e6, "chain": 10e6, "band": 2e6, "overlap": 2e6}


def generate(kind: str, rows: int, seed: int) -> Iterator[tuple[str, Columns]]:
    """In the equi-joins `r` has each key once, and `s` draws keys at random."""
    rng = np.random.default_rng(seed)
    for name in "rst" if kind == "chain" else "rs":
        columns: Columns = {"v": np.arange(rows)}
        if kind == "band":
            columns["k"] = rng.integers(500 * rows, size=rows)
        elif kind == "overlap":
            starts = rng.integers(500 * rows, size=rows)
            columns |= {"lo": starts, "hi": starts + rng.geometric(1 / 1000, size=rows)}
        else:
            if name != "s":
                numbers = rng.permutation(rows)
            else:
                numbers = rng.zipf(1.1, size=rows) % rows if kind == "skew" else rng.integers(rows, size=rows)
            columns["k"] = numbers if kind == "dense" else scatter(numbers)
            if kind == "strings":
                columns["k"] = pa.array(f"user-{key}" for key in scatter(numbers).tolist())
            if kind == "chain" and name == "s":
                columns["j"] = scatter(rng.integers(rows, size=rows))
        yield name, columns


def write_sorted(rows: int, seed: int, folder: Path) -> None:
    """Two sorted tables that share a hundredth of their keys, in pages of 1,000 rows, and 1,000 keys of the first."""
    rng = np.random.default_rng(seed)
    keys = {
        "r": np.arange(rows),
        "s": np.arange(rows) + rows * 99 // 100,
        "keys": rng.choice(rows, 1000, replace=False),
    }
    for name, numbers in keys.items():
        table = pa.table({"k": numbers * 1000, "v": rng.integers(1 << 62, size=len(numbers))})
        pq.write_table(
            table,
            folder / f"{name}.parquet",
            use_dictionary=False,
            write_page_index=True,
            data_page_size=1,
            write_batch_size=1000,
        )


def write(kind: str, scale: float, seed: int, folder: Path) -> None:
    if kind == "tpch":
        tool = Path(sys.executable).with_name("tpchgen-cli")
        subprocess.run([tool, "parquet", "--scale-factor", f"{3 * scale:g}", "--output-dir", folder], check=True)
        return
    if kind == "sorted":
        return write_sorted(int(20e6 * scale), seed, folder)
    if kind in SHAPES:
        shape, rows = SHAPES[kind]
        for name, columns in zip("rs", shape(np.random.default_rng(seed), int(rows * scale)), strict=True):
            pq.write_table(pa.table(columns), folder / f"{name}.parquet", row_group_size=122_880)
        return
    for name, columns in generate(kind, int(ROWS[kind] * scale), seed):
        pq.write_table(pa.table(columns), folder / f"{name}.parquet", row_group_size=122_880, use_dictionary=False)


if __name__ == "__main__":
    write(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4]))
