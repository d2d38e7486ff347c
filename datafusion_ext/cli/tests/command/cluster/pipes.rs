//! The command joins pipes and files with event times on workers, as it does in one process.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use datafusion::arrow::ipc::writer::StreamWriter;
use serde_json::Value;

use super::{Workers, sorted};
use crate::fixture::*;

const UNMATCHED: &str = "SELECT k FROM s WHERE NOT EXISTS \
    (SELECT 1 FROM r WHERE r.text = s.text AND r.k BETWEEN s.k AND s.k + 2)";

#[test]
fn rows_come_out_while_the_pipe_is_open_and_a_killed_worker_is_named() {
    let folder = Folder::new(200);
    let mut workers = Workers::start(&folder, "");
    let options = format!("--event-time k --format json {}", workers.option());
    let mut child = folder.command("-", &options, UNMATCHED).stdin(Stdio::piped()).spawn().unwrap();
    let mut writer =
        StreamWriter::try_new(child.stdin.take().unwrap(), &rows(0..0).schema()).unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    writer.write(&rows(0..110)).unwrap();
    for (keys, unmatched) in [(111..150, 110), (151..200, 150)] {
        writer.write(&rows(keys)).unwrap();
        assert_eq!(lines.next().unwrap().unwrap(), format!("{{\"k\":{unmatched}}}"));
    }
    // The pipe is open and silent.
    workers.children[1].kill().unwrap();
    assert_fails(child.wait_with_output().unwrap(), &[&workers.urls[1]]);
    // So is one that is gone from the start.
    assert_fails(folder.run("r.parquet", &options, UNMATCHED), &[&workers.urls[1]]);
}

#[test]
fn late_rows_and_broken_pipes_end_as_they_do_in_one_process() {
    let folder = Folder::new(200);
    let workers = Workers::start(&folder, "");
    let parts = [rows(0..150), rows(160..400), rows(150..160)];
    let late = datafusion::arrow::compute::concat_batches(&parts[0].schema(), &parts).unwrap();
    folder.parquet("late.parquet", &late);
    let (late, whole) = (ipc_stream(&late), ipc_stream(&rows(0..400)));
    for (pipe, more, message, unmatched) in [
        (Some(&late[..]), "", "is late", None),
        (None, "", "is late", None),
        (Some(&late[..]), "--drop-late-rows", "late rows dropped so far: 10", Some(10)),
        (None, "--drop-late-rows", "late rows dropped so far: 10", Some(10)),
        (None, "--lateness 300", "", Some(0)),
        (Some(&whole[..whole.len() / 2]), "", "error", None),
    ] {
        let [here, there] = [String::new(), workers.option()].map(|on| {
            let options = format!("--event-time k --format json --report report.json {more} {on}");
            let output = match pipe {
                Some(bytes) => folder.pipe(bytes, &options, UNMATCHED),
                None => folder.run("late.parquet", &options, UNMATCHED),
            };
            let report = output.status.success().then(|| {
                let text = std::fs::read(folder.path("report.json")).unwrap();
                let report: Value = serde_json::from_slice(&text).unwrap();
                assert_eq!(report["joins"][0]["algorithm"], "windowed");
                let rows = sorted(String::from_utf8(output.stdout.clone()).unwrap());
                (rows, report["late_rows"].as_u64())
            });
            // Every row of `s` has a match, so a failure must not bring any out.
            assert!(output.status.success() || output.stdout.is_empty());
            (output.status.code(), String::from_utf8(output.stderr).unwrap(), report)
        });
        assert_eq!(there, here);
        assert!(there.1.contains(message), "{}", there.1);
        let counts = there.2.map(|(rows, late)| (rows.len() as u64, late));
        assert_eq!(counts, unmatched.map(|rows| (rows, Some(rows))));
    }
    for explain in ["EXPLAIN", "EXPLAIN ANALYZE"] {
        let options = format!("--event-time k {}", workers.option());
        let plan = folder.csv("r.parquet", &options, &format!("{explain} {UNMATCHED}"));
        assert!(plan.contains("workers=3"), "{plan}");
    }
}
