"""Sources that stall, fail or never end, and queries that are stopped."""

import itertools
import signal
import threading
import time

import earlyjoin
import pyarrow as pa
import pytest
from conftest import eventually, keys

ENDLESS = "SELECT * FROM range(1000000000000) a JOIN range(1000000000000) b USING (value)"


@pytest.mark.parametrize(
    "query", ["SELECT k FROM a JOIN b USING (k)", "SELECT k FROM a JOIN c USING (k)", "SELECT k FROM a WHERE k > 0"]
)
def test_rows_come_while_sources_stall(query):
    gates = [threading.Event() for _ in range(3)]

    def source():
        for key, gate in enumerate(gates, 1):
            yield keys(key)
            assert gate.wait(30)

    batches = iter(earlyjoin.sql(query, {"a": source(), "b": source(), "c": keys(1, 2, 3)}))
    for key, gate in enumerate(gates, 1):
        assert next(batches).to_pylist() == [{"k": key}]
        gate.set()
    assert list(batches) == []


def test_an_endless_generator_is_closed_when_its_reader_goes():
    closed = threading.Event()

    def endless():
        try:
            yield from map(keys, itertools.count())
        finally:
            closed.set()

    for _ in earlyjoin.join(endless(), keys(100), "k"):
        break
    assert closed.wait(30)
    closed.clear()
    earlyjoin.join(endless(), keys(100), "k")
    assert closed.wait(30)


