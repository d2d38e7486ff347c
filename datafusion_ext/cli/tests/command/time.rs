//! ASOF joins, and pipes with event times.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;
use std::sync::mpsc::channel;
use std::time::Duration;

use crate::fixture::*;

const QUOTES: &str = "Symbol,At,price\n\
    A,2026-01-05 09:00:00,10\nB,2026-01-05 09:00:04,70\nA,2026-01-05 09:00:02,11\nA,2026-01-05 09:01:00,12\n";
const TRADES: &str =
    "Symbol,At\nB,2026-01-05 09:00:01\nA,2026-01-05 09:00:03\nA,2026-01-05 09:00:50\n";
const PRICES: &str = "SELECT price FROM r ASOF LEFT JOIN s USING (symbol, at) ORDER BY r.\"At\"";

fn market() -> Folder {
    let folder = Folder::new(2);
    folder.write("trades.csv", TRADES);
    folder.write("quotes.csv", QUOTES);
    folder
}

#[test]
fn both_spellings_of_asof_run_on_text_files() {
    let (folder, options) = (market(), "--table s=quotes.csv --format json");
    let prices =
        |sql| folder.csv("trades.csv", options, sql).replace("{\"price\":", "").replace("}\n", " ");
    assert_eq!(prices(PRICES), "null 11 11 ");
    let nearest = "SELECT price FROM r ASOF JOIN s \
        MATCH_CONDITION (nearest(r.at, s.at) AND tolerance(INTERVAL '10 seconds')) \
        ON r.symbol = s.symbol ORDER BY r.\"At\"";
    assert_eq!(prices(nearest), "70 11 12 ");
}

#[test]
fn a_late_row_fails_the_query_unless_it_may_be_dropped() {
    let folder = market();
    let run = |more: &str| {
        folder.run("trades.csv", &format!("--table s=quotes.csv --format csv {more}"), PRICES)
    };
    assert!(success(run("--event-time at --lateness 2s")).ends_with("\n11\n11\n"));
    assert_fails(
        run("--event-time at --lateness s=1500ms"),
        &["is late", "09:00:02", "500ms before"],
    );

    let output = run("--event-time s=at --drop-late-rows --report report.json");
    assert!(String::from_utf8(output.stdout).unwrap().ends_with("\n10\n10\n"));
    assert_eq!(String::from_utf8(output.stderr).unwrap(), "warning: late rows dropped so far: 1\n");
    let report: serde_json::Value =
        serde_json::from_slice(&std::fs::read(folder.path("report.json")).unwrap()).unwrap();
    assert_eq!(
        (&report["late_rows"], &report["joins"][0]["algorithm"]),
        (&1.into(), &"asof".into())
    );

    assert_fails(run("--event-time s=when"), &["'when' is none of the columns Symbol, At, price"]);
    assert_fails(run("--event-time s=symbol"), &["cast it to a timestamp"]);
    assert_fails(run("--event-time s=at --lateness 5"), &["must be a duration"]);
    assert_fails(run("--event-time s=at --lateness r=5s"), &["no event time"]);
}

#[test]
fn unmatched_rows_come_out_while_the_pipe_is_open() {
    let folder = Folder::new(2);
    folder.parquet("orders.parquet", &rows(0..100));
    let sql =
        "SELECT k FROM s WHERE NOT EXISTS (SELECT 1 FROM r WHERE r.k BETWEEN s.k AND s.k + 2)";
    let options = "--table s=orders.parquet --event-time k --format json";
    let mut child = folder.command("-", options, sql).stdin(Stdio::piped()).spawn().unwrap();
    let (mut input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    let (sender, lines) = channel();
    std::thread::spawn(move || {
        BufReader::new(output).lines().try_for_each(|line| sender.send(line.unwrap()))
    });

    let mut writer =
        datafusion::arrow::ipc::writer::StreamWriter::try_new(&mut input, &rows(0..0).schema())
            .unwrap();
    writer.write(&rows(0..10)).unwrap();
    for (keys, unmatched) in [(13..50, 10), (53..100, 50)] {
        writer.write(&rows(keys)).unwrap();
        let line = lines.recv_timeout(Duration::from_secs(120)).expect("a row was held back");
        assert_eq!(line, format!("{{\"k\":{unmatched}}}"));
    }
    writer.finish().unwrap();
    input.flush().unwrap();
    drop(input);
    success(child.wait_with_output().unwrap());
    assert!(lines.recv().is_err(), "a row came out that has a match");
}
