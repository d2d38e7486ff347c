//! ASOF joins in SQL, against the same question put to stock DataFusion with a window function.

use std::sync::Arc;

use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::{SessionStateBuilderExt, standard_sql};

use crate::fixture::{Answer, answer, builder, format_rows, oracle, ours, session};

pub async fn standard_answer(context: &SessionContext, sql: &str) -> Answer {
    let frame = standard_sql(context, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    let plan = frame.create_physical_plan().await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    let batches = collect(Arc::clone(&plan), context.task_ctx()).await.unwrap();
    Answer { rows: format_rows(&batches, sql), plan }
}

/// The ids of each row of `a` and of the first row of `b`, in `order`, that passes `test`.
fn by_hand(kind: &str, test: &str, order: &str) -> String {
    format!(
        "SELECT x, y FROM (SELECT a.id AS x, b.id AS y, \
         row_number() OVER (PARTITION BY a.id ORDER BY {order}, b.id DESC) AS place \
         FROM a {kind} JOIN b ON {test}) WHERE place = 1"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_gives_the_nearest_row() {
    let (context, oracle) = (ours(3, "auto").await, oracle().await);
    let (keyed, distance) = ("a.g = b.g AND a.lo >= b.lo", "abs(a.lo - b.lo), b.lo");
    for (join, kind, test, order) in [
        ("ASOF JOIN b MATCH_CONDITION (a.lo >= b.lo) ON a.g = b.g", "LEFT", keyed, "b.lo DESC"),
        ("ASOF LEFT JOIN b MATCH_CONDITION (b.lo <= a.lo) USING (g)", "LEFT", keyed, "b.lo DESC"),
        ("ASOF INNER JOIN b MATCH_CONDITION (a.lo >= b.lo) ON b.g = a.g", "", keyed, "b.lo DESC"),
        ("asof join b ON a.g = b.g AND a.lo >= b.lo", "", keyed, "b.lo DESC"),
        ("ASOF LEFT OUTER JOIN b USING (g, lo)", "LEFT", keyed, "b.lo DESC"),
        ("ASOF JOIN b MATCH_CONDITION (a.n < b.n)", "LEFT", "a.n < b.n", "b.n"),
        ("ASOF JOIN b ON a.u > b.u", "", "a.u > b.u", "b.u DESC"),
        ("ASOF JOIN b ON a.price <= b.small", "", "a.price <= b.small", "b.small"),
        (
            "ASOF LEFT JOIN (SELECT b.* FROM b JOIN r ON r.id = b.id) b ON a.day > b.day AND a.text = b.text",
            "LEFT",
            "false",
            "1",
        ),
        (
            "ASOF LEFT JOIN b ON (a.small IS NOT DISTINCT FROM b.small) AND a.id + 9 > b.id",
            "LEFT",
            "(a.small IS NOT DISTINCT FROM b.small) AND a.id + 9 > b.id",
            "b.id DESC",
        ),
        (
            "ASOF LEFT JOIN b ON a.lo >= b.lo AND b.small > 0 AND a.id < 200",
            "LEFT",
            "a.lo >= b.lo AND b.small > 0 AND a.id < 200",
            "b.lo DESC",
        ),
        (
            "ASOF JOIN b MATCH_CONDITION (a.at >= b.at AND tolerance(INTERVAL '100 seconds')) USING (g)",
            "LEFT",
            "a.g = b.g AND a.at >= b.at AND b.at >= a.at - INTERVAL '100 seconds'",
            "b.at DESC",
        ),
        (
            "ASOF JOIN b MATCH_CONDITION (nearest(a.lo, b.hi)) ON a.g = b.g",
            "LEFT",
            "a.g = b.g AND a.lo + b.hi IS NOT NULL",
            "abs(a.lo - b.hi), b.hi",
        ),
        (
            "ASOF JOIN b ON nearest(b.lo, a.lo) AND a.lo <> b.lo AND tolerance(2 + 3)",
            "",
            "a.lo <> b.lo AND abs(a.lo - b.lo) <= 5",
            distance,
        ),
        ("ASOF LEFT JOIN b ON a.text < b.text", "LEFT", "a.text < b.text", "b.text"),
        ("ASOF JOIN b USING (g, text)", "", "a.g = b.g AND a.text >= b.text", "b.text DESC"),
        (
            "ASOF LEFT JOIN b ON a.lo >= b.lo AND (a.id + b.id) % 3 = 0",
            "LEFT",
            "a.lo >= b.lo AND (a.id + b.id) % 3 = 0",
            "b.lo DESC",
        ),
        (
            "ASOF JOIN b MATCH_CONDITION (nearest(a.lo, b.lo) AND tolerance(9)) ON a.g < b.g",
            "LEFT",
            "a.g < b.g AND abs(a.lo - b.lo) <= 9",
            distance,
        ),
        (
            "ASOF JOIN b MATCH_CONDITION (a.lo >= b.lo) ON b.id IN (SELECT k FROM r) AND a.hi < b.hi",
            "LEFT",
            "a.lo >= b.lo AND b.id IN (SELECT k FROM r) AND a.hi < b.hi",
            "b.lo DESC",
        ),
    ] {
        let sql = format!("SELECT a.id AS x, b.id AS y FROM a {join}");
        let expected = answer(&oracle, &by_hand(kind, test, order)).await;
        assert!(expected.rows.len() > 100, "{sql}");
        standard_answer(&context, &sql).await.assert_like(&expected, &sql);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_keeps_the_rows_that_an_ordinary_join_of_the_matches_would() {
    let (context, oracle) = (ours(3, "auto").await, oracle().await);
    for test in ["a.g = b.g AND a.lo >= b.lo", "a.lo >= b.lo AND a.g <> b.g"] {
        let matches = by_hand("", test, "b.lo DESC");
        for (kind, columns) in [
            ("RIGHT", "a.id, b.id"),
            ("FULL OUTER", "a.id, b.id"),
            ("LEFT SEMI", "a.id"),
            ("LEFT ANTI", "a.id"),
            ("RIGHT SEMI", "b.id"),
            ("RIGHT ANTI", "b.id"),
        ] {
            let pairs = format!("a LEFT JOIN ({matches}) m ON m.x = a.id");
            let defined = format!("SELECT {columns} FROM {pairs} {kind} JOIN b ON m.y = b.id");
            let sql = format!("SELECT {columns} FROM a ASOF {kind} JOIN b ON {test}");
            let expected = answer(&oracle, &defined).await;
            assert!(!expected.rows.is_empty(), "{sql}");
            standard_answer(&context, &sql).await.assert_like(&expected, &sql);
        }
    }
    let merged =
        "SELECT count(*), count(g) FROM a ASOF FULL JOIN (SELECT 7 AS g, 0 AS lo) b USING (g, lo)";
    assert_eq!(standard_answer(&context, merged).await.rows, ["301|301"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_query_around_it_does_not_change_the_matches() {
    let (context, oracle) = (ours(3, "auto").await, oracle().await);
    let join = "SELECT a.id AS x, b.id AS y FROM a ASOF LEFT JOIN b ON a.g = b.g AND a.lo >= b.lo";
    let same = by_hand("LEFT", "a.g = b.g AND a.lo >= b.lo", "b.lo DESC");
    for around in [
        "SELECT * FROM j WHERE y % 2 = 0 AND x > 40",
        "SELECT * FROM j WHERE y IS NULL",
        "SELECT count(*) FROM j",
        "SELECT y, x FROM j ORDER BY y DESC, x LIMIT 7",
        "SELECT x, r.id FROM j JOIN r ON r.k = j.y WHERE r.g = 1",
        "SELECT p.x, q.x FROM j p JOIN j q ON p.y = q.x",
        "SELECT id FROM r WHERE EXISTS (SELECT 1 FROM j WHERE j.y = r.id)",
    ] {
        let sql = format!("WITH j AS ({join}) {around}");
        let expected = answer(&oracle, &format!("WITH j AS ({same}) {around}")).await;
        standard_answer(&context, &sql).await.assert_like(&expected, &sql);
    }

    let plan = standard_answer(&context, &format!("{join} WHERE a.id > 40")).await.explain();
    let (above, below) = plan.split_once("TimeJoinExec").unwrap();
    assert!(
        !above.contains("> 40") && below.contains("> 40") && !below.contains("price"),
        "{plan}"
    );

    let chain = "SELECT count(*), sum(t.id - r.id) FROM r ASOF JOIN s ON r.id > s.id ASOF JOIN t ON s.id > t.id";
    assert_eq!(standard_answer(&context, chain).await.rows, ["2998|-5996"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn it_spills_under_a_small_pool() {
    let runtime =
        RuntimeEnvBuilder::new().with_memory_pool(Arc::new(GreedyMemoryPool::new(200 << 10)));
    let small =
        session(builder(2).with_runtime_env(runtime.build_arc().unwrap()).with_earlyjoin(), &[])
            .await;
    let sql =
        "SELECT r.id, r.name, s.id, s.name FROM r ASOF LEFT JOIN s ON r.g = s.g AND r.k <= s.k";
    let got = standard_answer(&small, sql).await;
    got.assert_like(&standard_answer(&ours(1, "auto").await, sql).await, sql);
    assert!(got.rows.len() == 3000 && got.metric("TimeJoinExec", "spill_bytes_read") > 0);
}

#[tokio::test]
async fn what_cannot_run_is_refused_in_plain_words() {
    let refusal = async |context: &SessionContext, sql: &str| {
        let planned = async { standard_sql(context, sql).await?.create_physical_plan().await };
        planned.await.expect_err(sql).to_string()
    };
    let context = ours(2, "auto").await;
    for (join, part) in [
        ("ASOF JOIN b ON a.g = b.g", "one comparison of times, such as a.t >= b.t, but has 0"),
        ("ASOF JOIN b ON a.lo >= b.lo AND a.lo <= b.hi", "but has 2"),
        ("ASOF JOIN b ON a.lo >= b.lo OR a.g = b.g", "but has 0"),
        ("ASOF JOIN b", "needs MATCH_CONDITION, ON or USING"),
        ("ASOF JOIN b ON nearest(a.text, b.text)", "cast it to a timestamp"),
        ("ASOF JOIN b ON a.lo >= b.lo AND tolerance(a.g)", "must be a constant"),
        ("ASOF JOIN b ON a.lo >= b.lo AND tolerance(NULL)", "a tolerance is a number"),
        ("ASOF JOIN b ON a.at >= b.at AND tolerance(5)", "must be a duration"),
        ("ASOF JOIN b ON a.at >= b.at AND tolerance(INTERVAL '1 month')", "without months"),
        ("ASOF JOIN b ON nearest(a.lo, a.hi)", "a time from each input"),
        (
            "WHERE EXISTS (SELECT 1 FROM r ASOF FULL JOIN (SELECT * FROM s WHERE s.g = a.g) s ON r.k > s.k)",
            "reads a query around it",
        ),
    ] {
        let message = refusal(&context, &format!("SELECT a.id FROM a {join}")).await;
        assert!(message.contains(part), "{join}: {message}");
    }
    let message = refusal(&ours(2, "stock").await, "SELECT 1 FROM a ASOF JOIN b USING (lo)").await;
    assert!(message.contains("stock DataFusion has no ASOF join"), "{message}");
}
