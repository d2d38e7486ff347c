//! What a user says about how to read a table.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use encoding_rs::Encoding;

use super::event_time::EventTimeOptions;
use super::mentions::Mentions;
use crate::error::{Error, ErrorKind, Result};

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
    pub encoding: Option<String>,
    pub delimiter: Option<u8>,
    pub decimal: Option<DecimalMark>,
    pub header_line: Option<u64>,
    pub escape: Option<QuoteEscape>,
    pub nulls: Vec<String>,
    pub date_formats: Vec<String>,
    pub types: Vec<(String, DataType)>,
    pub allow_missing_end_marker: bool,
    pub observer: Option<Observer>,
    pub event_time: EventTimeOptions,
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
