"""Everything that can be a table, and everything that can read a result."""

from datetime import date
from decimal import Decimal

import duckdb
import earlyjoin
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from conftest import ROOT, keys

ROWS = [{"id": 1, "Name": "Ada"}, {"id": 2, "Name": None}, {"id": 3, "Name": "a name of more than twelve bytes"}]
TABLE = pa.Table.from_pylist(ROWS)
ORDERED = "SELECT a.id, name FROM t a JOIN range(9) b ON a.id = b.value ORDER BY 1"


def written(path):
    pq.write_table(TABLE, path)
    return path


SOURCES = {
    "path": lambda folder: written(folder / "t.parquet"),
    "folder": lambda folder: str(written(folder / "t.parquet").parent),
    "arrow table": lambda _: pa.concat_tables([TABLE[:1], TABLE[1:]]),
    "arrow batch": lambda _: TABLE.to_batches()[0],
    "arrow reader": lambda _: TABLE.to_reader(1),
    "pandas": lambda _: TABLE.to_pandas().iloc[[2, 0, 1]],
    "pandas with an index": lambda _: TABLE.to_pandas().set_index("id"),
    "polars": lambda _: pl.DataFrame(ROWS),
    "lazy polars": lambda _: pl.LazyFrame(ROWS),
    "duckdb": lambda _: duckdb.connect().from_arrow(TABLE),
    "list": lambda _: TABLE.to_batches(2),
    "generator": lambda _: (part for part in (TABLE[:1], pl.DataFrame(TABLE[1:2]), TABLE[2:].to_pandas())),
    "result": lambda _: earlyjoin.sql("FROM t", {"t": TABLE}),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_each_kind_of_table(kind, tmp_path):
    session = earlyjoin.Session({"t": SOURCES[kind](tmp_path)})
    assert session.tables == {"t": ["id", "Name"]}
    assert session.sql(ORDERED).to_pylist() == ROWS
    if kind in ("generator", "arrow reader", "duckdb"):
        with pytest.raises(earlyjoin.QueryError, match="only once"):
            session.sql(ORDERED).to_pylist()
    else:
        assert session.sql("SELECT count(*) AS n FROM t a JOIN t b USING (id)").to_pylist() == [{"n": 3}]


READERS = {
    "iteration": lambda rows: [row for batch in rows for row in pa.record_batch(batch).to_pylist()],
    "batches to polars": lambda rows: [row for batch in rows for row in batch.to_polars().to_dicts()],
    "to_arrow": lambda rows: rows.to_arrow().to_pylist(),
    "to_pandas": lambda rows: pa.Table.from_pandas(rows.to_pandas()).to_pylist(),
    "to_polars": lambda rows: rows.to_polars().to_dicts(),
    "pyarrow": lambda rows: pa.table(rows).to_pylist(),
    "polars": lambda rows: pl.DataFrame(rows).to_dicts(),
    "duckdb": lambda rows: duckdb.sql("FROM rows").to_arrow_table().to_pylist(),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("kind", ["path", "generator"])
def test_each_reader(reader, kind, tmp_path):
    assert READERS[reader](earlyjoin.sql(ORDERED, {"t": SOURCES[kind](tmp_path)})) == ROWS
    assert READERS[reader](earlyjoin.sql(f"{ORDERED} LIMIT 0", {"t": TABLE})) == []


def test_nothing_is_copied():
    table = pa.table({"k": range(1000)})
    back = earlyjoin.sql("FROM t", {"t": table}).to_arrow()
    assert back["k"].chunk(0).buffers()[1].address == table["k"].chunk(0).buffers()[1].address


def test_types_survive_a_join():
    columns = {"day": [date(2024, 2, 29)], "price": [Decimal("1.50")], "list": [[1, None]], "struct": [{"a": "b"}]}
    frame = pl.DataFrame({"k": [1], "nothing": [None], **columns}).with_columns(kind=pl.lit("x").cast(pl.Categorical))
    rows = earlyjoin.join(frame, keys(1, 2), "k")
    assert rows.to_polars().to_dicts() == rows.to_pylist() == frame.to_dicts()


def test_frames_sort_and_join_inside_a_limit_that_they_exceed():
    frame = pl.select(k=pl.int_range(1_000_000)).with_columns(text=pl.format("the row with the key {}", "k"))
    for table in frame, frame.to_arrow():
        session = earlyjoin.Session({"t": table}, memory_limit="16M")
        last = session.sql("FROM t ORDER BY k DESC OFFSET 999999").to_pylist()
        assert last == [{"k": 0, "text": "the row with the key 0"}]
        rows = session.join("t", "t", "k")
        assert sum(map(len, rows)) == len(frame)
        assert rows.metrics["joins"][0]["spill_bytes_written"] > 0


def test_options_of_a_text_file(tmp_path):
    path = tmp_path / "t.csv"
    path.write_bytes("zip;n;city\n1067;1,234;Zoë\n2;a=b;x\n".encode("cp1252"))
    with pytest.raises(earlyjoin.DataError, match=r"Table\(…, encoding=") as raised:
        earlyjoin.sql("FROM t", {"t": path}).to_pylist()
    assert raised.value.file.endswith("t.csv")
    table = earlyjoin.Table(path, encoding="windows-1252", decimal="comma", null="a=b", types={"zip": "text"})
    expected = [{"zip": "1067", "n": 1.234, "city": "Zoë"}, {"zip": "2", "n": None, "city": "x"}]
    assert earlyjoin.sql("FROM t", {"t": table}).to_pylist() == expected
    with pytest.raises(earlyjoin.UsageError, match="^delimiter: expected one character"):
        earlyjoin.sql("FROM t", {"t": earlyjoin.Table(path, delimiter="ab")})


def test_write_parquet_leaves_a_whole_file_or_none(tmp_path):
    path = tmp_path / "out.parquet"
    assert earlyjoin.sql(ORDERED, {"t": TABLE}).write_parquet(path) == 3
    with pytest.raises(earlyjoin.QueryError, match="zero"):
        earlyjoin.sql("SELECT 1 / (id - 3) FROM t", {"t": TABLE}).write_parquet(path)
    with pytest.raises(earlyjoin.StorageError, match="is an input"):
        earlyjoin.sql(f"FROM '{path}'").write_parquet(path)
    assert pq.read_table(path).to_pylist() == ROWS
    assert list(tmp_path.iterdir()) == [path]


def test_columns_of_one_name_are_told_apart():
    rows = earlyjoin.sql("SELECT * FROM a JOIN b ON a.k = b.k", {"a": keys(1), "b": keys(1)})
    pd.testing.assert_frame_equal(rows.to_pandas(), pd.DataFrame({"a.k": [1], "b.k": [1]}))


def test_no_other_library_is_needed(python):
    code = """
import sys
sys.modules.update(dict.fromkeys(["pyarrow", "polars", "pandas", "numpy", "typing_extensions"]))
import earlyjoin
rows = earlyjoin.sql("SELECT name FROM c ORDER BY id LIMIT 1", {"c": sys.argv[1]})
print(rows.to_pylist(), "customer-001" in repr(rows), len(next(iter(earlyjoin.join(rows, rows, "name")))))
"""
    output = python(code, ROOT / "testdata" / "customers.parquet").communicate(timeout=60)
    assert output == ("[{'name': 'customer-001'}] True 1\n", "")
