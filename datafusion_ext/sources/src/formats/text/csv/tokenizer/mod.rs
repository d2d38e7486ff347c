//! Cuts CSV into records and cells, without copying them.
//!
//! The rules are those of RFC 4180, read as leniently as the `csv` crate does, against which the
//! tests compare it. A quote opens a quoted cell only at the start of a cell. Inside, two quotes
//! stand for one. Text after the closing quote belongs to the cell. CR, LF and CR LF end a record.
//!
//! That crate is not used itself, since it copies every byte through a state machine, and cannot
//! find the end of a chunk's last record without parsing all of it.

mod simple;

use self::simple::Simple;
use crate::error::{Error, Result};
use crate::formats::cells::cell::Cell;
use crate::formats::cells::mask::{BLOCK, Finder, mask, running_parity};
use crate::formats::options::QuoteEscape;
use crate::formats::text::input::Splitter;

#[derive(Debug, Clone, Copy)]
pub(super) struct Dialect {
    pub delimiter: u8,
    /// `None` while the file has shown no backslash before a quote.
    pub escape: Option<QuoteEscape>,
    /// Whether spaces round a cell are no part of it.
    pub is_padded: bool,
    /// The byte by which lines are counted.
    pub newline: u8,
}

impl Dialect {
    fn specials(self, text: &str, from: usize) -> Finder<'_> {
        Finder::new(text.as_bytes(), from, [self.delimiter, b'"', b'\n', b'\r'])
    }

    /// Whether the quote at `at`, outside any quoted cell, opens one.
    #[inline]
    fn opens(self, bytes: &[u8], at: usize) -> bool {
        let is_padding = |byte: &&u8| self.is_padded && **byte == b' ' && self.delimiter != b' ';
        let before = bytes[..at].iter().rev().find(|byte| !is_padding(byte));
        before.is_none_or(|&byte| byte == self.delimiter || byte == b'\n' || byte == b'\r')
    }

    /// Whether the quote at `at`, inside a quoted cell, is escaped by a backslash.
    #[inline]
    fn is_escaped(self, bytes: &[u8], at: usize) -> bool {
        self.escape == Some(QuoteEscape::Backslash)
            && bytes[..at].iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
    }
}

/// Follows only the quotes and the line ends.
pub(super) struct RecordEnds {
    dialect: Dialect,
    in_quotes: bool,
    /// Whether the last byte seen closed a quoted cell, which the next may open again.
    just_closed: bool,
}

impl RecordEnds {
    pub fn new(dialect: Dialect) -> Self {
        Self { dialect, in_quotes: false, just_closed: false }
    }

    /// Follows whole blocks from `from` for as long as each
    /// quote opens or closes a cell. It moves `end`, and gives the place where it has stopped.
    fn by_blocks(&mut self, pending: &[u8], mut from: usize, end: &mut Option<usize>) -> usize {
        let Dialect { delimiter, escape, .. } = self.dialect;
        let is_line_end = |byte| (byte == b'\n') | (byte == b'\r');
        while escape != Some(QuoteEscape::Backslash)
            && let Some(block) = pending[from..].first_chunk::<BLOCK>()
        {
            let quotes = mask(block, |byte| byte == b'"');
            let line_ends = mask(block, is_line_end);
            let inside = running_parity(quotes) ^ u64::from(self.in_quotes).wrapping_neg();
            let before = from.checked_sub(1).map_or(b'\n', |at| pending[at]);
            let may_open = (quotes | line_ends | mask(block, |byte| byte == delimiter)) << 1
                | u64::from(self.just_closed | is_line_end(before) | (before == delimiter));
            if quotes & inside & !may_open != 0 {
                break;
            }
            *end = (line_ends & !inside).checked_ilog2().map(|at| from + at as usize + 1).or(*end);
            self.in_quotes = inside >> 63 == 1;
            self.just_closed = (quotes & !inside) >> 63 == 1;
            from += BLOCK;
        }
        from
    }
}

