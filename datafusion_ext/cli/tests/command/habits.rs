//! What people type because other engines take it, and what they are told when it is wrong.

use std::io::Write;
use std::process::{Output, Stdio};

use crate::fixture::*;

/// `r.parquet` has the keys 0 to 3, and `s.parquet` 2 to 5.
fn earlyjoin(folder: &Folder, arguments: &[&str], input: &str) -> Output {
    let mut child = folder.bare().args(arguments).stdin(Stdio::piped()).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    child.wait_with_output().unwrap()
}

/// The lines that `sql` gives as CSV, with spaces between them.
#[track_caller]
fn lines(folder: &Folder, sql: &str) -> String {
    folder.csv("r.parquet", "", sql).trim_end().replace('\n', " ")
}

#[test]
fn spellings_of_other_engines() {
    let folder = Folder::new(4);
    for (sql, expected) in [
        ("FROM r LIMIT 1", "k,text 0,row 0"),
        ("from r where k > 1 order by k desc", "k,text 3,row 3 2,row 2"),
        ("FROM r SELECT max(k) AS k", "k 3"),
        ("WITH a AS (FROM r) FROM a INTERSECT FROM (FROM s) WHERE k < 3", "k,text 2,row 2"),
        ("SELECT * EXCEPT (text) FROM 'r.parquet' WHERE k IS NOT DISTINCT FROM '1'", "k 1"),
        (
            "SELECT 'é' AS e, substring('r.parquet' FROM 3) AS p, extract(year FROM '2024-01-01') AS y",
            "e,p,y é,parquet,2024",
        ),
        ("SELECT k FROM r SEMI JOIN s USING (k) ORDER BY k", "k 2 3"),
        ("SELECT k FROM (r ANTI JOIN s ON r.k = s.k) ORDER BY k", "k 0 1"),
        (
            "SELECT k % 2 AS odd, * FROM r ORDER BY ALL DESC LIMIT 3",
            "odd,k,text 1,3,row 3 1,1,row 1 0,2,row 2",
        ),
        ("SELECT k / 3 AS g, count(*) FROM r GROUP BY ALL ORDER BY ALL DESC", "g,count(*) 1,1 0,3"),
        (
            "FROM (SELECT k FROM r UNION SELECT k FROM s ORDER BY ALL DESC LIMIT 2) ORDER BY ALL",
            "k 4 5",
        ),
        (
            "SELECT DISTINCT r.k, s.k FROM r JOIN s ON r.k = s.k - 2 ORDER BY ALL DESC LIMIT 1",
            "r.k,s.k 3,5",
        ),
        (
            "SELECT year(d), Month(d) + day(d) AS n FROM (SELECT DATE '2024-02-29' AS d) GROUP BY year(d), 2",
            "year(d),n 2024,31",
        ),
        (
            r#"SELECT address.city AS a, T.ADDRESS.GEO.lat AS b, address['CITY'] AS c, list[1].id AS d
               FROM (SELECT {'City': 'Oslo', 'Geo': {'Lat': 60}} AS "Address", [{'ID': 7}] AS list) t"#,
            "a,b,c,d Oslo,60,Oslo,7",
        ),
        ("SELECT 1_000 + 2_000_000.5 AS n, 1 _0, '1_0' AS t", "n,_0,t 2001000.5,1,1_0"),
        ("SELECT k, k::text, NULL, NULL FROM r WHERE k = 1", "k,k::TEXT,NULL,NULL_1 1,1,,"),
        (
            "SELECT t FROM (SELECT TIMESTAMP '2024-01-31 09:05' AS t)
             WHERE t BETWEEN '2024-01-31T09:05' AND '2024-01-31 10:05+01:00'",
            "t 2024-01-31T09:05:00",
        ),
        ("SHOW TABLES", "name,kind r,table s,table"),
        ("-- a comment, with a = in it\nSELECT 1 AS n;", "n 1"),
    ] {
        assert_eq!(lines(&folder, sql), expected, "{sql}");
    }
}

