//! Which joins the rule takes, and what the plans say.

use earlyjoin_datafusion::SessionStateBuilderExt;

use crate::fixture::{answer, builder, oracle, ours, session};

const JOIN: &str = "SELECT r.id, s.id FROM r JOIN s ON r.k = s.k";

#[tokio::test]
async fn on_request_auto_keeps_the_stock_join_for_an_input_known_to_be_small() {
    let context =
        session(builder(2).with_earlyjoin(), &["earlyjoin.small_input_rows = 1000"]).await;
    for (sql, replaced) in [
        (JOIN, true),
        ("SELECT r.id FROM r JOIN a ON r.k = a.id", false),
        ("SELECT r.id FROM a JOIN r ON r.k = a.id WHERE a.g = 1", false),
        ("SELECT r.id FROM r JOIN (SELECT k FROM s LIMIT 10) s ON r.k = s.k", false),
        // Only an estimate says that this filter leaves few rows.
        ("SELECT r.id FROM r JOIN s ON r.k = s.k WHERE s.name <> 'x'", true),
        ("SELECT id FROM r WHERE k > (SELECT avg(k) FROM s)", false),
        ("SELECT id FROM r WHERE id NOT IN (SELECT k FROM s)", true),
    ] {
        let plan = answer(&context, sql).await.explain();
        assert_eq!(plan.contains("EarlyJoinExec"), replaced, "{plan}");
    }
    assert!(!answer(&ours(2, "stock").await, JOIN).await.explain().contains("EarlyJoinExec"));
}

#[tokio::test]
async fn no_exchange_stands_below_the_join() {
    let plan = answer(&ours(7, "progressive-hash").await, JOIN).await.explain();
    assert!(plan.contains("EarlyJoinExec") && !plan.contains("RepartitionExec"), "{plan}");
}

#[tokio::test]
async fn sort_merge_declares_its_order() {
    let sql = "SELECT r.k, s.k FROM r JOIN s ON r.k = s.k ORDER BY s.k";
    let got = answer(&ours(2, "sort-merge").await, sql).await;
    got.assert_like(&answer(&oracle().await, sql).await, sql);
    assert!(!got.explain().contains("SortExec"), "{}", got.explain());
}

#[tokio::test]
async fn explain_analyze_shows_the_counters() {
    let text = answer(&ours(2, "progressive-hash").await, &format!("EXPLAIN ANALYZE {JOIN}"))
        .await
        .rows
        .concat();
    for part in [
        "EarlyJoinExec: algorithm=progressive-hash",
        "time_to_first_row=",
        "rows_arriving=",
        "rows_stalled=",
        "peak_memory_bytes=",
        "spilled_bytes=",
    ] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
}

#[tokio::test]
async fn settings_can_be_shown_and_wrong_ones_are_named() {
    let context = ours(1, "Hash_Merge").await;
    assert_eq!(
        answer(&context, "SHOW earlyjoin.algorithm").await.rows,
        ["earlyjoin.algorithm|hash-merge"]
    );
    for (setting, message) in [
        ("algorithm = 'quick'", "use auto, stock, progressive-hash"),
        ("speed = 9", "no setting earlyjoin.speed"),
    ] {
        assert!(
            context
                .sql(&format!("SET earlyjoin.{setting}"))
                .await
                .unwrap_err()
                .to_string()
                .contains(message)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_below_an_operator_that_waits_is_the_left_input_read_first() {
    let context = session(builder(2).with_earlyjoin(), &["earlyjoin.small_input_rows = 10"]).await;
    for (sql, left_first) in [
        (JOIN, false),
        ("SELECT count(*) FROM r JOIN s ON r.k = s.k", true),
        ("SELECT r.id, s.id FROM r JOIN s ON r.k = s.k ORDER BY 1, 2 LIMIT 3", true),
        ("SELECT count(*) FROM (SELECT r.id FROM r JOIN s ON r.k = s.k LIMIT 7)", false),
    ] {
        let got = answer(&context, sql).await;
        got.assert_like(&answer(&oracle().await, sql).await, sql);
        assert_eq!(got.explain().contains("left_first"), left_first, "{}", got.explain());
    }
}
