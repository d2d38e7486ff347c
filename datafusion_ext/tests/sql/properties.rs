//! Queries that go wrong when a join declares an ordering or a constant that does not hold.

use datafusion::prelude::{ParquetReadOptions, SessionContext, col};
use earlyjoin_datafusion::SessionStateBuilderExt;

use crate::declared::Checked;
use crate::fixture::{answer, builder, format_rows, session};

/// Our joins, DataFusion's hash and nested-loop joins, and its sort-merge join.
const SETTINGS: [&str; 5] = [
    "earlyjoin.algorithm = 'progressive-hash'",
    "earlyjoin.algorithm = 'sort-merge'",
    "earlyjoin.algorithm = 'auto'",
    "earlyjoin.small_input_rows = 1000",
    "datafusion.optimizer.prefer_hash_join = false",
];

async fn assert_rows(context: &SessionContext, sql: &str, expected: &[&str]) {
    let (_, batches) = Checked::default().run(context, sql).await;
    assert_eq!(
        format_rows(&batches, sql),
        expected,
        "{sql}\n{}",
        answer(context, sql).await.explain()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_padded_side_has_no_constants() {
    for (setting, partitions) in
        SETTINGS.into_iter().flat_map(|setting| [(setting, 1), (setting, 3)])
    {
        let settings = [setting, "datafusion.execution.batch_size = 16"];
        let context = session(builder(partitions).with_earlyjoin(), &settings).await;
        for table in [
            "p AS SELECT value AS k FROM range(90)",
            "q AS SELECT value AS k, CASE WHEN value % 3 = 0 THEN 7 ELSE 8 END AS c, nullif(value % 2, 0) AS n FROM range(90)",
        ] {
            context.sql(&format!("CREATE TABLE {table}")).await.unwrap();
        }
        for from in [
            "p LEFT JOIN q ON p.k = q.k AND q.c = 7",
            "(SELECT * FROM q WHERE c = 7) q RIGHT JOIN p ON p.k = q.k",
            "p FULL JOIN (SELECT k, 7 AS c FROM q WHERE c < 8) q ON p.k = q.k",
            "(SELECT * FROM q WHERE c = 7) q FULL JOIN p ON p.k = q.k",
            "p LEFT JOIN q ON p.k BETWEEN q.k AND q.k + 0.5 AND q.c = 7",
            "p LEFT JOIN (SELECT * FROM q WHERE c = 7) q ON p.k = q.k AND p.k - p.k + 7 = q.c",
        ] {
            assert_rows(&context, &format!("SELECT DISTINCT q.c FROM {from}"), &["7", "∅"]).await;
            let sql = format!("SELECT q.c, count(*) FROM {from} GROUP BY 1 ORDER BY 1 DESC");
            assert_rows(&context, &sql, &["∅|60", "7|30"]).await;
            let sql = format!("SELECT q.c, p.k FROM {from} ORDER BY 1, 2 LIMIT 2");
            assert_rows(&context, &sql, &["7|0", "7|3"]).await;
        }
        // Padding makes `q.k` null, and the expression that was equal to it 0.
        let sql = "SELECT p.k FROM p LEFT JOIN (SELECT * FROM q WHERE coalesce(n, 0) = k) q ON p.k = q.k \
                   ORDER BY coalesce(q.n, 0), q.k DESC, p.k LIMIT 2";
        assert_rows(&context, sql, &["2", "3"]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_order_of_one_input_does_not_break_the_ties_of_the_other() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("sorted.parquet").display().to_string();
    let copy = format!("COPY (VALUES (1), (1), (2), (2), (2), (3)) TO '{path}'");
    SessionContext::new().sql(&copy).await.unwrap().collect().await.unwrap();
    for (setting, partitions) in
        SETTINGS.into_iter().flat_map(|setting| [(setting, 1), (setting, 3)])
    {
        let context = session(builder(partitions).with_earlyjoin(), &[setting]).await;
        let sorted = vec![vec![col("column1").sort(true, false)]];
        let options = ParquetReadOptions::default().file_sort_order(sorted);
        context.register_parquet("q", &path, options).await.unwrap();
        context.sql("CREATE TABLE p(k BIGINT, v BIGINT) AS VALUES (1, 1), (1, 2)").await.unwrap();
        let ties = ["1|1", "1|1", "1|2", "1|2"];
        for first in [
            "(SELECT * FROM p ORDER BY v LIMIT 3)",
            "(SELECT * FROM p ORDER BY k, v LIMIT 3)",
            "(SELECT k, row_number() OVER (ORDER BY v) AS v FROM p)",
        ] {
            for from in [
                format!("{first} x JOIN q ON x.k = q.column1"),
                format!("q JOIN {first} x ON x.k = q.column1"),
                format!("{first} x RIGHT JOIN q ON x.k = q.column1"),
                format!("q LEFT JOIN {first} x ON x.k = q.column1"),
            ] {
                let sql = format!("SELECT q.column1, x.v FROM {from} ORDER BY 1, 2");
                let (_, batches) = Checked::default().run(&context, &sql).await;
                assert_eq!(format_rows(&batches, &sql)[..4], ties, "{setting}: {sql}");
            }
        }
    }
}

#[tokio::test]
async fn a_join_that_declares_nothing_false_is_planned_as_on_stock() {
    let keeps_stock =
        ["earlyjoin.small_input_rows = 131072", "datafusion.optimizer.join_reordering = false"];
    let ours = session(builder(3).with_earlyjoin(), &keeps_stock).await;
    let stock = session(builder(3), &keeps_stock).await;
    for sql in [
        "SELECT r.name, a.text FROM r JOIN a ON r.k = a.n WHERE a.lo = 5 ORDER BY r.name",
        "SELECT r.name, count(a.lo) FROM r LEFT JOIN a ON r.k = a.n GROUP BY r.name",
    ] {
        let mut operators = Vec::new();
        for context in [&ours, &stock] {
            let plan = answer(context, sql).await.explain();
            // Join ordering may add a projection.
            let names = plan.lines().map(|line| line.trim().split(':').next().unwrap().to_owned());
            operators.push(names.filter(|name| name != "ProjectionExec").collect::<Vec<_>>());
        }
        assert_eq!(operators[0], operators[1]);
    }
}
