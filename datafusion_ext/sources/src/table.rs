//! What a user says about a table, and the table once it is open.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::prelude::SessionContext;
use earlyjoin_datafusion::earlyjoin::Span;
use encoding_rs::Encoding;

use crate::error::{Error, ErrorKind, Result};
use crate::event_time::EventTimeOptions;
use crate::redact::redact;
use crate::usage::{AsText, Mentions, Note};

/// What stands between the whole part of a number and its fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// As in `1,234.5`.
    Point,
    /// As in `1.234,5`.
    Comma,
}

/// How a quote is written inside a quoted cell of a CSV file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum QuoteEscape {
    /// As `""`. A backslash is an ordinary character.
    Doubled,
    /// As `\"`, and a backslash as `\\`.
    Backslash,
}

/// Is told how many bytes a first pass has read, and of how many.
#[derive(Clone)]
pub(crate) struct Observer(pub Arc<dyn Fn(u64, Option<u64>) + Send + Sync>);

impl fmt::Debug for Observer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Observer")
    }
}

/// How to read a table. What is not set is detected.
#[derive(Debug, Clone, Default)]
pub(crate) struct ReadOptions {
    encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub decimal: Option<DecimalMark>,
    pub header_line: Option<u64>,
    pub escape: Option<QuoteEscape>,
    pub nulls: Vec<String>,
    pub date_formats: Vec<String>,
    pub types: Vec<(String, DataType)>,
    pub allow_missing_end_marker: bool,
    pub observer: Option<Observer>,
    event_time: EventTimeOptions,
    /// What the one query of this table names, if it uses no other columns.
    pub mentions: Option<Mentions>,
}

impl ReadOptions {
    pub fn encoding(&self) -> Result<Option<&'static Encoding>> {
        let find = |label: &String| {
            Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
                Error::new(ErrorKind::Usage, format!("no encoding is called '{label}'"))
            })
        };
        self.encoding.as_ref().map(find).transpose()
    }

    /// The type that the user has given a column, under its exact name or else in another case.
    pub fn type_of(&self, column: &str) -> Option<&DataType> {
        let exact = self.types.iter().rfind(|(name, _)| name == column);
        let alike =
            || self.types.iter().rfind(|(name, _)| name.to_lowercase() == column.to_lowercase());
        exact.or_else(alike).map(|(_, data_type)| data_type)
    }

    pub fn uses(&self, column: &str) -> bool {
        let is_named = |time: &String| time.to_lowercase() == column.to_lowercase();
        self.mentions.as_ref().is_none_or(|mentions| mentions.has(column))
            || self.event_time.column.as_ref().is_some_and(is_named)
    }
}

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
            _ => crate::open::open(context, &self.location, &self.options).await,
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

type Provide = dyn Fn(&AsText) -> Result<Arc<dyn TableProvider>> + Send + Sync;

/// A table that is ready to be queried.
#[derive(Clone)]
#[non_exhaustive]
pub struct OpenTable {
    /// The table, as DataFusion takes it.
    pub provider: Arc<dyn TableProvider>,
    /// The canonical paths of its files on this machine, which no output should replace.
    pub local_files: Vec<PathBuf>,
    /// How long it took to read its text files for the types of their columns. It is zero for other
    /// formats and for a pipe.
    pub first_pass: Duration,
    pub(crate) notes: Arc<[Note]>,
    /// The columns that come from text, and whose types a user can therefore give.
    pub(crate) text_columns: Arc<[String]>,
    provide: Arc<Provide>,
}

impl OpenTable {
    pub(crate) fn new(
        notes: Vec<Note>,
        text_columns: Vec<String>,
        provide: impl Fn(&AsText) -> Result<Arc<dyn TableProvider>> + Send + Sync + 'static,
    ) -> Result<Self> {
        Ok(Self {
            provider: provide(&AsText::default())?,
            local_files: Vec::new(),
            first_pass: Duration::ZERO,
            notes: notes.into(),
            text_columns: text_columns.into(),
            provide: Arc::new(provide),
        })
    }

    fn with_event_time(self, options: EventTimeOptions) -> Result<Self> {
        let (provider, provide) = (options.apply(self.provider)?, self.provide);
        let provide = Arc::new(move |as_text: &AsText| options.apply(provide(as_text)?));
        Ok(Self { provider, provide, ..self })
    }

    /// The same table, with some of its converted columns as text.
    pub(crate) fn with_text(&self, as_text: &AsText) -> Result<Self> {
        Ok(Self { provider: (self.provide)(as_text)?, ..self.clone() })
    }
}

impl fmt::Debug for OpenTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OpenTable")
            .field("schema", &self.provider.schema())
            .field("local_files", &self.local_files)
            .field("first_pass", &self.first_pass)
            .finish_non_exhaustive()
    }
}
