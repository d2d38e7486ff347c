//! The kinds of wrong answer and of failure that the comparison with DuckDB has found.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{ParquetReadOptions, col};

use crate::standard::{check, rows, with_tables};

const A: &str = "a(id, k, g) = (1, 1, 0), (2, 1, 0), (3, NULL, 1), (4, 5, NULL)";
const B: &str = "b(id, k, g) = (1, 1, 0), (2, 2, 0), (3, NULL, 1)";

#[tokio::test]
async fn a_key_of_one_input_is_no_key_of_the_join() {
    let pairs = "(SELECT l.id, b.k FROM (SELECT id, max(g) AS g FROM a GROUP BY id) l \
                 JOIN b ON l.g = b.g GROUP BY l.id, b.k) z";
    check(
        &with_tables(&[A, B]).await,
        &[
            &format!("SELECT z.id, count(*) FROM {pairs} GROUP BY z.id => 1,2 2,2 3,1"),
            &format!(
                "SELECT z.id, count(*) FROM {pairs} GROUP BY 1 HAVING count(*) > 1 => 1,2 2,2"
            ),
            &format!(
                "SELECT z.id, count(*) FROM {pairs} GROUP BY z.id, z.k => 1,1 1,1 2,1 2,1 3,1"
            ),
        ],
    )
    .await;
}

#[tokio::test]
async fn rows_that_need_a_cast_are_still_compared_value_by_value() {
    let ranks = "SELECT rank() OVER (ORDER BY b.id) + a.g, b.k FROM b WHERE b.id = a.id";
    let sql = format!("SELECT id, (a.id - 1, a.k) IN ({ranks}) FROM a WHERE id = 3 => 3,∅");
    check(&with_tables(&[A, B]).await, &[&sql]).await;
}

#[tokio::test]
async fn keys_that_differ_only_by_a_cast() {
    check(&with_tables(&[A, B]).await, &[
        "SELECT a.id FROM a JOIN b ON a.id / 2 = b.g AND CAST(a.id AS DOUBLE) / 2 = b.k => ",
        "SELECT a.id FROM a JOIN b ON a.k % 2 = b.id AND CAST(a.k AS INT) % CAST(2 AS INT) = CAST(b.k AS INT) => 1 2 4",
    ])
    .await;
}

#[tokio::test]
async fn a_key_that_reads_two_tables_outlasts_a_new_order() {
    let from = "FROM a JOIN b ON a.g < b.id JOIN a c ON a.id + b.id = c.k AND a.id = c.id";
    check(
        &with_tables(&[A, B]).await,
        &[
            &format!("SELECT a.id, b.id {from} => "),
            &format!("SELECT a.id, b.id {} => 1,2 2,3", from.replace("a.id + b.id", "b.id - a.id")),
        ],
    )
    .await;
}

