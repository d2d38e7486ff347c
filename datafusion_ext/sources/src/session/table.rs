//! What a user says about a table.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::earlyjoin::Span;

use crate::error::{Error, ErrorKind, Result};
use crate::formats::open;
use crate::formats::open_table::OpenTable;
use crate::formats::options::{DecimalMark, Observer, QuoteEscape, ReadOptions};
use crate::redact::redact;

/// The name and the location of a table, and how to read it.
#[derive(Clone)]
#[must_use]
pub struct Table {
    pub(crate) name: String,
    pub(crate) location: String,
    pub(crate) options: ReadOptions,
}

impl Table {
    /// `location` is a file, a folder, a glob, a named pipe, `-` for standard input, or an
    /// `http(s)://` or `s3://` URL. The format is detected.
    pub fn new(name: impl Into<String>, location: impl Into<String>) -> Self {
        Self { name: name.into(), location: location.into(), options: ReadOptions::default() }
    }

    /// The encoding of text that is not Unicode, by a WHATWG label such as `windows-1252`.
    pub fn encoding(mut self, label: impl Into<String>) -> Self {
        self.options.encoding = Some(label.into());
        self
    }

    /// What separates the cells of a CSV file. It is an ASCII character, and no quote or line end.
    pub fn delimiter(mut self, delimiter: u8) -> Self {
        self.options.delimiter = Some(delimiter);
        self
    }

    /// The decimal mark of a CSV file.
    pub fn decimal(mut self, mark: DecimalMark) -> Self {
        self.options.decimal = Some(mark);
        self
    }

    /// The line of a CSV file that names the columns, counted from 1, or 0 if none does.
    pub fn header_line(mut self, line: u64) -> Self {
        self.options.header_line = Some(line);
        self
    }

    /// How a CSV file writes a quote inside a quoted cell.
    pub fn quote_escape(mut self, escape: QuoteEscape) -> Self {
        self.options.escape = Some(escape);
        self
    }

    /// Adds a text that means null in every column of a text file or of `key=value` folders.
    pub fn null(mut self, text: impl Into<String>) -> Self {
        self.options.nulls.push(text.into().trim().into());
        self
    }

    /// Adds a format of dates or timestamps in the notation of `strftime`, such as `%d/%m/%Y`.
    /// Formats are tried in order, and before the usual spellings.
    pub fn date_format(mut self, format: impl Into<String>) -> Self {
        self.options.date_formats.push(format.into());
        self
    }

    /// The type of a column of a text file or of `key=value` folders. A value that is not of this
    /// type is an error.
    pub fn column_type(mut self, column: impl Into<String>, data_type: DataType) -> Self {
        self.options.types.push((column.into(), data_type));
        self
    }

    /// Whether an Arrow stream may end without its end marker, as one whose writer died does too.
    pub fn allow_missing_end_marker(mut self, allow: bool) -> Self {
        self.options.allow_missing_end_marker = allow;
        self
    }

    /// Says that the rows come in the order of `column`, or nearly so. An ASOF join on it, or a join
    /// that bounds its distance from another event time, can then run for ever.
    pub fn event_time(mut self, column: impl Into<String>) -> Self {
        self.options.event_time.column = Some(column.into());
        self
    }

    /// How far before an earlier row the [event time](Self::event_time) of a row may be. The default
    /// is zero.
    pub fn lateness(mut self, lateness: impl Into<Span>) -> Self {
        self.options.event_time.lateness = Some(lateness.into());
        self
    }

    /// Whether a join leaves out the rows that are later than allowed and counts them, instead of
    /// failing.
    pub fn drop_late_rows(mut self, drop: bool) -> Self {
        self.options.event_time.drops_late_rows = drop;
        self
    }

    /// During a first pass over text, calls `observer` from other threads with the bytes read so
    /// far and, if it is known, their total.
    pub fn on_first_pass(
        mut self,
        observer: impl Fn(u64, Option<u64>) + Send + Sync + 'static,
    ) -> Self {
        self.options.observer = Some(Observer(Arc::new(observer)));
        self
    }

    /// Finds the table's files and their schema. The provider is for use in `context`, where this
    /// does not register it. It reads these versions of these files, and fails if one has changed.
    pub async fn open(&self, context: &SessionContext) -> Result<OpenTable> {
        let opened = match self.options.delimiter {
            Some(byte) if !byte.is_ascii() || b"\"\r\n".contains(&byte) => Err(Error::new(
                ErrorKind::Usage,
                format!("{:?} cannot be a delimiter", byte as char),
            )),
            _ => open::open(context, &self.location, &self.options).await,
        };
        let opened =
            opened.and_then(|table| table.with_event_time(self.options.event_time.clone()));
        opened.map_err(|error| error.in_table(&self.name, redact_location(&self.location)))
    }
}

/// A location is one URL even if it has spaces in it.
fn redact_location(location: &str) -> String {
    redact(&location.replace(' ', "\0")).replace('\0', " ")
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("name", &self.name)
            .field("location", &redact_location(&self.location))
            .finish_non_exhaustive()
    }
}