#[test]
fn each_table_spells_a_name_in_its_own_case() {
    let folder = Folder::new(4);
    folder.write("u.csv", "K,Qty,At\n1,5,2\n3,6,1\n9,7,0\n");
    let csv = |options: &str, sql| folder.csv("r.parquet", &format!("-t u.csv {options}"), sql);
    for (sql, expected) in [
        ("SELECT k FROM r WHERE k IN (SELECT k FROM u) ORDER BY k", "k 1 3"),
        ("SELECT k FROM u WHERE k NOT IN (SELECT k FROM r)", "K 9"),
        ("SELECT k FROM u WHERE EXISTS (FROM r WHERE k = qty - 2)", "K 1"),
        ("SELECT k, qty FROM r FULL JOIN u USING (k) WHERE k > 2 ORDER BY k", "k,Qty 3,6 9,7"),
        ("SELECT k FROM u NATURAL JOIN r ORDER BY at", "K 3 1"),
        ("SELECT k FROM u EXCEPT SELECT k FROM r ORDER BY k", "K 9"),
        ("SELECT r.k FROM r JOIN u ON r.k = u.k ORDER BY u.at", "k 3 1"),
        ("SELECT * EXCLUDE (at) REPLACE (qty * 2 AS qty) FROM u WHERE k = 1", "K,Qty 1,10"),
        ("SELECT u.* EXCEPT (qty, at) FROM u JOIN r USING (k) WHERE at = 1", "K 3"),
        (
            "WITH w AS (SELECT k, [qty] AS \"L\" FROM u) SELECT w.l[1] AS q FROM w WHERE k = 9",
            "q 7",
        ),
        ("SELECT k % 2 AS qty, count(*) AS n FROM u GROUP BY qty", "qty,n 1,3"),
    ] {
        assert_eq!(csv("", sql).trim_end().replace('\n', " "), expected, "{sql}");
    }
    assert_eq!(csv("--algorithm stock", "SELECT qty FROM u ORDER BY u.at LIMIT 1"), "Qty\n7\n");
}

#[test]
fn a_union_is_written_in_the_type_that_holds_all_its_inputs() {
    let folder = Folder::new(1);
    for (first, second, expected) in [
        ("1", "1.5", "a\n1.0\n1.5\n"),
        ("NULL", "1", "a\n1\n\"\"\n"),
        (
            "DATE '2024-01-01'",
            "TIMESTAMP '2024-01-01 10:00:00'",
            "a\n2024-01-01T00:00:00\n2024-01-01T10:00:00\n",
        ),
    ] {
        let sql = format!("SELECT {first} AS a UNION ALL SELECT {second} ORDER BY a");
        for subcommand in ["query", "shell"] {
            assert_eq!(success(earlyjoin(&folder, &[subcommand, "--format=csv"], &sql)), expected);
        }
    }
}

#[test]
fn a_file_is_a_table() {
    let folder = Folder::new(4);
    folder.write("day=1/My Notes.csv", "k,note\n3,it's\n");
    folder.write("other/r.csv", "k\n3\n");
    for (sql, expected) in [
        ("SELECT 'é' AS e, my_notes.note FROM 'day=1/My Notes.csv'", "e,note é,it's"),
        ("FROM '~/other/*.csv'", "k 3"),
        (
            "SELECT r.k, 'other/r.csv' AS f FROM r, 'other/r.csv' o WHERE r.k = o.k",
            "k,f 3,other/r.csv",
        ),
        (
            "SELECT count(*) AS n FROM read_parquet('?.parquet') a\nJOIN '?.parquet' b USING (k)",
            "n 12",
        ),
    ] {
        assert_eq!(lines(&folder, sql), expected, "{sql}");
    }
    let arguments = [
        "query",
        "-t",
        "day=1/My Notes.csv",
        "-t",
        "-",
        "-o",
        "out.csv",
        "FROM my_notes JOIN stdin USING (k)",
    ];
    assert_eq!(success(earlyjoin(&folder, &arguments, "k\n3\n")), "");
    assert_eq!(std::fs::read_to_string(folder.path("out.csv")).unwrap(), "k,note\n3,it's\n");
    assert_fails(
        earlyjoin(&folder, &["query", "-o", "out.csv", "FROM 'out.csv'"], ""),
        &["is an input"],
    );
}

