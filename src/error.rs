//! The one error type of the crate. Every message names its cause.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use arrow::error::ArrowError;

/// The result of a fallible join call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a join failed. It is `Clone` so that every output stream can report the same failure.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The join was described or called wrongly, or a batch does not fit its declared schema.
    #[error("invalid join: {0}")]
    Invalid(String),
    /// The join cannot go on inside its memory budget.
    #[error("out of memory: {0}")]
    Memory(String),
    /// A spill file could not be created, written or read back intact.
    #[error("cannot {action} a spill file in {place}: {cause}")]
    #[non_exhaustive]
    Spill {
        /// What was being done.
        action: &'static str,
        /// Where the spill files go.
        place: String,
        /// What the file system said.
        cause: Arc<std::io::Error>,
    },
    /// An input stream or a caller's closure failed.
    #[error(transparent)]
    External(Arc<dyn std::error::Error + Send + Sync>),
    /// An Arrow kernel failed.
    #[error(transparent)]
    Arrow(Arc<ArrowError>),
    /// A worker panicked, or its runtime shut down before the join was complete.
    #[error("the join was interrupted: {0}")]
    Interrupted(String),
    /// A failure with its facts as data. It takes the place of [`Self::Invalid`] or
    /// [`Self::Memory`], with the same text, where a builder's `detailed_errors` asks for it.
    #[error("{}", .problem.plain_error(.message.clone()))]
    #[non_exhaustive]
    Detailed {
        /// The facts.
        problem: Problem,
        /// The same facts as a sentence.
        message: String,
    },
}

/// The facts of an [`Error::Detailed`]. Inputs are numbered from zero, so the left one is 0.
///
/// ```
/// use earlyjoin::arrow::{array::record_batch, datatypes as arrow_schema};
/// use earlyjoin::{Error, Join, Problem};
///
/// let schema = record_batch!(("id", Int64, [1]))?.schema();
/// let join = Join::builder(schema.clone(), schema).on(0, 3).detailed_errors(true).build();
/// let Err(Error::Detailed { problem, .. }) = join else { panic!() };
/// assert!(matches!(problem, Problem::NoSuchColumn { input: 1, column: 3, .. }));
/// # Ok::<(), Error>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Problem {
    /// `input` was named, but there are only so many `inputs`.
    #[non_exhaustive]
    NoSuchInput { input: usize, inputs: usize },
    /// `column` of `input` was named, but that input has only so many `columns`.
    #[non_exhaustive]
    NoSuchColumn { input: usize, column: usize, columns: usize },
    /// The key columns `left` and `right` hold different kinds of values.
    #[non_exhaustive]
    KeyTypesDiffer { left: FieldRef, right: FieldRef },
    /// A batch of `input` has `got` columns, and its schema has `expected`.
    #[non_exhaustive]
    WrongColumnCount { input: usize, got: usize, expected: usize },
    /// In a batch of `input`, `column` has the type `got`, and its schema says `expected`.
    #[non_exhaustive]
    WrongColumnType { input: usize, column: usize, got: DataType, expected: DataType },
    /// The memory `limit` is below the `least` that an operator needs. Both are in bytes.
    #[non_exhaustive]
    LimitTooSmall { limit: usize, least: usize },
    /// A row of `input` takes so many `bytes`, and there is room for rows of `limit` bytes.
    #[non_exhaustive]
    RowTooLarge { input: usize, bytes: usize, limit: usize },
    /// The bits that say which of so many `rows` have matched take more than `limit` bytes.
    #[non_exhaustive]
    TooManyRowsToTrack { rows: u64, limit: usize },
    /// An algorithm that cannot spill was refused memory when it had `reserved` so many bytes.
    #[non_exhaustive]
    CannotSpill { reserved: usize },
    /// An estimate has more than `limit` values, counting one for each group and aggregate.
    #[non_exhaustive]
    TooManyEstimates { limit: usize },
    /// The event time of a row, in `column` of `input`, is before the watermark of that input.
    #[non_exhaustive]
    LateRow { input: usize, column: usize },
}

impl Problem {
    pub(crate) fn error(self, message: String) -> Error {
        Error::Detailed { problem: self, message }
    }

    fn plain_error(&self, message: String) -> Error {
        match self {
            Self::NoSuchInput { .. }
            | Self::NoSuchColumn { .. }
            | Self::KeyTypesDiffer { .. }
            | Self::WrongColumnCount { .. }
            | Self::WrongColumnType { .. }
            | Self::LateRow { .. } => Error::Invalid(message),
            Self::LimitTooSmall { .. }
            | Self::RowTooLarge { .. }
            | Self::TooManyRowsToTrack { .. }
            | Self::CannotSpill { .. }
            | Self::TooManyEstimates { .. } => Error::Memory(message),
        }
    }

    /// Fails unless `input` is one of so many `inputs`.
    pub(crate) fn check_input(input: usize, inputs: usize) -> Result<()> {
        if input < inputs {
            return Ok(());
        }
        let message = format!("there are {inputs} inputs, so no input {input}");
        Err(Self::NoSuchInput { input, inputs }.error(message))
    }
}

/// The form in which errors leave the crate. Inside it, they always carry their facts.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) enum ErrorStyle {
    /// The default, so that a caller who matches on `Invalid` and `Memory` sees every such failure.
    #[default]
    Plain,
    Detailed,
}

impl ErrorStyle {
    pub fn apply<T>(self, result: Result<T>) -> Result<T> {
        match (self, result) {
            (Self::Plain, Err(Error::Detailed { problem, message })) => {
                Err(problem.plain_error(message))
            }
            (_, result) => result,
        }
    }
}

impl Error {
    /// Wraps a caller's own error.
    pub fn external(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::External(error.into().into())
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::Arrow(Arc::new(error))
    }
}
