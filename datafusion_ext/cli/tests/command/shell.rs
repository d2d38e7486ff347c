//! The shell, and tables on a terminal, in a real pseudo-terminal of 80 columns.

use rexpect::reader::Options;
use rexpect::session::{PtySession, spawn_with_options};
use unicode_width::UnicodeWidthStr;

use crate::fixture::*;

const PROMPT: &str = "earlyjoin> ";

fn on_terminal(folder: &Folder, arguments: &[&str]) -> PtySession {
    let mut command = folder.bare();
    let inherit = std::process::Stdio::inherit;
    command
        .args(arguments)
        .env("TERM", "xterm")
        .stdin(inherit())
        .stdout(inherit())
        .stderr(inherit());
    let options = Options::new().timeout_ms(Some(60_000)).strip_ansi_escape_codes(true);
    spawn_with_options(command, options).unwrap()
}

/// rexpect takes each byte for a character.
fn decoded(text: &str) -> String {
    String::from_utf8_lossy(&text.chars().map(|byte| byte as u8).collect::<Vec<_>>()).into_owned()
}

struct Shell(PtySession);

impl Shell {
    fn open(folder: &Folder, arguments: &[&str]) -> Self {
        let mut shell = Self(on_terminal(folder, arguments));
        shell.until(PROMPT);
        shell
    }

    #[track_caller]
    fn until(&mut self, text: &str) -> String {
        decoded(&self.0.exp_string(text).unwrap())
    }

    fn press(&mut self, keys: &str) {
        self.0.send(keys).unwrap();
        self.0.flush().unwrap();
    }

    /// Types `keys`, and gives what is shown up to `end`. Then it waits for the prompt.
    #[track_caller]
    fn ask(&mut self, keys: &str, end: &str) -> String {
        self.press(keys);
        let shown = self.until(end);
        self.until(PROMPT);
        shown
    }

    fn leave(mut self, keys: &str) {
        self.press(keys);
        self.0.exp_eof().unwrap();
        let status = self.0.process().wait().unwrap();
        assert!(matches!(status, rexpect::process::WaitStatus::Exited(_, 0)), "{status:?}");
    }
}

#[test]
fn several_lines_views_settings_and_completion() {
    let folder = Folder::new(4);
    let mut shell = Shell::open(&folder, &["shell", "-t", "parts=r.parquet"]);
    let view = "CREATE VIEW both_sides AS\rFROM parts JOIN 's.parquet' USING (k) -- not yet;\r; SHOW TABLES;\r";
    assert!(shell.ask(view, "2 rows in ").contains("│ both_sides │ view  │"));
    assert!(shell.ask("SELECT max(parts.te\t) FROM pa\t;\r", "1 row in ").contains("│ row 3 "));
    assert!(
        shell
            .ask("SET algorithm = 'xjoin'; EXPLAIN FROM both_sides;\r", "2 rows in ")
            .contains("=xjoin")
    );
    shell.ask("SET memory_limit = lots;\r", "error: memory_limit cannot be 'lots'");
    shell.ask("FROM nowhere;\r", "the tables are both_sides, parts");
    assert!(shell.ask("SELECT sum(k) AS n FROM both_sides;\r", "1 row in ").contains("│      5 │"));
    shell.leave("exit\r");
}

#[test]
fn history_lasts_and_keeps_no_secret() {
    let folder = Folder::new(1);
    let mut shell = Shell::open(&folder, &[]);
    shell.ask("SELECT length('https://ada:s3cret@host/t');\r", "1 row in ");
    shell.ask("SELECT 6 * 7 AS n;\r", "1 row in ");
    shell.leave("\x04");
    let history = std::fs::read_to_string(folder.path(".earlyjoin_history")).unwrap();
    assert!(history.contains("https://host/t") && !history.contains("s3cret"), "{history}");
    let mut shell = Shell::open(&folder, &[]);
    assert!(shell.ask("\x1b[A\r", "1 row in ").contains(" 42 │"));
    shell.leave("\x04");
}

#[test]
fn ctrl_c_stops_the_query_and_not_the_shell() {
    let folder = Folder::new(1);
    let mut shell = Shell::open(&folder, &["shell", "--memory-limit=2M", "--spill-dir=spill"]);
    let endless = "FROM range(1000000000000) a JOIN range(1000000000000) b USING (value);\r";
    for (select, running) in [("", "bigint"), ("SELECT count(*) ", "rows out")] {
        shell.press(&format!("{select}{endless}"));
        shell.until(running);
        shell.ask("\x03", "interrupted");
    }
    shell.ask("SELECT half a thought\x03", "\n");
    assert!(shell.ask("SELECT 1 + 1 AS n;\r", "1 row in ").contains(" 2 │"));
    shell.leave("\x04");
    folder.assert_no_spill_is_left();
}

#[test]
fn a_script_stops_at_its_first_error() {
    let folder = Folder::new(4);
    let script = "SET threads = 1; SHOW threads; SET datafusion.execution.batch_size = 2; RESET threads;
        CREATE VIEW v (n, t) AS FROM 'r.parquet'; SELECT max(n) || ';' AS m FROM v; DROP VIEW v; FROM v; SELECT 1";
    folder.write("script.sql", script);
    let output =
        folder.bare().args(["shell", "--format=csv", "-f", "script.sql"]).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "name,value\nthreads,1\nm\n3;\n");
    assert_fails(output, &["no table is called 'v'"]);
}

#[test]
fn a_table_fits_and_stays_straight() {
    let folder = Folder::new(1);
    let show = |sql: &str| {
        let shown = decoded(&on_terminal(&folder, &["query", sql]).exp_eof().unwrap());
        let table = shown.split(['\r', '\n']).filter(|line| line.contains(['│', '─']));
        let mut widths: Vec<_> = table.map(UnicodeWidthStr::width).collect();
        widths.dedup();
        assert!(matches!(widths[..], [..=80]), "{widths:?}");
        shown
    };
    let late = "CASE WHEN value = 20000 THEN repeat('語', 100) ELSE 'a' END AS text";
    let shown = show(&format!("SELECT value * value AS n, {late} FROM range(20001)"));
    assert_eq!(shown.matches('語').count(), 100);
    for part in ["bigint │ text ", "    0 │ a ", " 400000000 │ 語", "20,001 rows in "] {
        assert!(shown.contains(part), "{part}");
    }
    let columns: Vec<_> = (0..30).map(|n| format!("{n} AS c{n}")).collect();
    assert!(
        show(&format!("SELECT {}", columns.join(", "))).contains("1 row (8 of 30 columns fit) in ")
    );
    assert!(show("SELECT 1 AS n WHERE false").contains("0 rows in "));
}

#[test]
fn a_terminal_gets_no_binary_format() {
    let folder = Folder::new(1);
    let run =
        |last| on_terminal(&folder, &["query", "SELECT 1", "--format=parquet", last]).exp_eof();
    assert!(run("--threads=1").unwrap().starts_with("error: this format is binary"));
    run("-oout").unwrap();
    assert!(std::fs::read(folder.path("out")).unwrap().starts_with(b"PAR1"));
}
