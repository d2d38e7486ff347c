//! Joins of Parquet files in a slow object store, against stock DataFusion on tables in memory.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{
    ArrayRef, Int32Array, Int64Array, ListArray, RecordBatch, StringArray, StructArray,
};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Int64Type};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::object_store::ObjectStoreExt;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::properties::{
    EnabledStatistics, WriterProperties, WriterPropertiesBuilder,
};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use earlyjoin_datafusion::SessionStateBuilderExt;
use futures::StreamExt;
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};

use crate::fixture::{answer, builder};
use crate::store::{SlowStore, Traffic};

const QUERIES: &[&str] = &[
    "SELECT f.id, f.name, d.id FROM f JOIN d ON f.k = d.k",
    "SELECT f.id, d.id FROM f JOIN d ON f.k = d.id WHERE d.id % 50 = 3",
    "SELECT count(*), sum(f.id) FROM f JOIN d ON f.id = d.k * 7 AND d.id < 9",
    "SELECT f.id, f.tags, f.home FROM f JOIN d ON f.name = d.name WHERE d.id IN (1, 77)",
    "SELECT f.home['zip'], d.id FROM d LEFT JOIN f ON f.id = d.k WHERE d.id < 20",
    "SELECT f.id, d.id FROM f FULL JOIN d ON f.k = d.k AND d.id < 5",
    "SELECT f.id FROM f JOIN d ON f.k IS NOT DISTINCT FROM d.k WHERE d.id < 12",
    "SELECT f.id, d.id FROM f JOIN d ON f.k = d.k WHERE f.id IN (3, 1500, 2999) OR f.id = 8",
    "SELECT f.id, d.id FROM f JOIN d ON f.k = d.k WHERE f.id BETWEEN 700 AND 730 AND f.name <> 'n1'",
    "SELECT id FROM f WHERE k NOT IN (SELECT k FROM d WHERE k < 300)",
    "SELECT id FROM f WHERE EXISTS (SELECT 1 FROM d WHERE d.k = f.k AND d.id < 0)",
    "SELECT part, count(*) FROM f JOIN d ON f.part = d.id WHERE d.id % 7 = 1 GROUP BY part",
    "SELECT d.id, n FROM d JOIN (SELECT k, count(*) n FROM f GROUP BY k) g ON g.k = d.k \
     JOIN d e ON e.id = d.id WHERE e.name < 'n2'",
    "SELECT f.id, d.id FROM f JOIN d ON f.k = d.k ORDER BY f.id DESC, d.id LIMIT 7",
];

/// Rows with the ids from `first` up. Their keys follow the ids if they are `in_order`.
fn table(first: i64, rows: i64, in_order: bool, rng: &mut StdRng) -> RecordBatch {
    let ids = first..first + rows;
    let mut key = |id: i64| {
        let key = if in_order { id / 8 } else { rng.random_range(0..400) };
        rng.random_bool(0.95).then_some(key as i32)
    };
    let keys: Int32Array = ids.clone().map(&mut key).collect();
    let names: StringArray = keys.iter().map(|key| key.map(|key| format!("n{key}"))).collect();
    let tags = ids.clone().map(|id| Some((0..id % 3).map(Some)));
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(ids));
    let home = StructArray::try_from(vec![("zip", ids.clone()), ("town", Arc::new(names.clone()))]);
    RecordBatch::try_from_iter_with_nullable([
        ("id", ids, true),
        ("k", Arc::new(keys), true),
        ("name", Arc::new(names), true),
        ("tags", Arc::new(ListArray::from_iter_primitive::<Int64Type, _, _>(tags)), true),
        ("home", Arc::new(home.unwrap()), true),
    ])
    .unwrap()
}

fn any_layout(rng: &mut StdRng) -> WriterPropertiesBuilder {
    use EnabledStatistics::{Chunk, None, Page};
    let layout = WriterProperties::builder()
        .set_max_row_group_row_count(Some(rng.random_range(200..2000)))
        .set_write_batch_size(16)
        .set_data_page_row_count_limit(rng.random_range(16..200))
        .set_statistics_enabled(*[None, Chunk, Page, Page].choose(rng).unwrap())
        .set_dictionary_enabled(rng.random())
        .set_bloom_filter_enabled(rng.random());
    match rng.random_bool(0.2) {
        true => layout
            .set_column_dictionary_enabled("id".into(), false)
            .set_column_encoding("id".into(), Encoding::DELTA_BINARY_PACKED),
        false => layout,
    }
}

