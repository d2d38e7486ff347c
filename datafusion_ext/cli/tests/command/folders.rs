//! Tables of many files: which are read, their `key=value` folders, and schemas that differ.

use std::sync::Arc;

use datafusion::arrow::array::*;
use datafusion::arrow::datatypes::{DataType, Field, Int32Type};

use crate::fixture::*;

/// Writes `batch` to `stem` in each format, below a folder that is named after the format.
fn in_each_format(folder: &Folder, stem: &str, batch: &RecordBatch) {
    folder.parquet(&format!("parquet/{stem}.parquet"), batch);
    folder.write(&format!("arrows/{stem}.arrows"), ipc_stream(batch));
    let mut csv = datafusion::arrow::csv::Writer::new(Vec::new());
    csv.write(batch).unwrap();
    folder.write(&format!("csv/{stem}.csv"), csv.into_inner());
    let mut json = datafusion::arrow::json::LineDelimitedWriter::new(Vec::new());
    json.write(batch).unwrap();
    folder.write(&format!("jsonl/{stem}.jsonl"), json.into_inner());
}

const FORMATS: [&str; 4] = ["parquet", "arrows", "csv", "jsonl"];

fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter(columns).unwrap()
}

#[test]
fn every_format_and_store_finds_the_same_files_and_partitions() {
    let folder = Folder::new(1);
    for (stem, keys) in [
        ("2023/m=2/c=a%2Fb/0", 0..2),
        ("2023/m=10/c=NA/0", 2..3),
        ("2024/m=__HIVE_DEFAULT_PARTITION__/c=x/deeper/0", 3..4),
        ("2023/m=2/_temporary/0/c=a/0", 100..101),
        ("_temporary/m=99/c=a/0", 100..101),
        ("2023/m=2/c=a/.0", 100..101),
    ] {
        in_each_format(&folder, stem, &rows(keys));
    }
    let s3 = S3::serve(&folder, "");
    for format in FORMATS {
        folder.write(&format!("{format}/_SUCCESS"), "");
        folder.write(&format!("{format}/README.md"), "# About");
        let paths =
            [format.into(), format!("{format}/**/*.{format}"), format!("{format}/20??/m=*")];
        for path in paths.iter().flat_map(|path| [path.clone(), format!("s3://{path}")]) {
            let run = |sql| {
                success(s3.sign(&mut folder.command(&path, "--format csv", sql)).output().unwrap())
            };
            assert_eq!(
                run("SELECT k, m, c FROM r ORDER BY m, k"),
                "k,m,c\n0,2,a/b\n1,2,a/b\n2,10,NA\n3,,x\n",
                "{path}"
            );
        }
        assert_eq!(
            folder.csv(format, "", "SELECT max(m) + 1 AS m, count(*) AS n FROM r WHERE m > 3"),
            "m,n\n11,1\n"
        );
    }
}

#[test]
fn partition_columns_are_typed_as_text_files_are() {
    let folder = Folder::new(1);
    folder.parquet("t/day=2024-01-31/zip=007/m=2/0.parquet", &rows(0..1));
    folder.parquet("t/day=2024-02-01/zip=8/m=10/0.parquet", &rows(1..2));
    let types = "SELECT DISTINCT arrow_typeof(day) AS a, arrow_typeof(zip) AS b, arrow_typeof(m) AS c FROM r";
    for (path, options, sql, expected) in [
        ("t", "", types, "a,b,c\nDate32,Utf8,Int64\n"),
        ("t", "--type zip=int --type r=m=text", types, "a,b,c\nDate32,Int64,Utf8\n"),
        ("t/day=2024-01-31/*/*/*.parquet", "", "SELECT day, k FROM r", "day,k\n2024-01-31,0\n"),
        ("t", "", "SELECT k FROM r WHERE day LIKE '2024-02%' AND m = '10'", "k\n1\n"),
        ("t", "", "SELECT max(m) AS a, max(concat(m, '!')) AS b FROM r", "a,b\n10,2!\n"),
        ("t", "", "SELECT count(*) AS n FROM r WHERE m = 'none' OR day > '2030-01-01'", "n\n0\n"),
    ] {
        assert_eq!(folder.csv(path, options, sql), expected, "{sql}");
    }
    let plan = folder.csv("t", "", "EXPLAIN SELECT k FROM r WHERE m = 10");
    assert!(plan.contains("m=10/0.parquet") && !plan.contains("m=2/0.parquet"), "{plan}");
}

#[test]
fn a_partition_column_may_be_in_the_files_too() {
    let folder = Folder::new(1);
    in_each_format(&folder, "k=0/0", &rows(0..1));
    in_each_format(&folder, "k=1/0", &rows(1..2));
    for format in FORMATS {
        assert_eq!(folder.csv(format, "", "SELECT * FROM r WHERE k = 1"), "k,text\n1,row 1\n");
    }
    in_each_format(&folder, "k=2/0", &rows(2..3).project(&[1]).unwrap());
    for format in FORMATS {
        assert_eq!(
            folder.csv(format, "", "SELECT k, text FROM r WHERE k > 0 ORDER BY k"),
            "k,text\n1,row 1\n2,row 2\n"
        );
    }
}

