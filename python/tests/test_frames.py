"""The frames that people really have: series, bins, large ids, mixed objects and mixed units of time."""

import earlyjoin
import pandas as pd
import polars as pl
import pytest
from conftest import keys


def test_a_series_is_a_table_of_one_column():
    totals = pd.DataFrame({"k": [1, 1, 2], "v": [1, 2, 4]}).groupby("k")["v"].sum()
    assert earlyjoin.join(totals, pl.Series("k", [1]), "k").to_pylist() == [{"k": 1, "v": 3}]
    assert earlyjoin.sql("FROM t", {"t": pl.Series([{"a": 1}])}).to_pylist() == [{"a": 1}]


def test_bins_and_periods_keep_their_labels():
    month = pd.Categorical(pd.period_range("2024-01", periods=2, freq="M"))
    frame = pd.DataFrame({"k": [1, 2], "bin": pd.cut([1, 7], [0, 5, 10]), "month": month})
    rows = earlyjoin.join(frame, keys(2), "k").to_pandas()
    assert rows.to_dict("records") == [{"k": 2, "bin": "(5, 10]", "month": "2024-02"}]
    assert frame["bin"][1] == pd.Interval(5, 10)


def test_a_large_id_beside_a_null_keeps_its_digits():
    right = pd.DataFrame({"k": [1], "id": [2**60 + 1], "small": [7]})
    rows = earlyjoin.join(keys(1, 2), right, "k", "left").to_pandas().sort_values("k")
    assert rows["id"].tolist() == [2**60 + 1, pd.NA]
    assert rows["small"].dtype == "float64"


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (pd.DataFrame({"mixed": [1, "a"]}), "column mixed"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "Duplicate"),
        (pl.DataFrame({"thing": pl.Series([object()], dtype=pl.Object)}), "'thing' holds objects"),
    ],
)
def test_a_frame_that_is_no_arrow_table_is_named(frame, cause):
    with pytest.raises(earlyjoin.DataError, match=f"table 't'.*{cause}"):
        earlyjoin.sql("FROM t", {"t": frame})


def test_tables_without_names_are_refused():
    with pytest.raises(TypeError, match="by name"):
        earlyjoin.sql("FROM t", pd.DataFrame({"k": [1]}))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("direction", ["backward", "nearest"])
def test_a_tolerance_between_two_units_of_time(unit, direction):
    noon = pd.Timestamp("2024-01-01 12:00", tz="Asia/Tokyo")
    left = pd.DataFrame({"t": [noon + pd.Timedelta(nanos) for nanos in (1500, 1501)]})
    right = pd.DataFrame({"t": [noon.tz_convert("UTC").as_unit(unit)]})
    rows = earlyjoin.join_asof(
        left, right, "t", by=None, how="inner", direction=direction, tolerance=pd.Timedelta(1500)
    )
    assert rows.to_pandas()["t"].tolist() == [left["t"][0]]
