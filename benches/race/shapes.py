"""Pairs of tables in the shapes that people have: wide, sorted, repetitive, or joined on text and time."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Columns = dict[str, np.ndarray | pa.Array]
Pair = tuple[Columns, Columns]
COUNTRIES = pa.array(
    ["Chile", "Egypt", "Fiji", "Ghana", "India", "Japan", "Kenya", "Malta", "Nepal", "Oman", "Peru", "Togo"]
)


def scatter(numbers: np.ndarray) -> np.ndarray:
    """Maps numbers one to one onto a range too wide to index an array with."""
    return (numbers.astype(np.uint64) * np.uint64(0x2545F4914F6CDD1D) % np.uint64(1 << 62)).astype(np.int64)


def numbered(left: Columns, right: Columns) -> Pair:
    """Adds the number of each row as `v`."""
    for columns in left, right:
        columns["v"] = np.arange(len(next(iter(columns.values()))))
    return left, right


def wide(rng: np.random.Generator, rows: int) -> Pair:
    """A key, three integers with nulls, three floats, three categories and two texts."""

    def text(prefix: str, bits: int) -> pa.Array:
        return pc.binary_join_element_wise(prefix, pa.array(rng.integers(1 << bits, size=rows)).cast(pa.string()), " ")

    def table(prefix: str, numbers: np.ndarray) -> Columns:
        columns: Columns = {"k": scatter(numbers)}
        for number, bits in enumerate((10, 20, 30)):
            columns[f"count{number}"] = pa.array(rng.integers(1 << bits, size=rows), mask=rng.random(rows) < 0.1)
            columns[f"price{number}"] = rng.integers(100, size=rows) / 100
            columns[f"country{number}"] = COUNTRIES.take(rng.integers(len(COUNTRIES), size=rows))
        columns["address"] = text("Harbour Road, number", 40)
        columns["comment"] = text("Delivered late and left at the door, ticket", 60)
        return {prefix + name: values for name, values in columns.items()}

    return table("r_", rng.permutation(rows)), table("s_", rng.integers(rows, size=rows))


def selective(rng: np.random.Generator, rows: int) -> Pair:
    """`r` has a twentieth of the rows of `s`, and a partner for one in a hundred of them."""
    return numbered({"k": scatter(rng.permutation(rows // 20))}, {"k": scatter(rng.integers(5 * rows, size=rows))})


def composite(rng: np.random.Generator, rows: int) -> Pair:
    """The key is a user, a day and a country."""

    def key(numbers: np.ndarray) -> Columns:
        days = pa.array((numbers % 8 + 19_000).astype(np.int32), pa.date32())
        return {"u": scatter(numbers // 8), "d": days, "g": COUNTRIES.take(scatter(numbers) % len(COUNTRIES))}

    return numbered(key(rng.permutation(rows)), key(rng.integers(rows, size=rows)))


def ordered(rng: np.random.Generator, rows: int) -> Pair:
    """Both tables are sorted by the key, and do not say so."""
    keys = np.cumsum(rng.integers(1, 1 << 38, size=rows))
    return numbered({"k": keys}, {"k": keys[np.sort(rng.integers(rows, size=rows))]})


def duplicates(rng: np.random.Generator, rows: int) -> Pair:
    """Each key has about 25 rows in each table."""
    return numbered(*({"k": scatter(rng.integers(rows // 25, size=rows))} for _ in range(2)))


def events(rng: np.random.Generator, rows: int) -> Pair:
    """A day of events from 5,000 sources in the order of their times, which are distinct. `s` has twice as many."""

    def table(count: int) -> Columns:
        gaps = rng.integers(1, 2 * 86_400_000_000 // count, size=count)
        times = np.datetime64("2026-01-01", "us") + np.cumsum(gaps).astype("timedelta64[us]")
        return {"k": rng.integers(5000, size=count), "t": times}

    return numbered(table(rows), table(2 * rows))


def blocks(rng: np.random.Generator, rows: int) -> Pair:
    """`s` has addresses, and `r` a twentieth as many blocks of them, which differ widely in size."""
    starts = np.unique((2**32 * rng.random(rows // 20) ** 3).astype(np.int64))
    ends = np.append(starts[1:], 2**32) - 1
    return numbered({"lo": starts, "hi": ends}, {"k": rng.integers(2**32, size=rows)})


def contacts(rng: np.random.Generator, rows: int) -> Pair:
    """Each row has two identifiers, either of which may match."""
    return numbered(*({name: rng.integers(2 * rows, size=rows) for name in "kj"} for _ in range(2)))


# The function of each shape, and the rows that it is given at scale 1.
SHAPES: dict[str, tuple[Callable[[np.random.Generator, int], Pair], float]] = {
    "wide": (wide, 3e6),
    "selective": (selective, 40e6),
    "composite": (composite, 8e6),
    "ordered": (ordered, 20e6),
    "duplicates": (duplicates, 3e6),
    "events": (events, 5e6),
    "blocks": (blocks, 10e6),
    "contacts": (contacts, 2e6),
}
