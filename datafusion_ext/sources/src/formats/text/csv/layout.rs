//! Finds the dialect and the header of a CSV file from its first lines.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::tokenizer::{Dialect, Tokenizer};
use crate::error::{Error, Result, Setting};
use crate::formats::cells::census::{Kind, Rules, is_usual_null};
use crate::formats::cells::numbers::is_number;
use crate::formats::detect::extension;
use crate::formats::options::{QuoteEscape, ReadOptions};
use crate::formats::text::bytes::count;

/// A title has at most this many lines.
const TITLE_LINES: usize = 20;
/// A dialect is judged by this many records.
const JUDGED_RECORDS: usize = 200;

#[derive(Debug, Clone)]
pub(super) struct Layout {
    pub dialect: Dialect,
    /// All that comes before the first row.
    pub preamble: Vec<u8>,
    /// A name for each cell of the header.
    pub names: Vec<String>,
    /// Which of them the header left empty.
    pub is_unnamed: Vec<bool>,
}

struct Record {
    cells: Vec<String>,
    /// Where it starts and ends in the text.
    start: usize,
    end: usize,
}

impl Record {
    /// The cells up to the last that has something in it.
    fn width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }
}

/// The first records of `text` that are not empty, and the error that ended them.
fn first_records(text: &str, line: u64, dialect: Dialect) -> (Vec<Record>, Option<Error>) {
    let mut tokenizer = Tokenizer::new(text, line, dialect);
    let mut records = Vec::new();
    while records.len() < JUDGED_RECORDS {
        let start = tokenizer.position;
        let mut spans = Vec::new();
        match tokenizer.next_record(&mut spans) {
            Ok(true) => {}
            ended => return (records, ended.err()),
        }
        let cells = spans.into_iter().map(|span| tokenizer.cell(span).text().to_owned()).collect();
        records.extend(
            Some(Record { cells, start, end: tokenizer.position }).filter(|r| r.width() > 0),
        );
    }
    (records, None)
}

/// How the first lines read in one dialect. Better readings order first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Reading {
    mostly_ragged: bool,
    title_records: usize,
    ragged: usize,
    width: Reverse<usize>,
}

/// `None` if `records` do not make a table.
fn judge(records: &[Record]) -> Option<Reading> {
    let mut widths: Vec<_> = records.iter().skip(records.len() / 2).map(Record::width).collect();
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).map_or(2, |&width| width.max(2));
    // A row of data is never taken for the header that stands above it.
    let is_header = |&index: &usize| {
        index == 0
            || (index + 1 < records.len()
                && !records[index].cells.iter().any(|cell| is_number(cell)))
    };
    let title_records = records.iter().take(TITLE_LINES).position(|record| record.width() >= usual);
    let title_records =
        title_records.filter(is_header).or((records.first()?.cells.len() > 1).then_some(0))?;
    let header = &records[title_records];
    let rows = &records[title_records + 1..];
    let is_ragged =
        |row: &&Record| row.cells.len() < header.width() || row.width() > header.cells.len();
    let ragged = rows.iter().filter(is_ragged).count();
    let mostly_ragged =
        2 * ragged > rows.len() || rows.first().is_some_and(|row| row.cells.len() == 1);
    (title_records == 0 || !mostly_ragged).then_some(Reading {
        mostly_ragged,
        title_records,
        ragged,
        width: Reverse(header.cells.len()),
    })
}

/// Whether `first` may as well be a row like `rows`: it has numbers or dates where they have, and
/// no word above such a column. Years above other numbers are taken for names.
fn looks_like_a_row(first: &[String], rows: &[Record], rules: &Rules) -> bool {
    let is_year = |text: &str| {
        text.len() == 4 && text.parse().is_ok_and(|year: u32| (1800..=2200).contains(&year))
    };
    // pandas leaves the index without a name, and numbers the columns that have none.
    let is_count = |(index, name): (usize, &String)| *name == index.to_string();
    if first.len() > 1 && first[0].is_empty() && first[1..].iter().enumerate().all(is_count) {
        return false;
    }
    let mut is_like = first.iter().all(|name| is_number(name));
    for (place, name) in first.iter().map(|name| name.trim()).enumerate() {
        let is_value =
            |text: &&str| !text.is_empty() && !is_usual_null(text) && !rules.is_null(text);
        let below =
            rows.iter().filter_map(|row| Some(row.cells.get(place)?.trim())).filter(is_value);
        let mut kinds = below.clone().map(|text| Kind::of(text, rules));
        let kind =
            kinds.next().filter(|&kind| kind != Kind::Word && kinds.all(|other| other == kind));
        match kind.filter(|_| is_value(&name)) {
            Some(kind) if Kind::of(name, rules) != kind => return false,
            Some(_) if is_year(name) && !below.clone().any(is_year) => {}
            Some(_) => is_like = true,
            None => {}
        }
    }
    is_like
}

/// A name for each of `header`: `column3` for an empty one, and `a_1` for a second `a`.
fn distinct_names(header: &[&str]) -> Vec<String> {
    let mut taken: HashSet<_> = header.iter().map(|name| name.to_string()).collect();
    let mut seen = HashSet::new();
    let name = |(place, &name): (usize, &&str)| {
        if !name.is_empty() && seen.insert(name.to_owned()) {
            return name.to_owned();
        }
        let stem = if name.is_empty() { format!("column{}", place + 1) } else { name.to_owned() };
        let mut names =
            [stem.clone()].into_iter().chain((1..).map(|number| format!("{stem}_{number}")));
        names.find(|name| taken.insert(name.clone())).expect("there is no end of numbers")
    };
    header.iter().enumerate().map(name).collect()
}

