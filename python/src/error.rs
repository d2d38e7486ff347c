//! Failures on their way to becoming the exceptions of `earlyjoin._errors`.

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use earlyjoin_sources::{Error, ErrorKind, Setting, Suggestion, redact};
use pyo3::prelude::*;
use pyo3::types::PyDict;

pub type Outcome<T = ()> = Result<T, Failure>;

pub enum Failure {
    Ours(Error),
    /// The name of an exception's class, and its message.
    Plain(&'static str, String),
    Raised(PyErr),
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Self {
        Self::Plain("UsageError", message.into())
    }

    pub fn other(message: impl Into<String>) -> Self {
        Self::Plain("Error", message.into())
    }

    /// A failure in code that is shared with the command, as an exception of `class`.
    pub fn shared(class: &'static str) -> impl Fn(earlyjoin_cli::internals::Failure) -> Self {
        move |failure| match failure {
            earlyjoin_cli::internals::Failure::Message(message) => Self::Plain(class, message),
            _ => Self::Plain(class, "the reader of the output has closed it".into()),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Ours(error)
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self::Ours(error.into())
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Self::Ours(error.into())
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Raised(error)
    }
}

impl From<tokio::task::JoinError> for Failure {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::other(format!("internal failure: {error}"))
    }
}

fn class_of(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Usage => "UsageError",
        ErrorKind::Io | ErrorKind::Changed => "StorageError",
        ErrorKind::Malformed | ErrorKind::Ambiguous | ErrorKind::Unsupported => "DataError",
        ErrorKind::OutOfMemory => "OutOfMemoryError",
        ErrorKind::Query | ErrorKind::TooLarge => "QueryError",
        _ => "Error",
    }
}

/// An option of the library, as it is typed in Python.
fn as_argument(suggestion: &Suggestion) -> String {
    let name = suggestion.setting.name();
    match (suggestion.setting, &suggestion.value) {
        (Setting::MemoryLimit, _) => format!("{name}=…"),
        (Setting::AllowMissingEndMarker, _) => format!("Table(…, {name}=True)"),
        (Setting::ColumnType, value) => match value.as_ref().and_then(|one| one.rsplit_once('=')) {
            Some((column, kind)) => format!("Table(…, types={{{column:?}: {kind:?}}})"),
            None => "Table(…, types=…)".into(),
        },
        (Setting::HeaderLine, Some(line)) => format!("Table(…, {name}={line})"),
        (_, Some(value)) => format!("Table(…, {name}={value:?})"),
        (_, None) => format!("Table(…, {name}=…)"),
    }
}

fn exception(py: Python<'_>, failure: Failure) -> PyResult<PyErr> {
    let facts = PyDict::new(py);
    let (class, message) = match failure {
        Failure::Raised(error) => return Ok(error),
        Failure::Plain(class, message) => (class, message),
        Failure::Ours(error) => {
            facts.set_item("table", error.table())?;
            facts.set_item("file", error.file())?;
            facts.set_item("column", error.column())?;
            facts.set_item("line", error.line())?;
            (class_of(error.kind()), error.render(as_argument))
        }
    };
    let class = py.import("earlyjoin._errors")?.getattr(class)?;
    Ok(PyErr::from_value(class.call((redact(&message),), Some(&facts))?))
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        Python::attach(|py| exception(py, failure).unwrap_or_else(|other| other))
    }
}
