//! Files that are in the order of a key are merged, and give the rows of nested loops.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use earlyjoin_datafusion::SessionStateBuilderExt;
use rand::prelude::*;

use crate::fixture::{Answer, answer, builder};

/// Keys that ascend, but for some disorder, some nulls and a frequent key.
fn keys(rng: &mut StdRng, rows: i64) -> Vec<Option<i64>> {
    let (jitter, origin) = (*[1, 1, 90].choose(rng).unwrap(), rng.random_range(-400..400));
    let (nulls, span) = (*[0.0, 0.05].choose(rng).unwrap(), rng.random_range(6000..9000));
    let mut key = |row: i64| {
        let key = origin + row * span / rows + rng.random_range(0..jitter);
        (!rng.random_bool(nulls)).then_some(if (3000..3020).contains(&key) { 3000 } else { key })
    };
    let mut keys: Vec<_> = (0..rows).map(&mut key).collect();
    keys.extend(vec![None; *[0, 300].choose(rng).unwrap()]);
    keys
}

/// Columns `k`, `name` (the key as text), `v` (the row number) and `pad`, in two files.
fn write(folder: &Path, keys: &[Option<i64>], group_rows: usize, pad: usize) {
    let names = keys.iter().map(|key| key.map(|key| format!("customer {:08}", key + 1000)));
    let batch = RecordBatch::try_from_iter([
        ("k", Arc::new(Int64Array::from(keys.to_vec())) as ArrayRef),
        ("name", Arc::new(StringArray::from_iter(names))),
        ("v", Arc::new(Int64Array::from_iter_values(0..keys.len() as i64))),
        (
            "pad",
            Arc::new(StringArray::from_iter_values((0..keys.len()).map(|v| format!("{v:pad$}")))),
        ),
    ]);
    let (batch, half) = (batch.unwrap(), keys.len() / 2);
    std::fs::create_dir(folder).unwrap();
    for (name, part) in [("b", batch.slice(0, half)), ("a", batch.slice(half, keys.len() - half))] {
        let file = File::create(folder.join(name).with_extension("parquet")).unwrap();
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows));
        let mut writer =
            ArrowWriter::try_new(file, part.schema(), Some(properties.build())).unwrap();
        writer.write(&part).unwrap();
        writer.close().unwrap();
    }
}

async fn run(keys: &[Vec<Option<i64>>; 2], seed: u64, pad: usize, sql: &str) -> Answer {
    let folder = tempfile::tempdir().unwrap();
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(600 << 10, 1.0).build_arc().unwrap();
    let state = builder(1 + seed as usize % 2).with_runtime_env(runtime).with_earlyjoin();
    let context = SessionContext::new_with_state(state.build());
    for ((name, keys), group_rows) in ["r", "s"].into_iter().zip(keys).zip([90, 70 + seed % 50]) {
        let path = folder.path().join(name);
        write(&path, keys, group_rows as usize, pad);
        let options = ParquetReadOptions::default();
        context.register_parquet(name, path.to_str().unwrap(), options).await.unwrap();
    }
    answer(&context, sql).await
}

/// The rows of a join that returns `r.v` and `s.v`, or `r.v` alone if it is a semi or anti join.
fn nested_loops([left, right]: &[Vec<Option<i64>>; 2], kind: &str, odd: bool) -> Vec<String> {
    let (mut rows, mut met) = (Vec::new(), vec![false; right.len()]);
    for (l, key) in left.iter().enumerate() {
        let matches = |r: &usize| key.is_some() && right[*r] == *key && (!odd || (l + r) % 2 == 1);
        let partners: Vec<_> = (0..right.len()).filter(matches).collect();
        partners.iter().for_each(|&r| met[r] = true);
        match (kind, partners.is_empty()) {
            ("LEFT SEMI", false) | ("LEFT ANTI", true) => rows.push(l.to_string()),
            ("LEFT SEMI" | "LEFT ANTI", _) => {}
            ("LEFT" | "FULL", true) => rows.push(format!("{l}|∅")),
            _ => rows.extend(partners.iter().map(|r| format!("{l}|{r}"))),
        }
    }
    let unmatched = (0..right.len()).filter(|&r| !met[r] && matches!(kind, "RIGHT" | "FULL"));
    rows.extend(unmatched.map(|r| format!("∅|{r}")));
    rows.sort();
    rows
}

#[tokio::test(flavor = "multi_thread")]
async fn ordered_files_are_merged_without_spilling() {
    let kinds = ["INNER", "LEFT", "RIGHT", "FULL", "LEFT SEMI", "LEFT ANTI"];
    for (seed, kind) in (0..12).zip(kinds.iter().flat_map(|kind| [kind; 2])) {
        let rng = &mut StdRng::seed_from_u64(seed);
        let keys = [keys(rng, 7500), keys(rng, 8000)];
        let (key, odd) = (*["k", "name"].choose(rng).unwrap(), kind.contains(' ') || rng.random());
        let columns = if kind.contains(' ') { "r.v" } else { "r.v, s.v" };
        let filter = if odd { "AND (r.v + s.v) % 2 = 1" } else { "" };
        let sql = format!("SELECT {columns} FROM r {kind} JOIN s ON r.{key} = s.{key} {filter}");
        let got = run(&keys, seed, 0, &sql).await;
        assert!(got.rows == nested_loops(&keys, kind, odd), "seed {seed}: {sql}");
        assert!(got.explain().contains("merged_slices="), "seed {seed}\n{}", got.explain());
        assert_eq!(got.metric("EarlyJoinExec", "spilled_bytes"), 0, "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slice_of_very_wide_rows_spills() {
    let rng = &mut StdRng::seed_from_u64(1);
    let keys = [keys(rng, 3000), keys(rng, 3200)];
    let sql = "SELECT r.v, s.v FROM r FULL JOIN s ON r.k = s.k AND r.pad || s.pad <> ''";
    let got = run(&keys, 0, 4000, sql).await;
    assert!(got.rows == nested_loops(&keys, "FULL", false));
    assert!(got.explain().contains("merged_slices="), "{}", got.explain());
    assert!(got.metric("EarlyJoinExec", "spilled_bytes") > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn order_that_breaks_at_the_last_row_changes_no_answer() {
    let rng = &mut StdRng::seed_from_u64(2);
    let mut keys = [keys(rng, 7500), keys(rng, 8000)];
    keys[0].push(Some(500));
    keys[1].push(Some(500));
    let sql = "SELECT r.v, s.v FROM r FULL JOIN s ON r.k = s.k";
    assert!(run(&keys, 1, 0, sql).await.rows == nested_loops(&keys, "FULL", false));

    keys[1].shuffle(rng);
    let got = run(&keys, 1, 0, sql).await;
    assert!(got.rows == nested_loops(&keys, "FULL", false));
    assert!(!got.explain().contains("merged_slices="));
}
