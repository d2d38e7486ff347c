//! Each failure has a short message that names its cause, and leaves nothing behind.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use crate::fixture::*;

#[test]
fn missing_and_damaged_files() {
    let folder = Folder::new(20_000);
    let whole = std::fs::read(folder.path("r.parquet")).unwrap();
    let mut scrambled = whole.clone();
    scrambled[4..2000].fill(0xAB);
    let stream = ipc_stream(&rows(0..10));
    for (name, bytes) in [
        ("empty.parquet", &[][..]),
        ("text.parquet", b"k,text\n"),
        ("short.parquet", &whole[..whole.len() - 20]),
        ("scrambled.parquet", &scrambled),
        ("unfinished.arrows", &stream[..stream.len() - 8]),
    ] {
        std::fs::write(folder.path(name), bytes).unwrap();
        assert_fails(folder.run(name, "--algorithm progressive-hash --format none", JOIN), &[name]);
    }
    assert_fails(
        folder.run("gone.parquet", "", JOIN),
        &["table 'r'", "gone.parquet", "No such file"],
    );
    assert_fails(folder.run("gone/*.parquet", "", JOIN), &["gone/*.parquet"]);
    assert_fails(folder.run("[rs]*t.parquet", "", JOIN), &["short.parquet"]);
}

#[test]
fn a_damaged_page_fails_only_its_reader_which_names_the_file() {
    let folder = Folder::new(4000);
    folder.parquet("s.parquet", &rows(0..4));
    let whole = std::fs::read(folder.path("r.parquet")).unwrap();
    // The first page is a dictionary. Its header has a kind, two sizes, and a number of values.
    assert_eq!((whole[6], whole[14], whole[15]), (0x15, 0x4C, 0x15));
    let huge = [0xFE, 0xFF, 0xFF, 0xFF, 0x0F];
    let edits = [(7..10, &huge[..]), (16..18, &huge[..]), (16..18, &[0x82, 0][..])];
    for (place, new) in edits {
        let mut bytes = whole.clone();
        let grown = new.len() - place.len();
        bytes.splice(place, new.iter().copied());
        bytes.drain(100..100 + grown);
        folder.write("bad.parquet", bytes);
        let sql = "SELECT r.* FROM s JOIN r ON r.k = s.k WHERE r.k % 2 >= 0";
        for algorithm in ["auto", "stock", "index-nested-loop", "zig-zag"] {
            let options = format!("--algorithm {algorithm} --format none");
            assert_fails(folder.run("bad.parquet", &options, sql), &["bad.parquet"]);
        }
        assert_fails(
            folder.run("bad.parquet", "", &format!("EXPLAIN ANALYZE {sql}")),
            &["bad.parquet"],
        );
        success(folder.run("bad.parquet", "", &format!("EXPLAIN {sql}")));
    }
}

#[test]
fn a_hangup_that_is_ignored_stays_ignored() {
    let folder = Folder::new(10);
    let mut command = folder.command("-", "--format csv", "SELECT k FROM r");
    // SAFETY: `signal` is safe to call between fork and exec.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGHUP, libc::SIG_IGN);
            Ok(())
        });
    }
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    let stream = ipc_stream(&rows(7..8));
    let (rows, end) = stream.split_at(stream.len() - 8);
    let mut input = child.stdin.take().unwrap();
    input.write_all(rows).unwrap();
    // With its first rows out, the command has set all its handlers.
    child.stdout.as_mut().unwrap().read_exact(&mut [0; 4]).unwrap();
    // SAFETY: the child has not been waited for, so the number is still its own.
    assert_eq!(unsafe { libc::kill(child.id() as i32, libc::SIGHUP) }, 0);
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id()));
    let ignored =
        status.iter().flat_map(|text| text.lines()).find(|line| line.starts_with("SigIgn"));
    assert!(ignored.is_none_or(|mask| mask.ends_with(['1', '3', '5', '7'])), "{ignored:?}");
    input.write_all(end).unwrap();
    drop(input);
    success(child.wait_with_output().unwrap());
}

#[test]
fn bad_queries() {
    let folder = Folder::new(10);
    for (sql, cause) in [
        ("SELEC 1", "SELEC"),
        ("SELECT nope FROM r", "nope"),
        ("SELECT * FROM nowhere", "nowhere"),
        ("SELECT * FROM r JOIN s ON r.k = [s.k]", "Int64"),
        ("SELECT * FROM r JOIN s ON r.k = s.text", "Cannot cast string 'row"),
        ("COPY r TO 'copy.parquet'", "not supported"),
    ] {
        assert_fails(folder.run("r.parquet", "--algorithm progressive-hash", sql), &[cause]);
    }
}

