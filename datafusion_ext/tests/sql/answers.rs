//! Equi-joins give stock's answers, at any number of partitions and wherever the rule stands.

use std::sync::Arc;

use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::prelude::{JoinType, col};
use earlyjoin_datafusion::earlyjoin::Algorithm;
use earlyjoin_datafusion::{EarlyJoinRule, SessionStateBuilderExt};

use crate::fixture::{answer, builder, oracle, ours, session};

pub const THREE_TABLES: &str =
    "SELECT r.id, s.id, t.id FROM r JOIN s ON r.k = s.k JOIN t ON s.id = t.k";

const QUERIES: &[&str] = &[
    "SELECT * FROM r JOIN s ON r.k = s.k",
    "SELECT count(*) FROM r JOIN s USING (k)",
    "SELECT r.id, s.name FROM r LEFT JOIN s ON r.name = s.name AND r.id < s.id",
    "SELECT s.id, r.g FROM r RIGHT JOIN s ON r.k = s.k AND r.g = s.g",
    "SELECT r.id, s.id FROM r FULL JOIN s ON r.k + 1 = s.k * 2 AND r.g <> s.g",
    "SELECT r.id, s.id FROM r JOIN s ON r.k IS NOT DISTINCT FROM s.k",
    "SELECT r.id, s.id FROM r JOIN s ON r.k = s.g WHERE r.id % 7 = 0",
    "SELECT id FROM r WHERE k IN (SELECT k FROM t)",
    "SELECT id FROM r WHERE NOT EXISTS (SELECT 1 FROM t WHERE t.k = r.k AND t.g > r.g)",
    "SELECT id FROM r WHERE g = 0 OR EXISTS (SELECT 1 FROM t WHERE t.k + 1 = r.k + 1)",
    "SELECT id FROM r WHERE g = 0 OR EXISTS (SELECT 1 FROM a WHERE a.id = r.k)",
    "SELECT s.id FROM a RIGHT SEMI JOIN s ON a.id = s.k",
    "SELECT s.id FROM a RIGHT ANTI JOIN s ON a.id = s.k",
    "SELECT a.id, b.g FROM a, b WHERE a.id < 9 AND a.g = b.g",
    "SELECT r.k, count(*), sum(s.id) FROM r JOIN s ON r.k = s.k GROUP BY r.k",
    "SELECT max(s.id), min(r.id) FROM r JOIN s ON r.k = s.k",
    "SELECT r.id, s.id FROM r JOIN s ON r.k = s.k ORDER BY s.id DESC, r.id LIMIT 40 OFFSET 3",
    "SELECT r.k FROM r JOIN s ON r.k = s.k ORDER BY r.k",
    "SELECT o.id FROM r JOIN (SELECT id FROM s ORDER BY id LIMIT 2000) o ON r.k = o.id JOIN t ON t.id = r.id ORDER BY o.id",
    "SELECT count(*) FROM (SELECT r.id FROM r JOIN s ON r.k = s.k LIMIT 777)",
    "SELECT a.id, b.id FROM a JOIN b ON a.x = b.x",
    "SELECT a.id, b.id FROM a JOIN b ON a.price = b.price AND a.day = b.day",
    THREE_TABLES,
    "SELECT r.id FROM r JOIN s ON r.k = s.k LEFT JOIN t ON t.k = r.k JOIN a ON a.id = s.id",
    "WITH RECURSIVE walk AS (SELECT id, 0 AS hops FROM r WHERE id < 30 UNION ALL \
     SELECT s.id, hops + 1 FROM walk JOIN s ON walk.id = s.k WHERE hops < 3) SELECT * FROM walk",
];

