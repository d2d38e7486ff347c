//! `auto` runs every join itself, and finds out which side to build by reading.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Int32Array, Int64Array, RecordBatch, RunArray, StringArray,
};
use datafusion::arrow::datatypes::Int32Type;
use datafusion::datasource::MemTable;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::SessionStateBuilderExt;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::fixture::{Answer, answer, builder, oracle, ours, session};

pub async fn limited(partitions: usize, bytes: usize, settings: &[&str]) -> SessionContext {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build_arc().unwrap();
    session(builder(partitions).with_runtime_env(runtime).with_earlyjoin(), settings).await
}

/// Registers `columns` as a table in `partitions` partitions, with batches of 1,000 rows.
pub fn register(
    context: &SessionContext,
    name: &str,
    partitions: usize,
    columns: Vec<(&str, ArrayRef)>,
) {
    let all =
        RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(n, c)| (n, c, true)))
            .unwrap();
    let mut parts = vec![Vec::new(); partitions];
    for (number, start) in (0..all.num_rows()).step_by(1000).enumerate() {
        parts[number % partitions].push(all.slice(start, 1000.min(all.num_rows() - start)));
    }
    context.deregister_table(name).unwrap();
    context
        .register_table(name, Arc::new(MemTable::try_new(all.schema(), parts).unwrap()))
        .unwrap();
}

pub fn numbers(values: impl IntoIterator<Item = i64>) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(values))
}

fn texts(rows: usize, length: usize) -> ArrayRef {
    Arc::new(StringArray::from_iter_values((0..rows).map(|row| format!("{row:0length$}"))))
}

