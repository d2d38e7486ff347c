//! Seeded Parquet tables that share their column names, and sessions over them.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::*;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float32Type, TimeUnit};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use earlyjoin_datafusion::{EarlyJoinOptions, SessionStateBuilderExt};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

/// `r`, `s` and `t` have 3,000 rows in 24 row groups. `a` and `b` have 300, with extreme values.
static FOLDER: LazyLock<std::path::PathBuf> = LazyLock::new(|| {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("sql-tables");
    std::fs::create_dir_all(&folder).unwrap();
    for (seed, name) in TABLES.into_iter().enumerate() {
        let rng = &mut StdRng::seed_from_u64(seed as u64);
        let batch = if seed < 3 { ordinary(rng, seed) } else { extreme(rng) };
        let file = tempfile::NamedTempFile::new_in(&folder).unwrap();
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(125)).build();
        let mut writer =
            ArrowWriter::try_new(file.as_file(), batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        file.persist(folder.join(format!("{name}.parquet"))).unwrap();
    }
    folder
});
const TABLES: [&str; 5] = ["r", "s", "t", "a", "b"];

fn ordinary(rng: &mut StdRng, table: usize) -> RecordBatch {
    // The keys of `t` cover only a part of the others' ids, so a filter on them prunes.
    let range = if table == 2 { 1000..1800 } else { 0..2000 };
    let keys: Int64Array =
        (0..3000).map(|_| rng.random_bool(0.97).then(|| rng.random_range(range.clone()))).collect();
    let text: StringArray = keys
        .iter()
        .map(|key| key.map(|key| format!("a rather long name {}", key % 1500)))
        .collect();
    RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(0..3000)) as ArrayRef),
        ("k", Arc::new(keys)),
        ("g", Arc::new(Int32Array::from_iter_values((0..3000).map(|_| rng.random_range(0..4))))),
        ("name", Arc::new(text)),
    ])
    .unwrap()
}

fn extreme(rng: &mut StdRng) -> RecordBatch {
    fn values<T: Copy>(rng: &mut StdRng, odd: &[T], usual: impl Fn(i32) -> T) -> Vec<Option<T>> {
        let mut value = |_| match rng.random_range(0..25) {
            0 => None,
            1 | 2 => odd.choose(rng).copied(),
            _ => Some(usual(rng.random_range(-60..60))),
        };
        (0..300).map(&mut value).collect()
    }
    let odd_floats =
        [f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY, 0.0, -0.0, f64::MAX, 1e-200];
    let mut floats = || {
        Arc::new(Float64Array::from(values(rng, &odd_floats, |n| f64::from(n) * 0.1))) as ArrayRef
    };
    let (x, y) = (floats(), floats());
    let odd = [i64::MIN + 1, i64::MIN + 3, i64::MAX, i64::MAX - 2];
    let n = Arc::new(Int64Array::from(values(rng, &odd, |n| 2 * i64::from(n) + 1000)));
    let lo = values(rng, &[-9000], |n| n * 5);
    let hi: Int32Array = lo
        .iter()
        .map(|lo| lo.map(|lo| if lo == -9000 { 9000 } else { lo + rng.random_range(-3..12) }))
        .collect();
    let lo: ArrayRef = Arc::new(Int32Array::from(lo));
    let seconds = Int64Array::from(values(rng, &[0], |n| 1_700_000_000 + i64::from(n) * 100));
    let narrow = [&x, &y].map(|values| cast(values, &DataType::Float32).unwrap());
    let [xs, ys] = narrow.each_ref().map(|values| values.as_primitive::<Float32Type>());
    let vectors = xs.iter().zip(ys).map(|(x, y)| x.map(|x| [Some(x), y, Some(1.0), Some(x / 2.0)]));
    RecordBatch::try_from_iter([
        ("id", Arc::new(Int64Array::from_iter_values(0..300)) as ArrayRef),
        ("g", Arc::new(Int32Array::from_iter_values((0..300).map(|n| n % 3)))),
        ("n", n),
        ("small", Arc::new(Int8Array::from(values(rng, &[126, -126], |n| n as i8 / 2 * 2 + 1)))),
        (
            "u",
            Arc::new(UInt64Array::from(values(rng, &[u64::MAX, 0], |n| {
                u64::from(n.unsigned_abs())
            }))),
        ),
        ("price", cast(&lo, &DataType::Decimal128(12, 2)).unwrap()),
        ("day", cast(&lo, &DataType::Date32).unwrap()),
        ("at", cast(&seconds, &DataType::Timestamp(TimeUnit::Second, None)).unwrap()),
        ("v", Arc::new(FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(vectors, 4))),
        ("text", cast(&lo, &DataType::Utf8).unwrap()),
        ("lo", lo),
        ("hi", Arc::new(hi)),
        ("x", x),
        ("y", y),
    ])
    .unwrap()
}

