//! CSV, TSV and JSON Lines as people save them.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::fixture::*;

const CLEAN: &str = "id,name,price\n007,Zoë,1.5\n8,\"a, b\",1234.25\n";
const ROWS: &str = "{\"id\":\"007\",\"name\":\"Zoë\",\"price\":1.5}\n{\"id\":\"8\",\"name\":\"a, b\",\"price\":1234.25}\n";

fn read(name: &str, bytes: impl AsRef<[u8]>, options: &str, sql: &str) -> std::process::Output {
    let folder = Folder::new(1);
    std::fs::write(folder.path(name), bytes).unwrap();
    folder.run(name, &format!("--format json {options}"), sql)
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn each_way_to_save_it_gives_the_clean_rows() {
    let european = "id;name;price\n007;Zoë;1,5\n8;a, b;1.234,25\n";
    let cases: Vec<(&str, Vec<u8>, &str)> = vec![
        ("r.csv", CLEAN.into(), ""),
        ("R.CSV", format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into(), ""),
        ("r.csv", utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes), ""),
        ("r.txt", utf16(CLEAN, u16::to_le_bytes), ""),
        ("r.csv.gz", gzip(CLEAN), ""),
        ("r.csv.zst", zstd::encode_all(CLEAN.as_bytes(), 0).unwrap(), ""),
        ("r.csv", CLEAN.replace('\n', "\r").into(), ""),
        ("r.csv", "id, name, price\n007, Zoë, 1.5\n8, \"a, b\", 1234.25\n".into(), ""),
        ("r.json", format!("[\n  {}]\n", ROWS.replacen("}\n", "},\n  ", 1)).into(), ""),
        ("r.csv", encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(), "--encoding r=latin1"),
        ("r.csv", european.into(), ""),
        ("r.csv", european.replace('.', "\u{a0}").into(), ""),
        ("r.csv", format!("sep=;\n{european}").into(), ""),
        ("r.csv", format!("Prices, in euros\n\n{european}").into(), ""),
        ("r.csv", format!("Prices,,\n,,\n{}\n,,\n", CLEAN.replace("\n8", "\n\n8")).into(), ""),
        ("r.csv", format!("a,b,c\n{CLEAN}").into(), "--header-line 2"),
        ("r.csv", CLEAN.replace('\n', ",\n").into(), ""),
        ("r.tsv", "id\tname\tprice\n007\tZoë\t1.5\n8\ta, b\t1,234.25".into(), ""),
        ("r.jsonl", ROWS.replace("\"8\"", "8").into(), ""),
        ("r.NDJSON.gz", gzip(&format!("\u{feff}{}", ROWS.replace('\n', "\r\n\r\n"))), ""),
    ];
    for (name, bytes, options) in cases {
        assert_eq!(
            success(read(name, &bytes, options, "SELECT * FROM r")),
            ROWS,
            "{}",
            String::from_utf8_lossy(&bytes)
        );
        let options = format!("--format json {options}");
        assert_eq!(
            success(Folder::new(1).pipe(&bytes, &options, "SELECT * FROM r")),
            ROWS,
            "{name}"
        );
    }
}

#[test]
fn no_key_is_misread() {
    let late = format!("k\n{}x7\n", "7\n".repeat(1_000_000));
    for (name, text, expected) in [
        ("r.csv", late.as_str(), "\"x7\""),
        ("r.csv", "k\n1\n92345678901234567891\n", "\"92345678901234567891\""),
        ("r.csv", "k\n0.5\n9007199254740993\n", "\"9007199254740993\""),
        ("r.csv", "k\n1\n9007199254740993\n", "9007199254740993"),
        ("r.csv", "k\n1\n12E3\n", "\"12E3\""),
        ("r.csv", "k\n+4912\n", "\"+4912\""),
        ("r.csv", "k;n\n192.168.100.200;1\n", "\"192.168.100.200\""),
        ("r.csv", "k\n2024-02-29\n", "\"2024-02-29\""),
        ("r.jsonl", "{\"k\":1}\n{\"k\":92345678901234567891}", "\"92345678901234567891\""),
    ] {
        assert_eq!(
            success(read(name, text, "", "SELECT max(k) AS k FROM r")),
            format!("{{\"k\":{expected}}}\n")
        );
    }
}

