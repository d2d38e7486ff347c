//! The rows of one chunk of a CSV file, some thousands at a time, to be read column by column.

use std::slice::ChunksExact;

use multiversion::multiversion;

use super::layout::Layout;
use super::tokenizer::{Span, Tokenizer};
use crate::error::{Error, Result, Setting};
use crate::formats::cells::cell::Cell;
use crate::formats::text::BATCH_ROWS;

pub(super) struct Rows<'a> {
    text: &'a str,
    layout: &'a Layout,
    tokenizer: Tokenizer<'a>,
    /// As many for each row as the header has cells.
    spans: Vec<Span>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
}

impl<'a> Rows<'a> {
    pub fn new(text: &'a str, line: u64, layout: &'a Layout) -> Self {
        let tokenizer = Tokenizer::new(text, line, layout.dialect);
        Self { text, layout, tokenizer, spans: Vec::new(), lines: Vec::new() }
    }

    /// Moves on to the next rows, at most `most` of them, and says whether there are any. Rows with
    /// nothing in them are passed over.
    pub fn advance(&mut self, most: usize) -> Result<bool> {
        self.spans.clear();
        self.lines.clear();
        fill(self, most.min(BATCH_ROWS)).map_err(|error| {
            match self.layout.dialect.escape.is_none() && self.text.contains("\\\"") {
                true => error.suggest(
                    "if a backslash escapes its quotes, say",
                    [Setting::QuoteEscape.to("backslash")],
                ),
                false => error,
            }
        })?;
        Ok(!self.lines.is_empty())
    }

    #[inline(always)]
    fn fill(&mut self, most: usize) -> Result<()> {
        let width = self.layout.names.len();
        while self.lines.len() < most {
            let first = self.spans.len();
            let line = self.tokenizer.line;
            if !self.tokenizer.next_record(&mut self.spans)? {
                break;
            }
            let start = self.tokenizer.cell(self.spans[first]).bytes().first();
            let is_usual =
                self.spans.len() - first == width && start.is_some_and(u8::is_ascii_graphic);
            if is_usual || self.fit(first, line)? {
                self.lines.push(line);
            }
        }
        Ok(())
    }

    /// Gives the record at `first` the width of the header, or drops it if it is empty.
    fn fit(&mut self, first: usize, line: u64) -> Result<bool> {
        let record = &self.spans[first..];
        let width = self.layout.names.len();
        let is_filled = |span: &Span| !self.tokenizer.cell(*span).text().trim().is_empty();
        let Some(last) = record.iter().rposition(is_filled) else {
            // Writers put quotes round the null of a single column, to tell it from an empty line.
            let before =
                (record[0].0 as usize).checked_sub(1).and_then(|at| self.text.get(at..=at));
            let is_row = width == 1 && record.len() == 1 && before == Some("\"");
            self.spans.truncate(first + usize::from(is_row));
            return Ok(is_row);
        };
        let named =
            self.layout.is_unnamed.iter().rposition(|unnamed| !unnamed).map_or(0, |last| last + 1);
        if record.len() < named || last >= width {
            let message = format!("line {line} has {} cells, and the header {named}", record.len());
            let options = [Setting::Delimiter, Setting::HeaderLine];
            return Err(Error::malformed(message)
                .at_line(line)
                .suggest("mend it, or check", options));
        }
        self.spans.resize(first + width, Span::default());
        Ok(true)
    }

    /// The cells at `place` in the header.
    #[inline]
    pub fn column(&self, place: usize) -> Cells<'_> {
        let rows = self.spans.chunks_exact(self.layout.names.len());
        Cells { tokenizer: &self.tokenizer, rows, place }
    }
}

/// The loop over the records, with the bit instructions of recent processors where they are there.
#[multiversion(targets("x86_64+avx2+bmi1+bmi2+lzcnt+popcnt"))]
fn fill(rows: &mut Rows, most: usize) -> Result<()> {
    rows.fill(most)
}

/// The cells of one column. A `map` over the rows would cost a call for each.
#[derive(Clone)]
pub(super) struct Cells<'a> {
    tokenizer: &'a Tokenizer<'a>,
    rows: ChunksExact<'a, Span>,
    place: usize,
}

impl<'a> Iterator for Cells<'a> {
    type Item = Cell<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Cell<'a>> {
        Some(self.tokenizer.cell(self.rows.next()?[self.place]))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.rows.size_hint()
    }
}

impl ExactSizeIterator for Cells<'_> {}
