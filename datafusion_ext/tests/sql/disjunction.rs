//! Joins with an OR give the rows of DataFusion's nested loops, and run by alternatives.

use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use earlyjoin_datafusion::SessionStateBuilderExt;

use crate::fixture::{answer, builder, oracle, ours, session};

/// Each condition, and into how many alternatives it is split.
const CONDITIONS: &[(&str, usize)] = &[
    ("a.n = b.n OR a.text = b.text", 2),
    ("a.x = b.x OR b.lo = a.hi OR a.price = b.price", 3),
    ("a.n = b.small + 1000 OR a.day = b.day", 2),
    ("a.lo IN (b.lo, b.hi, b.lo + 5, b.lo - 5)", 4),
    ("a.id < b.id AND (a.n = b.n OR a.u = b.u)", 2),
    ("(a.g = b.g AND a.n = b.n) OR (a.g = b.g AND a.at = b.at)", 2),
    ("a.n = b.n OR abs(a.x - b.x) <= 0.15", 2),
    ("b.lo BETWEEN a.lo AND a.hi OR b.n BETWEEN a.n - 2 AND a.n", 2),
    ("a.hi + 500 < b.lo OR b.hi + 500 < a.lo", 2),
    ("a.n = b.n OR a.n IS NULL OR b.n IS NULL", 3),
    ("(a.u IS NOT DISTINCT FROM b.u) OR (a.lo = b.lo AND a.g <> b.g)", 2),
    ("a.n = b.n OR (a.g = 1 AND (a.lo = b.lo OR a.u = b.u))", 3),
    ("(a.n = b.n OR a.u = b.u) AND (a.g = b.g OR a.x < b.x)", 2),
    ("a.at = b.at OR a.text = b.text OR (a.text IS NULL AND b.text IS NULL)", 2),
    ("a.n = b.n OR (a.id * b.id) % 97 = 1", 0),
];

#[tokio::test(flavor = "multi_thread")]
async fn each_form_and_join_type() {
    let oracle = oracle().await;
    let contexts =
        [ours(1, "auto").await, ours(3, "auto").await, ours(2, "progressive-hash").await];
    for (index, (condition, alternatives)) in CONDITIONS.iter().enumerate() {
        let (outer, test) = [("LEFT", ""), ("RIGHT", "NOT"), ("FULL", "g = 0 OR")][index % 3];
        let queries = [
            format!("SELECT a.id, b.id FROM a, b WHERE {condition}"),
            format!("SELECT a.id, b.text, a.v FROM a {outer} JOIN b ON {condition}"),
            format!("SELECT id FROM a WHERE {test} EXISTS (SELECT 1 FROM b WHERE {condition})"),
        ];
        for (sql, context) in queries.iter().zip(&contexts) {
            let got = answer(context, sql).await;
            got.assert_like(&answer(&oracle, sql).await, sql);
            let plan = got.explain();
            match alternatives {
                0 => assert!(!plan.contains("alternatives"), "{plan}"),
                _ => {
                    assert!(plan.contains(&format!("each of {alternatives} alt")), "{sql}\n{plan}")
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn equal_or_both_null_is_one_key() {
    let (oracle, context) = (oracle().await, ours(2, "auto").await);
    for from in [
        "a JOIN b ON a.n = b.n OR (a.n IS NULL AND b.n IS NULL)",
        "a FULL JOIN b ON (b.lo IS NULL AND a.n IS NULL) OR a.n = b.lo",
        "a, b WHERE a.g = b.g AND (a.text = b.text OR a.text IS NULL AND b.text IS NULL)",
    ] {
        let sql = format!("SELECT a.id, b.id FROM {from}");
        let got = answer(&context, &sql).await;
        got.assert_like(&answer(&oracle, &sql).await, &sql);
        let plan = got.explain();
        assert!(plan.contains("on=[(") && !plan.contains("filter="), "{plan}");
    }
    // Under NOT, the null that one null gives is not the same as false.
    let sql = "SELECT count(*) FROM a, b WHERE NOT (a.n = b.n OR (a.n IS NULL AND b.n IS NULL))";
    answer(&context, sql).await.assert_like(&answer(&oracle, sql).await, sql);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_is_computed_only_where_its_alternative_applies() {
    let sql = "SELECT count(*) FROM (VALUES ('id', '7'), ('name', 'Bo'), ('id', '8')) t(kind, value) \
        JOIN (VALUES (7, 'Al'), (9, 'Bo')) p(id, name) \
        ON (kind = 'id' AND CAST(value AS BIGINT) = id) OR (kind = 'name' AND value = name)";
    assert_eq!(answer(&ours(2, "auto").await, sql).await.rows, ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn large_inputs_spill() {
    let pool = RuntimeEnvBuilder::new().with_memory_limit(2 << 20, 1.0).build_arc().unwrap();
    let context = session(builder(2).with_runtime_env(pool).with_earlyjoin(), &[]).await;
    // The even numbers match their halves and the multiples of 3 their thirds. Zero does both.
    let sql = "SELECT count(*), count(p.value), count(q.value) FROM range(120000) p \
        FULL JOIN range(120000) q ON p.value = 2 * q.value OR p.value = 3 * q.value";
    let got = answer(&context, sql).await;
    assert_eq!(got.rows, ["199999|139999|159999"]);
    assert!(got.metric("EarlyJoinExec", "spilled_bytes") > 0, "{}", got.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_named_algorithm_keeps_the_whole_join() {
    let sql = "SELECT a.id, b.id FROM a JOIN b ON a.n = b.n OR a.lo = b.lo";
    let got = answer(&ours(2, "block-nested-loop").await, sql).await;
    got.assert_like(&answer(&oracle().await, sql).await, sql);
    assert!(got.explain().contains("algorithm=block-nested-loop"), "{}", got.explain());
}
