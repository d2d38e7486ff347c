"""Each name and parameter that commit c1f2942 released. Add to this file, but never adapt it to a change."""

import dataclasses
import inspect
from operator import attrgetter

import earlyjoin
import pytest

SETTINGS = "memory_limit=None, spill_dir=None, threads=None, algorithm=None"
JOIN = "left, right, on=(), how='inner', *, left_on=(), right_on=(), condition=None, nulls_equal=False, suffix='_right'"
ASOF = (
    "left, right, on=None, *, left_on=None, right_on=None, by=(), left_by=(), right_by=(), how='left', "
    "direction='backward', strict=False, tolerance=None, suffix='_right'"
)
ESTIMATE = "query, tables=None, *, within=None, confidence=0.95, seed=None, shuffled=None"
SIGNATURES = {
    "sql": "query, tables=None, **settings",
    "join": f"{JOIN}, **settings",
    "join_asof": f"{ASOF}, **settings",
    "estimate": f"{ESTIMATE}, **settings",
    "Error": "message, *, table=None, file=None, column=None, line=None",
    "Session": f"tables=None, *, {SETTINGS}",
    "Session.register": "self, name, table",
    "Session.unregister": "self, name",
    "Session.set": "self, name, value",
    "Session.sql": "self, query, tables=None",
    "Session.join": f"self, {JOIN}",
    "Session.join_asof": f"self, {ASOF}",
    "Session.estimate": f"self, {ESTIMATE}",
    "Result.write_parquet": "self, path",
    "Table": (
        "source, *, schema=None, event_time=None, lateness=0, drop_late_rows=False, encoding=None, delimiter=None, "
        "decimal=None, header_line=None, quote_escape=None, null=(), date_format=(), types=None, "
        "allow_missing_end_marker=False"
    ),
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_binds(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    current = inspect.signature(attrgetter(name)(earlyjoin)).parameters
    kept = [(one.name, one.kind, one.default) for one in current.values() if one.name in released]
    assert kept == [(one.name, one.kind, one.default) for one in released.values()]
    by_position = [one.name for one in released.values() if one.kind is one.POSITIONAL_OR_KEYWORD]
    assert list(current)[: len(by_position)] == by_position
    assert all(one.default is not one.empty for one in current.values() if one.name not in released)


def test_released_classes_keep_their_members_and_bases():
    rows = "__arrow_c_stream__ columns to_pylist to_arrow to_pandas to_polars"
    for kind, members in [
        (earlyjoin.Batch, f"{rows} num_rows __len__ __arrow_c_array__"),
        (earlyjoin.Result, f"{rows} plan metrics close __iter__ __enter__ __exit__"),
        (earlyjoin.Session, "tables"),
    ]:
        assert set(members.split()) <= set(dir(kind))
    for kind, fields in [(earlyjoin.Interval, "value low high"), (earlyjoin.Estimate, "rows fraction_read exact")]:
        assert [field.name for field in dataclasses.fields(kind)][:3] == fields.split()
    assert {"memory_limit", "spill_dir", "threads", "algorithm"} <= set(earlyjoin.Settings.__annotations__)
    for kind, base in [
        (earlyjoin.UsageError, ValueError),
        (earlyjoin.QueryError, Exception),
        (earlyjoin.DataError, Exception),
        (earlyjoin.StorageError, OSError),
        (earlyjoin.OutOfMemoryError, MemoryError),
    ]:
        assert issubclass(kind, earlyjoin.Error) and issubclass(kind, base)
