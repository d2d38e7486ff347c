//! One query for each workaround in `src/compat`, which stock DataFusion must still get wrong.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StructArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;

use crate::answers::THREE_TABLES;
use crate::fixture::{answer, builder, oracle, session};
use crate::standard::{add_tables, rows, show};
use crate::statistics::register;

/// The module, a query, and its right rows. Stock fails, or gives other rows.
const CASES: &[(&str, &str, &str)] = &[
    (
        "aggregates/percentile",
        "SELECT round(quantile_cont(x, 0.95), 6) FROM (VALUES (0.0), (0.0), (1e6)) v (x)",
        "900000.0",
    ),
    ("aggregates/sum", "SELECT sum(9e37::decimal(38, 0)) FROM range(4)", ERROR),
    (
        "circular_equalities",
        "SELECT row_number() OVER (PARTITION BY k ORDER BY id) \
         FROM (SELECT * FROM p ORDER BY k LIMIT 9) WHERE abs(k) = k",
        "1 1 2",
    ),
    (
        "comparisons",
        "SELECT day > at FROM (VALUES (DATE '9999-12-31', TIMESTAMP '2020-01-01 00:00:00')) v (day, at)",
        "true",
    ),
    (
        "computed_keys",
        "SELECT z.value, a.value, s.v FROM range(2) z LEFT JOIN range(2) a ON z.value = a.value \
         LEFT JOIN (SELECT d.value AS v FROM range(2) c LEFT JOIN range(2) d ON c.value = d.value \
         WHERE d.value < 3) s ON (a.value IS NULL) = (s.v IS NULL) AND s.v = z.value \
         WHERE a.value < 3",
        "0,0,0 1,1,1",
    ),
    (
        "distinct_sums",
        "SELECT k, count(DISTINCT x) FROM (VALUES (1, 1, 5::decimal(7, 2))) v (k, x, y) \
         GROUP BY k HAVING sum(y) > 1",
        "1,1",
    ),
    (
        "false_keys",
        "SELECT DISTINCT g FROM (SELECT x.g, q.id FROM (SELECT g FROM p GROUP BY g) x \
         JOIN q ON x.g = q.g GROUP BY x.g, q.id)",
        "0 1",
    ),
    (
        "filtered_totals",
        "SELECT * FROM (SELECT count(*) FROM p WHERE id > 1) WHERE (SELECT min(k) FROM q) > 9",
        "",
    ),
    (
        "implicit_groups",
        "SELECT z.id, count(*) FROM (SELECT l.id, q.k FROM (SELECT id, max(g) AS g FROM p GROUP BY id) l \
         JOIN q ON l.g = q.g GROUP BY l.id, q.k) z GROUP BY z.id, z.k",
        "1,1 1,1 2,1 2,1 3,1",
    ),
    (
        "null_safe",
        "SELECT p.id FROM p JOIN q ON (p.k IS NOT DISTINCT FROM q.k) JOIN q z ON q.id = z.id",
        "1 2 3",
    ),
    ("null_structs", "SELECT home['zip'] FROM homes", "7 ∅"),
    (
        "outer_types",
        "SELECT x FROM (SELECT 1 AS x UNION ALL SELECT 1.5) v WHERE EXISTS (SELECT 1 FROM q WHERE q.id::int = v.x)",
        "1.0",
    ),
    ("parquet_statistics", "SELECT k FROM floats WHERE k <> 2.5", "NaN"),
    (
        "property_mask",
        "SELECT g, h FROM (VALUES (1, 1), (1, 2), (2, 1)) v (g, h) WHERE g = 1 \
         GROUP BY CUBE (g, h) ORDER BY g, h LIMIT 3",
        "1,1 1,2 1,∅",
    ),
    ("sort_keys", "SELECT row_number() OVER (ORDER BY sqrt(id * 1.0 - g)) FROM q", "1 2 3"),
    (
        "spanning_keys",
        "SELECT p.id, q.id FROM p JOIN q ON p.g < q.id JOIN p c ON p.id + q.id = c.k AND p.id = c.id",
        "",
    ),
    (
        "subquery_order",
        "WITH w AS (SELECT * FROM (VALUES (1), (3), (2)) v (x) ORDER BY x DESC) SELECT x FROM w LIMIT 1",
        "3",
    ),
    (
        "unmerged",
        "SELECT id FROM (SELECT id FROM q) x FULL JOIN (SELECT id + 2 AS id FROM q) y USING (id)",
        "1 2 3 4 5",
    ),
    // Each bound is more than ten standard deviations away.
    (
        "volatile",
        "SELECT count(*) BETWEEN 9200 AND 10800 FROM range(20000) x JOIN range(20000) y \
         ON x.value = y.value WHERE random() < x.value / 20000.0",
        "true",
    ),
    (
        "zones",
        "SELECT (to_timestamp(36000) AT TIME ZONE '+00:00' AT TIME ZONE '-05:00')::timestamp",
        "1970-01-01T05:00:00",
    ),
];

/// Stands for the rows of a query that fails.
const ERROR: &str = "an error";

async fn with_cases_tables(builder: SessionStateBuilder, folder: &Path) -> SessionContext {
    let context = SessionContext::new_with_state(builder.build());
    let tables = [
        "p(id, k, g) = (1, 1, 0), (2, 1, 0), (3, NULL, 1), (4, 5, NULL)",
        "q(id, k, g) = (1, 1, 0), (2, 2, 0), (3, NULL, 1)",
    ];
    add_tables(&context, &tables).await;
    let home = StructArray::new(
        vec![Field::new("zip", DataType::Int64, false)].into(),
        vec![Arc::new(Int64Array::from(vec![0, 7]))],
        Some(vec![false, true].into()),
    );
    let homes = RecordBatch::try_from_iter([("home", Arc::new(home) as ArrayRef)]).unwrap();
    context.register_batch("homes", homes).unwrap();
    let floats = Arc::new(Float64Array::from(vec![2.5, f64::NAN]));
    register(&context, &folder.join("floats"), floats, None).await;
    context
}

#[tokio::test]
async fn stock_still_needs_each_workaround() {
    let folder = tempfile::tempdir().unwrap();
    let ours = with_cases_tables(builder(2).with_earlyjoin(), folder.path()).await;
    let stock = with_cases_tables(builder(2), folder.path()).await;
    let mut mended = Vec::new();
    for &(module, sql, right) in CASES {
        assert_eq!(rows(&ours, sql).await.as_deref().unwrap_or(ERROR), right, "{module}");
        let got = async { show(stock.sql(sql).await?, sql).await }.await;
        if got.as_deref().unwrap_or(ERROR) == right {
            mended.push(module);
        }
    }
    assert_eq!(mended, [""; 0], "DataFusion has mended these, so they can go");
}

#[tokio::test(flavor = "multi_thread")]
async fn stock_still_needs_the_filter_guard() {
    let right = answer(&oracle().await, THREE_TABLES).await;
    let got = answer(&session(builder(2), &[]).await, THREE_TABLES).await;
    assert_ne!(got.rows, right.rows, "DataFusion has mended this, so the guard can go");
}

#[test]
fn every_workaround_has_a_case() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/compat")).unwrap();
    let modules = files.map(|file| file.unwrap().path().file_stem().unwrap().display().to_string());
    let tested = CASES.iter().map(|case| case.0.split('/').next().unwrap());
    let tested = tested.chain(["filter_guard", "mod"]).map(String::from);
    assert_eq!(BTreeSet::from_iter(modules), BTreeSet::from_iter(tested));
}
