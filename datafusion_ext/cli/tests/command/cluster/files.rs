//! Workers read files as the client does: the planned version, and only true statistics.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, RwLock, mpsc};
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::{ParquetMetaData, ParquetMetaDataWriter};
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};
use datafusion::parquet::file::statistics::{Statistics, ValueStatistics};
use datafusion::physical_plan::collect;
use earlyjoin_sources::{Session, Table};

use super::Workers;
use crate::fixture::*;
use crate::network::serve;

/// A file of one column without compression or indexes, so that its size follows from its rows.
fn plain(name: &str, values: ArrayRef, group_rows: usize) -> (Vec<u8>, ParquetMetaData) {
    let batch = RecordBatch::try_from_iter([(name, values)]).unwrap();
    let properties = WriterProperties::builder()
        .set_max_row_group_row_count(Some(group_rows))
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    let mut bytes = Vec::new();
    let mut writer =
        ArrowWriter::try_new(&mut bytes, batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).unwrap();
    let footer = writer.close().unwrap();
    (bytes, footer)
}

/// The keys below 10,000. Two versions differ in one early value, and have the same footer.
fn version(number: i64) -> Vec<u8> {
    let keys = (0..10_000).map(|key| if key == 300 { key + number } else { key });
    plain("k", Arc::new(Int64Array::from_iter_values(keys)), 5000).0
}

#[test]
fn bounds_from_signed_comparisons_are_ignored() {
    let folder = Folder::new(400);
    let (mut bytes, footer) = plain("name", Arc::new(StringArray::from(vec!["a", "z", "é"])), 3);
    let bounds = ValueStatistics::new(Some("é".into()), Some("z".into()), None, Some(0), true);
    let bounds = Statistics::ByteArray(bounds.with_min_is_exact(false).with_max_is_exact(false));
    let mut footer = footer.into_builder();
    let mut groups = footer.take_row_groups();
    let chunk = &mut groups[0].columns_mut()[0];
    *chunk = chunk.clone().into_builder().set_statistics(bounds).build().unwrap();
    // A reader takes the last footer.
    let mut second = Vec::new();
    ParquetMetaDataWriter::new(&mut second, &footer.set_row_groups(groups).build())
        .finish()
        .unwrap();
    bytes.extend(second);
    folder.write("old.parquet", bytes);

    let workers = Workers::start(&folder, "");
    let sql = "SELECT name FROM r JOIN s ON length(name) + 300 = s.k WHERE name = 'a'";
    assert_eq!(folder.csv("old.parquet", &workers.option(), sql), "name\na\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_replaced_after_planning_is_an_error() {
    let folder = Folder::new(400);
    let workers = Workers::start(&folder, "");
    let urls: Vec<_> = workers.urls.iter().map(|url| url.parse().unwrap()).collect();
    for (replacement, in_place) in [(version(1), false), (version(1), true), (vec![0; 9], false)] {
        folder.write("r.parquet", version(0));
        let session = Session::builder()
            .build_with(|state| earlyjoin_distributed::with_workers(state, urls.clone()))
            .unwrap();
        let table =
            |name| Table::new(name, folder.path(&format!("{name}.parquet")).to_str().unwrap());
        session.register([table("r"), table("s")]).await.unwrap();
        let plan = session.sql(COUNT).await.unwrap().create_physical_plan().await.unwrap();

        let path = folder.path(if in_place { "r.parquet" } else { "new" });
        let mut file = File::create(&path).unwrap();
        file.write_all(&replacement).unwrap();
        file.set_modified(std::time::SystemTime::now() + Duration::from_secs(5)).unwrap();
        std::fs::rename(path, folder.path("r.parquet")).unwrap();
        let error = collect(plan, session.context().task_ctx()).await.unwrap_err().to_string();
        assert!(error.contains("r.parquet: it was changed or replaced"), "{error}");
    }
}

#[test]
fn an_object_that_is_replaced_after_its_footer_was_read_is_an_error() {
    let folder = Folder::new(400);
    let workers = Workers::start(&folder, "");
    for replaces in [false, true] {
        let is_new = AtomicBool::new(false);
        let url = serve(move |request| {
            let is_footer = request.header("range") != Some("bytes=0-7");
            let number = is_new.fetch_or(replaces && is_footer, SeqCst).into();
            request.answer(&version(number), &number.to_string())
        });
        let options = format!("--format csv {}", workers.option());
        let output = folder.run(&format!("{url}/r.parquet"), &options, COUNT);
        match replaces {
            true => assert_fails(output, &["worker http", "changed or replaced"]),
            false => assert_eq!(success(output), counted(200..600)),
        }
    }
}

#[test]
fn matches_cross_the_exchanges_while_a_source_stalls() {
    let folder = Folder::new(400);
    let workers = Workers::start(&folder, "");
    let (file, footer) = plain("k", Arc::new(Int64Array::from_iter_values(0..600)), 100);
    let stalled = format!("bytes={}-", footer.row_group(5).column(0).byte_range().0);
    let gate = Arc::new(RwLock::new(()));
    let (closed, wait) = (gate.write().unwrap(), Arc::clone(&gate));
    let url = serve(move |request| {
        if request.header("range").is_some_and(|range| range.starts_with(&stalled)) {
            drop(wait.read());
        }
        request.answer(&file, "1")
    });
    let options = format!("--format csv {}", workers.option());
    let sql = "SELECT r.k FROM r JOIN s ON r.k = s.k JOIN s t ON t.text = s.text";
    let mut child = folder.command(&format!("{url}/r.parquet"), &options, sql).spawn().unwrap();
    let (sender, lines) = mpsc::channel();
    let output = BufReader::new(child.stdout.take().unwrap());
    std::thread::spawn(move || output.lines().skip(1).try_for_each(|line| sender.send(line)));

    // The keys from 200 match, and those from 500 are held up.
    let line = |_| lines.recv_timeout(Duration::from_secs(20)).ok()?.ok()?.parse::<i64>().ok();
    let mut early: Vec<_> = (0..300).map_while(line).collect();
    drop(closed);
    early.sort_unstable();
    assert_eq!(early, Vec::from_iter(200..500));
    assert_eq!(lines.iter().count(), 100);
    assert!(child.wait().unwrap().success());
}
