//! A text file is refused or read to its end, and one that nobody mutated keeps its cells.

use std::io::Write;

use earlyjoin_sources::{Session, Table};
use flate2::Compression;
use flate2::write::GzEncoder;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::{fuzz, mutate, rows};

/// The cells of a column come from one of these, but for a stray one.
const CELLS: [&[&str]; 7] = [
    &["0", "-7", "42", "9223372036854775807", "-9223372036854775808", ""],
    &["1.5", "-0.25", "1e308", "1e-400", "12345678901234567.5", "3"],
    &["1,5", "1.234,5", "1,234", "-0,0"],
    &["2024-02-29", "9999-12-31", "0001-01-01", "2023-02-29", ""],
    &[
        "2024-01-01T10:00:00",
        "2024-01-01 10:00:00.123456789",
        "9999-12-31T23:59:59Z",
        "2024-01-01T00:00:00+05:30",
    ],
    &["true", "false", "TRUE", ""],
    &["a", "é;ü", "say \"no\"", "two\nlines", "007", "+49", "NA", "a|b", "\t", " "],
];

const EXTRAS: [&[u8]; 24] = [
    b"\"",
    b",",
    b";",
    b"\t",
    b"|",
    b"\n",
    b"\r",
    b"\r\n",
    b"\0",
    b"\xff",
    b"\xff\xfe",
    b"\xc3",
    b"\xef\xbb\xbf",
    b"{",
    b"}",
    b"[",
    b"]",
    b":",
    b"null",
    b"\\",
    b"-",
    b".",
    b"e",
    b"99999999999",
];

fn table(rng: &mut StdRng) -> Vec<Vec<String>> {
    let kinds: Vec<_> = (0..rng.random_range(1..5)).map(|_| CELLS.choose(rng).unwrap()).collect();
    let mut row = |number: usize| {
        let cells = kinds.iter().map(|&kind| {
            let kind = if rng.random_bool(0.03) { CELLS.choose(rng).unwrap() } else { kind };
            (*kind.choose(rng).unwrap()).to_owned()
        });
        [format!("row \"{number}\"")].into_iter().chain(cells).collect()
    };
    (0..9).map(&mut row).collect()
}

fn delimited(rng: &mut StdRng, table: &[Vec<String>]) -> String {
    let (delimiter, end) =
        ([",", ";", "\t", "|"].choose(rng).unwrap(), ["\n", "\r\n"].choose(rng).unwrap());
    let header: Vec<_> = (0..table[0].len()).map(|column| format!("c{column}")).collect();
    let quote = |cell: &String| match cell.contains(delimiter) || cell.contains(['"', '\n']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.clone(),
    };
    let line = |row: &Vec<String>| row.iter().map(quote).collect::<Vec<_>>().join(delimiter) + end;
    [&header].into_iter().chain(table).map(line).collect()
}

fn json_lines(rng: &mut StdRng, table: &[Vec<String>]) -> String {
    let nesting = rng.random_range(0..4);
    let member = |(column, cell): (usize, &String)| {
        let value = match serde_json::from_str::<serde_json::Value>(cell) {
            Ok(_) => cell.clone(),
            Err(_) if cell.is_empty() => "null".into(),
            Err(_) => serde_json::Value::from(cell.as_str()).to_string(),
        };
        match (column, nesting) {
            (1, 0) => format!("\"c1\":[{value}]"),
            (1, 1) => format!("\"c1\":{{\"v\":{value}}}"),
            _ => format!("\"c{column}\":{value}"),
        }
    };
    let line = |row: &Vec<String>| row.iter().enumerate().map(member).collect::<Vec<_>>().join(",");
    table.iter().map(|row| format!("{{{}}}\n", line(row))).collect()
}

#[tokio::test]
async fn mutated_text_is_refused_or_read_to_its_end() {
    let (folder, extras) = (tempfile::tempdir().unwrap(), EXTRAS.map(<[u8]>::to_vec));
    let session = Session::builder().partitions(1).build().unwrap();
    let shares = fuzz(400, async |rng| {
        let table = table(rng);
        let (mut name, text) = match rng.random_bool(0.7) {
            true => ("t.csv".to_owned(), delimited(rng, &table)),
            false => ("t.jsonl".to_owned(), json_lines(rng, &table)),
        };
        let mut bytes: Vec<u8> = match rng.random_range(0..10) {
            0 => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            1 => format!("\u{feff}{text}").into(),
            _ => text.into(),
        };
        let is_intact = rng.random_bool(0.2);
        if !is_intact {
            mutate(rng, &mut bytes, &extras);
        }
        let shown = bytes.escape_ascii().to_string();
        if rng.random_bool(0.1) {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
            encoder.write_all(&bytes).unwrap();
            (name, bytes) = (name + ".gz", encoder.finish().unwrap());
            if !is_intact && rng.random() {
                mutate(rng, &mut bytes, &extras);
            }
        }
        let path = folder.path().join(name);
        std::fs::write(&path, bytes).unwrap();
        session.context().deregister_table("t").unwrap();
        if let Err(error) = session.register([Table::new("t", path.to_str().unwrap())]).await {
            return match error.to_string().contains("panic") {
                true => Err(format!("{error}: {shown}")),
                false => Ok(if is_intact { "intact, refused" } else { "refused" }),
            };
        }
        // The first pass has seen every value.
        let got =
            rows(&session, "SELECT * FROM t").await.map_err(|error| format!("{error}: {shown}"))?;
        let outline = |rows: &[Vec<String>]| -> Vec<_> {
            rows.iter().map(|row| (row.first().cloned(), row.len())).collect()
        };
        match is_intact && outline(&got) != outline(&table) {
            true => Err(format!("read {got:?} from {shown}")),
            false => Ok("read"),
        }
    })
    .await;
    assert!(shares["read"] > 0.25 && shares.get("intact, refused") < Some(&0.08), "{shares:?}");
}
