//! The one error type of the crate. Every message names its cause.

use std::sync::Arc;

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
