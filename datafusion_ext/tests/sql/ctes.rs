//! A CTE is one table, however often it is read.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;

use crate::asof::standard_answer;
use crate::fixture::{answer, builder, oracle, ours, session};
use crate::standard::{check, with_tables};

const VOLATILE: &str = "WITH s AS (SELECT uuid() AS u FROM range(500))";

#[tokio::test(flavor = "multi_thread")]
async fn every_use_sees_the_same_rows() {
    let context = with_tables(&[]).await;
    check(
        &context,
        &[
            &format!("{VOLATILE} SELECT count(*) FROM s x JOIN s y USING (u) => 500"),
            &format!("{VOLATILE} SELECT count(*) FROM s WHERE u IN (SELECT u FROM s) => 500"),
            &format!("{VOLATILE} SELECT count(*) FROM (SELECT u FROM s UNION SELECT u FROM s) => 500"),
            &format!("{VOLATILE} SELECT count(*) FROM s WHERE u = (SELECT max(u) FROM s) => 1"),
            &format!("{VOLATILE}, t AS (SELECT * FROM s) SELECT count(*) FROM t x JOIN t y USING (u) => 500"),
            &format!("SELECT ({VOLATILE} SELECT count(*) FROM s x JOIN s y USING (u)) => 500"),
            "WITH s AS NOT MATERIALIZED (SELECT random() AS r FROM range(9)) \
             SELECT count(*) FROM s x JOIN s y USING (r) => 9",
            "WITH s AS (SELECT * FROM range(100000) TABLESAMPLE (70 ROWS)) \
             SELECT count(*) FROM s x JOIN s y USING (value) => 70",
            "WITH RECURSIVE s AS (SELECT random() AS r), walk AS (SELECT 0 AS n, r FROM s UNION ALL \
             SELECT n + 1, s.r FROM walk, s WHERE n < 5) SELECT count(*), count(DISTINCT r) FROM walk => 6,1",
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn so_it_is_in_datafusions_own_sql_and_in_a_session_that_is_built_again() {
    let first = ours(2, "auto").await;
    let again = SessionStateBuilder::new_from_existing(first.state()).with_earlyjoin().build();
    drop(first);
    let sql = format!("{VOLATILE} SELECT count(*) FROM s x JOIN s y ON x.u = y.u");
    assert_eq!(answer(&SessionContext::new_with_state(again), &sql).await.rows, ["500"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sum_of_floats_equals_its_own_maximum() {
    let sql = "WITH s AS (SELECT r.g AS area, sum(sqrt(r.id + t.id)) AS total, count(*) AS n \
               FROM r JOIN t ON r.k % 40 = t.k % 40 GROUP BY r.g) \
               SELECT area, n FROM s WHERE total = (SELECT max(total) FROM s)";
    let context = ours(4, "auto").await;
    for got in [standard_answer(&context, sql).await, answer(&context, sql).await] {
        assert_eq!(got.rows.len(), 1);
        assert_eq!(got.explain().matches("EarlyJoinExec").count(), 1, "{}", got.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_is_inlined_only_where_that_is_cheaper_or_asked_for() {
    let (context, oracle) = (ours(3, "auto").await, oracle().await);
    let joined = "SELECT r.id, s.k, s.name FROM r JOIN s ON r.k = s.id";
    for (hint, definition, readers) in [
        ("", "SELECT * FROM r WHERE g > 0", 0),
        ("MATERIALIZED", "SELECT * FROM r WHERE g > 0", 2),
        ("", joined, 2),
        ("", &format!("{joined} EXCEPT SELECT id, k, name FROM t"), 2),
        ("NOT MATERIALIZED", joined, 0),
    ] {
        let sql = |hint| {
            format!(
                "WITH c AS {hint} ({definition}) \
                 SELECT x.name, y.id FROM c x JOIN c y ON x.k = y.id WHERE x.id < 900 AND y.id > 70"
            )
        };
        let got = standard_answer(&context, &sql(hint)).await;
        got.assert_like(&answer(&oracle, &sql("")).await, &sql(hint));
        assert_eq!(got.explain().matches("SharedExec").count(), readers, "{}", got.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn its_rows_spill_and_come_early() {
    let pool = Arc::new(GreedyMemoryPool::new(1 << 20));
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool.clone()).build_arc().unwrap();
    let context = session(builder(2).with_runtime_env(runtime).with_earlyjoin(), &[]).await;
    let sql = "WITH c AS MATERIALIZED (SELECT value FROM range(400000)) \
               SELECT count(*) FROM c WHERE value > (SELECT max(value) - 10 FROM c)";
    let got = standard_answer(&context, sql).await;
    assert_eq!(got.rows, ["10"]);
    assert!(got.metric("SharedExec", "spilled_bytes") > 0, "{}", got.explain());
    drop(got);
    assert_eq!(pool.reserved(), 0);

    let endless = "WITH c AS MATERIALIZED (SELECT value FROM range(9000000000000000)) \
                   SELECT * FROM c UNION ALL SELECT * FROM c LIMIT 5";
    assert_eq!(standard_answer(&context, endless).await.rows.len(), 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn plans_grow_no_faster_than_their_text() {
    let context = ours(2, "auto").await;
    let chain = |links: usize| {
        let link =
            |n| format!(", c{} AS (SELECT x.id, y.g FROM c{n} x JOIN c{n} y USING (id))", n + 1);
        let all: String = (0..links).map(link).collect();
        format!("WITH c0 AS (SELECT id, g FROM a){all} SELECT count(*), max(g) FROM c{links}")
    };
    let nested = |levels: usize| {
        let level = |inner, _| format!("SELECT lo FROM a WHERE g > 1 OR lo NOT IN ({inner})");
        (0..levels).fold("SELECT hi FROM b WHERE hi > 0".to_owned(), level)
    };
    let queries: [&dyn Fn(usize) -> String; 2] = [&chain, &nested];
    for query in queries {
        let short = standard_answer(&context, &query(4)).await;
        let long = standard_answer(&context, &query(8)).await;
        assert_eq!(long.rows, short.rows);
        assert!(long.explain().lines().count() < 3 * short.explain().lines().count());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_step_may_name_its_query_anywhere() {
    let context = with_tables(&["e(a, b) = (2, 1), (3, 2), (4, 3), (9, 8)"]).await;
    let walk = |step: &str, rows: &str| {
        format!("WITH RECURSIVE r (k) AS (SELECT 1 UNION {step}) SELECT k FROM r => {rows}")
    };
    check(
        &context,
        &[
            &walk("SELECT a FROM e WHERE b IN (SELECT k FROM r)", "1 2 3 4"),
            &walk("SELECT a FROM e WHERE EXISTS (SELECT 1 FROM r WHERE k = b)", "1 2 3 4"),
            &walk("SELECT a FROM e WHERE b = (SELECT max(k) FROM r)", "1 2 3 4"),
            &walk("SELECT a FROM e, r WHERE a > k AND b IN (SELECT k FROM r)", "1 2 3 4"),
            &walk("SELECT x.k + y.k FROM r x, r y WHERE x.k < 5", "1 2 4 8"),
            &walk("SELECT k + 1 FROM r LIMIT 3", "! LIMIT on the union of a recursive query"),
            &walk("SELECT a FROM e ORDER BY 1 DESC LIMIT 2", "4 9"),
        ],
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn uses_that_read_different_rows_each_compute_their_own() {
    let (context, oracle) = (ours(2, "auto").await, oracle().await);
    for (total, condition, readers) in [
        ("count(*)", "x.g = 1 AND 1 + 1 = y.g", 0),
        ("count(*)", "x.g = 1 AND y.g = 1", 2),
        ("count(*)", "x.g = 1 AND y.k = 2", 2),
        ("count(*)", "x.g = 1 OR y.g = 2", 2),
        ("sum(id / 2.0)", "x.g = 1 AND y.g = 2", 2),
    ] {
        let sql = format!(
            "WITH c AS (SELECT g, k, {total} AS n FROM r GROUP BY g, k) \
             SELECT x.n, y.n FROM c x JOIN c y ON x.k = y.k WHERE {condition}"
        );
        let got = standard_answer(&context, &sql).await;
        got.assert_like(&answer(&oracle, &sql).await, &sql);
        assert_eq!(got.explain().matches("SharedExec").count(), readers, "{}", got.explain());
    }
}
