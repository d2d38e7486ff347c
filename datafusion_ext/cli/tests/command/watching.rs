//! Estimates, comparisons, the progress bar and the help.

use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::Command;

use serde_json::{Value, json};

use crate::fixture::*;

fn estimates(folder: &Folder, options: &str, sql: &str) -> Vec<Value> {
    let output = folder
        .subcommand("estimate", "r.parquet", &format!("--format json --seed 1 {options}"), sql)
        .output();
    success(output.unwrap()).lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn an_estimate_stops_within_its_bound_or_ends_exact() {
    let folder = Folder::new(200_000);
    let sql = "SELECT count(*) AS n FROM r JOIN s ON r.k * 7919 % 200000 = s.k % 200000";
    let last = estimates(&folder, "--within 10%", sql).pop().unwrap();
    let [low, value, high] =
        ["low", "value", "high"].map(|name| last["estimates"][0][name].as_f64().unwrap());
    assert!(last["exact"] == false && last["fraction_read"].as_f64() < Some(0.5), "{last}");
    assert!(low < 200_000.0 && 200_000.0 < high && high <= 1.1 * value, "{last}");

    let sql = "SELECT r.k % 2 AS odd, sum(s.k) AS total FROM r JOIN s ON r.k = s.k WHERE r.k = 100001 GROUP BY 1";
    let last = estimates(&folder, "", sql).pop().unwrap();
    assert_eq!((&last["exact"], &last["fraction_read"]), (&json!(true), &json!(1.0)));
    assert_eq!(
        last["estimates"],
        json!([{"name": "total", "group": [1], "value": 100_001, "low": 100_001, "high": 100_001}])
    );
    let table = success(folder.subcommand("estimate", "r.parquet", "", sql).output().unwrap());
    assert!(table.contains("| 1   | 100001 |") && table.contains("exact"), "{table}");
    assert_fails(
        folder.subcommand("estimate", "r.parquet", "", JOIN).output().unwrap(),
        &["Supported: SELECT"],
    );
}

#[test]
fn a_comparison_has_a_line_and_a_curve_for_each_algorithm() {
    let folder = Folder::new(2000);
    let output = folder
        .subcommand("compare", "r.parquet", "--algorithms auto,stock,xjoin --plot out.svg", JOIN)
        .output();
    let (table, plot) =
        (success(output.unwrap()), std::fs::read_to_string(folder.path("out.svg")).unwrap());
    for name in ["auto", "stock", "xjoin"] {
        assert!(table.lines().any(|line| line.contains(name) && line.contains("1,000")), "{table}");
        assert!(plot.contains(&format!("{name}: done in")));
    }
}

#[test]
fn a_terminal_gets_a_progress_bar() {
    let (mut screen, mut terminal, mut size) =
        (0, 0, libc::winsize { ws_row: 24, ws_col: 100, ws_xpixel: 0, ws_ypixel: 0 });
    // SAFETY: the pointers are valid or null, and the two new descriptors have no other owner.
    let [screen, terminal] = unsafe {
        assert_eq!(
            libc::openpty(
                &mut screen,
                &mut terminal,
                std::ptr::null_mut(),
                std::ptr::null_mut(),
                &raw mut size
            ),
            0
        );
        [OwnedFd::from_raw_fd(screen), OwnedFd::from_raw_fd(terminal)]
    };
    let folder = Folder::new(2000);
    let output = folder
        .command("r.parquet", "--format csv", COUNT)
        .env("TERM", "xterm")
        .stderr(terminal.try_clone().unwrap())
        .output();
    assert_eq!(success(output.unwrap()), counted(1000..2000));
    std::io::Write::write_all(&mut std::fs::File::from(terminal), b"\0").unwrap();
    let shown: Vec<u8> = std::io::BufReader::new(std::fs::File::from(screen))
        .bytes()
        .map_while(Result::ok)
        .take_while(|&byte| byte != 0)
        .collect();
    let shown = String::from_utf8_lossy(&shown);
    assert!(
        ["% read", "rows out", "spilled", "left"].iter().all(|part| shown.contains(part)),
        "{shown}"
    );
}

#[test]
fn it_describes_itself() {
    for (arguments, part) in [
        ("--version", env!("CARGO_PKG_VERSION")),
        ("--help", "Examples:"),
        ("completions bash", "--memory-limit"),
    ] {
        let output =
            Command::new(env!("CARGO_BIN_EXE_earlyjoin")).args(arguments.split(' ')).output();
        assert!(success(output.unwrap()).contains(part));
    }
}
