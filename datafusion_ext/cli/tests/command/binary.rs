//! What Parquet and Arrow files hold that is easy to lose, and the format that `--output` picks.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;

use datafusion::arrow::ipc::reader::FileReader;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::data_type::{ByteArrayType, FixedLenByteArrayType, Int96, Int96Type};
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::file::writer::SerializedFileWriter;
use datafusion::parquet::schema::parser::parse_message_type;

use crate::fixture::*;

fn writer(folder: &Folder, schema: &str) -> SerializedFileWriter<File> {
    let (file, schema) =
        (File::create(folder.path("t.parquet")).unwrap(), parse_message_type(schema).unwrap());
    SerializedFileWriter::new(file, Arc::new(schema), Default::default()).unwrap()
}

#[test]
fn int96_keeps_its_year_or_its_nanoseconds() {
    let folder = Folder::new(1);
    // Each is nanoseconds since midnight and a Julian day.
    for (key, [nanos, day], expected) in [
        ("org.apache.spark.version", [1000, 5_373_484], "9999-12-31T00:00:00.000001"),
        ("other", [0, 1_721_426], "0001-01-01T00:00:00"),
        ("other", [7, 2_440_588], "1970-01-01T00:00:00.000000007"),
    ] {
        let mut file = writer(&folder, "message m { required int96 t; }");
        file.append_key_value_metadata(KeyValue::new(key.into(), "3.5.0".to_owned()));
        let mut group = file.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column
            .typed::<Int96Type>()
            .write_batch(&[Int96::from(vec![nanos, 0, day])], None, None)
            .unwrap();
        column.close().unwrap();
        group.close().unwrap();
        file.close().unwrap();
        assert_eq!(folder.csv("t.parquet", "", "SELECT t FROM r"), format!("t\n{expected}\n"));
        assert_eq!(
            folder.csv("t.parquet", "", "SELECT max(t) AS t FROM r"),
            format!("t\n{expected}\n")
        );
    }
}

