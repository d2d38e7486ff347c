//! Trees of inner equi-joins fold into one operator.

use crate::fixture::{answer, oracle, ours};

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_has_an_output_for_each_partition() {
    for partitions in [1, 3] {
        let got = answer(
            &ours(partitions, "miner").await,
            "SELECT r.id, s.id FROM r JOIN s ON r.k = s.k",
        )
        .await;
        assert!(
            got.explain().contains("algorithm=miner") && !got.explain().contains("RepartitionExec")
        );
        assert_eq!(got.plan.properties().partitioning.partition_count(), partitions);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn chains_stars_cycles_and_bushes_give_stocks_answers() {
    let oracle = oracle().await;
    let sessions = [ours(1, "miner").await, ours(7, "miner").await, ours(2, "mjoin").await];
    for (sql, inputs) in [
        ("SELECT r.id, s.id FROM r JOIN s ON r.k = s.k", 2),
        ("SELECT r.id, s.id, t.id FROM r JOIN s ON r.k = s.k JOIN t ON s.id = t.k", 3),
        ("SELECT count(*) FROM r, s, t, a WHERE r.k = s.k AND r.k = t.k AND r.g = a.id", 4),
        (
            "SELECT r.id, t.name FROM r JOIN s ON r.k = s.k JOIN t ON s.name = t.name AND t.g = r.g",
            3,
        ),
        (
            "SELECT r.id, t.id FROM r JOIN s ON r.k + 1 = s.k JOIN t ON s.id = t.k AND r.id + s.g < t.id",
            3,
        ),
        (
            "SELECT r.id, b.id FROM (r JOIN s ON r.k = s.id) JOIN (t JOIN b ON t.id = b.id) ON s.k = t.k ORDER BY 1, 2",
            4,
        ),
        // A key over two inputs, and an outer join, each end the fold.
        ("SELECT r.id, t.id FROM r JOIN s ON r.k = s.k JOIN t ON r.g + s.id = t.k", 2),
        (
            "SELECT r.id, s.id, t.id, a.id FROM r LEFT JOIN s ON r.k = s.k JOIN t ON t.k = r.id JOIN a ON a.id = t.id",
            3,
        ),
    ] {
        let expected = answer(&oracle, sql).await;
        assert!(!expected.rows.is_empty(), "{sql}");
        for (context, name) in sessions.iter().zip(["miner", "miner", "mjoin"]) {
            let got = answer(context, sql).await;
            got.assert_like(&expected, sql);
            assert!(
                got.explain().contains(&format!("algorithm={name}, inputs={inputs},")),
                "{sql}\n{}",
                got.explain()
            );
        }
    }
}