#[track_caller]
fn assert_all_ours(got: &Answer) {
    let plan = got.explain();
    assert!(plan.contains("EarlyJoinExec"), "{plan}");
    assert!(!plan.replace("EarlyJoinExec", "").contains("JoinExec"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_join_is_ours() {
    let oracle = oracle().await;
    for context in [ours(1, "auto").await, ours(3, "auto").await, limited(2, 256 << 10, &[]).await]
    {
        for sql in [
            "SELECT r.id, a.id FROM r JOIN a ON r.k = a.id",
            "SELECT r.id, a.id FROM r LEFT JOIN a ON r.k = a.id AND r.g < a.g",
            "SELECT r.id, a.id FROM r RIGHT JOIN a ON r.name = a.text",
            "SELECT r.id, s.id FROM r FULL JOIN s ON r.k = s.k AND r.g = s.g",
            "SELECT id FROM r WHERE EXISTS (SELECT 1 FROM a WHERE a.g = r.g AND a.id <> r.id)",
            "SELECT id FROM a WHERE NOT EXISTS (SELECT 1 FROM r WHERE a.id = r.k)",
            "SELECT id FROM a WHERE g = 1 OR EXISTS (SELECT 1 FROM r WHERE a.id = r.k)",
            "SELECT id FROM a WHERE id NOT IN (SELECT k FROM r WHERE k > 7)",
            "SELECT a.id, b.id FROM a CROSS JOIN b WHERE a.id < 9",
            "SELECT a.id, b.id FROM a LEFT JOIN b ON (a.id * b.id) % 401 = 7",
            "SELECT a.id, b.id FROM a FULL JOIN b ON (a.id * 7 + 1) % (b.id + 200) = a.g + 3",
            "SELECT a.id, b.id FROM a JOIN b ON a.g = b.g AND b.lo BETWEEN a.lo AND a.hi",
        ] {
            let got = answer(&context, sql).await;
            got.assert_like(&answer(&oracle, sql).await, sql);
            assert_all_ours(&got);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_side_is_revised_when_an_input_is_larger_than_thought() {
    let context = ours(2, "auto").await;
    register(&context, "small", 1, vec![("k", numbers(0..3000))]);
    // One row with a long list looks like a few rows.
    let large = "(SELECT unnest(range(0, n)) AS k FROM (VALUES (400000)) v(n))";
    let sql =
        format!("SELECT count(*), sum(small.k) FROM {large} large JOIN small ON large.k = small.k");
    let got = answer(&context, &sql).await;
    assert_eq!(got.rows, ["3000|4498500"]);
    let plan = got.explain();
    assert!(plan.contains("left_first") && plan.contains("built=right, built_rows=3000"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_without_keys_loses_no_rows_when_it_spills() {
    for partitions in [1, 3] {
        let context = limited(partitions, 1 << 20, &[]).await;
        register(&context, "x", 4, vec![("i", numbers(0..2000)), ("note", texts(2000, 400))]);
        register(&context, "y", 4, vec![("i", numbers(0..2200)), ("note", texts(2200, 400))]);
        let got =
            answer(&context, "SELECT x.i, x.note, y.note AS tag FROM x JOIN y ON x.i + y.i = 1999")
                .await;
        let mut expected: Vec<_> =
            (0..2000).map(|i| format!("{i}|{i:0400}|{:0400}", 1999 - i)).collect();
        expected.sort();
        assert!(got.rows == expected, "{} rows", got.rows.len());
        assert!(got.metric("EarlyJoinExec", "spilled_bytes") > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn few_rows_that_are_too_wide_for_memory_are_not_built() {
    let context = limited(2, 4 << 20, &[]).await;
    register(&context, "x", 1, vec![("i", numbers(0..40_000))]);
    register(&context, "y", 1, vec![("n", numbers(0..5000)), ("body", texts(5000, 2000))]);
    let got = answer(&context, "SELECT i, body FROM x JOIN y ON i = n").await;
    let mut expected: Vec<_> = (0..5000).map(|i| format!("{i}|{i:02000}")).collect();
    expected.sort();
    assert!(got.rows == expected, "{} rows", got.rows.len());
    assert!(got.metric("EarlyJoinExec", "peak_memory_bytes") <= 3 << 20);
}

/// Walking all pairs of these keys would take far longer than `answer` waits.
#[tokio::test(flavor = "multi_thread")]
async fn a_frequent_key_is_not_quadratic_in_a_semi_or_anti_join() {
    let context = ours(2, "auto").await;
    let keys = |rows| numbers((0..rows).map(|i| i % 2));
    for (x, y) in [(100_000, 500_000), (500_000, 100_000)] {
        register(&context, "x", 2, vec![("k", keys(x)), ("i", numbers(0..x))]);
        register(&context, "y", 2, vec![("k", keys(y)), ("i", numbers(0..y))]);
        for (test, rows) in [("EXISTS", x), ("NOT EXISTS", 0)] {
            for more in ["", "AND x.i <> y.i"] {
                let sql = format!(
                    "SELECT count(*) FROM x WHERE {test} (SELECT 1 FROM y WHERE x.k = y.k {more})"
                );
                assert_eq!(answer(&context, &sql).await.rows, [rows.to_string()]);
            }
        }
    }
}

#[tokio::test]
async fn a_run_end_encoded_key_is_hashed() {
    let context = ours(2, "auto").await;
    let ends = Int32Array::from_iter_values((1..=300).map(|run| 3 * run));
    let keys: ArrayRef = Arc::new(RunArray::<Int32Type>::try_new(&ends, &numbers(0..300)).unwrap());
    register(&context, "x", 1, vec![("k", keys.clone())]);
    register(&context, "y", 1, vec![("k", keys)]);
    let got = answer(&context, "SELECT count(*) FROM x JOIN y ON x.k = y.k").await;
    assert_eq!(got.rows, ["2700"]);
    assert!(got.explain().contains("algorithm=progressive-hash"), "{}", got.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn not_in_follows_the_rules_for_nulls_under_any_algorithm_and_budget() {
    let mut spilled = 0;
    for seed in 0..60 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let algorithm =
            ["auto", "auto", "progressive-hash", "sort-merge", "xjoin"][seed as usize % 5];
        let setting = format!("earlyjoin.algorithm = '{algorithm}'");
        let context =
            limited(rng.random_range(1..4), [200 << 10, 1 << 30][seed as usize % 2], &[&setting])
                .await;
        let [outer, mut list] = [0.02, 0.0].map(|nulls| {
            let rows = [0, 3, 20_000, 20_000][rng.random_range(0..4)];
            let value = |_| (!rng.random_bool(nulls)).then(|| rng.random_range(0..30_000));
            (0..rows).map(value).collect::<Vec<Option<i64>>>()
        });
        if rng.random_bool(0.3) {
            list.insert(rng.random_range(0..=list.len()), None);
        }
        register(&context, "x", 3, vec![("k", Arc::new(Int64Array::from(outer.clone())))]);
        register(&context, "y", 3, vec![("k", Arc::new(Int64Array::from(list.clone())))]);

        let list: std::collections::HashSet<_> = list.into_iter().collect();
        let passes = |k: &&Option<i64>| {
            list.is_empty() || (k.is_some() && !list.contains(k) && !list.contains(&None))
        };
        let mut expected: Vec<_> =
            outer.iter().filter(passes).map(|k| k.map_or("∅".into(), |k| k.to_string())).collect();
        expected.sort();
        let got = answer(&context, "SELECT k FROM x WHERE k NOT IN (SELECT k FROM y)").await;
        assert!(
            got.rows == expected,
            "seed {seed}: {} rows, not {}",
            got.rows.len(),
            expected.len()
        );
        assert!(!got.explain().contains("HashJoinExec"), "{}", got.explain());
        spilled += usize::from(got.metric("EarlyJoinExec", "spilled_bytes") > 0);
    }
    assert!(spilled > 0);
}
