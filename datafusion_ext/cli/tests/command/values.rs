//! The types of text columns: nulls, dates, declared types, and queries that want the text.

use crate::fixture::*;

/// What `sql` prints as CSV for a file of `text`.
#[track_caller]
fn csv(name: &str, text: &str, options: &str, sql: &str) -> String {
    let folder = Folder::new(1);
    folder.write(name, text);
    folder.csv(name, options, sql)
}

#[track_caller]
fn fails(name: &str, text: &str, options: &str, sql: &str, parts: &[&str]) {
    let folder = Folder::new(1);
    folder.write(name, text);
    assert_fails(folder.run(name, options, sql), parts);
}

#[test]
fn nothing_is_null_except_among_words() {
    let text =
        "x,d,b,country,f\n9.5,2024-01-31,true,FR,1\nNA,NULL,\\N,NA,inf\n#N/A,,N/A,NULL,NaN\n";
    let sql = "SELECT avg(x) a, max(d) + INTERVAL '1 day' b, bool_and(b) c, count(country) d, min(f) e FROM r";
    assert_eq!(csv("r.csv", text, "", sql), "a,b,c,d,e\n9.5,2024-02-01,true,3,1.0\n");
    assert_eq!(csv("r.csv", "c\nNA\nNA\n", "", "SELECT max(c) AS c FROM r"), "c\nNA\n");
    let (text, sql) = ("x,c\n1,-\n-999,NA\n-,FR\n", "SELECT sum(x) AS x, count(c) AS c FROM r");
    assert_eq!(csv("r.csv", text, "--null - --null r=-999", sql), "x,c\n1,2\n");
    let json = "{\"x\":1,\"c\":\"NA\"}\n{\"x\":\"NA\",\"c\":\"\"}\n{\"x\":2,\"c\":\"-\"}\n";
    assert_eq!(csv("r.jsonl", json, "--null -", sql), "x,c\n3,2\n");
}

#[test]
fn a_long_float_of_json_is_read_also_beside_nulls_and_from_a_pipe() {
    let rows = |values: &[&str]| values.iter().map(|x| format!("{{\"x\":{x}}}\n")).collect();
    let numbers = ["1e-00001", "1000000000000000.0", "1700000000000001", "12345678901234567.5"];
    let (clean, with_null): (String, String) = (rows(&numbers), rows(&["\"NA\""]));
    let sql = "SELECT CAST(x AS BIGINT) AS x FROM r WHERE x > 0 ORDER BY 1";
    let expected = "x\n0\n1000000000000000\n1700000000000001\n12345678901234568\n";
    assert_eq!(csv("r.jsonl", &clean, "", sql), expected);
    assert_eq!(csv("r.jsonl", &clean, "--null -", sql), expected);
    assert_eq!(csv("r.jsonl", &(with_null + &clean), "", sql), expected);
    assert_eq!(success(Folder::new(1).pipe(clean.as_bytes(), "--format csv", sql)), expected);
}

#[test]
fn a_typographic_minus_is_a_minus() {
    let text = "n,x\n\u{2212}4,\u{2212}0.5\n1,2.0\n";
    assert_eq!(csv("r.csv", text, "", "SELECT sum(n) AS n, sum(x) AS x FROM r"), "n,x\n-3,1.5\n");
    fails(
        "r.csv",
        "x\n$1\n",
        "",
        "SELECT avg(x) FROM r",
        &["error: the function 'avg' cannot take"],
    );
}

#[test]
fn a_stray_cell_is_named_when_a_query_fails_on_it() {
    let text = "id,x,d\n1,9.5,2024-01-01\n2,\"a\nb\",2024-01-02\n3,4,soon\n4,5,2024-01-03\n";
    for sql in [
        "SELECT avg(x) FROM r",
        "SELECT x * 2 FROM r",
        "SELECT id FROM r WHERE x > 1.5",
        "SELECT sum(CAST(x AS DOUBLE)) FROM r",
    ] {
        fails("r.csv", text, "", sql, &["r.csv", "column 'x'", "line 3", "'a b'", "--null"]);
    }
    fails(
        "r.csv",
        text,
        "",
        "SELECT date_part('year', d) FROM r",
        &["column 'd'", "line 5", "'soon'"],
    );
    fails(
        "r.jsonl",
        "{\"x\":1}\n\n{\"x\":\"?\"}\n",
        "",
        "SELECT avg(x) FROM r",
        &["line 3", "'?'"],
    );
    let late = format!("x\n{}oops\n", "1.5\n".repeat(300_000));
    fails("r.csv", &late, "", "SELECT avg(x) FROM r", &["line 300002", "'oops'"]);
}

