//! What the first pass over a text file has found out about its columns, for the queries that use them.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;

use crate::error::Error;

/// What is worth remembering about a column that was read from text.
#[derive(Debug, Clone)]
pub(crate) struct Note {
    pub column: String,
    pub finding: Finding,
}

#[derive(Debug, Clone)]
pub(crate) enum Finding {
    /// It has a type although its text is not how SQL writes that type, or is the name of a folder.
    Converted {
        data_type: DataType,
        /// Whether a cast to text gives the cells back.
        is_reversible: bool,
        spelling: Spelling,
    },
    /// It is text because its dates have two readings. The error asks for their format.
    UnsettledDates(Error),
    /// It is text because of a few cells. The error points to the first.
    Stray(Error),
}

/// What is right to do with the text of dates. The text of other values counts as `LikeSql`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Spelling {
    /// As in `2024-01-31`: it can be sorted, and compared with a date as SQL writes it.
    LikeSql,
    /// As in `2024/01/31`: it can be sorted.
    YearFirst,
    Unsorted,
}

/// Whether `text` starts as SQL writes a date.
pub(crate) fn is_sql_date(text: &str) -> bool {
    text.split_once('-').is_some_and(|(year, _)| year.len() == 4 && year.parse::<u16>().is_ok())
}

/// The names, in lower case, of the converted columns that a query gets as text.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct AsText(pub HashSet<String>);

impl AsText {
    pub fn applies_to(&self, note: &Note) -> bool {
        matches!(note.finding, Finding::Converted { .. })
            && self.0.contains(&note.column.to_lowercase())
    }
}
