//! Tables in, rows and reports out.

use std::io::Read;

use datafusion::arrow::ipc::writer::FileWriter;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use earlyjoin_datafusion::earlyjoin::Algorithm;
use serde_json::Value;

use crate::fixture::*;

#[test]
fn each_text_format() {
    let folder = Folder::new(2);
    let sql = "SELECT r.k, s.k, '=a,\"b\"' AS t, [r.k, -2] AS list, NULL AS nothing FROM r JOIN s ON r.k = s.k";
    let print = |options, sql| success(folder.run("r.parquet", options, sql));
    assert_eq!(
        print("--format csv", sql),
        "r.k,s.k,t,list,nothing\n1,1,\"=a,\"\"b\"\"\",\"[1, -2]\",\n"
    );
    assert!(print("--format csv --escape-formulas", sql).contains("\"'=a,"));
    assert_eq!(
        print("--format json", sql),
        "{\"r.k\":1,\"s.k\":1,\"t\":\"=a,\\\"b\\\"\",\"list\":[1,-2],\"nothing\":null}\n"
    );
    assert_eq!(
        print("", JOIN),
        "+---+-------+\n| k | text  |\n+---+-------+\n| 1 | row 1 |\n+---+-------+\n"
    );
    assert!(print("", "SELECT chr(27) || '[2J'").contains("| \\u{1b}[2J"));
    assert_eq!(print("--format csv", "SELECT * FROM r WHERE k < 0"), "k,text\n");
    assert_eq!(print("--format none", JOIN), "");
}

#[test]
fn binary_output_reads_back() {
    let folder = Folder::new(20_000);
    for (options, file) in [
        ("--format arrow --output out.arrows", "out.arrows"),
        ("--output out.parquet", "out.parquet"),
    ] {
        assert_eq!(success(folder.run("r.parquet", options, JOIN)), "");
        assert_eq!(success(folder.run(file, "--format csv", COUNT)), counted(10_000..20_000));
    }
}

#[test]
fn folders_globs_and_arrow_files() {
    let folder = Folder::new(100);
    folder.parquet("parts [1]/a.parquet", &rows(0..60));
    folder.parquet("parts [1]/more/b.PARQUET", &rows(60..100));
    std::fs::write(folder.path("parts [1]/_SUCCESS"), "").unwrap();
    folder.parquet("hive/day=1/a.parquet", &rows(0..70));
    folder.parquet("hive/day=2/a.parquet", &rows(70..100));
    let mut writer = FileWriter::try_new(Vec::new(), &rows(0..0).schema()).unwrap();
    writer.write(&rows(0..80)).unwrap();
    std::fs::write(folder.path("one.arrow"), writer.into_inner().unwrap()).unwrap();
    std::fs::write(folder.path("two.arrows"), ipc_stream(&rows(80..100))).unwrap();
    for path in ["parts [1]", "hive", "hive/*/*.parquet", "*.arrow*"] {
        assert_eq!(success(folder.run(path, "--format csv", COUNT)), counted(50..100), "{path}");
    }
    assert_eq!(
        success(folder.run("hive", "--format csv", "SELECT count(*) AS n FROM r WHERE day = '2'")),
        "n\n30\n"
    );
}

#[test]
fn the_report_describes_a_spilling_join() {
    // Neither input fits, so the join must spill whichever arrives first.
    let folder = Folder::new(40_000);
    for algorithm in
        Algorithm::ALL.iter().filter(|&&algorithm| algorithm != Algorithm::SymmetricHash)
    {
        let options = format!(
            "--algorithm {algorithm} --memory-limit 512K --spill-dir spill --format none --report /dev/stdout"
        );
        let report: Value =
            serde_json::from_str(&success(folder.run("r.parquet", &options, JOIN))).unwrap();
        let (last, join) =
            (report["timeline"].as_array().unwrap().last().unwrap(), &report["joins"][0]);
        assert_eq!(
            (&report["rows"], &last[1], &join["algorithm"]),
            (&20_000.into(), &20_000.into(), &algorithm.name().into())
        );
        assert!(
            last[0].as_f64() <= report["seconds"].as_f64()
                && join["peak_memory_bytes"].as_u64() <= Some(512 << 10)
        );
        // A lookup holds only the rows of one batch.
        let looks_up = matches!(algorithm, Algorithm::IndexNestedLoop | Algorithm::ZigZag);
        assert!(
            (looks_up || join["spill_bytes_written"].as_u64() > Some(0))
                && join["spill_bytes_read"].is_u64(),
            "{join}"
        );
        folder.assert_no_spill_is_left();
    }
    let report = success(folder.run(
        "r.parquet",
        "--algorithm stock --format none --report /dev/stdout",
        JOIN,
    ));
    assert!(report.contains("\"joins\":[]"));
}