#[test]
fn declared_types_are_kept_to() {
    let text = "zip,n,price,ok,at\n1234,007,\"1,234.50\",yes,2024-01-31\n5678,NA,0.10,0,2024-01-31 10:00\n";
    let options = "--type zip=text --type r=N=int --type price=decimal(8,2) --type ok=boolean --type at=timestamp";
    assert_eq!(
        csv("r.csv", text, &format!("{options} --format json"), "SELECT * FROM r"),
        "{\"zip\":\"1234\",\"n\":7,\"price\":1234.50,\"ok\":true,\"at\":\"2024-01-31T00:00:00\"}\n\
         {\"zip\":\"5678\",\"n\":null,\"price\":0.10,\"ok\":false,\"at\":\"2024-01-31T10:00:00\"}\n"
    );
    fails(
        "r.csv",
        text,
        "--type price=int",
        "SELECT price FROM r",
        &["'1,234.50'", "line 2", "Int64"],
    );
    fails(
        "r.csv",
        "x\n0.125\n",
        "--type x=decimal(8,2)",
        "SELECT x FROM r",
        &["'0.125'", "line 2"],
    );
    let (options, sql) = ("--type n=int --type t=time", "SELECT * FROM r");
    assert_eq!(csv("r.csv", "n,t\n1.0,9:05\n", options, sql), "n,t\n1,09:05:00\n");
    fails("r.csv", "n,t\n1,1\n", options, sql, &["column 't'"]);
    fails("r.csv", text, "--type nope=int", "SELECT 1", &["'nope'"]);
    assert_eq!(
        csv("r.json", "[{\"x\":\"07\"},{\"x\":1}]", "--type x=int", "SELECT sum(x) AS x FROM r"),
        "x\n8\n"
    );
}

#[test]
fn the_usual_spellings_of_dates_and_times() {
    let columns = [
        (["2015/01/02", "2015/1/13"], ["2015-01-02", "2015-01-13"]),
        (["02.01.2015", "13.01.2015"], ["2015-01-02", "2015-01-13"]),
        (["1/2/2015", "1/13/2015"], ["2015-01-02", "2015-01-13"]),
        (["2 Jan 2015", "13-JAN-2015"], ["2015-01-02", "2015-01-13"]),
        (["January 2nd, 2015", "Tue, Sept. 1 2015"], ["2015-01-02", "2015-09-01"]),
        (
            ["1/2/2015 12:05 AM", "1/13/2015 3:04:05 pm"],
            ["2015-01-02T00:05:00", "2015-01-13T15:04:05"],
        ),
        (
            ["2015-01-02", "9999-12-31 23:59:59.5"],
            ["2015-01-02T00:00:00", "9999-12-31T23:59:59.500"],
        ),
        (
            ["2015-01-02T03:04:05.123456789+0130", "2015-01-02 03:04:05 UTC"],
            ["2015-01-02T01:34:05.123456789Z", "2015-01-02T03:04:05Z"],
        ),
        (["9:05:00", "1:00 PM"], ["09:05:00", "13:00:00"]),
    ];
    let unchanged = [
        ["1.2.10", "1.2.9"],
        ["3:16", "12:30"],
        ["2015-02-30", "2015-02-28"],
        ["2015-01-02T03:04:05Z", "2015-01-02 03:04:05"],
    ];
    let columns: Vec<_> =
        columns.into_iter().chain(unchanged.map(|texts| (texts, texts))).collect();
    let names: Vec<_> = (0..columns.len()).map(|index| format!("c{index}")).collect();
    let line = |cells: Vec<&str>| cells.join("\t") + "\n";
    let object = |cells: Vec<&str>| {
        let members: Vec<_> =
            names.iter().zip(cells).map(|(name, cell)| format!("\"{name}\":\"{cell}\"")).collect();
        format!("{{{}}}\n", members.join(","))
    };
    let given = [0, 1].map(|row| columns.iter().map(|(given, _)| given[row]).collect::<Vec<_>>());
    let expected =
        [0, 1].map(|row| object(columns.iter().map(|(_, read)| read[row]).collect())).concat();
    let tsv = names.join("\t") + "\n" + &given.clone().map(line).concat();
    assert_eq!(csv("r.tsv", &tsv, "--format json", "SELECT * FROM r"), expected);
    assert_eq!(
        csv("r.jsonl", &given.map(object).concat(), "--format json", "SELECT * FROM r"),
        expected
    );
    let sql = "SELECT count(*) AS n FROM r WHERE date BETWEEN '2015-01-01' AND '2015-12-31'";
    assert_eq!(csv("r.csv", "date\n2015/01/02\n", "", sql), "n\n1\n");
}

