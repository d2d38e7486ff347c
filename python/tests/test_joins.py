"""`join`, `join_asof` and `estimate`, against loops in Python."""

import operator
import random
from collections import Counter
from datetime import datetime, timedelta

import earlyjoin
import pyarrow as pa
import pytest
from conftest import keys

ODD = 'a "b".c; --'


def table(rng, rows, *names):
    values = [None, *range(6)]
    return pa.table({name: pa.array(rng.choices(values, k=rows), pa.int64()) for name in names})


def bag(rows):
    return Counter(tuple(row.items()) for row in rows)


@pytest.mark.parametrize("how", ["inner", "left", "right", "full", "semi", "anti"])
@pytest.mark.parametrize("seed", range(4))
def test_join(how, seed):
    rng, nulls_equal, has_range = random.Random(seed), seed % 2 == 1, seed >= 2
    left, right = table(rng, 30, ODD, "T", "v"), table(rng, 20, "start", ODD, "v")

    def matches(x, y):
        is_equal = x[ODD] == y[ODD] and (nulls_equal or x[ODD] is not None)
        return is_equal and (not has_range or (None not in (x["T"], y["start"]) and x["T"] >= y["start"]))

    xs, ys = left.to_pylist(), right.to_pylist()
    pairs = [(x, y) for x in xs for y in ys if matches(x, y)]
    lonely = [x for x in xs if not any(matches(x, y) for y in ys)]
    if how in ("left", "full"):
        pairs += [(x, dict.fromkeys(ys[0])) for x in lonely]
    if how in ("right", "full"):
        pairs += [(dict.fromkeys(xs[0]) | {ODD: y[ODD]}, y) for y in ys if not any(matches(x, y) for x in xs)]
    expected = {"anti": lonely, "semi": [x for x in xs if x not in lonely]}.get(how)
    if expected is None:
        expected = [x | {"start": y["start"], "v_right": y["v"]} for x, y in pairs]
    on = [ODD, ("T", ">=", "start")] if has_range else ODD
    assert bag(earlyjoin.join(left, right, on, how, nulls_equal=nulls_equal).to_pylist()) == bag(expected)


def test_the_other_ways_to_say_what_matches():
    left, right = keys(1, 5), pa.table({"j": [1, 7]})

    def pairs(*on, **options):
        return sorted((row["k"], row["j"]) for row in earlyjoin.join(left, right, *on, **options).to_pylist())

    assert pairs(left_on="k", right_on="j") == pairs(None, left_on="k", right_on="j") == [(1, 1)]
    assert pairs(("k", "<", "j")) == [(1, 7), (5, 7)]
    assert pairs(condition="l.k BETWEEN r.j - 2 AND r.j + 2 -- a band") == [(1, 1), (5, 7)]
    assert pairs(how="cross") == [(1, 1), (1, 7), (5, 1), (5, 7)]
    for options, message in [
        ({}, "needs on"),
        ({"on": {"k": "j"}}, "left_on and right_on"),
        ({"on": [0]}, "takes names"),
        ({"on": "k"}, "right table has no column 'k'; it has j"),
        ({"on": [("k", "= 1 OR", "j")]}, "an operator cannot be"),
        ({"left_on": "k"}, "equally many"),
        ({"on": "k", "how": "sideways"}, "how cannot be"),
    ]:
        with pytest.raises(earlyjoin.UsageError, match=message):
            pairs(**options)


@pytest.mark.parametrize("direction", ["backward", "forward", "nearest"])
@pytest.mark.parametrize("seed", range(4))
def test_join_asof(direction, seed):
    rng, strict, tolerance, how = (
        random.Random(seed),
        seed % 2 == 1,
        [None, None, 2, 1][seed],
        ["left", "inner"][seed // 3],
    )
    left, right = table(rng, 40, "t", "k"), table(rng, 15, "t", "k")
    fits = {"backward": operator.ge, "forward": operator.le, "nearest": lambda *_: True}[direction]
    expected = []
    for x in left.to_pylist():
        times = [y["t"] for y in right.to_pylist() if y["k"] == x["k"] and None not in (x["k"], x["t"], y["t"])]
        times = [t for t in times if fits(x["t"], t) and int(strict) <= abs(x["t"] - t) <= (tolerance or 99)]
        if times or how == "left":
            expected.append(x | {"t_right": min(times, key=lambda t: (abs(x["t"] - t), t), default=None)})
    rows = earlyjoin.join_asof(
        left, right, "t", by="k", how=how, direction=direction, strict=strict, tolerance=tolerance
    )
    assert bag(rows.to_pylist()) == bag(expected)


def test_join_asof_with_a_time_for_tolerance():
    noon = datetime.fromisoformat("2024-01-01T12:00")
    left, right = pa.table({"t": [noon + timedelta(hours=n) for n in (1, 50)]}), pa.table({"since": [noon]})
    rows = earlyjoin.join_asof(left, right, left_on="t", right_on="since", tolerance=timedelta(days=2)).to_pylist()
    assert {row["t"].hour: row["since"] for row in rows} == {13: noon, 14: None}


def test_estimates_close_in_on_the_answer():
    facts = pa.table({"k": [n * 7919 % 1000 for n in range(300_000)], "x": range(300_000)})
    tables = {"f": facts, "d": pa.table({"k": range(1000), "g": [n % 2 for n in range(1000)]})}
    query = "SELECT g, sum(x) AS total FROM f JOIN d USING (k) GROUP BY g ORDER BY g DESC"
    totals = [sum(range(1, 300_000, 2)), sum(range(0, 300_000, 2))]

    *_, early = earlyjoin.estimate(query, tables, within=0.25, seed=1)
    assert not early.exact and early.fraction_read < 0.6
    assert [row["total"].low < total < row["total"].high for row, total in zip(early.rows, totals)] == [True, True]
    *_, last = earlyjoin.estimate(query, tables)
    assert last.rows == [{"g": g, "total": earlyjoin.Interval(n, n, n)} for g, n in zip((1, 0), totals)]
    with pytest.raises(earlyjoin.QueryError, match="cannot estimate"):
        earlyjoin.estimate("SELECT max(x) FROM f JOIN d USING (k)", tables)