/// Returns the size of the file.
async fn put(
    store: &SlowStore,
    path: &str,
    rows: &RecordBatch,
    how: WriterPropertiesBuilder,
) -> u64 {
    let mut writer = ArrowWriter::try_new(Vec::new(), rows.schema(), Some(how.build())).unwrap();
    writer.write(rows).unwrap();
    let bytes = writer.into_inner().unwrap();
    let size = bytes.len() as u64;
    store.put(&path.into(), bytes.into()).await.unwrap();
    size
}

/// A session with `store` at `slow://{host}`. Each test has its own, since requests are timed by host.
fn connect(builder: SessionStateBuilder, store: &Arc<SlowStore>, host: &str) -> SessionContext {
    let context = SessionContext::new_with_state(builder.with_earlyjoin().build());
    let url = ObjectStoreUrl::parse(format!("slow://{host}")).unwrap();
    context.register_object_store(url.as_ref(), Arc::clone(store) as _);
    context
}

async fn set(context: &SessionContext, setting: &str) {
    context.sql(&format!("SET {setting}")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn any_layout_arrival_and_budget_gives_the_right_rows() {
    for seed in 0..12 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let store = SlowStore::new(seed);
        let mut parts = Vec::new();
        for part in 0..3 {
            let rows = table(1000 * part, 1000, seed % 2 == 0, rng);
            put(&store, &format!("f/part={part}/0.parquet"), &rows, any_layout(rng)).await;
            parts.push(rows);
        }
        let small = table(0, 200, false, rng);
        put(&store, "d.parquet", &small, any_layout(rng)).await;

        let oracle = SessionContext::new();
        oracle.register_batch("d", small).unwrap();
        oracle.register_batch("g0", concat_batches(&parts[0].schema(), &parts).unwrap()).unwrap();
        oracle.sql("CREATE TABLE f AS SELECT *, id / 1000 AS part FROM g0").await.unwrap();

        let limit = *[16 << 20, 1 << 30].choose(rng).unwrap();
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(limit, 1.0).build_arc().unwrap();
        let ours = builder(rng.random_range(1..5)).with_runtime_env(runtime);
        let ours = connect(ours, &store, "rows");
        for (setting, values) in [
            ("earlyjoin.algorithm", ["auto", "auto", "progressive-hash"]),
            ("earlyjoin.requests_in_flight", ["2", "7", "64"]),
            ("earlyjoin.read_ahead_bytes", ["0", "30000", "99999999"]),
            ("datafusion.execution.enable_file_stream_work_stealing", ["true", "true", "false"]),
        ] {
            set(&ours, &format!("{setting} = '{}'", values.choose(rng).unwrap())).await;
        }
        set(&ours, "datafusion.execution.sort_spill_reservation_bytes = 0").await;
        let options = ParquetReadOptions::default();
        ours.register_parquet("d", "slow://rows/d.parquet", options.clone()).await.unwrap();
        let options = options.table_partition_cols(vec![("part".into(), DataType::Int64)]);
        ours.register_parquet("f", "slow://rows/f/", options).await.unwrap();
        for sql in QUERIES {
            let got = answer(&ours, sql).await;
            assert!(got.explain().contains("read_ahead=true"), "{}", got.explain());
            assert_eq!(got.rows, answer(&oracle, sql).await.rows, "seed {seed}: {sql}");
        }
    }
}

/// A session with `big(k, v)` in a store of its own, and the size of that file.
async fn with_big_table(
    host: &str,
    keys: Vec<i64>,
    layout: WriterPropertiesBuilder,
) -> (SessionContext, Arc<SlowStore>, u64) {
    let store = SlowStore::new(0);
    let column: ArrayRef = Arc::new(Int64Array::from(keys));
    let names = ["k", "v", "w", "x"].map(|name| (name, Arc::clone(&column)));
    let rows = RecordBatch::try_from_iter(names).unwrap();
    let size = put(&store, "big.parquet", &rows, layout.set_dictionary_enabled(false)).await;
    let context = connect(builder(2), &store, host);
    let url = format!("slow://{host}/big.parquet");
    context.register_parquet("big", url, ParquetReadOptions::default()).await.unwrap();
    *store.traffic.lock() = Traffic::default();
    (context, store, size)
}

fn in_groups_of(rows: usize) -> WriterPropertiesBuilder {
    WriterProperties::builder().set_max_row_group_row_count(Some(rows))
}

/// Joins `big` with the first `count` multiples of `step`, and returns the bytes that were fetched.
async fn look_up(context: &SessionContext, store: &SlowStore, count: i64, step: i64) -> u64 {
    let keys = format!("CREATE TABLE keys AS SELECT value * {step} AS k FROM range({count})");
    context.sql(&keys).await.unwrap();
    let got = answer(context, "SELECT sum(v + w + x) FROM keys JOIN big ON keys.k = big.k").await;
    assert_eq!(got.rows, [(3 * step * (0..count).sum::<i64>()).to_string()]);
    store.traffic.lock().bytes
}

#[tokio::test(flavor = "multi_thread")]
async fn a_few_keys_fetch_a_few_pages_of_a_sorted_file() {
    let layout = in_groups_of(100_000).set_write_batch_size(128).set_data_page_row_count_limit(128);
    let (context, store, size) = with_big_table("sorted", (0..400_000).collect(), layout).await;
    let fetched = look_up(&context, &store, 100, 3999).await;
    assert!(fetched < size / 10, "{fetched} of {size}");
}

#[tokio::test(flavor = "multi_thread")]
async fn bloom_filters_spare_the_row_groups_of_a_file_in_no_order() {
    let mut keys: Vec<i64> = (0..200_000).collect();
    keys.shuffle(&mut StdRng::seed_from_u64(1));
    let layout = in_groups_of(4000).set_column_bloom_filter_fpp("k".into(), 0.005);
    let (context, store, size) = with_big_table("blooms", keys, layout).await;
    let fetched = look_up(&context, &store, 3, 77_777).await;
    assert!(fetched < size / 4, "{fetched} of {size}");
}

const ALL_ROWS: &str = "SELECT count(v) FROM big JOIN range(20000) r ON big.k = r.value";

#[tokio::test(flavor = "multi_thread")]
async fn a_response_that_never_comes_is_asked_for_again() {
    let (context, store, _) =
        with_big_table("late", (0..20_000).collect(), in_groups_of(500)).await;
    // Were all under way at once, a pause of the machine could use up the credit for repeats.
    set(&context, "earlyjoin.requests_in_flight = 2").await;
    store.traffic.lock().hanging = 20..21;
    let got = answer(&context, ALL_ROWS).await;
    assert_eq!(got.rows, ["20000"]);
    assert!(got.metric("DataSourceExec", "repeated_requests") > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_request_fails_the_query() {
    let (context, store, _) =
        with_big_table("down", (0..20_000).collect(), in_groups_of(500)).await;
    for first in [0, 7, 39] {
        *store.traffic.lock() = Traffic { failing: first..usize::MAX, ..Traffic::default() };
        let failure = context.sql(ALL_ROWS).await.unwrap().collect().await.unwrap_err();
        assert!(failure.to_string().contains("the line is down"), "{failure}");
        until_idle(&context, &store).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_come_during_a_stall_and_a_dropped_result_ends_its_requests() {
    let (context, store, _) =
        with_big_table("stall", (0..20_000).collect(), in_groups_of(100)).await;
    set(&context, "earlyjoin.requests_in_flight = 5").await;
    store.traffic.lock().hanging = 20..usize::MAX;
    let sql = "SELECT v FROM big JOIN range(20000) r ON big.k = r.value";
    let mut result = context.sql(sql).await.unwrap().execute_stream().await.unwrap();
    assert!(result.next().await.unwrap().unwrap().num_rows() > 0);
    while store.traffic.lock().requests < 25 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    drop(result);
    until_idle(&context, &store).await;
    // Each of the five may have been sent a second time.
    assert!((5..=10).contains(&store.traffic.lock().most_in_flight));
}

/// Waits until no request is under way and no memory is reserved, and fails if that never happens.
async fn until_idle(context: &SessionContext, store: &SlowStore) {
    let pool = &context.runtime_env().memory_pool;
    let wait = async {
        while store.traffic.lock().in_flight > 0 || pool.reserved() > 0 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
}