#[test]
fn dates_with_two_readings_stay_text_and_cannot_be_ordered() {
    let text = "id,d\n1,01/02/2015\n2,02/01/2015\n";
    for sql in [
        "SELECT * FROM r ORDER BY 2",
        "SELECT max(d) FROM r",
        "SELECT id FROM r WHERE d >= '2015-01-15'",
        "SELECT id FROM r WHERE d IN ('2015-02-01')",
        "SELECT id FROM r WHERE d = DATE '2015-02-01'",
        "WITH t AS (SELECT d AS day FROM r) SELECT rank() OVER (ORDER BY day) FROM t",
        "SELECT 1 FROM s WHERE EXISTS (SELECT 1 FROM r a JOIN r b ON a.d < b.d)",
        "SELECT date_part('year', d) FROM r",
    ] {
        fails("r.csv", text, "", sql, &["'01/02/2015'", "line 2", "--date-format %d/%m/%Y"]);
    }
    fails("r.csv", "d\n1/13/15\n", "", "SELECT max(d) FROM r", &["--date-format %m/%d/%y"]);
    fails("r.csv", text, "--type d=date", "SELECT d FROM r", &["--date-format"]);
    for (options, sql, expected) in [
        ("", "SELECT d FROM r WHERE d = '02/01/2015' GROUP BY d", "d\n02/01/2015\n"),
        ("", "SELECT to_date(d, '%d/%m/%Y') AS d FROM r ORDER BY d", "d\n2015-01-02\n2015-02-01\n"),
        ("--date-format %m/%d/%Y", "SELECT id FROM r ORDER BY d", "id\n1\n2\n"),
        (
            "--date-format %m/%d/%Y --date-format r=%d/%m/%Y",
            "SELECT id FROM r ORDER BY d",
            "id\n2\n1\n",
        ),
        ("--type d=text", "SELECT max(d) AS d FROM r", "d\n02/01/2015\n"),
    ] {
        assert_eq!(csv("r.csv", text, options, sql), expected, "{sql}");
    }
    let late = format!("d\n{}13/02/2015\n", "01/02/2015\n".repeat(110_000));
    assert_eq!(csv("r.csv", &late, "", "SELECT min(d) AS d FROM r"), "d\n2015-02-01\n");
}

#[test]
fn a_query_that_uses_a_column_as_text_gets_the_text() {
    let text = "id,x,d\n1,9.5,31/01/2015\n2,NA,01/02/2015\n3,,02/02/2015\n";
    for (sql, expected) in [
        ("SELECT to_date(d, '%d/%m/%Y') AS v FROM r WHERE id = 2", "2015-02-01"),
        ("SELECT to_timestamp(d, '%d/%m/%Y') AS v FROM r WHERE id = 1", "2015-01-31T00:00:00"),
        ("SELECT avg(try_cast(x AS DOUBLE)) AS v FROM r", "9.5"),
        ("SELECT count(try_cast(x AS INT)) AS v FROM r", "0"),
        ("SELECT sum(CAST(nullif(x, 'NA') AS DOUBLE)) AS v FROM r", "9.5"),
        ("SELECT id AS v FROM r WHERE x = 'NA'", "2"),
        ("SELECT count(*) AS v FROM r WHERE d LIKE '%/02/2015'", "2"),
        ("SELECT max(substr(day, 1, 2)) AS v FROM (SELECT d AS day FROM r)", "31"),
        ("SELECT avg(x) AS v FROM r WHERE split_part(d, '/', 2) = '01'", "9.5"),
        ("SELECT id AS v FROM r WHERE d = '01/02/2015'", "2"),
    ] {
        assert_eq!(csv("r.csv", text, "", sql), format!("v\n{expected}\n"), "{sql}");
    }
    let sql = "SELECT substr(t, 12, 2) AS h FROM r WHERE t >= '2015-01-31' ORDER BY t";
    assert_eq!(csv("r.jsonl", "{\"t\":\"2015-01-31T10:00:00Z\"}", "", sql), "h\n10\n");
    let sql = "SELECT substr(d, 1, 2) FROM r WHERE d > '2015-01-31'";
    fails("r.csv", text, "", sql, &["column 'd'", "as text in one place"]);
}
