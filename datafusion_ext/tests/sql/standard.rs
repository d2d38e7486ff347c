//! The standard's answers to queries that stock DataFusion answers wrongly or refuses.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StructArray};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::error::Result;
use datafusion::physical_plan::displayable;
use datafusion::prelude::{DataFrame, SessionContext};
use earlyjoin_datafusion::{SessionStateBuilderExt, standard_sql};

use crate::fixture::builder;

/// A session with tables such as `a(k, v) = (1, 2), (NULL, 3)`.
pub async fn with_tables(tables: &[&str]) -> SessionContext {
    let context = SessionContext::new_with_state(builder(2).with_earlyjoin().build());
    add_tables(&context, tables).await;
    context
}

pub async fn add_tables(context: &SessionContext, tables: &[&str]) {
    for table in tables {
        let (head, rows) = table.split_once(" = ").unwrap();
        let name = head.split_once('(').unwrap().0;
        let sql = format!("CREATE TABLE {name} AS SELECT * FROM (VALUES {rows}) {head}");
        context.sql(&sql).await.unwrap();
    }
}

/// Cells are parted by commas and rows by spaces. The rows are sorted unless the query orders them.
pub async fn rows(context: &SessionContext, sql: &str) -> Result<String> {
    show(standard_sql(context, sql).await?, sql).await
}

pub async fn show(frame: DataFrame, sql: &str) -> Result<String> {
    let (options, mut rows) = (FormatOptions::new().with_null("∅"), Vec::new());
    for batch in frame.collect().await? {
        let columns =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
        let columns = columns.collect::<Result<Vec<_>, _>>()?;
        rows.extend((0..batch.num_rows()).map(|row| {
            columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(",")
        }));
    }
    if !sql.rsplit(')').next().unwrap().contains("ORDER BY") {
        rows.sort();
    }
    Ok(rows.join(" "))
}