impl Layout {
    /// `text` is the start of the file `name`. `None` says that it has no record.
    pub fn detect(
        name: &str,
        text: &str,
        options: &ReadOptions,
        rules: &Rules,
    ) -> Result<Option<Self>> {
        let first_end = text.find(['\n', '\r']).map(|at| &text[at..]);
        let only_returns = first_end.is_some_and(|rest| {
            rest.starts_with('\r')
                && rest.len() > 1
                && !rest.trim_start_matches('\r').starts_with('\n')
        });
        let newline = if only_returns { b'\r' } else { b'\n' };
        let lines_before = options.header_line.unwrap_or(0).saturating_sub(1) as usize;
        let mut skipped: usize =
            text.split_inclusive(newline as char).take(lines_before).map(str::len).sum();
        // Excel's way to name the delimiter.
        let mut named = options.delimiter;
        if let [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] = text.as_bytes()[skipped..] {
            named = named.or(Some(delimiter));
            skipped += 5;
        }
        let line = 1 + count(newline, &text.as_bytes()[..skipped]);
        let body = &text[skipped..];

        let usual = if matches!(&*extension(name), "tsv" | "tab") { b'\t' } else { b',' };
        let (mut dialect, title_records) = choose_dialect(body, named, usual, newline, options)?;
        let title_records = if options.header_line.is_some() { 0 } else { title_records };
        let (mut records, mut failure) = first_records(body, line, dialect);
        let is_padded =
            |header: &Record| header.cells.iter().skip(1).any(|name| name.starts_with(' '));
        if records.get(title_records).is_some_and(is_padded) {
            dialect.is_padded = true;
            (records, failure) = first_records(body, line, dialect);
        }
        let Some((header, rows)) = records.get(title_records..).and_then(<[_]>::split_first) else {
            return failure.map_or(Ok(None), Err);
        };
        if options.header_line.is_none() && looks_like_a_row(&header.cells, rows, rules) {
            let line = line + count(newline, &body.as_bytes()[..header.start]);
            let message =
                format!("line {line} looks like a row of data, so the file may have no header");
            let options = [0, line].map(|line| Setting::HeaderLine.to(line));
            return Err(Error::ambiguous(message).at_line(line).suggest("say", options));
        }
        let has_header = options.header_line != Some(0);
        let cells: Vec<_> =
            header.cells.iter().map(|name| if has_header { name.trim() } else { "" }).collect();
        Ok(Some(Self {
            dialect,
            preamble: text.as_bytes()
                [..skipped + if has_header { header.end } else { header.start }]
                .to_vec(),
            names: distinct_names(&cells),
            is_unnamed: cells.iter().map(|name| has_header && name.is_empty()).collect(),
        }))
    }

    /// Whether `text`, the start of a pipe, reaches past its header to a row.
    pub fn has_row(text: &str, options: &ReadOptions) -> bool {
        match Self::detect("", text, options, &Rules::default()) {
            Ok(Some(layout)) => {
                !first_records(&text[layout.preamble.len()..], 1, layout.dialect).0.is_empty()
            }
            Ok(None) => false,
            Err(_) => text.lines().count() > 1,
        }
    }
}

/// The dialect in which `text` reads best, and the number of records above its header.
fn choose_dialect(
    text: &str,
    named: Option<u8>,
    usual: u8,
    newline: u8,
    options: &ReadOptions,
) -> Result<(Dialect, usize)> {
    let dialect = |delimiter, escape| Dialect { delimiter, escape, is_padded: false, newline };
    let read = |delimiter| {
        let (records, failure) = first_records(text, 1, dialect(delimiter, options.escape));
        let reading = judge(&records);
        let is_flawed =
            failure.is_some() || reading.as_ref().is_none_or(|reading| reading.ragged > 0);
        if is_flawed && options.escape.is_none() && text.contains("\\\"") {
            let escaped = dialect(delimiter, Some(QuoteEscape::Backslash));
            let (others, other_failure) = first_records(text, 1, escaped);
            let is_better = |other: &Reading| {
                (failure.is_some() && (other_failure.is_none() || others.len() > records.len()))
                    || reading.as_ref().is_none_or(|reading| other < reading)
            };
            if let Some(other) = judge(&others).filter(is_better) {
                return Some((other, escaped));
            }
        }
        Some((reading?, dialect(delimiter, options.escape)))
    };
    let candidates = named.map_or(b",;\t|".to_vec(), |delimiter| vec![delimiter]);
    let mut readings: Vec<_> = candidates.into_iter().filter_map(read).collect();
    readings.sort_by(|(a, one), (b, other)| (a, one.delimiter).cmp(&(b, other.delimiter)));
    match &readings[..] {
        [(a, one), (b, other), ..] if a == b && usual != b'\t' => {
            let one = one.delimiter as char;
            let other = other.delimiter as char;
            let message = format!("both {one:?} and {other:?} could separate its cells");
            Err(Error::ambiguous(message).suggest("choose with", [Setting::Delimiter]))
        }
        [(best, dialect), ..] => Ok((*dialect, best.title_records)),
        [] => Ok((dialect(named.unwrap_or(usual), options.escape), 0)),
    }
}