impl Splitter for RecordEnds {
    fn last_end(&mut self, pending: &mut [u8], from: usize) -> Option<usize> {
        let first_quote =
            memchr::memchr(b'"', &pending[from..]).map_or(pending.len(), |at| from + at);
        let last_line = memchr::memrchr2(b'\n', b'\r', &pending[from..first_quote]);
        let mut end = last_line.filter(|_| !self.in_quotes).map(|at| from + at + 1);
        self.just_closed &= first_quote == from;
        let rest = self.by_blocks(pending, first_quote, &mut end);
        let mut after_close = self.just_closed.then_some(rest);
        for at in Finder::new(pending, rest, *b"\"\"\n\r") {
            match (pending[at] == b'"', self.in_quotes) {
                (true, true) if self.dialect.is_escaped(pending, at) => {}
                (true, true) => (self.in_quotes, after_close) = (false, Some(at + 1)),
                (true, false) => {
                    self.in_quotes = after_close == Some(at) || self.dialect.opens(pending, at)
                }
                (false, false) => end = Some(at + 1),
                (false, true) => {}
            }
        }
        self.just_closed = after_close == Some(pending.len());
        end
    }
}

/// Where a cell is. Places from the length of the text on are in [`Tokenizer::unescaped`].
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Span(pub u32, pub u32);

pub(super) struct Tokenizer<'a> {
    text: &'a str,
    dialect: Dialect,
    simple: Option<Simple>,
    specials: Finder<'a>,
    /// Where the next record starts, and on which line.
    pub position: usize,
    pub line: u64,
    /// The cells that are not a plain part of `text`.
    unescaped: String,
}

impl<'a> Tokenizer<'a> {
    /// `text` starts with a record on `line`, and is shorter than 2 GiB.
    pub fn new(text: &'a str, line: u64, dialect: Dialect) -> Self {
        let simple = Simple::new(dialect);
        let specials = dialect.specials(text, 0);
        Self { text, dialect, simple, specials, position: 0, line, unescaped: String::new() }
    }

