//! The error of this crate. It holds its facts as data, and each caller spells the options that it
//! suggests in its own way: as flags, as keyword arguments or as methods.

pub(crate) mod stores;
pub(crate) mod wording;

use std::{fmt, io};

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use datafusion::parquet::errors::ParquetError;

use crate::redact::redact;

/// The result of opening a table or planning a query.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The options contradict each other, or name something that does not exist.
    Usage,
    /// A file, a folder or a store could not be read or written.
    Io,
    /// A file was changed or replaced after its table was opened.
    Changed,
    /// The data is damaged, or breaks the rules of its format.
    Malformed,
    /// The data can be read in two ways. [`Error::suggestions`] has the options that settle it.
    Ambiguous,
    /// The data is in a form that is not supported.
    Unsupported,
    /// The query is too large to plan. [`Error::limit`] has the limit.
    TooLarge,
    /// The query needs more memory than it may use.
    OutOfMemory,
    /// The query is wrong, or failed while it ran.
    Query,
}

/// An option of a [`Table`](crate::Table) or of a [`SessionBuilder`](crate::SessionBuilder).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Setting {
    /// [`SessionBuilder::memory_limit`](crate::SessionBuilder::memory_limit).
    MemoryLimit,
    /// [`Table::encoding`](crate::Table::encoding).
    Encoding,
    /// [`Table::delimiter`](crate::Table::delimiter).
    Delimiter,
    /// [`Table::decimal`](crate::Table::decimal).
    Decimal,
    /// [`Table::header_line`](crate::Table::header_line).
    HeaderLine,
    /// [`Table::quote_escape`](crate::Table::quote_escape).
    QuoteEscape,
    /// [`Table::null`](crate::Table::null).
    Null,
    /// [`Table::date_format`](crate::Table::date_format).
    DateFormat,
    /// [`Table::column_type`](crate::Table::column_type).
    ColumnType,
    /// [`Table::allow_missing_end_marker`](crate::Table::allow_missing_end_marker).
    AllowMissingEndMarker,
}

impl Setting {
    /// The name of the method that sets it, such as `header_line`.
    pub fn name(self) -> &'static str {
        match self {
            Self::MemoryLimit => "memory_limit",
            Self::Encoding => "encoding",
            Self::Delimiter => "delimiter",
            Self::Decimal => "decimal",
            Self::HeaderLine => "header_line",
            Self::QuoteEscape => "quote_escape",
            Self::Null => "null",
            Self::DateFormat => "date_format",
            Self::ColumnType => "column_type",
            Self::AllowMissingEndMarker => "allow_missing_end_marker",
        }
    }

    /// A suggestion to give this option `value`.
    pub(crate) fn to(self, value: impl fmt::Display) -> Suggestion {
        Suggestion { setting: self, value: Some(value.to_string()) }
    }
}

/// An option that may mend an error.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Suggestion {
    /// The option.
    pub setting: Setting,
    /// A value to try, if one is known. It has no quotes round it.
    pub value: Option<String>,
}

impl From<Setting> for Suggestion {
    fn from(setting: Setting) -> Self {
        Self { setting, value: None }
    }
}

impl fmt::Display for Suggestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(f, "{} = {value}", self.setting.name()),
            None => write!(f, "the option {}", self.setting.name()),
        }
    }
}

/// Why a table could not be read, or a query not be run.
///
/// While a query runs, its errors travel inside a [`DataFusionError`]. `Error::from` takes them out.
#[derive(Debug, Clone)]
pub struct Error(Box<Facts>);

#[derive(Debug, Clone)]
struct Facts {
    kind: ErrorKind,
    message: String,
    /// The table's name, and its location without secrets.
    table: Option<(String, String)>,
    file: Option<String>,
    column: Option<String>,
    line: Option<u64>,
    value: Option<String>,
    limit: Option<u64>,
    /// The words that lead up to the suggestions, such as "choose with".
    advice: &'static str,
    suggestions: Vec<Suggestion>,
}

impl Error {
    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// The name of the table that could not be opened.
    pub fn table(&self) -> Option<&str> {
        self.0.table.as_ref().map(|(name, _)| name.as_str())
    }

    /// The path or URL of the file at fault, without passwords or tokens.
    pub fn file(&self) -> Option<&str> {
        self.0.file.as_deref()
    }

    /// The column at fault.
    pub fn column(&self) -> Option<&str> {
        self.0.column.as_deref()
    }

    /// The line of a text file that is at fault, counted from 1.
    pub fn line(&self) -> Option<u64> {
        self.0.line
    }

    /// The start of the value at fault.
    pub fn value(&self) -> Option<&str> {
        self.0.value.as_deref()
    }

    /// The limit that was passed.
    pub fn limit(&self) -> Option<u64> {
        self.0.limit
    }

    /// Options of which one may mend the error.
    pub fn suggestions(&self) -> &[Suggestion] {
        &self.0.suggestions
    }

    /// The whole message, with each suggested option written by `spell`.
    pub fn render(&self, spell: impl Fn(&Suggestion) -> String) -> String {
        let Facts { kind, message, table, file, advice, suggestions, .. } = self.0.as_ref();
        let place = match (table, file) {
            (Some((name, location)), Some(file)) if file != location => {
                format!("cannot read table '{name}' ({location}): {file}: ")
            }
            (Some((name, location)), _) => format!("cannot read table '{name}' ({location}): "),
            (None, Some(_)) if *kind == ErrorKind::Query && self.column().is_some() => {
                String::new()
            }
            (None, Some(file)) => format!("cannot read {file}: "),
            (None, None) => String::new(),
        };
        let options: Vec<_> = suggestions.iter().map(spell).collect();
        match options.is_empty() {
            true => format!("{place}{message}"),
            false => format!("{place}{message}; {advice} {}", options.join(" or ")),
        }
    }