#[test]
fn what_is_ambiguous_or_broken_is_named() {
    let gzipped = gzip(CLEAN);
    let cases: [(&str, &[u8], &[&str]); 15] = [
        ("r.csv", b"id,name\n1,Zo\xEB\n", &["line 2", "--encoding"]),
        ("r.csv", b"id;n\n1;1,234\n", &["'1,234'", "line 2", "--decimal"]),
        ("r.csv", b"a,b;c\nx,y;z\n", &["--delimiter"]),
        ("r.csv", b"1,2\n3,4\n", &["--header-line 0"]),
        ("r.csv", b"a,b,c\n1,2,3\n4,5,6\n7,8", &["line 4 has 2 cells"]),
        ("r.csv", b"a,b\n1,\"open\n2,x\n", &["line 2", "never closed"]),
        ("r.tbl", b"1|a|9|\n2|b|8|\n", &["line 1", "--header-line 0"]),
        ("r.csv", b"a,2024-01-31\nb,2024-02-01\n", &["--header-line 0"]),
        ("r.csv.bz2", b"BZh91AY&SY\x8f\x01", &["bzip2"]),
        ("r.csv", b"Salted__\x8f\x01\xfe", &["encrypted"]),
        ("r.csv", b"\x85\x02\x0c\x03\xe7\x19\xc1k\x9a\x11\xf0", &["compressed or encrypted"]),
        ("r.csv.gz", &gzipped[..gzipped.len() - 9], &["r.csv.gz"]),
        ("r.json", b"[{\"a\":1},", &["never closed"]),
        ("r.jsonl", b"{\"a\":1}\n{\"a\":", &["line 2"]),
        ("r.jsonl", b"{\"a\":1}\n{\"a\": NaN}", &["line 2", "'NaN}'"]),
    ];
    for (name, bytes, parts) in cases {
        assert_fails(read(name, bytes, "", "SELECT * FROM r"), parts);
    }
    assert_eq!(
        success(read("r.csv", "id;n\n1;1,234\n", "--decimal comma", "SELECT n FROM r")),
        "{\"n\":1.234}\n"
    );
    assert_eq!(
        success(read("r.csv", "1,2\n", "--header-line 0", "SELECT * FROM r")),
        "{\"column1\":1,\"column2\":2}\n"
    );
}

