//! The order that a Parquet file declares holds for one row group, and changes no answer.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StructArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::SortingColumn;
use datafusion::parquet::file::properties::WriterProperties;

use crate::fixture::*;

/// A file whose row groups are parted by `|`, and whose rows are `k` or `k:v`. It claims to be in the
/// order of `leaves`, of which 0 is `k`, 1 is `v`, and 2 is a field `k` that holds the row's number.
fn file(groups: &str, leaves: &[i32], descending: bool) -> Vec<u8> {
    let batch = |group: &str| {
        let column = |n| -> ArrayRef {
            let value = |row: &str| row.split(':').nth(n)?.parse().ok();
            Arc::new(Int64Array::from_iter(group.split(' ').map(value)))
        };
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..column(0).len() as i64));
        let nested = Arc::new(StructArray::try_from(vec![("k", numbers)]).unwrap());
        let columns = [("k", column(0), true), ("v", column(1), true), ("s", nested, true)];
        RecordBatch::try_from_iter_with_nullable(columns).unwrap()
    };
    let key = |&column_idx| SortingColumn { column_idx, descending, nulls_first: descending };
    let properties = WriterProperties::builder();
    let properties = properties.set_sorting_columns(Some(leaves.iter().map(key).collect())).build();
    let mut writer =
        ArrowWriter::try_new(Vec::new(), batch("1").schema(), Some(properties)).unwrap();
    for group in groups.split('|') {
        writer.write(&batch(group)).unwrap();
        writer.flush().unwrap();
    }
    writer.into_inner().unwrap()
}

#[test]
fn an_order_is_believed_only_where_the_statistics_prove_it() {
    let folder = Folder::new(1);
    // Files are parted by `/`.
    for (files, leaves, order, expected, is_proven) in [
        ("3 4|1 2", &[0][..], "k", "1 2 3 4", false),
        ("1 2|2 4|5 x", &[0], "k", "1 2 2 4 5 x", true),
        ("1 x|3 4", &[0], "k", "1 3 4 x", false),
        ("x 4|3 1", &[0], "k DESC", "x 4 3 1", true),
        ("2 1|4 3", &[0], "k DESC", "4 3 2 1", false),
        ("1:5 2:9|2:1 3:0", &[0, 1], "k, v", "1:5 2:1 2:9 3:0", false),
        ("1:5 2:9|3:1 4:0", &[0, 1], "k, v", "1:5 2:9 3:1 4:0", true),
        ("2 1", &[2], "k", "1 2", false),
        ("2:1 1:2", &[2, 1], "k, v", "1:2 2:1", false),
        ("1 2/3 4", &[0], "k", "1 2 3 4", true),
        ("1 x/3 4", &[0], "k", "1 3 4 x", false),
    ] {
        _ = std::fs::remove_dir_all(folder.path("t"));
        std::fs::create_dir(folder.path("t")).unwrap();
        for (number, groups) in files.split('/').enumerate() {
            folder.write(&format!("t/{number}.parquet"), file(groups, leaves, order == "k DESC"));
        }
        let row = "concat_ws(':', coalesce(k::text, 'x'), v::text) AS row";
        let sql = format!("SELECT {row} FROM r ORDER BY {order}");
        let rows = folder.csv("t", "--threads 1", &sql);
        assert_eq!(rows.lines().skip(1).collect::<Vec<_>>().join(" "), expected, "{files}");
        let plan = folder.csv("t", "--threads 1", &format!("EXPLAIN {sql}"));
        assert_eq!(!plan.contains("SortExec"), is_proven, "{files}: {plan}");
    }
}