    pub(crate) fn new(kind: ErrorKind, message: impl fmt::Display) -> Self {
        Self(Box::new(Facts {
            kind,
            message: message.to_string(),
            table: None,
            file: None,
            column: None,
            line: None,
            value: None,
            limit: None,
            advice: "",
            suggestions: Vec::new(),
        }))
    }

    pub(crate) fn malformed(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Malformed, message)
    }

    pub(crate) fn ambiguous(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Ambiguous, message)
    }

    pub(crate) fn unsupported(message: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Unsupported, message)
    }

    pub(crate) fn in_table(mut self, name: &str, location: String) -> Self {
        self.0.table = Some((name.into(), location));
        self
    }

    /// Names the file, unless the error already names one.
    pub(crate) fn in_file(mut self, file: impl fmt::Display) -> Self {
        self.0.file.get_or_insert_with(|| file.to_string());
        self
    }

    pub(crate) fn in_column(mut self, column: &str) -> Self {
        self.0.column = Some(column.into());
        self
    }

    pub(crate) fn with_value(mut self, value: &str) -> Self {
        self.0.value = Some(value.into());
        self
    }

    /// This error about a cell, as the cause of a query's `failure`.
    pub(crate) fn explaining(mut self, failure: &str) -> Self {
        let file = self.file().map_or(String::new(), |file| format!("in {file}, "));
        self.0.message = format!("{failure}: {file}{}", self.0.message);
        self.0.kind = ErrorKind::Query;
        self
    }

    pub(crate) fn at_line(mut self, line: u64) -> Self {
        self.0.line = Some(line);
        self
    }

    pub(crate) fn past_limit(mut self, limit: usize) -> Self {
        self.0.limit = Some(limit as u64);
        self
    }

    /// Ends the message with `advice` and the `options`.
    pub(crate) fn suggest(
        mut self,
        advice: &'static str,
        options: impl IntoIterator<Item = impl Into<Suggestion>>,
    ) -> Self {
        self.0.advice = advice;
        self.0.suggestions = options.into_iter().map(Into::into).collect();
        self
    }

    /// The error of ours that `error` wraps, however many layers have passed it on.
    fn inside(error: &(dyn std::error::Error + 'static)) -> Option<Self> {
        // The source of an `io::Error` skips the error that it holds.
        let held = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
        match (error.downcast_ref::<Self>(), held) {
            (Some(ours), _) => Some(ours.clone()),
            (None, Some(held)) => Self::inside(held),
            (None, None) => Self::inside(error.source()?),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.render(Suggestion::to_string))
    }
}

impl std::error::Error for Error {}

impl From<&DataFusionError> for Error {
    /// Drops the labels of the layers that passed the error on.
    fn from(error: &DataFusionError) -> Self {
        use DataFusionError::{
            Collection, Context, Diagnostic, External, IoError, ObjectStore, ResourcesExhausted,
            Shared,
        };
        if let Some(ours) = Self::inside(error) {
            return ours;
        }
        // DataFusion takes an argument of the wrong type for a bug of its own.
        if let Some((before, after)) =
            error.to_string().split_once("' failed to match any signature")
            && let Some((_, received)) = after.split_once("but received ")
        {
            let function = before.rsplit('\'').next().unwrap_or_default();
            let received = received
                .split(".,")
                .next()
                .and_then(|text| text.lines().next())
                .unwrap_or_default();
            let received = received.split(" (DataType").next().unwrap_or_default();
            let message =
                format!("the function '{function}' cannot take {}", received.trim_end_matches('.'));
            return Self::new(ErrorKind::Query, message);
        }
        match error {
            Shared(inner) => inner.as_ref().into(),
            // Planning adds the name of the optimizer rule that was running as a context.
            Diagnostic(_, inner) | Context(_, inner) => inner.as_ref().into(),
            External(inner) => match inner.downcast_ref::<DataFusionError>() {
                Some(inner) => inner.into(),
                None => Self::new(ErrorKind::Query, inner),
            },
            Collection(errors) if let Some(first) = errors.first() => first.into(),
            ResourcesExhausted(message) => {
                Self::new(ErrorKind::OutOfMemory, format_args!("out of memory: {message}"))
                    .suggest("allow more with", [Setting::MemoryLimit])
            }
            ObjectStore(inner) => inner.as_ref().into(),
            IoError(_) => Self::new(ErrorKind::Io, error.strip_backtrace()),
            DataFusionError::ParquetError(_) => Self::malformed(error.strip_backtrace()),
            _ => Self::new(ErrorKind::Query, wording::of(error)),
        }
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        (&error).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::inside(&error).unwrap_or_else(|| Self::new(ErrorKind::Io, error))
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        match error {
            ArrowError::IoError(_, cause) => cause.into(),
            other => Self::inside(&other).unwrap_or_else(|| Self::malformed(other)),
        }
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        (&error).into()
    }
}

impl From<&object_store::Error> for Error {
    fn from(error: &object_store::Error) -> Self {
        Self::inside(error)
            .unwrap_or_else(|| Self::new(ErrorKind::Io, redact(&stores::describe(error))))
    }
}

impl From<ParquetError> for Error {
    fn from(error: ParquetError) -> Self {
        Self::inside(&error).unwrap_or_else(|| Self::malformed(error))
    }
}

impl From<Error> for object_store::Error {
    fn from(error: Error) -> Self {
        Self::Generic { store: "earlyjoin", source: Box::new(error) }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}
