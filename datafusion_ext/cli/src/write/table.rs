//! An aligned table that is printed as its rows come. Columns start as wide as the first batch
//! needs, and widen when a later one needs more.

use std::io::{self, Write};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use unicode_width::UnicodeWidthStr;

use super::Encoded;

/// A longer cell overflows its column, so that one long value does not pad every other row.
const WIDEST_COLUMN: usize = 200;

pub struct TextTable {
    /// `None` once it has been printed.
    header: Option<Vec<String>>,
    widths: Vec<usize>,
}

impl TextTable {
    pub fn new(schema: &Schema) -> Self {
        let header: Vec<_> = schema.fields().iter().map(|field| printable(field.name())).collect();
        Self { widths: header.iter().map(|name| name.width()).collect(), header: Some(header) }
    }

    pub fn write(&mut self, batch: &RecordBatch, out: &mut impl Write) -> Encoded {
        let rows = cells(batch)?;
        for row in &rows {
            for (cell, width) in row.iter().zip(&mut self.widths) {
                let lines = cell.lines().map(|line| line.width().min(WIDEST_COLUMN));
                *width = lines.fold(*width, usize::max);
            }
        }
        self.start(out)?;
        Ok(rows.iter().try_for_each(|row| self.row(row, out))?)
    }

    pub fn finish(mut self, out: &mut impl Write) -> io::Result<()> {
        self.start(out)?;
        self.rule(out)
    }

    fn start(&mut self, out: &mut impl Write) -> io::Result<()> {
        let Some(header) = self.header.take() else { return Ok(()) };
        self.rule(out)?;
        self.row(&header, out)?;
        self.rule(out)
    }

    fn rule(&self, out: &mut impl Write) -> io::Result<()> {
        self.widths.iter().try_for_each(|width| write!(out, "+{}", "-".repeat(width + 2)))?;
        writeln!(out, "+")
    }

    fn row(&self, cells: &[String], out: &mut impl Write) -> io::Result<()> {
        let mut cells: Vec<_> = cells.iter().map(|cell| cell.lines().peekable()).collect();
        loop {
            for (cell, width) in cells.iter_mut().zip(&self.widths) {
                let line = cell.next().unwrap_or_default();
                write!(out, "| {line}{} ", " ".repeat(width.saturating_sub(line.width())))?;
            }
            writeln!(out, "|")?;
            if cells.iter_mut().all(|cell| cell.peek().is_none()) {
                return Ok(());
            }
        }
    }
}

/// The rows of `batch`, with each value as a table shows it.
pub fn cells(batch: &RecordBatch) -> Result<Vec<Vec<String>>, ArrowError> {
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for column in batch.columns() {
        let formatter = ArrayFormatter::try_new(column, &options)?;
        for (index, row) in rows.iter_mut().enumerate() {
            row.push(printable(&formatter.value(index).try_to_string()?));
        }
    }
    Ok(rows)
}

/// Control characters are spelled out, so that data cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        match character.is_control() && character != '\n' {
            true => shown.extend(character.escape_default()),
            false => shown.push(character),
        }
    }
    shown
}