/// Each case is `query => rows`, or `query => ! part of the error`.
pub async fn check(context: &SessionContext, cases: &[&str]) {
    let mut wrong = Vec::new();
    for algorithm in ["auto", "progressive-hash"] {
        context.sql(&format!("SET earlyjoin.algorithm = '{algorithm}'")).await.unwrap();
        for case in cases {
            let (sql, expected) = case.split_once(" =>").unwrap();
            match (rows(context, sql).await, expected.trim().strip_prefix("! ")) {
                (Ok(rows), None) if rows == expected.trim() => {}
                (Err(error), Some(part)) if error.to_string().contains(part) => {}
                (got, _) => wrong.push(format!("{case}\n  but {algorithm} gave {got:?}")),
            }
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

async fn plan(context: &SessionContext, sql: &str) -> String {
    let plan = standard_sql(context, sql).await.unwrap().create_physical_plan().await.unwrap();
    displayable(plan.as_ref()).indent(true).to_string()
}

#[tokio::test]
async fn is_distinct_from_binds_more_tightly_than_and() {
    let context = with_tables(&["a(k, v) = (1, 1), (NULL, 2), (NULL, 3)"]).await;
    check(
        &context,
        &[
            "SELECT a.v FROM a JOIN a b ON a.k IS NOT DISTINCT FROM b.k AND b.v = 3 => 2 3",
            "SELECT true IS DISTINCT FROM true OR true => true",
            "SELECT true IS DISTINCT FROM (true OR true) => false",
            "SELECT false AND 1 IS DISTINCT FROM 2 AND true OR true => true",
            "SELECT NOT 1 IS DISTINCT FROM 2 AND false => false",
            "SELECT true OR 1 IS DISTINCT FROM 1 AND 2 IS DISTINCT FROM 2 OR false => true",
            "SELECT v FROM a WHERE (k, v) IS NOT DISTINCT FROM (NULL, 2) AND v > 0 OR v = 1 => 1 2",
        ],
    )
    .await;
}

#[tokio::test]
async fn using_and_natural_merge_their_columns() {
    let context = with_tables(&[
        "orders(id, w) = (2, 'a'), (3, 'b')",
        "customers(id, v) = (1, 9), (2, 10)",
        "third(z, v, id) = (7, 9, 1), (8, 5, 4)",
    ])
    .await;
    check(&context, &[
        "SELECT * FROM orders LEFT JOIN customers USING (id) => 2,a,10 3,b,∅",
        "SELECT * FROM orders RIGHT JOIN customers USING (id) => 1,∅,9 2,a,10",
        "SELECT * FROM customers NATURAL FULL JOIN orders => 1,9,∅ 2,10,a 3,∅,b",
        "SELECT id FROM orders JOIN customers USING (id) WHERE id = 2 => 2",
        "SELECT id, orders.id, customers.id FROM orders FULL JOIN customers USING (id) ORDER BY id DESC => 3,3,∅ 2,2,2 1,∅,1",
        "SELECT customers.* FROM orders LEFT JOIN customers USING (id) => 2,10 ∅,∅",
        "SELECT w FROM orders FULL JOIN customers USING (id) ORDER BY id => ∅ a b",
        "SELECT -id AS id FROM orders FULL JOIN customers USING (id) ORDER BY id => -3 -2 -1",
        "SELECT id, count(w) FROM orders FULL JOIN customers USING (id) GROUP BY id HAVING id < 3 => 1,0 2,1",
        "SELECT * FROM orders FULL JOIN customers USING (id) NATURAL FULL JOIN third => 1,9,∅,7 2,10,a,∅ 3,∅,b,∅ 4,5,∅,8",
        "SELECT * FROM orders RIGHT JOIN (customers FULL JOIN third USING (id, v)) USING (id) => 1,∅,9,7 2,a,10,∅ 4,∅,5,8",
        "SELECT * FROM orders RIGHT JOIN customers USING (id) JOIN third ON z = 7 AND w IS NULL => 1,∅,9,7,9,1",
        "SELECT j.id FROM (orders FULL JOIN customers USING (id)) j => 1 2 3",
        "SELECT * EXCLUDE (w) REPLACE (id * 2 AS id) FROM orders FULL JOIN customers USING (id) => 2,9 4,10 6,∅",
        "WITH c(id) AS (SELECT 3) SELECT * FROM (SELECT id FROM customers) RIGHT JOIN c USING (id) => 3",
        "SELECT w FROM orders FULL JOIN customers USING (id) WHERE EXISTS (SELECT 1 FROM (SELECT 1 AS n) WHERE n = id) => ∅",
        "SELECT n FROM orders FULL JOIN customers USING (id), LATERAL (SELECT id + 1 AS n) => 2 3 4",
        "SELECT * FROM orders LEFT ANTI JOIN customers USING (id) => 3,b",
        "SELECT count(*) FROM (SELECT w FROM orders) NATURAL LEFT JOIN (SELECT v FROM customers WHERE v < 0) => 2",
        "SELECT * FROM orders JOIN customers USING (w) => ! No field named w",
        "SELECT * FROM orders JOIN customers ON true JOIN third USING (id) => ! one side has twice",
    ])
    .await;
    let sql = "SELECT id, w, orders.id FROM orders FULL JOIN customers USING (id)";
    let frame = standard_sql(&context, sql).await.unwrap();
    let names: Vec<_> = frame.schema().fields().iter().map(|field| field.name()).collect();
    assert_eq!(names, ["id", "w", "id"]);
}

#[tokio::test]
async fn datafusions_own_planner_merges_rightly_or_is_refused() {
    let context =
        with_tables(&["orders(id, w) = (2, 1), (3, 1)", "customers(id, v) = (2, 9)"]).await;
    for (list, kind, rest, is_refused) in [
        ("*", "LEFT", "", true),
        ("id", "FULL", "", true),
        ("count(*)", "RIGHT", "GROUP BY id", true),
        ("*", "INNER", "", false),
        ("id, v", "LEFT", "", false),
        ("customers.*", "LEFT", "", false),
        ("orders.*, customers.*", "FULL", "", false),
        ("orders.id, count(*)", "FULL", "WHERE customers.id > 0 GROUP BY orders.id", false),
    ] {
        let sql = format!("SELECT {list} FROM orders {kind} JOIN customers USING (id) {rest}");
        let refusal = context.sql(&sql).await.unwrap().collect().await.err();
        let names_the_cure = refusal.map(|error| error.to_string().contains("standard_sql"));
        assert_eq!(names_the_cure, is_refused.then_some(true), "{sql}");
    }
}

#[tokio::test]
async fn whether_nulls_match_belongs_to_each_key() {
    let context = with_tables(&[
        "a(k, i) = (NULL, 1), (1, 2), (0, NULL)",
        "b(k, h) = (NULL, 5), (1, 6), (0, NULL)",
        "c(h) = (5), (6), (NULL)",
    ])
    .await;
    let same = "(a.k IS NOT DISTINCT FROM b.k)";
    let both = format!("SELECT i FROM a JOIN b ON {same} AND i + 4 = h");
    check(
        &context,
        &[
            &format!("SELECT i FROM a JOIN b ON {same} JOIN c ON b.h = c.h => 1 2"),
            &format!("SELECT i FROM c JOIN b ON b.h = c.h JOIN a ON {same} => 1 2"),
            &format!("SELECT i FROM a JOIN b ON {same} WHERE i + 4 = h => 1 2"),
            &format!("{both} => 1 2"),
            "SELECT i FROM a JOIN b ON (a.k, i + 4) = (b.k, h) => 2",
            "SELECT i FROM a JOIN b ON (a.k, i + 4) IS NOT DISTINCT FROM (b.k, h) => 1 2 ∅",
            "SELECT i FROM a WHERE (k, i) NOT IN ((1, 1), (2, 2)) => 2 ∅",
            "SELECT i FROM a WHERE (k, i) < (1, 3) => 2 ∅",
        ],
    )
    .await;
    assert!(!plan(&context, &both).await.contains("filter="));
}

#[tokio::test]
async fn in_has_three_values() {
    let context = with_tables(&[
        "a(k, day) = (5, 1)",
        "b(k, day) = (6, 0), (NULL, 9)",
        "c(k, day) = (5, 1), (6, 0), (NULL, 0), (NULL, 3), (7, 9)",
    ])
    .await;
    check(&context, &[
        "SELECT k FROM a WHERE k NOT IN (SELECT k FROM b) OR day = 2 =>",
        "SELECT k FROM a WHERE k NOT IN (SELECT b.k FROM b WHERE b.day < a.day) => 5",
        "SELECT k FROM a WHERE 5 NOT IN (SELECT k FROM b) =>",
        "SELECT k FROM a WHERE nullif(k, 5) NOT IN (SELECT 1) =>",
        "SELECT k, k IN (SELECT k FROM b) FROM c => 5,∅ 6,true 7,∅ ∅,∅ ∅,∅",
        "SELECT day, k NOT IN (SELECT k FROM b WHERE b.day = c.day) FROM c => 0,false 0,∅ 1,true 3,true 9,∅",
        "SELECT day, (k, day) IN (SELECT k, day FROM b) FROM c => 0,true 0,∅ 1,false 3,false 9,∅",
        "SELECT day FROM c WHERE (k, day) NOT IN (SELECT * FROM b) => 1 3",
        "SELECT k, k > ALL (SELECT k FROM b) FROM c WHERE k > 5 => 6,false 7,∅",
        "SELECT count(*) FROM c GROUP BY k IN (SELECT k FROM a) => 1 2 2",
        "SELECT day FROM c ORDER BY k IN (SELECT k FROM a) DESC NULLS LAST, 1 LIMIT 3 => 0 1 9",
        "SELECT c.day, b.day FROM c FULL JOIN b ON c.day = b.day AND c.k NOT IN (SELECT k FROM a) WHERE c.k > 0 => 0,0 1,∅ 9,9",
        "SELECT a.k, b.day FROM a LEFT JOIN b ON a.k + 1 IN (SELECT k FROM c WHERE c.day = b.day) => 5,0",
        "SELECT * FROM a FULL JOIN b ON a.k IN (SELECT k FROM c WHERE c.day = b.day) => 5,1,∅,∅ ∅,∅,6,0 ∅,∅,∅,9",
    ])
    .await;
}

#[tokio::test]
async fn an_aggregate_over_no_rows_has_a_row() {
    let context = with_tables(&["a(k, n) = (5, 0), (6, 1), (NULL, 0)", "b(k) = (6), (7)"]).await;
    check(&context, &[
        "SELECT k FROM a WHERE n IN (SELECT count(*) FROM b WHERE b.k = a.k) => 5 6 ∅",
        "SELECT k FROM a WHERE EXISTS (SELECT max(k) FROM b WHERE b.k = a.k) => 5 6 ∅",
        "SELECT k FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k HAVING count(*) = 0) => 5 ∅",
        "SELECT k, (SELECT count(*) + a.n FROM b WHERE b.k > a.k) FROM a => 5,2 6,2 ∅,0",
        "SELECT k, (SELECT sum(c) FROM (SELECT count(*) + 1 AS c FROM b WHERE b.k = a.k)) FROM a => 5,1 6,2 ∅,1",
        "SELECT k, c FROM a LEFT JOIN LATERAL (SELECT count(*) AS c FROM b WHERE b.k = a.k) ON c = 0 => 5,0 6,∅ ∅,0",
        "SELECT (SELECT value FROM range(3) WHERE value > 5) IS NULL => true",
        "SELECT * FROM (SELECT count(*) FROM a) WHERE (SELECT min(k) FROM b) > 9 =>",
    ])
    .await;
}

#[tokio::test]
async fn correlation_passes_every_operator() {
    let context = with_tables(&[
        "a(k) = (1), (2), (2), (NULL)",
        "b(k, v) = (1, 10), (1, 11), (2, 10), (3, 10), (3, 10)",
    ])
    .await;
    check(&context, &[
        "SELECT k, (SELECT v FROM b WHERE b.k = a.k ORDER BY v DESC LIMIT 1) FROM a => 1,11 2,10 2,10 ∅,∅",
        "SELECT (SELECT v FROM b WHERE b.k = a.k) FROM a WHERE k = 2 => 10 10",
        "SELECT n FROM (SELECT k FROM a WHERE k = 2) x, LATERAL (SELECT (SELECT v FROM b WHERE b.k = x.k) AS n) => 10 10",
        "SELECT (SELECT v FROM b WHERE b.k = a.k) FROM a => ! more than one row",
        "SELECT k FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k LIMIT 1 OFFSET 1) => 1",
        "SELECT k, v FROM a, LATERAL (SELECT DISTINCT v FROM b WHERE b.k > a.k) => 1,10 2,10 2,10",
        "SELECT k, n FROM a, LATERAL (SELECT count(*) OVER () AS n FROM b WHERE b.k = a.k) => 1,2 1,2 2,1 2,1",
        "SELECT k, v FROM a, LATERAL (SELECT 10 AS v FROM b WHERE b.k > a.k EXCEPT ALL SELECT v FROM b WHERE b.k = a.k) => 1,10 1,10 2,10 2,10",
        "SELECT k, v FROM a, LATERAL (SELECT v FROM b WHERE b.k = a.k UNION SELECT a.k) WHERE k = 1 => 1,1 1,10 1,11",
        "SELECT k, (SELECT count(*) FROM b LEFT JOIN b c ON b.v = c.v AND c.k = a.k WHERE c.k IS NULL) FROM a => 1,0 2,1 2,1 ∅,5",
        "SELECT k FROM a WHERE EXISTS (SELECT 1 FROM b WHERE v = 11 AND NOT EXISTS (SELECT 1 FROM b c WHERE c.v = b.v AND c.k = a.k)) => 2 2 ∅",
        "SELECT (SELECT count(*) FROM b WHERE b.k > x.k) FROM (SELECT k FROM a WHERE k = 2 LIMIT 1) x => 2",
        "SELECT (SELECT count(*) FROM b WHERE b.k > r) FROM (SELECT random() AS r FROM a) => 5 5 5 5",
        "SELECT (SELECT max(a.k) FROM b) FROM a => ! aggregates only outer columns",
    ])
    .await;
}

#[tokio::test]
async fn a_key_of_one_input_is_no_key_of_a_group() {
    let context = with_tables(&["a(k) = (1), (1)", "b(k, v) = (1, 2), (1, 1), (1, 3)"]).await;
    let groups =
        "SELECT x.k, v FROM (SELECT k FROM a GROUP BY k) x JOIN b ON x.k = b.k GROUP BY x.k, v";
    check(
        &context,
        &[
            &format!("SELECT count(*) FROM ({groups}, v) => 3"),
            &format!("SELECT DISTINCT k FROM ({groups}) => 1"),
            &format!("SELECT * FROM ({groups}) ORDER BY k, v DESC => 1,3 1,2 1,1"),
            &format!("SELECT count(*) FROM a LEFT JOIN ({groups}) g ON a.k = g.k => 6"),
        ],
    )
    .await;
}

#[tokio::test]
async fn a_field_of_a_null_struct_is_null() {
    let context = with_tables(&["a(k) = (0), (7)"]).await;
    for (name, nullable) in [("required", false), ("optional", true)] {
        let home = StructArray::new(
            vec![Field::new("zip", DataType::Int64, nullable)].into(),
            vec![Arc::new(Int64Array::from(vec![0, 7]))],
            Some(vec![false, true].into()),
        );
        let batch = RecordBatch::try_from_iter([("home", Arc::new(home) as ArrayRef)]).unwrap();
        context.register_batch(name, batch).unwrap();
    }
    check(
        &context,
        &[
            "SELECT k FROM a JOIN required b ON a.k = b.home['zip'] => 7",
            "SELECT k FROM a JOIN optional b ON a.k = b.home.zip => 7",
            "SELECT k FROM a JOIN required b ON a.k IS NOT DISTINCT FROM b.home['zip'] => 7",
            "SELECT home['zip'], count(*) FROM required GROUP BY home['zip'] => 7,1 ∅,1",
            "SELECT home['zip'], count(*) FROM required GROUP BY ROLLUP (home['zip']) => 7,1 ∅,1 ∅,2",
        ],
    )
    .await;
}

#[tokio::test]
async fn comparisons_use_a_type_that_holds_both_sides() {
    let time = |text: &str, unit: &str| format!("arrow_cast('{text}', 'Timestamp({unit}, None)')");
    let [since, closed] = ["2024-01-01", "9999-12-31"].map(|text| time(text, "Microsecond"));
    let context = with_tables(&[
        "days(day) = (DATE '2023-05-05'), (DATE '2024-05-05'), (DATE '9999-12-31')",
        &format!("periods(since, closed) = ({since}, {closed})"),
        &format!("events(at) = ({})", time("2024-01-01T00:00:00.000000001", "Nanosecond")),
        "prices(k) = (2.5::DECIMAL(10, 2)), (0::DECIMAL(10, 2)), (3::DECIMAL(10, 2))",
        "doubles(k) = (2.5), (1e30), (1e-20), ('NaN'::DOUBLE)",
        "whole(k) = (3::DECIMAL(38, 0)), ('1234567890123456789012345678901234567'::DECIMAL(38, 0))",
    ])
    .await;
    check(&context, &[
        "SELECT day FROM days JOIN periods ON day BETWEEN since AND closed => 2024-05-05 9999-12-31",
        "SELECT day FROM days WHERE day IN (SELECT closed FROM periods) => 9999-12-31",
        "SELECT day FROM days JOIN periods ON day >= coalesce(closed, DATE '9999-12-31') => 9999-12-31",
        "SELECT count(*) FROM periods WHERE closed = TIMESTAMP '9999-12-31 00:00:00' => 1",
        "SELECT count(*) FROM events JOIN periods ON at > since AND at < closed => 1",
        "SELECT day FROM events JOIN days ON at < day => 2024-05-05 9999-12-31",
        "SELECT p.k FROM prices p JOIN doubles d ON p.k = d.k => 2.50",
        "SELECT k FROM prices JOIN doubles USING (k) => 2.50",
        "SELECT k FROM prices WHERE k NOT IN (SELECT k FROM doubles) => 0.00 3.00",
        "SELECT k FROM prices WHERE (k, 1) IN (SELECT k, 1 FROM doubles) => 2.50",
        "SELECT p.k FROM prices p JOIN whole w ON p.k = w.k => 3.00",
        // As a double, the product is a little more than 0.3.
        "SELECT k FROM prices WHERE k + 0.3::DECIMAL(2, 1) < (SELECT 0.1 * count(*) FROM prices) =>",
    ])
    .await;
}

#[tokio::test]
async fn subqueries_keep_their_keys_and_read_the_outer_table_once() {
    let context =
        with_tables(&["a(k, v) = (1, 1), (NULL, 2)", "b(k, v) = (1, NULL), (NULL, 3)"]).await;
    for (condition, scans) in [
        ("k NOT IN (SELECT k FROM b)", 2),
        ("v = 1 OR k IN (SELECT k FROM b)", 2),
        ("v NOT IN (SELECT v FROM b WHERE b.k = a.k)", 3),
        ("EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND b.v <> a.v)", 2),
        ("v < (SELECT count(*) FROM b WHERE (b.k = a.k AND v = 1) OR (b.k = a.k AND v > 2))", 2),
        ("v = (SELECT v FROM b WHERE b.k = a.k ORDER BY v LIMIT 1)", 2),
    ] {
        let plan = plan(&context, &format!("SELECT * FROM a WHERE {condition}")).await;
        assert!(!plan.to_lowercase().contains("nested"), "{plan}");
        assert_eq!(plan.matches("DataSourceExec").count(), scans, "{plan}");
    }
}

#[tokio::test]
async fn stock_stays_datafusions_own() {
    let context = with_tables(&["a(k) = (5)", "b(k) = (6), (NULL)"]).await;
    context.sql("SET earlyjoin.algorithm = 'stock'").await.unwrap();
    let sql = "SELECT k FROM a WHERE k NOT IN (SELECT k FROM b) OR k = 2";
    assert_eq!(rows(&context, sql).await.unwrap(), "5");
    assert!(rows(&context, "SELECT k FROM a JOIN b USING (k) WHERE k = 5").await.is_err());
}