#[test]
fn a_far_int96_date_after_many_nanoseconds_keeps_its_year() {
    let folder = Folder::new(1);
    let mut values = vec![Int96::from(vec![7, 0, 2_440_588]); 70_000];
    values.push(Int96::from(vec![0, 0, 5_373_484]));
    let mut file = writer(&folder, "message m { required int96 t; }");
    let mut group = file.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<Int96Type>().write_batch(&values, None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    file.close().unwrap();
    let got = folder.csv("t.parquet", "", "SELECT max(t) AS t FROM r");
    assert_eq!(got, "t\n9999-12-31T00:00:00\n");
}

#[test]
fn uuid_and_json_columns_stay_what_they_are() {
    let folder = Folder::new(1);
    let schema =
        "message m { required fixed_len_byte_array(16) u (UUID); required binary j (JSON); }";
    let mut file = writer(&folder, schema);
    let mut group = file.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    let uuids = [(0..16).collect::<Vec<u8>>().into(), vec![255; 16].into()];
    column.typed::<FixedLenByteArrayType>().write_batch(&uuids, None, None).unwrap();
    column.close().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    column.typed::<ByteArrayType>().write_batch(&["[1]".into(), "2".into()], None, None).unwrap();
    column.close().unwrap();
    group.close().unwrap();
    file.close().unwrap();

    for sql in [
        "SELECT a.u, b.j FROM r a JOIN r b ON a.u = b.u WHERE a.j = '[1]'",
        "SELECT u, j FROM (SELECT * FROM r UNION ALL SELECT * FROM r) GROUP BY u, j ORDER BY u LIMIT 1",
    ] {
        success(folder.run("t.parquet", "--algorithm progressive-hash --output out.arrow", sql));
        success(folder.run("out.arrow", "--output out.parquet", "SELECT * FROM r"));
        let out = ParquetRecordBatchReaderBuilder::try_new(
            File::open(folder.path("out.parquet")).unwrap(),
        )
        .unwrap();
        let types: Vec<_> =
            out.parquet_schema().columns().iter().map(|c| c.logical_type_ref().cloned()).collect();
        assert_eq!(types, [Some(LogicalType::Uuid), Some(LogicalType::Json)]);
        assert_eq!(
            folder.csv("out.parquet", "", "SELECT * FROM r"),
            "u,j\n00010203-0405-0607-0809-0a0b0c0d0e0f,[1]\n"
        );
    }
}

#[test]
fn uuid_and_json_stay_what_they_are_inside_structs_lists_and_maps() {
    let folder = Folder::new(1);
    let schema = "message m {
        required group s { required fixed_len_byte_array(16) b; required fixed_len_byte_array(16) u (UUID); }
        required group l (LIST) { repeated group list { required binary element (JSON); } }
        required group m (MAP) { repeated group key_value {
            required binary key (STRING);
            required group value { required fixed_len_byte_array(16) u (UUID); }
        } }
    }";
    let mut file = writer(&folder, schema);
    let mut group = file.next_row_group().unwrap();
    for (index, text) in [None, None, Some("[1]"), Some("a"), None].into_iter().enumerate() {
        let mut column = group.next_column().unwrap().unwrap();
        let (defined, repeated) = (index > 1).then_some((&[1][..], &[0][..])).unzip();
        let bytes = [vec![index as u8; 16].into()];
        match text {
            Some(text) => {
                column.typed::<ByteArrayType>().write_batch(&[text.into()], defined, repeated)
            }
            None => column.typed::<FixedLenByteArrayType>().write_batch(&bytes, defined, repeated),
        }
        .unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    file.close().unwrap();

    let sql = "SELECT a.s, b.l, a.m FROM r a JOIN r b ON a.s.u = b.s.u";
    success(folder.run("t.parquet", "--algorithm progressive-hash --output out.arrow", sql));
    success(folder.run("out.arrow", "--output out.parquet", "SELECT * FROM r"));
    let out = File::open(folder.path("out.parquet")).unwrap();
    let out = ParquetRecordBatchReaderBuilder::try_new(out).unwrap();
    let types: Vec<_> =
        out.parquet_schema().columns().iter().map(|c| c.logical_type_ref().cloned()).collect();
    let [uuid, json, text] = [LogicalType::Uuid, LogicalType::Json, LogicalType::String].map(Some);
    assert_eq!(types, [None, uuid.clone(), json, text, uuid]);
    assert_eq!(
        folder.csv("out.parquet", "--format json", "SELECT * FROM r"),
        concat!(
            r#"{"s":{"b":"00000000000000000000000000000000","u":"01010101-0101-0101-0101-010101010101"},"#,
            r#""l":["[1]"],"m":{"a":{"u":"04040404-0404-0404-0404-040404040404"}}}"#,
            "\n"
        )
    );
}

#[test]
fn the_metadata_of_a_field_goes_through_a_join() {
    let (folder, batch) = (Folder::new(2), rows(0..2));
    let mut fields: Vec<_> =
        batch.schema().fields().iter().map(|field| field.as_ref().clone()).collect();
    fields[1].set_metadata([("unit".into(), "words".into())].into());
    let schema = Arc::new(datafusion::arrow::datatypes::Schema::new(fields));
    folder.parquet("t.parquet", &batch.with_schema(schema).unwrap());
    success(folder.run(
        "t.parquet",
        "--output out.parquet",
        "SELECT r.text FROM r JOIN s USING (k)",
    ));
    success(folder.run("out.parquet", "--output out.feather", "SELECT * FROM r"));
    let out = FileReader::try_new(File::open(folder.path("out.feather")).unwrap(), None).unwrap();
    assert_eq!(out.schema().field(0).metadata()["unit"], "words");
}

#[test]
fn a_footer_that_counts_no_rows_is_not_believed() {
    let folder = Folder::new(10);
    folder.parquet("t.parquet", &rows(0..37));
    let mut bytes = std::fs::read(folder.path("t.parquet")).unwrap();
    // The count, as 37 in zigzag, stands just before the list of one row group.
    let at = bytes.windows(4).position(|bytes| bytes == [0x16, 74, 0x19, 0x1C]).unwrap();
    bytes[at + 1] = 0;
    folder.write("t.parquet", bytes);
    let file =
        ParquetRecordBatchReaderBuilder::try_new(File::open(folder.path("t.parquet")).unwrap());
    assert_eq!(file.unwrap().metadata().file_metadata().num_rows(), 0);
    for algorithm in ["auto", "stock", "index-nested-loop"] {
        let output =
            folder.run("t.parquet", &format!("--format csv --algorithm {algorithm}"), COUNT);
        assert_eq!(String::from_utf8(output.stdout).unwrap(), counted(5..15), "{algorithm}");
    }
    let estimate = folder.subcommand("estimate", "t.parquet", "", COUNT).output().unwrap();
    assert!(success(estimate).contains("| 10 | 95 "));
}

#[test]
fn the_extension_of_the_output_gives_its_format_or_a_refusal() {
    let folder = Folder::new(20_000);
    let sql = "SELECT k, arrow_cast(text, 'Dictionary(Int32, Utf8)') AS text FROM r";
    for (name, start) in [
        ("x.arrow", &b"ARROW1"[..]),
        ("x.FEATHER", b"ARROW1"),
        ("x.arrows", b"\xFF\xFF\xFF\xFF"),
        ("x.tsv", b"k\ttext\n"),
        ("x.csv.gz", b"\x1F\x8B"),
        ("x.jsonl.zst", b"\x28\xB5\x2F\xFD"),
    ] {
        success(folder.run("r.parquet", &format!("--output {name}"), sql));
        assert!(std::fs::read(folder.path(name)).unwrap().starts_with(start), "{name}");
        assert_eq!(folder.csv(name, "", COUNT), counted(10_000..20_000), "{name}");
    }
    let mut text = String::new();
    flate2::read::GzDecoder::new(File::open(folder.path("x.csv.gz")).unwrap())
        .read_to_string(&mut text)
        .unwrap();
    assert!(text.starts_with("k,text\n"));
    success(folder.run("r.parquet", "--format arrow --output x.arrow", sql));
    assert!(std::fs::read(folder.path("x.arrow")).unwrap().starts_with(&[0xFF; 4]));
    for name in ["x.xlsx", "x.orc", "x.csv.bz2", "x.parquet.gz", "x.gz"] {
        assert_fails(
            folder.run("r.parquet", &format!("--output {name}"), sql),
            &[name, "--format"],
        );
        assert!(!folder.path(name).exists());
    }
}

#[test]
fn how_a_stream_ends_is_checked() {
    let folder = Folder::new(1);
    let (whole, sql) = (ipc_stream(&rows(0..10)), "SELECT count(*) AS n FROM r");
    let other = ipc_stream(&rows(0..1).project(&[0]).unwrap());
    let allow = "--allow-missing-end-marker";
    for (bytes, options, expected) in [
        (whole[..whole.len() - 8].to_vec(), "", Err(allow)),
        (whole[..whole.len() - 8].to_vec(), allow, Ok(10)),
        (whole[..whole.len() - 6].to_vec(), allow, Err("cut short")),
        (whole[..whole.len() - 20].to_vec(), allow, Err("cut short")),
        ([&whole[..], &whole].concat(), "", Ok(20)),
        ([&whole[..], b"\n"].concat(), "", Err("follow its end-of-stream marker")),
        ([&whole[..], &other].concat(), "", Err("other columns")),
    ] {
        folder.write("t.arrows", &bytes);
        let options = format!("--format csv {options}");
        for output in [folder.run("t.arrows", &options, sql), folder.pipe(&bytes, &options, sql)] {
            match expected {
                Ok(rows) => assert_eq!(success(output), format!("n\n{rows}\n")),
                Err(part) => assert_fails(output, &[part]),
            }
        }
    }
}
