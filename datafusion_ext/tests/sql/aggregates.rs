//! Aggregates that spill, that move below joins, and that are computed once for several uses.

use std::sync::Arc;

use datafusion::execution::memory_pool::{FairSpillPool, GreedyMemoryPool, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;

use crate::fixture::{answer, builder, oracle, ours, session};

async fn limited(pool: &Arc<dyn MemoryPool>, partitions: usize) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::clone(pool)).build_arc().unwrap();
    session(builder(partitions).with_runtime_env(runtime).with_earlyjoin(), &[]).await
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_that_do_not_fit_are_spilled() {
    let rows = "(SELECT value AS n, value * 7919 % 12000 AS k, \
                arrow_cast('a long enough name ' || (value * 31 % 9000), 'Utf8View') AS text, \
                nullif(value % 5, 0) AS few FROM range(24000))";
    let oracle = oracle().await;
    for (number, select) in [
        "k, count(few), sum(n), avg(n), min(text), max(few) FILTER (WHERE n > 99) FROM # GROUP BY k",
        "text, few, count(DISTINCT k), count(DISTINCT text), median(n) FROM # GROUP BY text, few",
        "k, few, grouping(k), sum(n), first_value(text ORDER BY n) FROM # GROUP BY ROLLUP (few, k)",
        "DISTINCT arrow_cast(text, 'Dictionary(Int32, Utf8)'), few FROM #",
        // Both zeros are one group.
        "abs(z), c FROM (SELECT k % 2 * k * (n - 11999.5) / abs(n - 11999.5) AS z, count(*) AS c, \
         max(text) AS t FROM # GROUP BY 1) WHERE t > ''",
    ]
    .into_iter()
    .enumerate()
    {
        let sql = format!("SELECT {}", select.replace('#', rows));
        let expected = answer(&oracle, &sql).await;
        let pools: [Arc<dyn MemoryPool>; 2] = [Arc::new(GreedyMemoryPool::new(200 << 10)), Arc::new(FairSpillPool::new(600 << 10))];
        for (index, pool) in pools.iter().enumerate() {
            let got = answer(&limited(pool, 1 + (number + index) % 2).await, &sql).await;
            got.assert_like(&expected, &sql);
            assert!(got.metric("SpillingAggregateExec", "spilled_bytes") > 0, "{sql}");
            drop(got);
            assert_eq!(pool.reserved(), 0, "{sql}");
        }
    }
}

