//! Three worker processes on loopback.

mod access;
mod endless;
mod files;
mod pipes;
mod splits;

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::fixture::*;

struct Workers {
    children: Vec<Child>,
    urls: Vec<String>,
}

impl Workers {
    fn start(folder: &Folder, options: &str) -> Self {
        let mut workers = Self { children: Vec::new(), urls: Vec::new() };
        for _ in 0..3 {
            let mut command = Command::new(env!("CARGO_BIN_EXE_earlyjoin"));
            command
                .args(["worker", "--listen", "0", "--spill-dir"])
                .arg(folder.path("spill"))
                .args(options.split_whitespace());
            workers.children.push(
                command
                    .current_dir(folder.path(""))
                    .env_clear()
                    .stdout(Stdio::piped())
                    .spawn()
                    .unwrap(),
            );
            let stdout = workers.children.last_mut().unwrap().stdout.take().unwrap();
            let line = BufReader::new(stdout).lines().next().unwrap().unwrap();
            let scheme = if options.contains("--tls-cert") { "https" } else { "http" };
            assert!(line.starts_with(&format!("listening on {scheme}://127.0.0.1:")), "{line}");
            workers.urls.push(line.replace("listening on ", ""));
        }
        workers
    }

    fn option(&self) -> String {
        format!("--workers {}", self.urls.join(","))
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.children.iter_mut().for_each(|child| drop((child.kill(), child.wait())));
    }
}

fn sorted(text: String) -> Vec<String> {
    let mut lines: Vec<_> = text.lines().map(String::from).collect();
    lines.sort();
    lines
}

#[test]
fn every_way_to_split_gives_the_answer_of_one_process() {
    let folder = Folder::new(400);
    let workers = Workers::start(&folder, "");
    let mut cases = Vec::new();
    for (condition, algorithm, plan) in [
        ("r.k = s.k", "progressive-hash", "Hash([k@0], 3)"),
        ("s.k BETWEEN r.k - 2 AND r.k + 1", "auto", "ReplicateExec"),
        ("(r.k * s.k) % 997 = 1", "block-nested-loop", "3 copies"),
    ] {
        for (kind, columns) in [
            ("", "*"),
            ("LEFT", "*"),
            ("RIGHT", "*"),
            ("FULL", "*"),
            ("LEFT SEMI", "r.k"),
            ("LEFT ANTI", "r.k"),
            ("RIGHT SEMI", "s.k"),
            ("RIGHT ANTI", "s.k"),
        ] {
            let plan = if kind == "FULL" { "" } else { plan };
            cases.push((
                format!("SELECT {columns} FROM r {kind} JOIN s ON {condition}"),
                algorithm,
                plan,
            ));
        }
        cases.push((
            format!("SELECT k FROM r WHERE k < 5 OR EXISTS (SELECT 1 FROM s WHERE {condition})"),
            algorithm,
            plan,
        ));
    }
    cases.extend([
        ("SELECT count(*), sum(t.k) FROM r JOIN s ON r.k = s.k JOIN r t ON t.text = s.text AND t.k + r.k > 500", "miner", "ReplicateExec"),
        ("SELECT r.k FROM r JOIN s ON r.k = s.k ORDER BY r.k LIMIT 7", "sort-merge", ""),
        ("SELECT count(*) FROM r JOIN s ON r.k = s.k", "zig-zag", ""),
        ("SELECT k % 7 FROM r EXCEPT ALL SELECT k % 9 FROM s", "auto", "EarlySetExec"),
    ].map(|(sql, algorithm, plan)| (sql.into(), algorithm, plan)));
    for (sql, algorithm, plan) in cases {
        let run = |options: &str, sql: &str| {
            let output = folder.run(
                "r.parquet",
                &format!("--format csv --algorithm {algorithm} {options}"),
                sql,
            );
            assert!(output.status.success(), "{sql}: {}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap()
        };
        assert_eq!(sorted(run(&workers.option(), &sql)), sorted(run("", &sql)), "{sql}");
        let explained = run(&workers.option(), &format!("EXPLAIN ANALYZE {sql}"));
        assert!(explained.contains(plan), "{sql}\n{explained}");
    }
}

#[test]
fn workers_spill() {
    let folder = Folder::new(150_000);
    let workers = Workers::start(&folder, "--memory-limit 2M");
    for kind in ["", "LEFT", "RIGHT", "FULL"] {
        let sql = format!(
            "SELECT count(r.text), count(s.text), sum(r.k), max(s.text) FROM r {kind} JOIN s ON r.k = s.k"
        );
        let options = format!(
            "--format csv --algorithm progressive-hash --report report.json {}",
            workers.option()
        );
        assert_eq!(
            success(folder.run("r.parquet", &options, &sql)),
            success(folder.run("r.parquet", "--format csv", &sql))
        );
        let report: Value =
            serde_json::from_slice(&std::fs::read(folder.path("report.json")).unwrap()).unwrap();
        assert!(report["joins"][0]["spill_bytes_written"].as_u64() > Some(0), "{report}");
    }
}

#[test]
fn rows_come_before_the_scans_end_and_a_killed_worker_is_named() {
    let folder = Folder::new(1);
    let mut workers = Workers::start(&folder, "--memory-limit 64M");
    let endless = "SELECT p.value FROM range(1000000000000) p JOIN range(1000000000000) q ON p.value = q.value";
    let mut child = folder
        .command("r.parquet", &format!("--format csv {}", workers.option()), endless)
        .spawn()
        .unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0; 1000]).unwrap();
    workers.children[1].kill().unwrap();
    assert_fails(child.wait_with_output().unwrap(), &[&workers.urls[1]]);
    // So is one that is gone from the start.
    assert_fails(
        folder.run(
            "r.parquet",
            &format!("--algorithm progressive-hash {}", workers.option()),
            JOIN,
        ),
        &[&workers.urls[1]],
    );
}
