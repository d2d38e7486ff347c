//! What a user says about a table, and the table once it is open.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::catalog::TableProvider;
use datafusion::prelude::SessionContext;

use crate::error::Result;
use crate::tables;

/// What stands between the whole part of a number and its fraction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecimalMark {
    /// As in `1,234.5`.
    Point,
    /// As in `1.234,5`.
    Comma,
}

/// How to read a table. What is not set is detected.
#[derive(Debug, Clone, Default)]
pub(crate) struct ReadOptions {
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub decimal: Option<DecimalMark>,
    pub header_line: Option<u64>,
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

    /// What separates the cells of a CSV file.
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

    /// Finds the table's files and their schema. The provider is for use in `context`, where this
    /// does not register it.
    pub async fn open(&self, context: &SessionContext) -> Result<OpenTable> {
        let opened = tables::open(context, &self.location, &self.options).await;
        opened.map_err(|error| error.in_table(&self.name, tables::redact(&self.location)))
    }
}

impl std::fmt::Debug for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Table")
            .field("name", &self.name)
            .field("location", &tables::redact(&self.location))
            .field("options", &self.options)
            .finish()
    }
}

/// A table that is ready to be queried.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct OpenTable {
    /// The table, as DataFusion takes it.
    pub provider: Arc<dyn TableProvider>,
    /// The canonical paths of its files on this machine, which no output should replace.
    pub local_files: Vec<PathBuf>,
    /// How long it took to read its text for the types of its columns. It is zero for other formats.
    pub first_pass: Duration,
}

impl OpenTable {
    pub(crate) fn new(provider: Arc<dyn TableProvider>) -> Self {
        Self { provider, local_files: Vec::new(), first_pass: Duration::ZERO }
    }
}