    #[inline(always)]
    pub fn cell(&self, Span(start, end): Span) -> Cell<'_> {
        let start = start as usize;
        let end = end as usize;
        let length = self.text.len();
        match start.checked_sub(length) {
            None => Cell::within(self.text, start, end),
            Some(start) => Cell::within(&self.unescaped, start, end - length),
        }
    }

    /// Takes the spaces off both ends of each cell.
    #[inline(never)]
    fn trim(&self, spans: &mut [Span]) {
        for span in spans {
            let rest = self.cell(*span).text().trim_start();
            let start = span.1 - rest.len() as u32;
            *span = Span(start, start + rest.trim_end().len() as u32);
        }
    }

    /// Adds the cells of the next record to `spans`, and says whether there was one.
    #[inline(always)]
    pub fn next_record(&mut self, spans: &mut Vec<Span>) -> Result<bool> {
        let bytes = self.text.as_bytes();
        let start = self.position;
        let first = spans.len();
        if start >= bytes.len() {
            return Ok(false);
        }
        let mut end =
            match self.simple.as_mut().and_then(|simple| simple.split(bytes, start, spans)) {
                Some(end) => end,
                None => self.split(spans)?,
            };
        if self.dialect.is_padded {
            self.trim(&mut spans[first..]);
        }
        if bytes.get(end) == Some(&b'\r') && bytes.get(end + 1) == Some(&b'\n') {
            end += 1;
        }
        self.line += u64::from(bytes.get(end) == Some(&self.dialect.newline));
        self.position = (end + 1).min(bytes.len());
        Ok(true)
    }

    /// Adds the cells of any record, and gives the place of what ends it.
    #[inline(never)]
    fn split(&mut self, spans: &mut Vec<Span>) -> Result<usize> {
        let bytes = self.text.as_bytes();
        let mut start = self.position;
        self.specials = self.dialect.specials(self.text, start);
        loop {
            let mut end = self.specials.next().unwrap_or(bytes.len());
            let mut span = Span(start as u32, end as u32);
            if bytes.get(end) == Some(&b'"') {
                if end != start && !self.dialect.opens(bytes, end) {
                    continue;
                }
                (span, end) = self.quoted(end)?;
            }
            spans.push(span);
            if bytes.get(end) != Some(&self.dialect.delimiter) {
                return Ok(end);
            }
            start = end + 1;
        }
    }

    /// The cell that the quote at `open` opens, and the place of what ends it.
    fn quoted(&mut self, open: usize) -> Result<(Span, usize)> {
        let bytes = self.text.as_bytes();
        let line = self.line;
        let mut has_quotes = false;
        let close = loop {
            let Some(at) = self.specials.next() else {
                return Err(Error::malformed(format!("a quote on line {line} is never closed"))
                    .at_line(line));
            };
            if bytes[at] != b'"' {
                self.line += u64::from(bytes[at] == self.dialect.newline);
            } else if self.dialect.is_escaped(bytes, at) {
                has_quotes = true;
            } else if bytes.get(at + 1) == Some(&b'"') {
                has_quotes = true;
                self.specials.next();
            } else {
                break at;
            }
        };
        let end = self.specials.find(|&at| bytes[at] != b'"').unwrap_or(bytes.len());
        let inner = &self.text[open + 1..close];
        let after = &self.text[close + 1..end];
        let has_backslashes =
            self.dialect.escape == Some(QuoteEscape::Backslash) && inner.contains('\\');
        if !has_quotes && !has_backslashes && after.is_empty() {
            return Ok((Span(open as u32 + 1, close as u32), end));
        }
        if self.dialect.escape.is_none()
            && !after.trim().is_empty()
            && self.text[open..=close].contains("\\\"")
        {
            let message = format!("a quoted cell on line {line} goes on after its closing quote");
            return Err(Error::malformed(message).at_line(line));
        }
        let start = bytes.len() + self.unescaped.len();
        let mut characters = inner.chars().peekable();
        while let Some(character) = characters.next() {
            let escaped = match character {
                '"' => characters.next(),
                '\\' if has_backslashes => characters.next_if(|next| matches!(next, '"' | '\\')),
                _ => None,
            };
            self.unescaped.push(escaped.unwrap_or(character));
        }
        self.unescaped.push_str(after);
        Ok((Span(start as u32, (bytes.len() + self.unescaped.len()) as u32), end))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// The records of `text`, cut into chunks as blocks of `block` bytes arrive.
    fn read(text: &str, block: usize, escape: QuoteEscape) -> Result<Vec<Vec<String>>> {
        let dialect =
            Dialect { delimiter: b',', escape: Some(escape), is_padded: false, newline: b'\n' };
        let (mut ends, mut pending, mut chunks) =
            (RecordEnds::new(dialect), Vec::new(), Vec::new());
        for bytes in text.as_bytes().chunks(block) {
            let from = pending.len();
            pending.extend(bytes);
            if let Some(end) = ends.last_end(&mut pending, from) {
                chunks.push(pending.drain(..end).collect());
            }
        }
        let mut records = Vec::new();
        for chunk in chunks.iter().chain([&pending]) {
            let mut tokenizer = Tokenizer::new(std::str::from_utf8(chunk).unwrap(), 1, dialect);
            let mut spans = Vec::new();
            while tokenizer.next_record(&mut spans)? {
                records.push(
                    spans.drain(..).map(|span| tokenizer.cell(span).text().to_owned()).collect(),
                );
            }
        }
        records.retain(|record: &Vec<String>| record != &[""]);
        Ok(records)
    }

    #[test]
    fn any_text_in_any_blocks_reads_as_the_csv_crate_reads_it() {
        let mut rng = StdRng::seed_from_u64(1);
        let (mut compared, mut unclosed) = (0, 0);
        for _ in 0..4000 {
            let parts = [
                "a",
                "é",
                ",",
                ",",
                "\"",
                "\"",
                "\"\"",
                "\n",
                "\r",
                "\r\n",
                " ",
                "\\",
                "0123456789abcdef",
            ];
            let text: String =
                (0..rng.random_range(0..50)).map(|_| *parts.choose(&mut rng).unwrap()).collect();
            // A quote that is never closed swallows the last line.
            let closed = format!("{text}\nlast");
            let reader = csv::ReaderBuilder::new()
                .has_headers(false)
                .flexible(true)
                .from_reader(closed.as_bytes());
            let records = reader
                .into_records()
                .map(|record| record.unwrap().iter().map(String::from).collect());
            let mut expected: Vec<Vec<_>> =
                records.filter(|record: &Vec<String>| record != &[""]).collect();
            let got = read(&text, rng.random_range(1..100), QuoteEscape::Doubled);
            if expected.pop().unwrap() == ["last"] {
                assert_eq!(got.unwrap(), expected, "{text:?}");
                compared += 1;
            } else {
                assert!(got.unwrap_err().to_string().contains("never closed"), "{text:?}");
                unclosed += 1;
            }
        }
        assert!(compared > 1000 && unclosed > 100);
    }

    /// Mostly tidy records, so that long runs of them take the shortcuts.
    #[test]
    fn the_shortcuts_find_the_cells_lines_and_ends_that_the_full_rule_finds() {
        let mut rng = StdRng::seed_from_u64(4);
        let mut simple_records = 0;
        for _ in 0..1500 {
            let dialect = Dialect {
                delimiter: *b",,\t \0".choose(&mut rng).unwrap(),
                escape: *[None, Some(QuoteEscape::Doubled), Some(QuoteEscape::Backslash)]
                    .choose(&mut rng)
                    .unwrap(),
                is_padded: rng.random_bool(0.2),
                newline: *b"\n\n\r".choose(&mut rng).unwrap(),
            };
            let delimiter = char::from(dialect.delimiter).to_string();
            let (quoted, width) = (rng.random_range(0..3), rng.random_range(1..40));
            let mut text = String::new();
            for _ in 0..rng.random_range(0..150) {
                let quote = if rng.random_range(0..2) < quoted { "\"" } else { "" };
                let inner =
                    *["", "a", "é1", "0123456789abcdefg", &delimiter].choose(&mut rng).unwrap();
                let mut parts = vec![quote, inner, quote];
                if rng.random_bool(0.03) {
                    let odd = ["\"", "\"\"", "\\", "\\\"", "\n", "\r", " ", "x"];
                    parts.insert(rng.random_range(0..4), odd.choose(&mut rng).unwrap());
                }
                text += &parts.concat();
                text += match rng.random_range(0..width) {
                    0 => ["\n", "\r\n", "\r"].choose(&mut rng).unwrap(),
                    _ => delimiter.as_str(),
                };
            }

            let (mut quick, mut full) =
                (Tokenizer::new(&text, 1, dialect), Tokenizer::new(&text, 1, dialect));
            full.simple = None;
            let next = |tokenizer: &mut Tokenizer| {
                let mut spans = Vec::new();
                let more = tokenizer.next_record(&mut spans).map_err(|error| error.to_string())?;
                let cells: Vec<_> =
                    spans.iter().map(|&span| tokenizer.cell(span).text().to_owned()).collect();
                Ok::<_, String>(more.then_some((cells, tokenizer.position, tokenizer.line)))
            };
            loop {
                let mut simple = Simple::new(dialect).unwrap();
                let end = simple.split(text.as_bytes(), full.position, &mut Vec::new());
                simple_records += usize::from(end.is_some());
                let expected = next(&mut full);
                assert_eq!(next(&mut quick), expected, "{dialect:?} {text:?}");
                if !matches!(expected, Ok(Some(_))) {
                    break;
                }
            }

            // Single bytes never make a block.
            let (mut quick, mut full) = (RecordEnds::new(dialect), RecordEnds::new(dialect));
            let (mut bytes, mut from) = (text.clone().into_bytes(), 0);
            while from < bytes.len() {
                let to = bytes.len().min(from + rng.random_range(1..300));
                let expected =
                    (from..to).filter_map(|at| full.last_end(&mut bytes[..=at], at)).max();
                assert_eq!(
                    quick.last_end(&mut bytes[..to], from),
                    expected,
                    "{dialect:?} {text:?}"
                );
                from = to;
            }
        }
        assert!(simple_records > 3000, "{simple_records}");
    }

    #[test]
    fn cells_that_were_written_with_backslashes_come_back() {
        let mut rng = StdRng::seed_from_u64(2);
        for _ in 0..1000 {
            let mut cell = || -> String {
                (0..rng.random_range(0..8))
                    .map(|_| *["a", ",", "\"", "\\", "\n"].choose(&mut rng).unwrap())
                    .collect()
            };
            let records: Vec<_> = (0..4).map(|_| vec![cell(), cell()]).collect();
            let quote =
                |cell: &String| format!("\"{}\"", cell.replace('\\', "\\\\").replace('"', "\\\""));
            let text: String =
                records.iter().map(|r| format!("{},{}\n", quote(&r[0]), quote(&r[1]))).collect();
            assert_eq!(
                read(&text, rng.random_range(1..40), QuoteEscape::Backslash).unwrap(),
                records
            );
        }
    }
}