#[tokio::test]
async fn the_library_opens_no_file_that_a_query_names() {
    let (folder, session) =
        (Folder::new(1), earlyjoin_sources::Session::builder().build().unwrap());
    let error = session.sql(&format!("FROM '{}'", folder.path("r.parquet").display())).await;
    assert!(error.unwrap_err().to_string().ends_with("there are no tables"));
}

#[test]
fn sql_from_a_file_or_standard_input() {
    let (folder, sql) = (Folder::new(4), "-- how many?\nSELECT count(*) AS n FROM 'r.parquet';\n");
    folder.write("q.sql", format!("\u{feff}{sql}"));
    for (last, input) in [("-fq.sql", ""), ("-", sql), ("--threads=1", sql)] {
        assert_eq!(success(earlyjoin(&folder, &["query", "--format=csv", last], input)), "n\n4\n");
    }
    assert_fails(earlyjoin(&folder, &["query", "-f", "gone.sql"], ""), &["gone.sql"]);
    assert_fails(earlyjoin(&folder, &["query", "-t", "-"], sql), &["both SQL and the table"]);
}

#[test]
fn a_mistake_gets_one_short_line() {
    let folder = Folder::new(4);
    for (sql, part) in [
        ("FROM rr", "no table is called 'rr'; the tables are r, s"),
        ("SELECT * FROM rr JOIN s USING (k)", "no table is called 'rr'; the tables are r, s"),
        ("SELECT kk FROM r", "no column is called 'kk'; the columns are r.k, r.text"),
        ("SELECT k FROM r, s", "'k' is ambiguous"),
        ("SELECT 1 +", "syntax error: expected an expression, found the end of the query"),
        ("SELECT 'open", "at line 1, column 8"),
        ("SELECT 1; SELECT 2", "several statements"),
        ("SELECT sum(text) FROM r", "'sum' cannot take"),
        ("SELECT lower(1, 2)", "expects 1 arguments"),
        ("SELECT text, count(*) FROM r", "GROUP BY"),
        ("FROM r WHERE row_number() OVER () = 1", "a window function may stand only"),
        ("FROM r JOIN s ON count(*) = 1", "an aggregate may stand only"),
        ("SELECT max(*) FROM r", "only count takes *"),
        ("FROM r PIVOT (sum(k) FOR k IN (1))", "not supported: PIVOT"),
        ("SELECT text COLLATE x FROM r", "not supported: COLLATE"),
        ("SELECT substr(text) FROM r", "Substring"),
        ("SELECT text::int FROM r", "Cannot cast string 'row 0'"),
        ("FROM read_csv('r.csv', delim = ';')", "read_csv takes one location in quotes"),
        ("FROM r WHERE unnest([k]) = 1", "unnest may stand only in SELECT and FROM"),
        ("FROM r ORDER BY k FOR UPDATE", "not supported: FOR UPDATE"),
        ("DELETE FROM r", "may only read"),
    ] {
        let output = folder.run("r.parquet", "", sql);
        let message = String::from_utf8_lossy(&output.stderr).into_owned();
        assert_fails(output, &[part]);
        let is_noise = |noise: &&str| message.trim_end().contains(*noise);
        let noise = ["\n", "{", "nternal", "Error", "datafusion"].into_iter().find(is_noise);
        assert!(noise.is_none() && message.len() < 200, "{message}");
    }
}

#[test]
fn a_plot_is_not_svg_under_another_name() {
    let folder = Folder::new(4);
    let output = folder.subcommand("compare", "r.parquet", "--plot x.PNG", JOIN).output().unwrap();
    assert!(
        !output.status.success() && String::from_utf8_lossy(&output.stderr).contains("SVG only")
    );
    assert!(!folder.path("x.PNG").exists());
}
