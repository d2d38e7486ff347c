//! Finds the delimiter and the header of a CSV file from its first lines, and reads its records.

use std::io::{self, Read};

use csv::{ReaderBuilder, StringRecord};

use super::values::is_number;
use super::{Hints, encoding, extension, problem};
use crate::error::{Error, Setting};
use crate::tables::threaded::Origin;

/// A title has at most this many lines.
const TITLE_LINES: usize = 20;
/// A last record. A quote that is never closed swallows it.
const END: &str = "\u{1}end of file\u{1}";

fn reader<R: Read>(source: R, delimiter: u8) -> csv::Reader<R> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).from_reader(source)
}

/// The cells up to the last that has something in it.
fn width(record: &StringRecord) -> usize {
    record.len() - record.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
}

/// How the first lines read with one delimiter. Better readings order first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Reading {
    mostly_ragged: bool,
    title_records: usize,
    ragged: usize,
    width: std::cmp::Reverse<usize>,
}

/// `None` if `delimiter` does not make a table of `sample`.
fn try_delimiter(sample: &[u8], delimiter: u8) -> Option<Reading> {
    let records = reader(sample, delimiter).into_records().map_while(Result::ok);
    let records: Vec<_> = records.filter(|record| width(record) > 0).take(200).collect();
    let mut widths: Vec<_> = records.iter().skip(records.len() / 2).map(width).collect();
    widths.sort_unstable();
    let usual = widths.get(widths.len() / 2).map_or(2, |&width| width.max(2));
    let fills = |record: &StringRecord| width(record) >= usual;
    // A row of data is never taken for the header that stands above it.
    let is_header = |&index: &usize| {
        index == 0 || (index + 1 < records.len() && !records[index].iter().any(is_number))
    };
    let title_records = records.iter().take(TITLE_LINES).position(fills).filter(is_header);
    let title_records = title_records.or((records.first()?.len() > 1).then_some(0))?;
    let (header, rows) = (&records[title_records], &records[title_records + 1..]);
    let ragged =
        rows.iter().filter(|row| row.len() < width(header) || width(row) > header.len()).count();
    let mostly_ragged = 2 * ragged > rows.len() || rows.iter().take(1).any(|row| row.len() == 1);
    (title_records == 0 || !mostly_ragged).then_some(Reading {
        mostly_ragged,
        title_records,
        ragged,
        width: std::cmp::Reverse(header.len()),
    })
}

pub(super) struct Records {
    reader: csv::Reader<Box<dyn Read>>,
    pub delimiter: u8,
    pub names: Vec<String>,
    /// Whether cells are padded, as the header shows.
    padded: bool,
    /// The first row of a file without a header.
    first: Option<StringRecord>,
    lines_before: u64,
}

impl Records {
    pub fn open(origin: &Origin, hints: Hints) -> io::Result<Self> {
        let mut text = encoding::open(origin, hints)?;
        let lines_before = hints.header_line.unwrap_or(0).saturating_sub(1);
        for _ in 0..lines_before {
            if io::BufRead::skip_until(&mut text, b'\n')? == 0 {
                break;
            }
        }
        let (mut sample, mut source) = encoding::peek(text)?;
        if sample.iter().take_while(|&&byte| byte != b'\n').any(|&byte| byte == 0) {
            return problem("it is not Parquet, Arrow IPC, CSV or JSON Lines".into());
        }
        // Excel's way to name the delimiter.
        let mut named = hints.delimiter;
        if let [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] = sample[..] {
            source.read_exact(&mut [0; 5])?;
            (named, sample) = (named.or(Some(delimiter)), sample.split_off(5));
        }
        let usual = if matches!(&*extension(&origin.name()), "tsv" | "tab") { b'\t' } else { b',' };
        let candidates = named.map_or(b",;\t|".to_vec(), |delimiter| vec![delimiter]);
        let mut readings: Vec<_> = candidates
            .into_iter()
            .filter_map(|delimiter| Some((try_delimiter(&sample, delimiter)?, delimiter)))
            .collect();
        readings.sort();
        let (title_records, delimiter) = match &readings[..] {
            [(a, first), (b, second), ..] if a == b && usual != b'\t' => {
                let (first, second) = (*first as char, *second as char);
                let message = format!("both {first:?} and {second:?} could separate its cells");
                return Err(Error::ambiguous(message)
                    .suggest("choose with", [Setting::Delimiter])
                    .into());
            }
            [(best, delimiter), ..] => {
                (if hints.header_line.is_some() { 0 } else { best.title_records }, *delimiter)
            }
            [] => (0, named.unwrap_or(usual)),
        };
        let source: Box<dyn Read> = Box::new(source.chain(io::Cursor::new(format!("\n{END}"))));
        let mut records = Self {
            reader: reader(source, delimiter),
            delimiter,
            names: Vec::new(),
            padded: false,
            first: None,
            lines_before,
        };
        let mut header = StringRecord::new();
        for _ in 0..=title_records {
            if !records.next_filled(&mut header)? {
                return problem("it has no rows".into());
            }
        }
        records.name_columns(header, hints)?;
        Ok(records)
    }

    fn name_columns(&mut self, header: StringRecord, hints: Hints) -> io::Result<()> {
        if hints.header_line.is_none() && header.iter().all(is_number) {
            return Err(Error::ambiguous(
                "its first row holds only numbers, so it may have no header",
            )
            .suggest("say", [0, 1].map(|line| Setting::HeaderLine.to(line)))
            .into());
        }
        self.names = header.iter().map(|name| name.trim().to_owned()).collect();
        self.padded = header.iter().skip(1).any(|name| name.starts_with(' '));
        if hints.header_line == Some(0) {
            self.names = (1..=header.len()).map(|number| format!("column{number}")).collect();
            self.first = Some(header);
        }
        let twice = self
            .names
            .iter()
            .enumerate()
            .find(|(index, name)| !name.is_empty() && self.names[..*index].contains(name));
        twice.map_or(Ok(()), |(_, name)| {
            Err(Error::malformed(format!("two columns are called '{name}'"))
                .in_column(name)
                .suggest("rename one, or check", [Setting::HeaderLine])
                .into())
        })
    }

    pub fn line(&self, record: &StringRecord) -> u64 {
        self.lines_before + record.position().map_or(0, csv::Position::line)
    }

    fn next_filled(&mut self, record: &mut StringRecord) -> io::Result<bool> {
        while self.reader.read_record(record)? {
            match record.iter().next_back() {
                Some(END) => return Ok(false),
                Some(last) if last.ends_with(END) => {
                    let line = self.line(record);
                    let message = format!("a quote on line {line} is never closed");
                    return Err(Error::malformed(message).at_line(line).into());
                }
                _ if width(record) > 0 => return Ok(true),
                _ => {}
            }
        }
        Ok(false)
    }

    /// Reads the next row that is not empty, and says whether there was one.
    pub fn next(&mut self, record: &mut StringRecord) -> io::Result<bool> {
        match self.first.take() {
            Some(first) => *record = first,
            None if !self.next_filled(record)? => return Ok(false),
            None => {}
        }
        let named = self.names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        if record.len() < named
            || (record.len() > self.names.len() && width(record) > self.names.len())
        {
            let (line, cells) = (self.line(record), record.len());
            let message = format!("line {line} has {cells} cells, and the header {named}");
            let options = [Setting::Delimiter, Setting::HeaderLine];
            return Err(Error::malformed(message)
                .at_line(line)
                .suggest("mend it, or check", options)
                .into());
        }
        if self.padded {
            record.trim();
        }
        Ok(true)
    }
}
