//! `INTERSECT` and `EXCEPT` have the standard's multiplicities.

use crate::fixture::{answer, oracle, ours};

#[tokio::test(flavor = "multi_thread")]
async fn the_textbook_example() {
    let r = "SELECT * FROM (VALUES (2), (5), (2), (1), (2), (2), (4), (5), (4), (3), (4), (2))";
    let s = "SELECT * FROM (VALUES (1), (5), (2), (1), (3))";
    for (operator, expected) in [
        ("EXCEPT ALL", "22224445"),
        ("EXCEPT", "4"),
        ("INTERSECT ALL", "1235"),
        ("INTERSECT", "1235"),
    ] {
        let got = answer(&ours(2, "auto").await, &format!("{r} {operator} {s}")).await;
        assert_eq!(got.rows.concat(), expected);
        assert!(got.metric("EarlySetExec", "output_rows") > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bags_agree_with_numbered_copies_on_stock() {
    let oracle = oracle().await;
    for (partitions, left, right) in [
        (1, "k AS x, g AS y FROM r", "k AS x, g AS y FROM s"),
        (2, "k % 50 AS x, name IS NULL AS y FROM r", "g AS x, id < 99 AS y FROM t"),
        (
            7,
            "g AS x, substr(name, 20, 1) AS y FROM r WHERE id < 900",
            "k % 3 AS x, 'z' AS y FROM t UNION ALL SELECT g, '1' FROM a",
        ),
    ] {
        let context = ours(partitions, "auto").await;
        let numbered = |input| {
            format!("SELECT x, y, row_number() OVER (PARTITION BY x, y) AS n FROM (SELECT {input})")
        };
        for operator in ["INTERSECT", "EXCEPT"] {
            let sql = format!("SELECT {left} {operator} ALL (SELECT {right})");
            let expected = answer(
                &oracle,
                &format!("SELECT x, y FROM ({} {operator} {})", numbered(left), numbered(right)),
            )
            .await;
            answer(&context, &sql).await.assert_like(&expected, &sql);
            let sql =
                format!("SELECT y FROM (SELECT {left} {operator} (SELECT {right})) WHERE x > 0");
            answer(&context, &sql).await.assert_like(&answer(&oracle, &sql).await, &sql);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_intersection_does_not_wait_for_its_inputs() {
    let sql = "SELECT * FROM (SELECT value FROM range(1000000000000) INTERSECT SELECT value FROM range(1000000000000)) LIMIT 5";
    assert_eq!(answer(&ours(2, "auto").await, sql).await.rows.len(), 5);
}
