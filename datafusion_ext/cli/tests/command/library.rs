//! `earlyjoin-sources` as a program uses it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use datafusion::arrow::datatypes::DataType;
use datafusion::common::stats::Precision;
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::source::DataSourceExec;
use datafusion::prelude::SessionContext;
use earlyjoin_sources::{Error, ErrorKind, Session, Setting, Table};

use crate::fixture::*;

fn table(folder: &Folder, path: &str) -> Table {
    Table::new("t", folder.path(path).to_str().unwrap())
}

#[tokio::test]
async fn an_error_holds_its_facts_and_no_flag() {
    let folder = Folder::new(1);
    folder.write("t.csv", "id;n\n1;1,234\n");
    let error = table(&folder, "t.csv").open(&SessionContext::new()).await.unwrap_err();
    assert_eq!(
        (error.kind(), error.table(), error.column()),
        (ErrorKind::Ambiguous, Some("t"), Some("n"))
    );
    assert_eq!((error.line(), error.value()), (Some(2), Some("1,234")));
    assert!(error.file().unwrap().ends_with("t.csv"));
    assert_eq!(error.suggestions()[0].setting, Setting::Decimal);
    assert!(error.to_string().ends_with("say decimal = comma or decimal = point"), "{error}");
}

#[tokio::test]
async fn a_parquet_table_is_datafusions_own_scan_with_statistics() {
    let (folder, context) = (Folder::new(1), SessionContext::new());
    folder.parquet("t/p=1/0.parquet", &rows(5..10));
    folder.parquet("t/p=2/0.parquet", &rows(10..30));
    let provider = table(&folder, "t").open(&context).await.unwrap().provider;
    let plan = provider.scan(&context.state(), None, &[], None).await.unwrap();
    let scan = plan.downcast_ref::<DataSourceExec>().unwrap();
    let statistics = scan.downcast_to_file_source::<ParquetSource>().unwrap().0.statistics();
    assert_eq!(statistics.num_rows, Precision::Exact(25));
    assert_eq!(statistics.column_statistics[0].max_value, Precision::Exact(29_i64.into()));
    assert_eq!(
        context.read_table(provider).unwrap().distinct().unwrap().count().await.unwrap(),
        25
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_that_is_replaced_after_it_was_opened_is_an_error() {
    let folder = Folder::new(1);
    folder.write("t.csv", "k\n1\n");
    folder.write("t.arrows", ipc_stream(&rows(0..2)));
    folder.parquet("t.parquet", &rows(0..2));
    for name in ["t.csv", "t.arrows", "t.parquet"] {
        let session = Session::builder().build().unwrap();
        session.register([table(&folder, name)]).await.unwrap();
        std::fs::copy(folder.path(name), folder.path("new")).unwrap();
        std::fs::rename(folder.path("new"), folder.path(name)).unwrap();
        let error =
            Error::from(session.sql("SELECT k FROM t").await.unwrap().collect().await.unwrap_err());
        assert_eq!(error.kind(), ErrorKind::Changed, "{error}");
        assert!(error.file().unwrap().ends_with(name));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_first_pass_is_made_only_for_open_types_that_the_query_uses() {
    let folder = Folder::new(1);
    let text = format!("k,x,name\n{}", format!("1,2,{}\n", "a".repeat(200)).repeat(8000));
    folder.write("t.csv", &text);
    for (sql, declared, passes) in [
        ("SELECT k, name FROM t", None, true),
        ("SELECT count(*), max(name) FROM t", None, false),
        ("SELECT k * 2, name FROM t", Some(DataType::Int64), false),
        ("SELECT * FROM t", Some(DataType::Int64), true),
        ("SELECT b FROM t AS u(a, b, c)", Some(DataType::Int64), true),
    ] {
        let (read, session) = (Arc::new(AtomicU64::new(0)), Session::builder().build().unwrap());
        let (shared, size) = (Arc::clone(&read), text.len() as u64);
        let table = table(&folder, "t.csv").on_first_pass(move |bytes, total| {
            assert_eq!(total, Some(size));
            shared.store(bytes, Relaxed);
        });
        let table =
            declared.into_iter().fold(table, |table, data_type| table.column_type("k", data_type));
        session.register_for(sql, [table]).await.unwrap();
        assert_eq!(read.load(Relaxed), if passes { size } else { 0 }, "{sql}");
    }
}
