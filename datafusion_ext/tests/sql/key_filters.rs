//! The keys of a join filter the sources of its other input, and never drop a match.

use std::sync::Arc;

use datafusion::arrow::array::{Float64Array, Int64Array, RecordBatch};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::{ParquetReadOptions, SessionContext};

use crate::adaptive::{limited, numbers, register};
use crate::fixture::{answer, oracle, ours};

/// A few rows, which no statistics can tell.
const FEW: &str = "(SELECT * FROM a WHERE id % 40 = 3)";

async fn write(
    context: &SessionContext,
    folder: &tempfile::TempDir,
    name: &str,
    batch: RecordBatch,
    encoding: Option<Encoding>,
) {
    let path = folder.path().join(format!("{name}.parquet"));
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(20_000));
    let properties = match encoding {
        Some(encoding) => properties.set_dictionary_enabled(false).set_encoding(encoding),
        None => properties,
    };
    let file = std::fs::File::create(&path).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
    context
        .register_parquet(name, path.to_str().unwrap(), ParquetReadOptions::default())
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_reach_a_scan_through_joins_aggregates_and_unions() {
    let (context, oracle) = (ours(2, "auto").await, oracle().await);
    for other in [
        "r",
        "(SELECT k, count(*) AS id FROM r GROUP BY k)",
        "(SELECT k, id FROM r UNION ALL SELECT k, id FROM s)",
        "(SELECT k + 1 AS k, id FROM r)",
        "(SELECT r.k, s.id FROM r LEFT JOIN s ON r.id = s.id)",
        "(SELECT s.k, r.id FROM r FULL JOIN s ON r.k = s.k)",
    ] {
        let sql = format!(
            "SELECT x.id, y.id FROM {FEW} x LEFT JOIN {other} y ON x.id = y.k ORDER BY 1, 2"
        );
        let got = answer(&context, &sql).await;
        got.assert_like(&answer(&oracle, &sql).await, &sql);
        assert!(
            got.metric("DataSourceExec", "key_filter_rows_removed") > 2500,
            "{}",
            got.explain()
        );
        assert!(got.explain().contains("k IN id removed "), "{}", got.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_filter_changes_an_answer() {
    let (context, oracle) = (ours(2, "auto").await, oracle().await);
    for sql in [
        // Floats with NaN and both zeros, and keys that are null on both sides.
        format!("SELECT x.id, b.id FROM {FEW} x JOIN b ON x.x = b.y"),
        "SELECT a.id, b.id FROM a JOIN b ON a.x = b.x WHERE a.id < 90".into(),
        "SELECT a.id, r.id FROM a JOIN r ON a.n IS NOT DISTINCT FROM r.k WHERE a.id < 60".into(),
        "SELECT a.id, y.id FROM a JOIN (SELECT r.id, s.k FROM r LEFT JOIN s ON r.id = s.id) y \
         ON a.n IS NOT DISTINCT FROM y.k WHERE a.id < 60"
            .into(),
        // Rows that a filter must not reach, because others depend on them.
        format!(
            "SELECT x.id, y.id FROM {FEW} x JOIN (SELECT * FROM r ORDER BY k, id LIMIT 200) y ON x.id = y.k"
        ),
        format!(
            "SELECT x.id, y.n FROM {FEW} x JOIN (SELECT id, sum(k) OVER (ORDER BY id) n FROM r) y ON x.id = y.id"
        ),
        format!(
            "SELECT x.id, y.g FROM {FEW} x JOIN (SELECT g, min(k) k FROM r GROUP BY g) y ON x.id - 3 = y.k"
        ),
        format!(
            "SELECT x.id, y.id FROM {FEW} x JOIN (SELECT r.id, coalesce(s.k, 43) k FROM r LEFT JOIN s ON r.id = s.id) y ON x.id = y.k"
        ),
        // Sides whose rows come out without a match.
        format!("SELECT x.id, r.id FROM {FEW} x RIGHT JOIN r ON x.id = r.k"),
        format!("SELECT id, 0 FROM r WHERE NOT EXISTS (SELECT 1 FROM {FEW} x WHERE x.id = r.k)"),
        format!("SELECT id, 0 FROM {FEW} WHERE id NOT IN (SELECT k FROM r)"),
    ] {
        let sql = format!("{sql} ORDER BY 1, 2");
        answer(&context, &sql).await.assert_like(&answer(&oracle, &sql).await, &sql);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn row_groups_are_skipped_whichever_reader_takes_the_file() {
    let folder = tempfile::tempdir().unwrap();
    for encoding in [None, Some(Encoding::PLAIN), Some(Encoding::DELTA_BINARY_PACKED)] {
        let context = ours(2, "auto").await;
        let columns =
            [("k", numbers(0..200_000)), ("v", numbers((0..200_000).map(|k| k * 7919 % 100_003)))];
        write(&context, &folder, "big", RecordBatch::try_from_iter(columns).unwrap(), encoding)
            .await;
        let all = answer(&context, "SELECT sum(k), sum(v) FROM big")
            .await
            .metric("DataSourceExec", "bytes_scanned");

        let got = answer(
            &context,
            &format!("SELECT count(*), sum(big.v) FROM {FEW} x JOIN big ON x.id = big.k"),
        )
        .await;
        let sum: i64 = (3..300).step_by(40).map(|k| k * 7919 % 100_003).sum();
        assert_eq!(got.rows, [format!("8|{sum}")]);
        assert!(got.metric("DataSourceExec", "bytes_scanned") < all / 5, "{}", got.explain());
        assert!(got.explain().contains("k IN id removed "), "{}", got.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_most_selective_filter_goes_first_and_a_useless_one_stops() {
    let context = ours(1, "auto").await;
    let column = |values: i64| numbers((0..300_000).map(move |row| row % values));
    register(&context, "fact", 1, vec![("x", column(101)), ("y", column(103)), ("z", column(107))]);
    register(&context, "most", 1, vec![("most", numbers(0..100))]);
    register(&context, "half", 1, vec![("half", numbers(0..50))]);
    register(&context, "rare", 1, vec![("rare", numbers(0..20))]);
    context.sql("SET datafusion.optimizer.join_reordering = false").await.unwrap();
    let sql = "SELECT count(*) FROM most JOIN (SELECT x, y FROM rare JOIN (SELECT x, y, z FROM half JOIN fact \
               ON half = y) ON rare = z) ON most = x";
    let got = answer(&context, sql).await;
    let expected = (0..300_000).filter(|row| row % 101 < 100 && row % 103 < 50 && row % 107 < 20);
    assert_eq!(got.rows, [expected.count().to_string()]);

    let plan = got.explain();
    let tested = |name: &str| {
        let rest = plan.split(&format!("IN {name} removed ")).nth(1).expect(&plan);
        rest.split([';', ']']).next().unwrap().rsplit(' ').next().unwrap().parse::<usize>().unwrap()
    };
    assert!(tested("rare") > 290_000 && tested("most") < 20_000, "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_covers_the_rows_that_were_spilled() {
    let (context, folder) = (limited(2, 1 << 20, &[]).await, tempfile::tempdir().unwrap());
    let keys = |rows: i64, step: i64| {
        Arc::new(Int64Array::from_iter_values((0..rows).map(|k| k * step * 1_000_003)))
    };
    let few = RecordBatch::try_from_iter([
        ("k", keys(25_000, 16) as _),
        ("v", numbers(0..25_000)),
        ("w", numbers(0..25_000)),
    ]);
    write(&context, &folder, "few", few.unwrap(), None).await;
    write(
        &context,
        &folder,
        "many",
        RecordBatch::try_from_iter([("k", keys(400_000, 1) as _)]).unwrap(),
        None,
    )
    .await;
    let got =
        answer(&context, "SELECT count(*), sum(v + w) FROM few JOIN many ON few.k = many.k").await;
    assert_eq!(got.rows, [format!("25000|{}", 24_999 * 25_000)]);
    assert!(got.metric("EarlyJoinExec", "spilled_bytes") > 0, "{}", got.explain());
    assert!(got.metric("DataSourceExec", "key_filter_rows_removed") > 300_000, "{}", got.explain());
}

#[tokio::test]
async fn filters_can_be_switched_off() {
    for setting in
        ["earlyjoin.filter_scans", "datafusion.optimizer.enable_join_dynamic_filter_pushdown"]
    {
        let context = ours(2, "auto").await;
        context.sql(&format!("SET {setting} = false")).await.unwrap();
        let got =
            answer(&context, &format!("SELECT count(*) FROM {FEW} x JOIN r ON x.id = r.id")).await;
        assert!(got.rows == ["8"] && !got.explain().contains("key_filters"), "{}", got.explain());
    }
}

#[tokio::test]
async fn statistics_that_leave_nan_out_prune_nothing_below_a_join() {
    let (context, folder) = (ours(1, "auto").await, tempfile::tempdir().unwrap());
    let floats = Arc::new(Float64Array::from(vec![2.5, 1.0, f64::NAN]));
    let batch = RecordBatch::try_from_iter([("k", numbers(0..3)), ("f", floats)]).unwrap();
    write(&context, &folder, "floats", batch, None).await;
    let got = answer(&context, "SELECT k FROM floats JOIN a ON k = a.id WHERE f > 100").await;
    assert_eq!(got.rows, ["2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_that_can_fail_sees_the_rows_that_a_filter_leaves_half_done() {
    let context = ours(1, "auto").await;
    let folder = tempfile::tempdir().unwrap();
    // The filter removes little of the first batch, and so rests for the second.
    let keys = Int64Array::from_iter_values((0..8300).map(|row| 1 + i64::from(row % 10 == 0)));
    let values = Int64Array::from_iter((0..8300).map(|row| (row < 100).then_some(row)));
    let sales = [("k", Arc::new(keys) as _), ("v", Arc::new(values) as _)];
    write(&context, &folder, "sale", RecordBatch::try_from_iter(sales).unwrap(), None).await;
    let pick = [("k", Arc::new(Int64Array::from(vec![1])) as _)];
    write(&context, &folder, "pick", RecordBatch::try_from_iter(pick).unwrap(), None).await;
    for (other, expected) in [
        ("SELECT k, count(*) / count(v) AS q FROM sale GROUP BY k", "1|83"),
        ("SELECT k, max(v) AS q FROM sale GROUP BY k HAVING count(*) / count(v) > 0", "1|99"),
        (
            "SELECT x.k, max(90 / coalesce(y.k, 0)) AS q \
             FROM sale x LEFT JOIN (SELECT DISTINCT k FROM sale) y ON x.k = y.k GROUP BY x.k",
            "1|90",
        ),
    ] {
        let sql = format!("SELECT pick.k, q FROM pick JOIN ({other}) z ON pick.k = z.k");
        let got = answer(&context, &sql).await;
        assert_eq!(got.rows, [expected], "{sql}");
        assert!(got.metric("DataSourceExec", "key_filter_rows_removed") > 0, "{}", got.explain());
    }
}
