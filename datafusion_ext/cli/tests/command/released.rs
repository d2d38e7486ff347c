//! Each subcommand, flag, value and report field of version 0.1.0. A test here fails when one goes.

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::fixture::*;

/// The options of every subcommand that reads tables, for the table `odd.csv`.
const COMMON: &str = "--encoding windows-1252 --delimiter r=: --decimal r=comma --header-line r=2 \
    --memory-limit 8M --spill-dir spill --threads 2";
const SUM: &str = "SELECT sum(r.x) AS total FROM r JOIN s ON r.k = s.k WHERE r.name = 'Zoë'";

fn folder() -> Folder {
    let folder = Folder::new(2);
    std::fs::write(folder.path("odd.csv"), b"a:b:c\nk:x:name\n1:1,250:Zo\xEB\n").unwrap();
    folder
}

fn earlyjoin(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_earlyjoin"));
    command.args(arguments.split(' ')).stdin(Stdio::null());
    command
}

#[test]
fn query_and_its_report() {
    let folder = folder();
    let options = format!(
        "{COMMON} --algorithm progressive-hash --format csv --escape-formulas --output out --report report"
    );
    assert_eq!(success(folder.run("odd.csv", &options, SUM)), "");
    assert_eq!(std::fs::read_to_string(folder.path("out")).unwrap(), "total\n1.25\n");
    let report: Value =
        serde_json::from_slice(&std::fs::read(folder.path("report")).unwrap()).unwrap();
    assert!(report["rows"] == 1 && report["seconds"].is_f64(), "{report}");
    assert!(report["timeline"][0][0].is_f64() && report["timeline"][0][1] == 1, "{report}");
    assert_eq!(report["joins"][0]["algorithm"], "progressive-hash");
    for counter in ["peak_memory_bytes", "spill_bytes_written", "spill_bytes_read"] {
        assert!(report["joins"][0][counter].is_u64(), "{counter}");
    }
}

#[test]
fn the_names_of_algorithms_and_formats() {
    let folder = folder();
    let algorithms = "auto,stock,progressive-hash,progressive-sweep,block-nested-loop,symmetric-hash,\
        dphj,xjoin,hash-merge,rpj,diner,pmj,pmsj,sort-merge,grace,hybrid-hash,index-nested-loop,\
        zig-zag,mjoin,miner";
    let output = folder
        .subcommand("compare", "r.parquet", &format!("--algorithms {algorithms}"), JOIN)
        .output()
        .unwrap();
    let table = String::from_utf8(output.stdout).unwrap();
    for name in algorithms.split(',') {
        let mut rows = table.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
        assert!(rows.any(|cells| cells.starts_with(&["", name, "1"])), "{name}\n{table}");
    }
    for (format, extension, start) in [
        ("table", "txt", &b"+--"[..]),
        ("csv", "csv", b"k,text"),
        ("json", "json", b"{\"k\""),
        ("json", "jsonl", b"{\"k\""),
        ("json", "ndjson", b"{\"k\""),
        ("arrow", "arrows", &[0xFF; 4]),
        ("parquet", "parquet", b"PAR1"),
    ] {
        let printed = folder.run("r.parquet", &format!("--format {format}"), JOIN).stdout;
        success(folder.run("r.parquet", &format!("--output out.{extension}"), JOIN));
        let written = std::fs::read(folder.path(&format!("out.{extension}"))).unwrap();
        assert!(printed.starts_with(start) && written.starts_with(start), "{extension}");
    }
    assert_eq!(success(folder.run("r.parquet", "--format none", JOIN)), "");
}

#[test]
fn the_spellings_of_values() {
    let folder = folder();
    std::fs::write(folder.path("tabs.txt"), "k\tx\n1\t1,250\n").unwrap();
    for (options, x) in [
        ("--delimiter tab --decimal point --memory-limit 1.5GiB", "1250"),
        ("--delimiter \\t --decimal . --memory-limit 64mb", "1250"),
        ("--decimal , --header-line 1 --encoding utf8 --memory-limit 1000000", "1.25"),
    ] {
        let output = folder.run("tabs.txt", &format!("--format csv {options}"), "SELECT x FROM r");
        assert_eq!(success(output), format!("x\n{x}\n"));
    }
}

#[test]
fn estimate_and_its_fields() {
    let folder = folder();
    let run = |options: &str| {
        let options = format!("{COMMON} --seed 1 {options}");
        success(folder.subcommand("estimate", "odd.csv", &options, SUM).output().unwrap())
    };
    assert!(
        run("--format table --within 1% --confidence 0.9 --shuffled r --shuffled r=1")
            .contains("1.25")
    );
    let updates = run("--format json --confidence 99%");
    let last: Value = serde_json::from_str(updates.lines().last().unwrap()).unwrap();
    assert!(last["seconds"].is_f64() && last["fraction_read"] == 1.0 && last["exact"] == true);
    assert_eq!(
        last["estimates"],
        serde_json::json!([{"name": "total", "group": [], "value": 1.25, "low": 1.25, "high": 1.25}])
    );
}

#[test]
fn compare_and_its_columns() {
    let folder = folder();
    let options = format!("{COMMON} --plot plot.svg");
    let table = success(folder.subcommand("compare", "odd.csv", &options, SUM).output().unwrap());
    for part in ["algorithm", "rows", "first row", "1%", "10%", "total", "spill", "auto", "stock"] {
        assert!(table.contains(&format!("| {part} ")), "{part}\n{table}");
    }
    assert!(std::fs::read_to_string(folder.path("plot.svg")).unwrap().contains("<svg"));
}

/// A build without workers takes the same flags, and then says that it has none.
#[test]
fn worker_and_workers() {
    let folder = folder();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let cause = |with| if cfg!(feature = "distributed") { with } else { "no workers" };
    let arguments = format!("worker --listen {address} --memory-limit 8M --threads 1 --spill-dir");
    let output = earlyjoin(&arguments).arg(folder.path("spill")).output().unwrap();
    assert_fails(output, &[cause("cannot listen")]);
    let options = format!("{COMMON} --workers {address},http://{address}");
    assert_fails(folder.run("odd.csv", &options, SUM), &[cause("Parquet tables only")]);
}

#[test]
fn completions() {
    for shell in ["bash", "elvish", "fish", "powershell", "zsh"] {
        let script = success(earlyjoin(&format!("completions {shell}")).output().unwrap());
        assert!(script.contains("memory-limit"), "{shell}");
    }
}
