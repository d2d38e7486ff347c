//! The statistics of a Parquet file change no answer, and still prune where they are true.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, Float64Array, Int32Array, RecordBatch, StringArray, UInt32Array,
};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::ParquetMetaDataWriter;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::statistics::{Statistics, ValueStatistics};
use datafusion::prelude::{ParquetReadOptions, SessionContext};

use crate::fixture::answer;
use crate::standard::{check, rows, with_tables};

/// Writes a column `k` in row groups of three. `bounds` replace those of the first.
pub async fn register(
    context: &SessionContext,
    path: &Path,
    k: ArrayRef,
    bounds: Option<Statistics>,
) {
    let batch = RecordBatch::try_from_iter([("k", k)]).unwrap();
    let level = if bounds.is_some() { EnabledStatistics::Chunk } else { EnabledStatistics::Page };
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(3))
        .set_statistics_enabled(level)
        .set_offset_index_disabled(bounds.is_some());
    let mut file = File::create(path.with_extension("parquet")).unwrap();
    let mut writer = ArrowWriter::try_new(&file, batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    let mut footer = writer.close().unwrap().into_builder();
    if let Some(bounds) = bounds {
        // A reader takes the last footer.
        let mut groups = footer.take_row_groups();
        let chunk = &mut groups[0].columns_mut()[0];
        *chunk = chunk.clone().into_builder().set_statistics(bounds).build().unwrap();
        let mut bytes = Vec::new();
        ParquetMetaDataWriter::new(&mut bytes, &footer.set_row_groups(groups).build())
            .finish()
            .unwrap();
        file.write_all(&bytes).unwrap();
    }
    let (name, path) =
        (path.file_name().unwrap().to_str().unwrap(), path.with_extension("parquet"));
    let options = ParquetReadOptions::default();
    context.register_parquet(name, path.to_str().unwrap(), options).await.unwrap();
}

async fn assert_lookups_find(context: &SessionContext, sql: &str, expected: &str) {
    for algorithm in ["index-nested-loop", "zig-zag"] {
        context.sql(&format!("SET earlyjoin.algorithm = '{algorithm}'")).await.unwrap();
        assert_eq!(rows(context, sql).await.unwrap(), expected, "{algorithm}");
    }
}

#[tokio::test]
async fn nan_is_outside_the_bounds_of_floats() {
    let (context, folder) = (with_tables(&[]).await, tempfile::tempdir().unwrap());
    for (name, values) in [
        ("two", vec![2.5, f64::NAN]),
        ("nan", vec![f64::NAN]),
        ("many", vec![1.0, f64::NAN, 2.0, 5.0, -f64::NAN, 6.0, 8.0, 9.0, 9.0]),
    ] {
        register(&context, &folder.path().join(name), Arc::new(Float64Array::from(values)), None)
            .await;
    }
    for filters_in_scan in [false, true] {
        let setting = "datafusion.execution.parquet.pushdown_filters";
        context.sql(&format!("SET {setting} = {filters_in_scan}")).await.unwrap();
        check(
            &context,
            &[
                "SELECT k FROM two => 2.5 NaN",
                "SELECT max(k), count(DISTINCT k) FROM two => NaN,2",
                "SELECT k FROM two WHERE k <> 2.5 => NaN",
                "SELECT k FROM two WHERE k = 2.5 LIMIT 2 => 2.5",
                "SELECT k FROM many WHERE k > 8 => 9.0 9.0 NaN",
                "SELECT k FROM many WHERE k < 0 => NaN",
                "SELECT k FROM many WHERE k BETWEEN 0 AND 3 => 1.0 2.0",
                "SELECT k FROM many ORDER BY k DESC LIMIT 1 => NaN",
                "SELECT many.k FROM nan JOIN many ON nan.k = many.k => NaN",
            ],
        )
        .await;
    }
    let sql = "SELECT many.k FROM two JOIN many ON two.k = many.k";
    assert_lookups_find(&context, sql, "NaN").await;
}

#[tokio::test]
async fn a_range_that_no_nan_is_in_still_prunes() {
    let (context, folder) = (with_tables(&[]).await, tempfile::tempdir().unwrap());
    let values = Float64Array::from_iter_values((0..30).map(f64::from));
    register(&context, &folder.path().join("many"), Arc::new(values), None).await;
    for condition in ["k = 4", "k BETWEEN 3 AND 4", "k IN (3, 5)"] {
        let got = answer(&context, &format!("SELECT k FROM many WHERE {condition}")).await;
        assert_eq!(got.metric("DataSourceExec", "output_rows"), 3, "{}", got.explain());
    }
}

#[tokio::test]
async fn bounds_from_signed_comparisons_are_ignored() {
    let context = with_tables(&["probe(k) = ('é'), ('z')"]).await;
    let folder = tempfile::tempdir().unwrap();
    let bounds = ValueStatistics::new(Some("é".into()), Some("z".into()), None, Some(0), true);
    let bounds = Statistics::ByteArray(bounds.with_min_is_exact(false).with_max_is_exact(false));
    let names = Arc::new(StringArray::from(vec!["a", "z", "é"]));
    register(&context, &folder.path().join("names"), names, Some(bounds)).await;
    let bounds = Statistics::int32(Some(-1), Some(7), None, Some(0), true);
    let numbers = Arc::new(UInt32Array::from(vec![1, 7, u32::MAX, 3, 4]));
    register(&context, &folder.path().join("numbers"), numbers, Some(bounds)).await;
    let join = "SELECT names.k FROM probe JOIN names ON probe.k = names.k";
    check(
        &context,
        &[
            "SELECT k FROM names WHERE k = 'a' => a",
            "SELECT k FROM numbers WHERE k > 7 => 4294967295",
            "SELECT min(k), max(k) FROM numbers => 1,4294967295",
            &format!("{join} => z é"),
        ],
    )
    .await;
    assert_lookups_find(&context, join, "z é").await;
}

#[tokio::test]
async fn a_missing_count_of_nulls_is_not_zero() {
    let context = with_tables(&["probe(k) = (7), (NULL)"]).await;
    let folder = tempfile::tempdir().unwrap();
    let bounds = Statistics::int32(Some(7), Some(7), None, None, false);
    let sevens = Arc::new(Int32Array::from(vec![Some(7), None, Some(7)]));
    register(&context, &folder.path().join("sevens"), sevens, Some(bounds)).await;
    check(
        &context,
        &[
            "SELECT count(*) FROM probe JOIN sevens ON probe.k = sevens.k => 2",
            "SELECT count(*) FROM probe, sevens WHERE sevens.k IS NULL => 2",
            "SELECT n FROM probe, (SELECT count(k) AS n FROM sevens) WHERE k = 7 => 2",
            "SELECT count(*) FROM probe WHERE k + 1 NOT IN (SELECT k FROM sevens) => 0",
        ],
    )
    .await;
}

#[tokio::test]
async fn a_row_group_without_bounds_may_hold_the_least_value() {
    let (context, folder) = (with_tables(&[]).await, tempfile::tempdir().unwrap());
    let bounds = Statistics::byte_array(None, None, None, Some(0), false);
    let values = Arc::new(StringArray::from(vec!["a", "b", "z", "m", "m"]));
    register(&context, &folder.path().join("part"), values, Some(bounds)).await;
    let sql = "SELECT count(*) FROM part a JOIN part b ON a.k = b.k WHERE a.k < 'c' => 2";
    check(&context, &[sql, "SELECT count(*) FROM part a JOIN part b ON a.k = b.k => 7"]).await;
}
