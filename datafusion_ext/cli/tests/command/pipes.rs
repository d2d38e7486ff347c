//! Live sources: what has arrived is answered on standard output while the pipes stay open.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use datafusion::arrow::ipc::writer::StreamWriter;

use crate::fixture::*;

fn lines(child: &mut Child) -> Receiver<String> {
    let ((sender, lines), stdout) = (channel(), child.stdout.take().unwrap());
    std::thread::spawn(move || {
        BufReader::new(stdout).lines().try_for_each(|line| sender.send(line.unwrap()))
    });
    lines
}

#[track_caller]
fn expect_keys(lines: &Receiver<String>, keys: impl Iterator<Item = i64>) {
    let expected: Vec<_> = keys.collect();
    let next = |_| {
        let line = lines.recv_timeout(Duration::from_secs(120)).expect("a match was held back");
        serde_json::from_str::<serde_json::Value>(&line).unwrap()["k"].as_i64().unwrap()
    };
    let mut got: Vec<_> = (0..expected.len()).map(next).collect();
    got.sort();
    assert_eq!(got, expected);
}

#[test]
fn a_stall_brings_out_every_match_even_from_disk() {
    let folder = Folder::new(2);
    for condition in ["r.k = s.k", "s.k BETWEEN r.k AND r.k + 0.5"] {
        let paths = ["left", "right"].map(|name| folder.path(name));
        paths.iter().for_each(|path| drop(std::fs::remove_file(path)));
        assert!(Command::new("mkfifo").args(&paths).status().unwrap().success());
        let options = "--table s=right --memory-limit 1M --spill-dir spill --format json --report report.json";
        let sql = format!("SELECT r.k, s.text FROM r JOIN s ON {condition} WHERE r.k % 2 = 0");
        let mut child = folder.command("left", options, &sql).spawn().unwrap();
        let lines = lines(&mut child);
        let open = |path| {
            StreamWriter::try_new(
                File::options().write(true).open(path).unwrap(),
                &rows(0..0).schema(),
            )
            .unwrap()
        };
        let (mut right, mut left) = (open(&paths[1]), open(&paths[0]));

        left.write(&rows(0..60_000)).unwrap();
        for keys in [0..3, 3..40_000, 40_000..40_001, 40_001..60_000] {
            right.write(&rows(keys.clone())).unwrap();
            expect_keys(&lines, keys.filter(|key| key % 2 == 0));
        }
        left.finish().unwrap();
        right.finish().unwrap();
        success(child.wait_with_output().unwrap());
        assert!(lines.recv().is_err(), "a row came out twice");
        assert!(
            !std::fs::read_to_string(folder.path("report.json"))
                .unwrap()
                .contains("\"spill_bytes_read\":0")
        );
    }
}

#[test]
fn standard_input_is_answered_as_it_comes_and_must_end_properly() {
    let folder = Folder::new(100);
    let stream = ipc_stream(&rows(0..60));
    for missing in [8, 3] {
        let mut child =
            folder.command("-", "--format json", JOIN).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.as_mut().unwrap().write_all(&stream[..stream.len() - missing]).unwrap();
        expect_keys(&lines(&mut child), 50..60);
        assert_fails(child.wait_with_output().unwrap(), &["standard input", "cut short"]);
    }
    assert_fails(folder.run("-", "", JOIN), &["table 'r'", "empty"]);

    let mut child = folder
        .command("-", "", "SELECT * FROM r JOIN r AS again USING (k)")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.as_mut().unwrap().write_all(&stream).unwrap();
    assert_fails(child.wait_with_output().unwrap(), &["only once"]);
}

#[test]
fn text_is_answered_as_it_comes_and_a_later_row_must_keep_to_the_types() {
    let folder = Folder::new(100);
    for (first, second, misfit, parts) in [
        ("k,x\n50,1\n", "51,NA\n", "52,1.5\n", ["'1.5'", "line 4", "--type x=double"]),
        ("k,x\n50,1\n", "51,\n", "52,007\n", ["'007'", "line 4", "--type x=text"]),
        (
            "k,x\n50,13/01/2024\n",
            "51,01/02/2024\n",
            "52,01/13/2024\n",
            ["'01/13/2024'", "line 4", "--date-format"],
        ),
        (
            "{\"k\":50,\"x\":1}\n",
            "{\"k\":51}\n",
            "{\"k\":52,\"x\":1.5}\n",
            ["'1.5'", "line 3", "--type x=double"],
        ),
        (
            "{\"k\":50,\"x\":1}\n",
            "{\"k\":51}\n",
            "{\"k\":52,\"y\":1}\n",
            ["'y'", "line 3", "first rows"],
        ),
        (
            "{\"k\":50,\"x\":1.5}\n",
            "{\"k\":51,\"x\":1000000000000000.5}\n",
            "{\"k\":52,\"x\":9007199254740993}\n",
            ["'9007199254740993'", "line 3", "--type x=text"],
        ),
    ] {
        let sql = "SELECT r.k, x FROM r JOIN s ON r.k = s.k";
        let mut child =
            folder.command("-", "--format json", sql).stdin(Stdio::piped()).spawn().unwrap();
        let (lines, mut input) = (lines(&mut child), child.stdin.take().unwrap());
        for (text, key) in [(first, 50), (second, 51)] {
            input.write_all(text.as_bytes()).unwrap();
            expect_keys(&lines, [key].into_iter());
        }
        input.write_all(misfit.as_bytes()).unwrap();
        assert_fails(child.wait_with_output().unwrap(), &parts);
    }
}

#[test]
fn a_signal_stops_the_command_and_cleans_up() {
    let folder = Folder::new(50_000);
    for (signal, code) in [("-INT", 130), ("-TERM", 143)] {
        let mut child = folder
            .command("-", "--memory-limit 512K --spill-dir spill --format json", JOIN)
            .stdin(Stdio::piped())
            .spawn()
            .unwrap();
        let mut writer =
            StreamWriter::try_new(child.stdin.take().unwrap(), &rows(0..0).schema()).unwrap();
        writer.write(&rows(0..25_010)).unwrap();
        expect_keys(&lines(&mut child), 25_000..25_010);
        assert!(
            Command::new("kill")
                .args([signal, &child.id().to_string()])
                .status()
                .unwrap()
                .success()
        );
        assert_eq!(child.wait().unwrap().code(), Some(code));
        folder.assert_no_spill_is_left();
    }
}