#[test]
fn columns_are_merged_by_name_and_widened() {
    let folder = Folder::new(1);
    let old = batch([
        ("id", Arc::new(Int32Array::from(vec![1, 2]))),
        ("name", Arc::new(StringArray::from(vec!["a", "b"]))),
    ]);
    let new = batch([
        ("added", Arc::new(Int64Array::from(vec![7]))),
        ("name", Arc::new(LargeStringArray::from(vec!["c"]))),
        ("ID", Arc::new(Int64Array::from(vec![5_000_000_000]))),
    ]);
    in_each_format(&folder, "1", &old);
    in_each_format(&folder, "2", &new);
    folder.write("csv/3.csv", "");
    for format in FORMATS {
        for (sql, expected) in [
            ("SELECT * FROM r ORDER BY id", "id,name,added\n1,a,\n2,b,\n5000000000,c,7\n"),
            (
                "SELECT min(id) a, max(id) b, count(id) c, count(added) d FROM r",
                "a,b,c,d\n1,5000000000,3,1\n",
            ),
            (
                "SELECT name FROM r WHERE id > 2 OR (added IS NULL AND id = 1) ORDER BY 1",
                "name\na\nc\n",
            ),
        ] {
            assert_eq!(folder.csv(format, "", sql), expected, "{format}: {sql}");
        }
    }
    let join = "SELECT count(*) AS n FROM r a JOIN r b ON a.id = b.id";
    let output = folder.run("parquet", "--format csv --algorithm index-nested-loop", join);
    assert_eq!(output.stdout, b"n\n3\n");

    in_each_format(&folder, "4", &batch([("id", Arc::new(BooleanArray::from(vec![true])))]));
    for format in ["parquet", "arrows"] {
        assert_fails(
            folder.run(format, "", JOIN),
            &["column 'id'", &format!("2.{format}"), &format!("4.{format}")],
        );
    }
    folder.write("csv/5.csv", "x,y\n1,2\n");
    assert_fails(folder.run("csv", "", JOIN), &["1.csv", "5.csv", "no column in common"]);
}

#[test]
fn nested_and_dictionary_columns_are_merged_too() {
    let folder = Folder::new(1);
    let point = |name, value: ArrayRef| -> ArrayRef {
        Arc::new(StructArray::from(vec![(
            Arc::new(Field::new(name, value.data_type().clone(), false)),
            value,
        )]))
    };
    let list: ArrayRef =
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1)])]));
    let wider =
        datafusion::arrow::compute::cast(&list, &DataType::new_large_list(DataType::Int64, true))
            .unwrap();
    let words = DictionaryArray::<Int32Type>::from_iter(["a"]);
    let x = batch([
        ("p", point("x", Arc::new(Int32Array::from(vec![1])))),
        ("l", list),
        ("w", Arc::new(words)),
    ]);
    let both = StructArray::try_from(vec![
        ("y", Arc::new(Int64Array::from(vec![3])) as ArrayRef),
        ("x", Arc::new(Int64Array::from(vec![2]))),
    ]);
    let y = batch([
        ("p", Arc::new(both.unwrap())),
        ("l", wider),
        ("w", Arc::new(StringArray::from(vec!["b"]))),
    ]);
    for (stem, batch) in [("1", x), ("2", y)] {
        folder.parquet(&format!("parquet/{stem}.parquet"), &batch);
        folder.write(&format!("arrows/{stem}.arrows"), ipc_stream(&batch));
    }
    for format in ["parquet", "arrows"] {
        let sql = "SELECT p['x'] AS x, p['y'] AS y, l[1] AS l, w FROM r ORDER BY w";
        assert_eq!(folder.csv(format, "", sql), "x,y,l,w\n1,,1,a\n2,3,1,b\n", "{format}");
    }
}

#[test]
fn tables_with_a_log_are_refused() {
    let folder = Folder::new(1);
    let s3 = S3::serve(&folder, "");
    for (data, log, kind) in [
        ("delta/p=1", "delta/_delta_log/00000000000000000000.json", "Delta Lake"),
        ("ice/data/p=1", "ice/metadata/v1.metadata.json", "Iceberg"),
        ("hudi/p=1", "hudi/.hoodie/hoodie.properties", "Hudi"),
    ] {
        folder.parquet(&format!("lake/{data}/0.parquet"), &rows(0..1));
        folder.write(&format!("lake/{log}"), "{}");
        let root = data.split('/').next().unwrap();
        for path in
            [format!("lake/{root}"), format!("lake/{root}/**/*.parquet"), format!("lake/{data}")]
        {
            for path in [format!("s3://{path}"), path] {
                assert_fails(
                    s3.sign(&mut folder.command(&path, "", JOIN)).output().unwrap(),
                    &[kind],
                );
            }
        }
        assert_eq!(folder.csv(&format!("lake/{data}/0.parquet"), "", "SELECT k FROM r"), "k\n0\n");
    }
}

#[test]
fn links_give_each_file_once() {
    let folder = Folder::new(1);
    folder.parquet("t/a/0.parquet", &rows(0..3));
    std::os::unix::fs::symlink(folder.path("t"), folder.path("t/a/loop")).unwrap();
    std::os::unix::fs::symlink("a/0.parquet", folder.path("t/again.parquet")).unwrap();
    assert_eq!(folder.csv("t", "", "SELECT count(*) AS n FROM r"), "n\n3\n");
    std::os::unix::fs::symlink("gone", folder.path("t/broken.parquet")).unwrap();
    assert_fails(folder.run("t", "", JOIN), &["broken.parquet"]);
}