#[tokio::test]
async fn under_a_limit_no_rows_have_a_total_and_a_huge_group_is_an_error() {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(1 << 20));
    let context = limited(&pool, 1).await;
    let sql = "SELECT g, count(*) FROM r WHERE id * 2 = 1 GROUP BY ROLLUP (g)";
    assert_eq!(answer(&context, sql).await.rows, ["∅|0"]);
    let sql = "SELECT value / 1000000, median(value) FROM range(400000) GROUP BY 1 + value % 1, 1";
    let error = context.sql(sql).await.unwrap().collect().await.unwrap_err().to_string();
    assert!(error.contains("one group of a GROUP BY needs"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_moves_below_joins_whose_keys_repeat() {
    let (oracle, context) = (oracle().await, ours(2, "auto").await);
    let sales = "CREATE TABLE sales AS SELECT nullif(value % 301, 7) AS k, value % 3 AS g, \
                 nullif(value % 11, 0) AS price FROM range(30000)";
    for context in [&oracle, &context] {
        context.sql(sales).await.unwrap();
    }
    let all =
        "count(*), count(price), sum(price * 2), avg(price), min(price) FILTER (WHERE v.g = 1)";
    for (select, moves) in [
        (format!("r.name, {all} FROM sales v JOIN r ON v.k = r.k GROUP BY r.name"), true),
        (
            format!(
                "r.name, v.g, {all} FROM sales v LEFT JOIN r ON v.k = r.k AND v.g < r.g GROUP BY 1, 2"
            ),
            true,
        ),
        (format!("{all} FROM sales v JOIN (SELECT id % 300 AS k FROM r) r ON v.k = r.k"), true),
        (
            format!(
                "r.name, r.g, {all} FROM sales v JOIN r ON v.k = r.id GROUP BY ROLLUP (r.name, r.g)"
            ),
            true,
        ),
        (format!("g, k, {all} FROM sales v GROUP BY CUBE (g, k)"), true),
        (
            format!(
                "g, k, {all} FROM sales v WHERE (price + g) % 99 <> (g + price) % 99 GROUP BY CUBE (g, k)"
            ),
            true,
        ),
        // Padded rows have no state, and the row with no price to divide by finds no partner.
        (format!("r.name, {all} FROM sales v RIGHT JOIN r ON v.k = r.id GROUP BY r.name"), false),
        (
            "r.name, sum(9000 / v.k) FROM sales v JOIN r ON v.k = r.id + 1 GROUP BY r.name".into(),
            false,
        ),
    ] {
        let sql = format!("SELECT {select}");
        let got = answer(&context, &sql).await;
        got.assert_like(&answer(&oracle, &sql).await, &sql);
        let plan = got.explain();
        let aggregates_early = plan.contains("PartialReduce")
            || plan.find("JoinExec").is_some_and(|join| plan[join..].contains("mode=Partial"));
        assert_eq!(aggregates_early, moves, "{sql}\n{plan}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_aggregate_is_computed_once() {
    let oracle = oracle().await;
    let totals = "totals AS (SELECT k, g, sum(id) AS n, max(name) AS name FROM r GROUP BY k, g)";
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(400 << 10));
    for (query, copies) in [
        ("SELECT * FROM totals x JOIN totals y ON x.k = y.k + 1 JOIN totals z ON y.n = z.n", 3),
        ("SELECT * FROM totals UNION ALL SELECT * FROM totals WHERE n > 2000", 2),
        ("SELECT * FROM totals WHERE n < (SELECT max(n) FROM totals WHERE name > '')", 2),
        // These differ in a filter, a function and a table.
        ("SELECT * FROM totals WHERE g = 1 UNION ALL SELECT * FROM totals WHERE g = 2", 0),
        ("SELECT * FROM totals UNION ALL SELECT k, g, sum(id), min(name) FROM r GROUP BY k, g", 0),
        ("SELECT * FROM totals UNION ALL SELECT k, g, sum(id), max(name) FROM s GROUP BY k, g", 0),
    ] {
        let sql = format!("WITH {totals} {query}");
        let expected = answer(&oracle, &sql).await;
        let context = ours(3, "auto").await;
        let got = answer(&context, &sql).await;
        got.assert_like(&expected, &sql);
        assert_eq!(got.explain().matches("SharedExec").count(), copies, "{}", got.explain());
        if copies > 0 {
            assert_eq!(got.metric("DataSourceExec", "output_rows"), 3000, "{sql}");
            let again =
                collect(reset_plan_states(got.plan).unwrap(), context.task_ctx()).await.unwrap();
            assert_eq!(
                again.iter().map(|batch| batch.num_rows()).sum::<usize>(),
                expected.rows.len()
            );
            let got = answer(&limited(&pool, 2).await, &sql).await;
            got.assert_like(&expected, &sql);
            assert!(got.metric("SharedExec", "spilled_bytes") > 0, "{sql}");
        }
    }
}

#[tokio::test]
async fn a_sort_takes_slices_of_a_batch_that_is_larger_than_the_limit() {
    let pool: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(4 << 20));
    let (context, oracle) = (limited(&pool, 1).await, oracle().await);
    for statement in [
        "CREATE TABLE wide AS SELECT value, repeat('x', 600) || value AS text FROM range(8000)",
        "SET datafusion.execution.batch_size = 200",
        "SET datafusion.execution.sort_spill_reservation_bytes = 500000",
    ] {
        context.sql(statement).await.unwrap();
        oracle.sql(statement).await.unwrap();
    }
    let sql = "SELECT * FROM wide ORDER BY value % 7, value";
    answer(&context, sql).await.assert_like(&answer(&oracle, sql).await, sql);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_without_groups_is_fused_into_its_join() {
    // The sums of `n` and `u` wrap around, and `x` has both zeros and both NaNs.
    let of = |t: &str| {
        "count(#.text), sum(#.n), sum(#.u), sum(#.lo), sum(#.price), avg(#.hi), avg(#.price), \
         min(#.id), max(#.day), min(#.at), min(#.x), max(#.x), max(#.small)"
            .replace('#', t)
    };
    let (left, both) = (of("a"), format!("{}, {}", of("a"), of("b")));
    let tight: Arc<dyn MemoryPool> = Arc::new(GreedyMemoryPool::new(400 << 10));
    let oracle = oracle().await;
    let contexts = [
        ours(1, "auto").await,
        ours(3, "progressive-sweep").await,
        ours(2, "xjoin").await,
        limited(&tight, 2).await,
    ];
    for (totals, from) in [
        (&both, "a JOIN b ON a.id = b.lo"),
        (&both, "a JOIN b ON a.id = b.lo AND a.n < b.n"),
        (&both, "a LEFT JOIN b ON a.text = b.text AND a.id = b.id + 1"),
        (&both, "a FULL JOIN b ON a.id = b.lo"),
        (&both, "a JOIN b ON a.id = b.id + 1000"),
        (&left, "a LEFT SEMI JOIN b ON a.id = b.lo"),
        (&left, "a LEFT ANTI JOIN b ON a.id = b.lo"),
    ] {
        let sql = format!("SELECT count(*), {totals} FROM {from}");
        let expected = answer(&oracle, &sql).await;
        let rows: usize = expected.rows[0].split('|').next().unwrap().parse().unwrap();
        for context in &contexts {
            let got = answer(context, &sql).await;
            got.assert_like(&expected, &sql);
            assert!(got.explain().contains("FusedAggregateExec"), "{}", got.explain());
            assert_eq!(got.metric("EarlyJoinExec", "output_rows"), rows, "{sql}");
        }
    }
    for other in
        ["sum(a.n % 7)", "count(DISTINCT a.g)", "max(a.text)", "sum(a.g) FILTER (WHERE a.x > 0)"]
    {
        let sql = format!("SELECT count(*), {other} FROM a JOIN b ON a.id = b.lo");
        let got = answer(&contexts[0], &sql).await;
        got.assert_like(&answer(&oracle, &sql).await, &sql);
        assert!(!got.explain().contains("Fused"), "{sql}");
    }
}
