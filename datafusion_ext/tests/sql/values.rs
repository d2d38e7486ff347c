//! Values that stock DataFusion gets wrong without a word.

use crate::standard::{check, with_tables};

#[tokio::test]
async fn subtotals_do_not_have_the_constants_of_their_input() {
    let context = with_tables(&["a(g, h) = (1, 1), (1, 2), (2, 1)"]).await;
    check(
        &context,
        &[
            "SELECT g, h FROM a WHERE g = 1 GROUP BY CUBE (g, h) ORDER BY g, h LIMIT 3 => 1,1 1,2 1,∅",
            "SELECT g, h FROM a WHERE g = h GROUP BY CUBE (g, h) ORDER BY g, h => 1,1 1,∅ ∅,1 ∅,∅",
            "SELECT g, h FROM a WHERE g = 1 GROUP BY ROLLUP (g, h) ORDER BY g DESC, h LIMIT 2 => ∅,∅ 1,1",
            "SELECT g, count(*) OVER (PARTITION BY g) FROM a WHERE g = 2 GROUP BY ROLLUP (g, h) => 2,2 2,2 ∅,1",
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_volatile_expression_is_evaluated_once_for_each_row() {
    let context = with_tables(&[]).await;
    // Each bound is more than ten standard deviations away.
    let half = |rows: &str| format!("SELECT count(*) BETWEEN 9200 AND 10800 FROM {rows} => true");
    let tables = "range(20000) a (k) JOIN range(20000) b (k) ON a.k = b.k";
    check(
        &context,
        &[
            &half(&format!("{tables} WHERE random() < a.k / 20000.0")),
            &half(&format!("{tables} AND random() < a.k / 20000.0")),
            &half("range(20000) WHERE random() BETWEEN 0.25 AND 0.75"),
            &half("range(20000) WHERE floor(random() * 4) IN (0, 1)"),
            &half("range(20000) WHERE coalesce(nullif(floor(random() * 2), 0), 2) = 1"),
            &half("range(1) a, range(20000) b WHERE random() < 0.5 + a.value"),
            &half("range(1) a LEFT JOIN range(20000) b ON random() < 0.5 + a.value"),
            "SELECT count(*) FROM range(2000) WHERE (0 IN (SELECT nullif(floor(random() * 2), 1))) = false => 0",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_timestamp_with_a_zone_is_an_instant() {
    let instant = "TIMESTAMPTZ '2013-01-01 10:00:00+00'";
    let in_new_york = "AT TIME ZONE '-05:00'";
    check(
        &with_tables(&[]).await,
        &[
            &format!("SELECT date_part('hour', {instant} {in_new_york}) => 5"),
            &format!(
                "SELECT date_part('hour', '2013-01-01 12:00:00+02'::timestamptz {in_new_york}) => 5"
            ),
            &format!("SELECT ({instant} {in_new_york})::timestamp => 2013-01-01T05:00:00"),
            &format!("SELECT TIMESTAMP '2013-01-01 05:00:00' {in_new_york} = {instant} => true"),
            &format!("SELECT now() {in_new_york} = now() AT TIME ZONE '+03:00' => true"),
            "SELECT TIMESTAMPTZ '9999-01-01 00:00:00+00' > DATE '2020-01-01' => true",
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_are_exact_or_fail() {
    let huge = "(SELECT value AS k, 9e37::decimal(38, 0) AS d FROM range(4))";
    check(
        &with_tables(&["t(x) = (0.0), (0.0), (1000000.0)"]).await,
        &[
            "SELECT round(quantile_cont(x, 0.95), 6) FROM t => 900000.0",
            "SELECT round(percentile_cont(0.05) WITHIN GROUP (ORDER BY x DESC), 6) FROM t GROUP BY x > -1 => 900000.0",
            "SELECT DISTINCT round(quantile_cont(x, 0.95) OVER (), 6) FROM t => 900000.0",
            &format!("SELECT sum(d) FROM {huge} => ! overflow"),
            &format!("SELECT sum(d) FROM {huge} GROUP BY k > 9 => ! overflow"),
            &format!("SELECT sum(d) OVER (ORDER BY k) FROM {huge} => ! overflow"),
            &format!("SELECT sum(DISTINCT d - k) FROM {huge} => ! overflow"),
            &format!("SELECT avg(d) FROM {huge} => ! verflow"),
            &format!("SELECT sum(d) FROM {huge} a JOIN range(4) b ON a.k = b.value => ! overflow"),
            &format!("SELECT sum(d) FROM {huge} a JOIN range(4000) b ON a.k = b.value % 4 GROUP BY k => ! overflow"),
            &format!("SELECT sum(CASE WHEN k < 2 THEN d ELSE -d END) FROM {huge} => 0"),
            "SELECT k, count(DISTINCT x) FROM (VALUES (1, 1, 5::decimal(7, 2))) t (k, x, v) \
             GROUP BY k HAVING sum(v) > 1 => 1,1",
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_order_of_a_subquery_reaches_what_reads_it() {
    let sorted = "(SELECT * FROM (VALUES (1), (3), (2)) v (x) ORDER BY x DESC)";
    check(
        &with_tables(&[]).await,
        &[
            &format!("WITH t AS {sorted} SELECT x FROM t LIMIT 1 => 3"),
            &format!("WITH t AS {sorted} SELECT (SELECT x FROM t LIMIT 1), (SELECT x FROM t LIMIT 1 OFFSET 1) => 3,2"),
            &format!("SELECT -x FROM {sorted} WHERE x < 3 LIMIT 1 => -2"),
            &format!("SELECT array_agg(x) FROM {sorted} => [3, 2, 1]"),
            &format!("SELECT x, row_number() OVER () FROM {sorted} => 1,3 2,2 3,1"),
            "SELECT * FROM (SELECT * FROM range(100000) ORDER BY value DESC) WHERE value % 2 = 0 LIMIT 1 => 99998",
        ],
    )
    .await;
}

#[tokio::test]
async fn every_kind_of_join_compares_the_whole_range_of_times() {
    let days = "d(t) = (DATE '1500-01-01'), (DATE '2020-01-01'), (DATE '2020-01-01'), (DATE '3000-01-01'), (DATE '9999-12-31')";
    let instants =
        "i(t) = (TIMESTAMP '2020-01-01 00:00:00'), (TIMESTAMP '2021-01-01 00:00:00.000000001')";
    let years = "SELECT date_part('year', d.t), date_part('year', i.t) FROM";
    check(
        &with_tables(&[days, instants]).await,
        &[
            &format!("{years} d ASOF JOIN i ON d.t >= i.t => 2020,2020 2020,2020 3000,2021 9999,2021"),
            &format!("{years} i ASOF JOIN d ON i.t <= d.t => 2020,2020 3000,2021"),
            &format!("{years} i ASOF JOIN d ON i.t > d.t => 1500,2020 2020,2021"),
            &format!("{years} i ASOF JOIN d ON nearest(i.t, d.t) AND d.t > DATE '2500-01-01' => 3000,2020 3000,2021"),
            &format!("{years} i ASOF JOIN d ON i.t <= d.t AND tolerance(INTERVAL '1 day') => 2020,2020"),
            &format!("{years} i ASOF JOIN d ON i.t <= d.t AND tolerance(INTERVAL '1 day') AND (i.t = d.t OR i.t > d.t) => 2020,2020"),
            &format!("{years} d ASOF JOIN i MATCH_CONDITION (d.t >= i.t) ON d.t = i.t WHERE i.t IS NOT NULL => 2020,2020 2020,2020"),
            "SELECT t FROM d EXCEPT ALL SELECT t FROM i => 1500-01-01 2020-01-01 3000-01-01 9999-12-31",
            "SELECT t FROM d INTERSECT ALL SELECT t FROM i => 2020-01-01",
            "SELECT max(t) FROM d FULL JOIN (SELECT t::timestamp(6) AS t FROM i) i USING (t) => 9999-12-31T00:00:00",
        ],
    )
    .await;
}