#[test]
fn headers_and_quotes_as_other_programs_write_them() {
    let filler = "0,plain\n".repeat(140_000);
    for (text, options, expected) in [
        ("a,a,a_1,\n1,2,3,4\n", "", r#"{"a":1,"a_2":2,"a_1":3,"column4":4}"#),
        ("country,2019,2020\nFR,1,2\n", "", r#"{"country":"FR","2019":1,"2020":2}"#),
        ("1|a|\n", "--header-line 0", r#"{"column1":1,"column2":"a","column3":null}"#),
        ("k,t\n1,\"say \\\"hi\\\", \\\\\"\n", "", r#"{"k":1,"t":"say \"hi\", \\"}"#),
        ("k,t\n1,\"5\\\"\"\n", "", r#"{"k":1,"t":"5\""}"#),
        ("k,t\n1,\"C:\\dir\\\"\n", "", r#"{"k":1,"t":"C:\\dir\\"}"#),
        ("k,t\n1,\"a\\\\b\"\n", "--quote-escape backslash", r#"{"k":1,"t":"a\\b"}"#),
        (&format!("k,t\n{filler}1,\"a \\\"b\\\" c\"\n"), "", r#"{"k":1,"t":"a \"b\" c"}"#),
    ] {
        let sql = "SELECT * FROM r ORDER BY 1 DESC LIMIT 1";
        assert_eq!(success(read("r.csv", text, options, sql)).trim(), expected);
    }
}

#[test]
fn a_file_of_many_chunks_keeps_its_rows_and_their_order() {
    let note = |key: usize| format!("\"{key} \"\"é\"\",\n{}\"", "x".repeat(key % 400));
    let text = (0..12_000)
        .fold("k,note\n".to_owned(), |text, key| text + &format!("{key},{}\n", note(key)));
    let folder = Folder::new(1);
    folder.write("r.csv", &text);
    success(folder.run("r.csv", "--threads 4 --output r.jsonl", "SELECT * FROM r"));
    let json = std::fs::read_to_string(folder.path("r.jsonl")).unwrap();
    folder.write("r.json", format!("[{}]", json.trim().replace('\n', ",")));
    for path in ["r.jsonl", "r.json"] {
        assert!(folder.csv(path, "--threads 4", "SELECT * FROM r") == text, "{path}");
    }
    assert!(success(folder.pipe(text.as_bytes(), "--format csv", "SELECT * FROM r")) == text);
}

#[test]
fn a_column_is_found_in_any_case_unless_two_would_fit() {
    let text = "CustomerID,Total,ab,AB,Cd,CD\n1,5,0,1,2,3\n2,6,0,1,2,3\n";
    for (sql, expected) in [
        ("SELECT customerid FROM r WHERE TOTAL = 5", "{\"CustomerID\":1}"),
        (
            "SELECT x.CustomerID FROM r x JOIN r y USING (customerId) WHERE y.total = 5",
            "{\"CustomerID\":1}",
        ),
        ("SELECT -Total AS total FROM r ORDER BY total LIMIT 1", "{\"Total\":-6}"),
        ("SELECT ab, \"AB\" FROM r LIMIT 1", "{\"ab\":0,\"AB\":1}"),
    ] {
        assert_eq!(success(read("r.csv", text, "", sql)).trim(), expected);
    }
    assert_fails(read("r.csv", text, "", "SELECT cd FROM r"), &["\"CD\" or \"Cd\""]);
}

#[test]
fn the_quoted_null_of_a_single_column_is_a_row() {
    let got = success(read("r.csv", "a\n1\n\"\"\n\n3\n", "", "SELECT * FROM r"));
    assert_eq!(got, "{\"a\":1}\n{\"a\":null}\n{\"a\":3}\n");
}

#[test]
fn a_large_float_in_json_is_a_float_and_a_large_integer_is_text() {
    let rows = "{\"x\":6.02e23,\"n\":1}\n{\"x\":0.5,\"n\":100000000000000000001}\n";
    let sql = "SELECT arrow_typeof(x) AS x, n FROM r WHERE x < 1";
    let got = success(read("r.jsonl", rows, "", sql));
    assert_eq!(got, "{\"x\":\"Float64\",\"n\":\"100000000000000000001\"}\n");
}

#[test]
fn no_row_is_cut_where_one_block_of_a_file_meets_the_next() {
    for (quote, inner) in [("", "-"), ("\"", "\n")] {
        let cell = format!("{quote}{}{quote}", format!("{}{inner}", "é".repeat(49)).repeat(20));
        let rows: String = (0..2000).map(|k| format!("{k},{cell}\r\n")).collect();
        let sql = "SELECT count(*) AS n, sum(k) AS total, sum(length(t)) AS letters FROM r";
        assert_eq!(
            success(read("r.csv", format!("k,t\r\n{rows}"), "", sql)),
            "{\"n\":2000,\"total\":1999000,\"letters\":2000000}\n"
        );
    }
}

#[test]
fn json_escapes_give_the_characters_of_every_plane() {
    let json =
        r#"{"a":"\ud842\udfb7\uD83D\uDE00\u00e9\u00e9\\ud842\\\udbff\udffd","b":["\ud880\udc00"]}"#;
    let rows = success(read("r.jsonl", json, "", "SELECT concat(a, b[1]) AS text FROM r"));
    let row: serde_json::Value = serde_json::from_str(&rows).unwrap();
    assert_eq!(row["text"], "\u{20BB7}\u{1F600}éé\\ud842\\\u{10FFFD}\u{30000}");
}