#[tokio::test]
async fn a_limit_over_a_sorted_file_keeps_its_rows_below_a_join() {
    let (context, folder) = (with_tables(&[A]).await, tempfile::tempdir().unwrap());
    let numbers = || Arc::new(Int64Array::from_iter_values(0..12)) as ArrayRef;
    let batch = RecordBatch::try_from_iter([("id", numbers()), ("k", numbers())]).unwrap();
    let (path, properties) = (folder.path().join("s.parquet"), WriterProperties::builder());
    let properties = properties.set_max_row_group_row_count(Some(2)).build();
    let file = std::fs::File::create(&path).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties)).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
    let options =
        ParquetReadOptions::default().file_sort_order(vec![vec![col("id").sort(true, false)]]);
    context.register_parquet("s", path.to_str().unwrap(), options).await.unwrap();
    check(
        &context,
        &[
            "SELECT a.id, x.k FROM a LEFT JOIN (SELECT * FROM s ORDER BY id LIMIT 3) x \
         ON x.k = a.id + 4 WHERE a.id = 4 => 4,∅",
            "SELECT id, (SELECT x.k FROM (SELECT * FROM s ORDER BY id LIMIT 4 OFFSET 2) x \
         WHERE x.id = a.id + 1 ORDER BY x.k LIMIT 1) FROM a => 1,2 2,3 3,4 4,5",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_field_in_a_condition_is_one_column_however_it_is_spelled() {
    let h =
        "h(id, k, home) = (1, 1, {zip: 1}), (2, 1, {zip: NULL}), (3, NULL, NULL), (4, 5, {zip: 4})";
    check(
        &with_tables(&[h]).await,
        &[
            "SELECT m.id FROM h a RIGHT JOIN h m ON a.k = m.k AND a.id >= CAST(NULL AS BIGINT) \
             WHERE a.home['zip'] IS NULL => 1 2 3 4",
            "SELECT a.id, c.id, z.id FROM h a LEFT JOIN (h b RIGHT JOIN h c ON b.k = c.k) \
             ON a.k = b.k OR a.id = c.k + 9 JOIN h z ON c.id = z.k AND b.home['zip'] < z.k + 1 \
             WHERE b.k - c.k <> 1 => 1,1,1 1,1,2 2,1,1 2,1,2",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_key_may_become_the_same_constant_on_both_sides() {
    check(
        &with_tables(&[]).await,
        &["SELECT z.value, a.value, s.v FROM range(2) z LEFT JOIN range(2) a ON z.value = a.value \
           LEFT JOIN (SELECT d.value AS v FROM range(2) c LEFT JOIN range(2) d ON c.value = d.value \
           WHERE d.value < 3) s ON (a.value IS NULL) = (s.v IS NULL) AND s.v = z.value \
           WHERE a.value < 3 => 0,0,0 1,1,1"],
    )
    .await;
}

#[tokio::test]
async fn a_column_that_equals_a_function_of_itself_can_be_sorted_by() {
    let ranks = "SELECT row_number() OVER (PARTITION BY k ORDER BY id) FROM";
    let sorted = "(SELECT *, k * k AS square FROM a ORDER BY k LIMIT 9)";
    check(
        &with_tables(&[A]).await,
        &[
            &format!("{ranks} {sorted} WHERE k * k = k => 1 2"),
            &format!("{ranks} {sorted} WHERE k * id = k AND g = 0 => 1"),
            &format!("{ranks} (SELECT *, abs(k) AS size FROM {sorted}) WHERE size = k => 1 1 2"),
            &format!("{ranks} {sorted} WHERE square = k => 1 2"),
        ],
    )
    .await;
}

#[tokio::test]
async fn an_outer_column_has_the_type_of_all_its_branches() {
    let union = "(SELECT 1::int AS x UNION SELECT 1.5) u";
    let case = "(SELECT CASE WHEN id = 1 THEN 1::int ELSE 1.5 END AS x FROM b WHERE id < 3) u";
    for outer in [union, case] {
        let with =
            format!("WITH c AS (SELECT * FROM {outer}) SELECT c.x FROM c JOIN c d ON c.x = d.x");
        check(
            &with_tables(&[B]).await,
            &[
                &format!("SELECT x, (SELECT max(k) FROM b WHERE id::int = x) FROM {outer} => 1.0,1 1.5,∅"),
                &format!("SELECT x FROM {outer} WHERE EXISTS (SELECT 1 FROM b WHERE id = 1 AND x = 1) => 1.0"),
                &format!("SELECT y FROM {outer}, LATERAL (SELECT x * 2 AS y) => 2.0 3.0"),
                &format!("SELECT (SELECT (SELECT count(*) FROM b WHERE id < x) + k FROM b WHERE id = 1) FROM {outer} => 1 2"),
                &format!("SELECT x FROM {outer} WHERE 3 IN (SELECT id * x FROM b WHERE id = 2) => 1.5"),
                &format!("{with} WHERE EXISTS (SELECT 1 FROM b WHERE id = c.x) => 1.0"),
            ],
        )
        .await;
    }
}

#[tokio::test]
async fn a_limited_distinct_may_read_a_join_that_has_an_order() {
    let context = with_tables(&[A, B]).await;
    for setting in
        ["earlyjoin.algorithm = 'sort-merge'", "datafusion.execution.target_partitions = 1"]
    {
        context.sql(&format!("SET {setting}")).await.unwrap();
    }
    let distinct = "SELECT DISTINCT a.id, b.k, a.g FROM a JOIN b ON a.g = b.g LIMIT 2";
    assert_eq!(rows(&context, &format!("SELECT count(*) FROM ({distinct})")).await.unwrap(), "2");
}