pub fn builder(partitions: usize) -> SessionStateBuilder {
    let mut config =
        SessionConfig::new().with_target_partitions(partitions).with_information_schema(true);
    config.options_mut().optimizer.repartition_file_min_size = 1;
    SessionStateBuilder::new()
        .with_default_features()
        .with_config(config.with_option_extension(EarlyJoinOptions::default()))
}

pub async fn session(builder: SessionStateBuilder, settings: &[&str]) -> SessionContext {
    let context = SessionContext::new_with_state(builder.build());
    for setting in settings {
        context.sql(&format!("SET {setting}")).await.unwrap();
    }
    for name in TABLES {
        let options = ListingOptions::new(Arc::new(ParquetFormat::new()));
        context
            .register_listing_table(
                name,
                FOLDER.join(format!("{name}.parquet")).to_str().unwrap(),
                options,
                None,
                None,
            )
            .await
            .unwrap();
    }
    context
}

pub async fn ours(partitions: usize, algorithm: &str) -> SessionContext {
    session(
        builder(partitions).with_earlyjoin(),
        &[&format!("earlyjoin.algorithm = '{algorithm}'")],
    )
    .await
}

pub async fn oracle() -> SessionContext {
    session(builder(1), &["datafusion.optimizer.enable_dynamic_filter_pushdown = false"]).await
}

pub struct Answer {
    /// Sorted, unless the query has an `ORDER BY`.
    pub rows: Vec<String>,
    pub plan: Arc<dyn ExecutionPlan>,
}

impl Answer {
    pub fn explain(&self) -> String {
        displayable(self.plan.as_ref()).indent(true).to_string()
    }

    /// The sum of a metric over the nodes with this name.
    pub fn metric(&self, node: &str, name: &str) -> usize {
        fn sum(plan: &Arc<dyn ExecutionPlan>, node: &str, name: &str) -> usize {
            let metrics = plan.metrics().filter(|_| plan.name() == node).unwrap_or_default();
            let own =
                metrics.iter().map(|metric| metric.value()).filter(|value| value.name() == name);
            own.map(|value| value.as_usize()).sum::<usize>()
                + plan.children().into_iter().map(|child| sum(child, node, name)).sum::<usize>()
        }
        sum(&self.plan, node, name)
    }

    #[track_caller]
    pub fn assert_like(&self, expected: &Answer, sql: &str) {
        assert!(
            self.rows == expected.rows,
            "{} rows, not {}: {sql}\n{}",
            self.rows.len(),
            expected.rows.len(),
            self.explain()
        );
    }
}

pub async fn answer(context: &SessionContext, sql: &str) -> Answer {
    let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    let batches = tokio::time::timeout(
        std::time::Duration::from_secs(60),
        collect(plan.clone(), context.task_ctx()),
    )
    .await;
    let batches = batches.unwrap_or_else(|_| {
        panic!(
            "{sql} hangs:\n{}",
            DisplayableExecutionPlan::with_metrics(plan.as_ref()).indent(true)
        )
    });
    let batches = batches.unwrap_or_else(|error| panic!("{sql}: {error}"));
    Answer { rows: format_rows(&batches, sql), plan }
}

/// The result of `sql` as text. It is sorted, unless the query has an `ORDER BY`.
pub fn format_rows(batches: &[RecordBatch], sql: &str) -> Vec<String> {
    let mut rows = Vec::new();
    for batch in batches {
        let options = FormatOptions::new().with_null("∅");
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| ArrayFormatter::try_new(column, &options).unwrap())
            .collect();
        rows.extend((0..batch.num_rows()).map(|row| {
            columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|")
        }));
    }
    if !sql.rsplit(')').next().unwrap().contains("ORDER BY") {
        rows.sort();
    }
    rows
}