def test_with_event_times_endless_streams_give_settled_rows(tmp_path):
    def every(step):
        return earlyjoin.Table((keys(n) for n in itertools.count(0, step)), event_time="k", lateness=1)

    rows = earlyjoin.join_asof(every(3), every(10), "k")
    found = (row for batch in rows for row in batch.to_pylist())
    assert all(row["k_right"] == row["k"] // 10 * 10 for row in itertools.islice(found, 50))
    rows.close()

    (tmp_path / "t.csv").write_text("k\n1\n9\n2\n")
    for source in tmp_path / "t.csv", keys(1, 9, 2):
        left, right = (earlyjoin.Table(one, event_time="k", drop_late_rows=True) for one in (source, keys(0)))
        rows = earlyjoin.join_asof(left, right, "k")
        assert (sorted(row["k"] for row in rows.to_pylist()), rows.metrics["late_rows"]) == ([1, 9], 1)


def test_with_a_schema_nothing_is_waited_for():
    gate = threading.Event()

    def source():
        assert gate.wait(30)
        yield pa.record_batch({"k": pa.array([7], pa.int8())})

    rows = earlyjoin.sql("FROM t", {"t": earlyjoin.Table(source(), schema=keys().schema)})
    gate.set()
    assert rows.to_arrow() == pa.table(keys(7))
    assert earlyjoin.sql("FROM t", {"t": earlyjoin.Table(iter(()), schema=keys().schema)}).to_pylist() == []


@pytest.mark.parametrize("good_batches", [0, 2])
@pytest.mark.parametrize(
    "read",
    [
        lambda t: list(earlyjoin.join(t, keys(1), "k")),
        lambda t: earlyjoin.join(earlyjoin.join(t, keys(1), "k"), keys(1), "k").to_polars(),
        lambda t: earlyjoin.sql(
            "SELECT sum(k) FROM t", {"t": pa.RecordBatchReader.from_batches(keys().schema, t)}
        ).to_arrow(),
        lambda t: list(earlyjoin.estimate("SELECT count(*) FROM t JOIN u USING (k)", {"t": t, "u": keys(1)})),
    ],
)
def test_the_exception_of_a_generator_arrives_as_itself(read, good_batches):
    error = LookupError("mine")

    def source():
        yield from [keys(1)] * good_batches
        raise error

    with pytest.raises(LookupError) as raised:
        read(source())
    assert raised.value is error


@pytest.mark.parametrize(
    ("batches", "error", "message"),
    [
        ([], earlyjoin.DataError, "no batches"),
        ([keys(1), pa.table({"j": [1]})], earlyjoin.DataError, "has the columns"),
        ([keys(1), pa.table({"k": [1.5]})], earlyjoin.DataError, "do not fit"),
        ([keys(1), 5], TypeError, "not int"),
    ],
)
def test_a_stream_that_makes_no_table(batches, error, message):
    with pytest.raises(error, match=message):
        earlyjoin.sql("FROM t", {"t": iter(batches)}).to_pylist()


def test_a_display_loses_no_row_of_a_stream():
    gate = threading.Event()

    def source():
        yield pa.table({"<k>": ["<b>"]})
        assert gate.wait(30)
        yield pa.table({"<k>": ["last"]})

    rows = earlyjoin.sql("FROM t", {"t": source()})
    assert "│ <b>" in repr(rows)
    gate.set()
    assert "<td>&lt;b&gt;</td>" in rows._repr_html_() and "<k>" not in rows._repr_html_()
    assert rows.to_pylist() == [{"<k>": "<b>"}, {"<k>": "last"}]
    assert repr(earlyjoin.sql(ENDLESS)).endswith("the first 10 rows")


def test_dropping_a_result_frees_its_files(tmp_path):
    rows = earlyjoin.sql(ENDLESS, memory_limit="2M", spill_dir=tmp_path)
    batches = iter(rows)
    while not any(path.is_file() for path in tmp_path.rglob("*")):
        next(batches)
    del batches
    eventually(lambda: not any(path.is_file() for path in tmp_path.rglob("*")))
    assert rows.metrics["joins"][0]["spill_bytes_written"] > 0
    del rows
    eventually(lambda: not any(tmp_path.iterdir()))


def test_another_thread_runs_meanwhile_and_can_close_the_result():
    rows = earlyjoin.sql(f"SELECT count(*) FROM ({ENDLESS})", memory_limit="16M")
    threading.Timer(0.3, rows.close).start()
    with pytest.raises(earlyjoin.UsageError, match="closed"):
        rows.to_pylist()


@pytest.mark.parametrize(
    "work",
    [
        "earlyjoin.sql(f'SELECT count(*) FROM ({ENDLESS})', **limit).to_arrow()",
        "earlyjoin.sql(ENDLESS, **limit).write_parquet('out.parquet')",
        "pyarrow.table(earlyjoin.sql(f'SELECT count(*) FROM ({ENDLESS})', **limit))",
        "list(earlyjoin.sql('FROM t', {'t': stalls(1)}, **limit))",
        "earlyjoin.sql('FROM t', {'t': stalls(0)}, **limit)",
    ],
)
def test_ctrl_c_stops_a_query_and_python_goes_on(work, python, tmp_path):
    child = python(f"""
import signal, time, earlyjoin, pyarrow
signal.signal(signal.SIGINT, signal.default_int_handler)
ENDLESS, limit = {ENDLESS!r}, dict(memory_limit="4M", spill_dir=".")
def stalls(batches):
    yield from [pyarrow.table(dict(k=[1]))] * batches
    time.sleep(600)
try:
    print("ready")
    try:
        {work}
    finally:
        time.sleep(0.01)
except KeyboardInterrupt:
    print(earlyjoin.sql("SELECT 1 AS n").to_pylist())
""")
    assert child.stdout.readline() == "ready\n"
    time.sleep(0.5)
    child.send_signal(signal.SIGINT)
    assert (*child.communicate(timeout=30), child.returncode) == ("[{'n': 1}]\n", "", 0)
    assert list(tmp_path.iterdir()) == []


def test_python_ends_cleanly_while_a_batch_is_converted(python):
    child = python("""
import threading, time, earlyjoin, pyarrow
batch, is_converting = pyarrow.record_batch({"k": [1]}), threading.Event()
class Slow:
    def __arrow_c_array__(self, requested_schema=None):
        is_converting.set()
        for _ in range(200):
            time.sleep(0.001)
        print("converted")
        return batch.__arrow_c_array__()
rows = earlyjoin.sql("FROM t", {"t": iter([batch, Slow()])})
is_converting.wait()
""")
    assert (*child.communicate(timeout=60), child.returncode) == ("converted\n", "", 0)


def test_python_ends_cleanly_while_a_query_runs(python, tmp_path):
    child = python("""
import itertools, earlyjoin, numpy, pandas
def endless():
    for n in itertools.count():
        yield pandas.DataFrame(dict(k=numpy.arange(n * 1000, n * 1000 + 1000)))
batches = iter(earlyjoin.join(endless(), endless(), "k", memory_limit="1M", spill_dir="."))
print(len([next(batches) for _ in range(20)]))
""")
    assert (*child.communicate(timeout=60), child.returncode) == ("20\n", "", 0)
    assert list(tmp_path.iterdir()) == []


def test_a_forked_process_gets_an_error_and_does_not_hang(python):
    child = python("""
import os, earlyjoin
earlyjoin.sql("SELECT 1").to_pylist()
if os.fork():
    os.wait()
else:
    earlyjoin.sql("SELECT 1")
""")
    assert "method 'spawn'" in child.communicate(timeout=60)[1]
