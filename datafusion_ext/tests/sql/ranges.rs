//! Range joins, as people write them, give the rows of the expression as written.

use crate::fixture::{answer, oracle, ours};

const CONDITIONS: &[&str] = &[
    "a.x < b.x",
    "b.n <= a.n",
    "a.text >= b.text",
    "b.n BETWEEN a.n - 3 AND a.n + 3",
    "a.small + CAST(9 AS TINYINT) > b.small AND a.small <= b.small",
    "b.x BETWEEN a.x - 0.2 AND a.x + 0.2",
    "a.price BETWEEN b.price - 5 AND b.price + 0.5",
    "a.lo BETWEEN b.x * 10 AND b.x * 10 + 4",
    "b.at < a.at + INTERVAL '5 minutes' AND b.at >= a.at",
    "b.day BETWEEN a.day AND a.day + INTERVAL '1 month'",
    "abs(a.n - b.n) <= 6",
    "5 > abs(b.small - a.small)",
    "abs(a.u - b.u) <= 2",
    "abs(a.x - b.x) <= 0.3",
    "abs(a.lo - b.lo) < 7.5",
    "abs(a.price - b.price) <= 5",
    "abs(a.day - b.day) <= 5",
    "b.n - a.n BETWEEN -2 AND 8",
    "a.lo < b.hi AND b.lo < a.hi",
    "b.hi >= a.lo AND a.hi >= b.lo AND a.g <> b.g",
    "a.lo >= b.lo AND a.lo < b.hi",
    "NOT (a.hi < b.lo OR b.hi < a.lo)",
    "a.lo <= b.hi AND a.x <= b.x + 1 AND b.lo <= a.hi AND b.x <= a.x + 1",
    "a.x < b.x AND a.y > b.y",
    "a.g = b.g AND a.lo < b.hi AND b.lo < a.hi",
    "a.g = b.g AND a.x < b.y",
    "array_distance(a.v, b.v) <= 0.9",
    "sqrt(power(a.x - b.x, 2) + power(a.y - b.y, 2)) < 0.5",
    "(a.x - b.x) * (a.x - b.x) + (b.y - a.y) * (b.y - a.y) <= 0.25",
    "a.n < b.n",
    "a.u > b.u",
    "a.u < b.u AND b.u < a.u + CAST(9 AS BIGINT UNSIGNED)",
    "b.n > a.n - 4 AND b.n < a.n + 4",
    "a.n > b.n - 4 AND a.n < b.n + 4",
    "a.day < b.day AND b.lo < a.lo + 30",
    "b.at > a.at - INTERVAL '1 day' AND b.at < INTERVAL '1500 milliseconds' + a.at",
    "a.at - INTERVAL '1 day' < b.at AND b.at <= INTERVAL '7 minutes' + a.at",
    "a.lo < b.hi AND a.g <= b.g AND a.id < b.id AND a.small < b.small AND a.n < b.n",
];

/// Whether this build of DataFusion has the functions that `condition` calls.
fn is_supported(context: &datafusion::prelude::SessionContext, condition: &str) -> bool {
    !condition.contains("array_distance")
        || context.state().scalar_functions().contains_key("array_distance")
}

#[tokio::test(flavor = "multi_thread")]
async fn auto_sweeps_each_form() {
    let (oracle, contexts) =
        (oracle().await, [ours(1, "auto").await, ours(2, "auto").await, ours(7, "auto").await]);
    for (index, condition) in
        CONDITIONS.iter().enumerate().filter(|(_, condition)| is_supported(&oracle, condition))
    {
        let queries = [
            format!("SELECT a.id, b.id FROM a, b WHERE {condition}"),
            format!("SELECT a.id, b.id FROM a FULL JOIN b ON {condition}"),
            format!(
                "SELECT id FROM a WHERE {} EXISTS (SELECT 1 FROM b WHERE {condition})",
                ["", "NOT", "g = 0 OR"][index % 3]
            ),
        ];
        for (sql, context) in queries.iter().zip(&contexts) {
            let (got, expected) = (answer(context, sql).await, answer(&oracle, sql).await);
            got.assert_like(&expected, sql);
            assert!(
                got.explain().contains("algorithm=progressive-sweep") && !got.rows.is_empty(),
                "{sql}\n{}",
                got.explain()
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sort_family_runs_them_by_name_and_the_hash_family_leaves_them_to_auto() {
    let oracle = oracle().await;
    for (named, used) in [
        ("sort-merge", "sort-merge"),
        ("pmj", "pmj"),
        ("pmsj", "pmsj"),
        ("diner", "diner"),
        ("grace", "progressive-sweep"),
    ] {
        let context = ours(2, named).await;
        for condition in [CONDITIONS[3], CONDITIONS[18], CONDITIONS[22]] {
            let sql = format!("SELECT a.id, b.id FROM a LEFT JOIN b ON {condition}");
            let got = answer(&context, &sql).await;
            got.assert_like(&answer(&oracle, &sql).await, &sql);
            assert!(got.explain().contains(&format!("algorithm={used},")));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_band_join_is_not_nested_loops() {
    // 10¹⁰ pairs would never finish.
    let sql =
        "SELECT count(*) FROM range(100000) p, range(100000) q WHERE abs(p.value - q.value) <= 1";
    assert_eq!(answer(&ours(2, "auto").await, sql).await.rows, ["299998"]);
}
