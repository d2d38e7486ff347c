//! Index lookups give stock's answers, and read little of their tables.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::{
    EnabledStatistics, WriterProperties, WriterPropertiesBuilder,
};
use datafusion::prelude::{ParquetReadOptions, SessionContext};
use tempfile::NamedTempFile;

use crate::fixture::{answer, oracle, ours};

const NAMES: [&str; 2] = ["index-nested-loop", "zig-zag"];

#[tokio::test(flavor = "multi_thread")]
async fn they_give_stocks_answers() {
    let oracle = oracle().await;
    for sql in [
        "SELECT r.id, s.name FROM r JOIN s ON r.k = s.id",
        "SELECT r.id, s.id FROM r JOIN s ON r.name = s.name AND r.g = s.g WHERE s.id % 3 = 0",
        "SELECT a.id, t.id FROM a LEFT JOIN t ON a.lo = t.id AND t.g > 0",
        "SELECT a.id, r.id FROM a RIGHT JOIN r ON a.id = r.k",
        "SELECT a.id, r.id FROM a JOIN r ON a.id = r.g",
        "SELECT id FROM r WHERE id IN (SELECT k FROM t)",
        "SELECT id FROM r WHERE EXISTS (SELECT 1 FROM t WHERE t.k = r.id AND t.g <> r.g)",
        "SELECT id FROM t WHERE NOT EXISTS (SELECT 1 FROM a WHERE a.id = t.id)",
        "SELECT a.id, b.id FROM a JOIN b ON a.price = b.price",
        "SELECT a.id, b.id FROM a JOIN b ON a.x = b.x AND a.u = b.u",
        "SELECT r.name FROM (VALUES (7), (7), (NULL), (2999), (-1)) v(n) JOIN r ON r.id = n",
    ] {
        let expected = answer(&oracle, sql).await;
        for (name, partitions) in NAMES.into_iter().zip([7, 2]) {
            let got = answer(&ours(partitions, name).await, sql).await;
            got.assert_like(&expected, sql);
            assert!(
                got.metric("EarlyJoinExec", "table_bytes_read") > 0 && !got.rows.is_empty(),
                "{sql}\n{}",
                got.explain()
            );
        }
    }
}

/// Registers a table with columns `k` and `text`, and says how large its file is.
async fn table(
    context: &SessionContext,
    name: &str,
    keys: Vec<i64>,
    properties: WriterPropertiesBuilder,
) -> (NamedTempFile, usize) {
    let text = StringArray::from_iter_values(keys.iter().map(|key| format!("{key:060}")));
    let batch = RecordBatch::try_from_iter([
        ("k", Arc::new(Int64Array::from(keys)) as ArrayRef),
        ("text", Arc::new(text)),
    ])
    .unwrap();
    let file = NamedTempFile::with_suffix(".parquet").unwrap();
    let mut writer = ArrowWriter::try_new(
        file.as_file(),
        batch.schema(),
        Some(properties.set_dictionary_enabled(false).build()),
    )
    .unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
    context
        .register_parquet(name, file.path().to_str().unwrap(), ParquetReadOptions::default())
        .await
        .unwrap();
    let bytes = file.as_file().metadata().unwrap().len() as usize;
    (file, bytes)
}

fn paged() -> WriterPropertiesBuilder {
    WriterProperties::builder().set_data_page_row_count_limit(1000).set_write_batch_size(1000)
}

#[tokio::test(flavor = "multi_thread")]
async fn each_kind_of_index_spares_most_of_the_file() {
    let (sorted, scattered) =
        (Vec::from_iter(0..200_000), Vec::from_iter((0..200_000).map(|n| n * 7919 % 200_000)));
    let groups = || {
        WriterProperties::builder()
            .set_max_row_group_row_count(Some(2000))
            .set_statistics_enabled(EnabledStatistics::Chunk)
    };
    let bloom = groups()
        .set_column_bloom_filter_enabled("k".into(), true)
        .set_column_bloom_filter_fpp("k".into(), 0.001);
    for (keys, properties) in [(sorted.clone(), paged()), (sorted, groups()), (scattered, bloom)] {
        let context = ours(2, NAMES[0]).await;
        let (_file, bytes) = table(&context, "big", keys, properties).await;
        let got = answer(
            &context,
            "SELECT big.text FROM range(5, 200000, 50001) few JOIN big ON few.value = big.k",
        )
        .await;
        assert_eq!(got.rows, [5, 50_006, 100_007, 150_008].map(|key| format!("{key:060}")));
        let read = got.metric("EarlyJoinExec", "table_bytes_read");
        assert!(read * 10 < bytes, "{read} of {bytes}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_zig_zag_skips_on_both_sides() {
    for (name, reads_little) in NAMES.into_iter().zip([false, true]) {
        let context = ours(2, name).await;
        let (_p, p_bytes) = table(&context, "p", (0..100_000).collect(), paged()).await;
        let (_q, q_bytes) = table(&context, "q", (98_500..200_000).collect(), paged()).await;
        let got = answer(&context, "SELECT p.text, q.text FROM p JOIN q ON p.k = q.k").await;
        assert_eq!(got.rows.len(), 1500);
        assert_eq!(got.metric("DataSourceExec", "output_rows") < 10_000, reads_little, "{name}");
        assert!(got.metric("EarlyJoinExec", "table_bytes_read") * 10 < p_bytes.min(q_bytes));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn zig_zag_reads_only_keys_where_the_pages_overlap_and_the_keys_do_not() {
    let context = ours(2, NAMES[1]).await;
    let keys = |odd| (0..60_000).map(|n| 2 * n + if n % 20_000 == 7 { 0 } else { odd }).collect();
    let (_p, bytes) = table(&context, "p", keys(0), paged()).await;
    let (_q, _) = table(&context, "q", keys(1), paged()).await;
    let got =
        answer(&context, "SELECT q.text FROM p JOIN q ON p.k = q.k AND p.text = q.text").await;
    assert_eq!(got.rows, [14, 40_014, 80_014].map(|key| format!("{key:060}")));
    let read = got.metric("EarlyJoinExec", "table_bytes_read");
    assert!(read * 2 < bytes, "{read} of twice {bytes}");
}