#[test]
fn the_report_times_the_first_pass_over_text() {
    let folder = Folder::new(2);
    std::fs::write(folder.path("r.csv"), "k\n1\n").unwrap();
    let first_pass = |path| {
        let report = success(folder.run(path, "--format none --report /dev/stdout", JOIN));
        serde_json::from_str::<Value>(&report).unwrap()["first_pass_seconds"].as_f64().unwrap()
    };
    assert!(first_pass("r.csv") > 0.0 && first_pass("r.parquet") == 0.0);
}

#[test]
fn a_join_that_the_algorithm_cannot_run_warns_once() {
    let sql = "SELECT count(*) AS n FROM r JOIN s ON r.k < s.k, r AS third";
    let output = Folder::new(4).run("r.parquet", "--algorithm xjoin --format csv", sql);
    assert_eq!(output.stdout, b"n\n52\n");
    let warning = String::from_utf8(output.stderr).unwrap();
    assert!(warning.starts_with("warning: xjoin") && warning.lines().count() == 1);
}

#[test]
fn a_reader_that_leaves_ends_it_quietly() {
    let folder = Folder::new(100_000);
    for format in ["table", "csv", "json", "arrow"] {
        let options = format!(
            "--algorithm progressive-hash --memory-limit 1M --spill-dir spill --format {format}"
        );
        let mut child = folder.command("r.parquet", &options, JOIN).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        success(child.wait_with_output().unwrap());
        folder.assert_no_spill_is_left();
    }
}

#[test]
fn every_common_codec_is_read() {
    let (folder, batch) = (Folder::new(100), rows(0..100));
    for codec in ["uncompressed", "snappy", "gzip(6)", "brotli(1)", "lz4", "lz4_raw", "zstd(3)"] {
        let properties =
            WriterProperties::builder().set_compression(codec.parse().unwrap()).build();
        let file = std::fs::File::create(folder.path("packed.parquet")).unwrap();
        let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(properties)).unwrap();
        writer.write(&batch).unwrap();
        writer.close().unwrap();
        assert_eq!(
            success(folder.run("packed.parquet", "--format csv", COUNT)),
            counted(50..100),
            "{codec}"
        );
    }
}

#[test]
fn an_arrow_result_is_not_much_larger_than_its_values() {
    let folder = Folder::new(100_000);
    let wide = |step| {
        let text = "arrow_cast(lpad(text, 400, 'x'), 'Utf8View')";
        format!("(SELECT {step} * k AS k, {text} AS t, [{text}] AS list FROM r WHERE k < 1500)")
    };
    let unequal =
        format!("SELECT * FROM {} a LEFT JOIN {} b ON a.k + b.k = 2000", wide(1), wide(3));
    let sorted = "SELECT arrow_cast(text || ' is long enough', 'Utf8View') FROM r ORDER BY k % 100";
    for (sql, values) in [(unequal.as_str(), 2000 * 2 * 424), (sorted, 100_000 * 40)] {
        for format in ["arrow", "arrow-file"] {
            let options = format!("--format {format} --output result");
            success(folder.run("r.parquet", &options, sql));
            let bytes = folder.path("result").metadata().unwrap().len();
            assert!((values / 2..2 * values).contains(&bytes), "{bytes} bytes: {sql}");
        }
    }
}