#[test]
fn too_little_memory_or_disk() {
    let folder = Folder::new(50_000);
    let run = |options: &str| folder.run("r.parquet", &format!("--format none {options}"), JOIN);
    assert_fails(
        run("--algorithm progressive-hash --memory-limit 10K"),
        &["--memory-limit", "at least 64 KiB"],
    );
    assert_fails(
        run("--algorithm symmetric-hash --memory-limit 1M"),
        &["these algorithms spill", "xjoin"],
    );
    assert_fails(run("--memory-limit 1M --spill-dir r.parquet"), &["spill folder r.parquet"]);

    let mut command = folder.command(
        "r.parquet",
        "--algorithm grace --memory-limit 1M --spill-dir spill --format none",
        JOIN,
    );
    let limit = libc::rlimit { rlim_cur: 50_000, rlim_max: 50_000 };
    // SAFETY: `setrlimit` only reads `limit`, and is safe to call between fork and exec.
    unsafe {
        command.pre_exec(move || {
            libc::setrlimit(libc::RLIMIT_FSIZE, &limit);
            Ok(())
        });
    }
    assert_fails(command.output().unwrap(), &["cannot write a spill file in", "too large"]);
    folder.assert_no_spill_is_left();
}

#[test]
fn with_no_limit_a_join_spills_before_the_process_runs_out() {
    let folder = Folder::new(1);
    let wide = "(SELECT value AS k, repeat('x', 4000) AS text FROM range(150000))";
    let sql = format!("SELECT * FROM {wide} a JOIN {wide} b ON a.k = b.k");
    let options = "--threads 2 --spill-dir spill --format none --report /dev/stdout";
    let mut command = folder.command("r.parquet", options, &sql);
    let limit = libc::rlimit { rlim_cur: 1 << 30, rlim_max: 1 << 30 };
    // SAFETY: `setrlimit` only reads `limit`, and is safe to call between fork and exec.
    unsafe {
        command.pre_exec(move || {
            libc::setrlimit(libc::RLIMIT_DATA, &limit);
            Ok(())
        });
    }
    let report: serde_json::Value =
        serde_json::from_str(&success(command.output().unwrap())).unwrap();
    assert_eq!(report["rows"], 150_000);
    assert!(report["joins"][0]["spill_bytes_written"].as_u64() > Some(0), "{}", report["joins"]);
    folder.assert_no_spill_is_left();
}

#[test]
fn with_no_limit_a_temporary_folder_is_not_needed() {
    let folder = Folder::new(100);
    let run = |options, temporary| {
        let mut command = folder.command("r.parquet", options, COUNT);
        command.env("TMPDIR", folder.path(temporary)).output().unwrap()
    };
    assert_eq!(success(run("--format csv", "gone")), counted(50..100));
    assert_fails(run("--memory-limit 8M", "gone"), &["spill folder", "gone"]);
    assert_eq!(success(run("--format csv", "spill")), counted(50..100));
    folder.assert_no_spill_is_left();
}

#[test]
fn a_failed_query_leaves_the_output_file_alone() {
    let folder = Folder::new(10);
    std::fs::write(folder.path("spill/out.csv"), "precious").unwrap();
    assert_fails(
        folder.run("r.parquet", "--output spill/out.csv", "SELECT 1 / (k - 5) FROM r"),
        &["zero"],
    );
    assert_eq!(std::fs::read(folder.path("spill/out.csv")).unwrap(), b"precious");
    assert_eq!(folder.path("spill").read_dir().unwrap().count(), 1);
    assert_fails(folder.run("r.parquet", "--output ./s.parquet", JOIN), &["is an input"]);
    assert_fails(folder.run("r.parquet", "--output /dev/full", JOIN), &["/dev/full", "No space"]);
}

#[test]
fn a_few_descriptors_are_enough_however_much_spills() {
    let folder = Folder::new(200_000);
    let mut command =
        folder.command("r.parquet", "--memory-limit 300K --spill-dir spill --format csv", COUNT);
    let limit = libc::rlimit { rlim_cur: 64, rlim_max: 64 };
    // SAFETY: `setrlimit` only reads `limit`, and is safe to call between fork and exec.
    unsafe {
        command.pre_exec(move || {
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
            Ok(())
        });
    }
    assert_eq!(success(command.output().unwrap()), counted(100_000..200_000));
}

#[test]
fn deep_sql_works_or_is_refused() {
    let folder = Folder::new(1);
    let nested =
        |depth| format!("{}SELECT 1 AS n{}", "SELECT * FROM (".repeat(depth), ")".repeat(depth));
    assert_eq!(success(folder.run("r.parquet", "--format csv", &nested(100))), "n\n1\n");
    assert_fails(folder.run("r.parquet", "", &nested(5000)), &["nested too deeply"]);
    assert_fails(
        folder.run("r.parquet", "", &format!("SELECT 1{}", "+1".repeat(20_000))),
        &["1000 operators deep"],
    );
    let joins: String = (1..600).map(|n| format!(" JOIN r t{n} ON r.k = t{n}.k")).collect();
    assert_fails(
        folder.run("r.parquet", "", &format!("SELECT 1 FROM r{joins}")),
        &["600 tables", "limit is 250"],
    );
}