#[tokio::test(flavor = "multi_thread")]
async fn every_algorithm_gives_stocks_answers() {
    let oracle = oracle().await;
    let mut sessions = Vec::new();
    for (index, algorithm) in
        Algorithm::ALL.iter().filter(|algorithm| algorithm.runs_in_join()).enumerate()
    {
        for partitions in if index == 0 { vec![1, 2, 7] } else { vec![[1, 2, 7][index % 3]] } {
            sessions.push((algorithm, ours(partitions, algorithm.name()).await));
        }
    }
    for sql in QUERIES {
        let expected = answer(&oracle, sql).await;
        assert!(!expected.rows.is_empty(), "{sql}");
        for (algorithm, context) in &sessions {
            let got = answer(context, sql).await;
            got.assert_like(&expected, sql);
            assert!(
                got.explain().contains(&format!("EarlyJoinExec: algorithm={algorithm},")),
                "{}",
                got.explain()
            );
            assert!(
                !got.explain().contains("HashJoinExec")
                    && got.metric("EarlyJoinExec", "output_rows") > 0,
                "{}",
                got.explain()
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rule_is_right_at_every_position() {
    let (oracle, rules) = (oracle().await, PhysicalOptimizer::new().rules);
    let mut expected = Vec::new();
    for sql in QUERIES {
        expected.push(answer(&oracle, sql).await);
    }
    for position in 0..=rules.len() {
        let mut rules = rules.clone();
        rules.insert(position, Arc::new(EarlyJoinRule::new()));
        let mut settings = vec!["earlyjoin.algorithm = 'progressive-hash'"];
        if position % 2 == 1 {
            settings.push("datafusion.optimizer.hash_join_single_partition_threshold = 0");
            settings.push("datafusion.optimizer.hash_join_single_partition_threshold_rows = 0");
        }
        let context = session(
            builder([2, 7, 1][position % 3]).with_physical_optimizer_rules(rules),
            &settings,
        )
        .await;
        for (sql, expected) in QUERIES.iter().zip(&expected) {
            answer(&context, sql).await.assert_like(expected, &format!("at {position}: {sql}"));
        }
        assert!(answer(&context, QUERIES[0]).await.metric("EarlyJoinExec", "output_rows") > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn dynamic_filters_lose_no_rows_where_names_repeat() {
    let queries = [
        THREE_TABLES,
        "SELECT r.id, s.id FROM r JOIN s ON r.k = s.k ORDER BY s.id DESC, r.id LIMIT 40",
        "SELECT r.id, s.id, t.id FROM t JOIN (r JOIN s ON r.k = s.k) ON s.id = t.k WHERE t.g = 1",
    ];
    let oracle = oracle().await;
    let appended = || builder(2).with_physical_optimizer_rule(Arc::new(EarlyJoinRule::new()));
    let keeps_stock = ["earlyjoin.small_input_rows = 131072"];
    let sessions = [
        session(builder(2).with_earlyjoin(), &keeps_stock).await,
        session(appended(), &keeps_stock).await,
    ];
    let by_default = [ours(2, "auto").await, session(appended(), &[]).await];
    for sql in queries {
        let expected = answer(&oracle, sql).await;
        for context in &sessions {
            let got = answer(context, sql).await;
            assert!(
                got.explain().contains("HashJoinExec"),
                "auto leaves these joins to DataFusion"
            );
            got.assert_like(&expected, sql);
        }
        for context in &by_default {
            answer(context, sql).await.assert_like(&expected, sql);
        }
    }
}

#[tokio::test]
async fn nor_does_a_filter_on_a_padded_column_prune_its_namesake() {
    // Nearly every row of `r` is padded, and no row group has a null `id`.
    let sql =
        "SELECT count(*) FROM (SELECT a.id FROM r LEFT JOIN a ON r.id = a.id) WHERE id IS NULL";
    for algorithm in ["auto", "progressive-hash"] {
        assert_eq!(answer(&ours(2, algorithm).await, sql).await.rows, ["2700"]);
    }
}

#[tokio::test]
async fn the_dataframe_api_uses_the_rule() {
    let context = ours(2, "xjoin").await;
    let (r, t) = (context.table("r").await.unwrap(), context.table("t").await.unwrap());
    let frame = r.join_on(t, JoinType::LeftSemi, [col("r.k").eq(col("t.k"))]).unwrap();
    assert!(
        format!("{:?}", frame.clone().create_physical_plan().await.unwrap())
            .contains("algorithm=xjoin")
    );
    assert_eq!(frame.count().await.unwrap(), answer(&oracle().await, QUERIES[7]).await.rows.len());
}
