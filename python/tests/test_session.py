"""Sessions, errors, the command, and the examples of the manual."""

import inspect
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import earlyjoin
import pytest
from conftest import ROOT, keys

JOIN = "SELECT k FROM a JOIN b USING (k)"


def test_a_session_keeps_tables_views_and_settings():
    session = earlyjoin.Session({"a": keys(1, 2)}, algorithm="xjoin")
    session.register("b", keys(2, 3))
    assert session.sql(f"CREATE VIEW v AS {JOIN}").to_pylist() == []
    rows = session.sql("FROM v")
    assert rows.metrics is None and "xjoin" in rows.plan
    assert rows.to_pylist() == [{"k": 2}]
    assert (rows.metrics["rows"], rows.metrics["joins"][0]["algorithm"]) == (1, "xjoin")
    assert "output_rows=1" in rows.plan

    assert session.sql(JOIN, {"b": keys(1)}).to_pylist() == [{"k": 1}]
    session.set("algorithm", "stock")
    assert "HashJoinExec" in session.sql(JOIN).plan
    session.unregister("b")
    assert session.tables == {"a": ["k"], "v": ["k"]}
    with ThreadPoolExecutor(4) as threads:
        counts = threads.map(lambda n: len(session.join("a", keys(*[1] * n), "k").to_pylist()), range(12))
        assert list(counts) == list(range(12))


@pytest.mark.parametrize(
    ("work", "error", "message"),
    [
        (lambda: earlyjoin.sql("FROM b", {"a": keys()}), earlyjoin.QueryError, "'b'; the tables are a$"),
        (lambda: earlyjoin.sql("SELEC 1"), earlyjoin.QueryError, "^syntax error"),
        (lambda: earlyjoin.sql("FROM 'gone.parquet'"), earlyjoin.StorageError, "gone.parquet"),
        (lambda: earlyjoin.sql("SELECT 1", memory_limit="lots"), earlyjoin.UsageError, "expected a size"),
        (lambda: earlyjoin.sql("SELECT 1", threads=0), earlyjoin.UsageError, "threads"),
        (lambda: earlyjoin.sql("SELECT 1", algorithm="best"), earlyjoin.UsageError, "no algorithm"),
        (lambda: earlyjoin.sql("SET threads = 1"), earlyjoin.UsageError, "Session.sql"),
        (lambda: earlyjoin.sql("FROM a", {"a": {"k": [1]}}), TypeError, "not dict"),
        (lambda: earlyjoin.Table(keys(), delimiter=";"), earlyjoin.UsageError, "only for"),
        (
            lambda: list(earlyjoin.join(keys(1), keys(1), "k", memory_limit=1000, algorithm="xjoin")),
            earlyjoin.OutOfMemoryError,
            "memory_limit=",
        ),
    ],
)
def test_errors_are_typed(work, error, message):
    with pytest.raises(error, match=message):
        work()


def test_deep_sql_does_not_overflow_a_stack():
    assert earlyjoin.sql("SELECT * FROM (" * 100 + "SELECT 1 AS n" + ")" * 100).to_pylist() == [{"n": 1}]
    assert list(earlyjoin.sql("SELECT 1" + " + 1" * 900).to_pylist()[0].values()) == [901]


def test_the_command(python):
    main = "from earlyjoin.__main__ import main; main()"
    child = python(main, "query", "--format=csv", "SELECT 1 AS n")
    assert (*child.communicate(timeout=60), child.returncode) == ("n\n1\n", "", 0)
    child = python(main, "query", "FROM t")
    assert child.communicate(timeout=60)[1].startswith("error: ") and child.returncode == 1


def test_everything_public_is_documented():
    for item in map(vars(earlyjoin).get, earlyjoin.__all__):
        members = [item]
        if inspect.isclass(item) and not issubclass(item, dict | Exception):
            members += [member for name, member in inspect.getmembers(item) if not name.startswith("_")]
        assert all(member.__doc__ for member in members), item


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_run(page, python, tmp_path):
    shutil.copytree(ROOT / "testdata", tmp_path / "testdata")
    examples = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    child = python("\n".join(examples))
    assert examples and (child.communicate(timeout=120)[1], child.returncode) == ("", 0)
