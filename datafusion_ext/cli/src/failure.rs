//! Why the command stops early, in words for its user.

use std::fmt::Display;

use datafusion::error::DataFusionError;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub enum Failure {
    /// Whoever read the output has closed it, as `head` does. That is no error.
    ReaderLeft,
    Message(String),
}

impl Failure {
    /// `cause`, after what was being done.
    pub fn during(action: impl Display, cause: impl Display) -> Self {
        Self::Message(format!("{action}: {cause}"))
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        Self::Message(describe(&error))
    }
}

impl From<&DataFusionError> for Failure {
    fn from(error: &DataFusionError) -> Self {
        Self::Message(describe(error))
    }
}

/// The message of `error`, without the labels of the layers that passed it on.
pub fn describe(error: &DataFusionError) -> String {
    match error {
        DataFusionError::Shared(inner) => describe(inner),
        DataFusionError::Diagnostic(_, inner) => describe(inner),
        // Planning adds the name of the optimizer rule that was running.
        DataFusionError::Context(_, inner) => describe(inner),
        DataFusionError::External(inner) => {
            inner.downcast_ref().map_or_else(|| inner.to_string(), describe)
        }
        DataFusionError::Execution(message) | DataFusionError::Plan(message) => {
            message.split(DataFusionError::BACK_TRACE_SEP).next().unwrap_or_default().into()
        }
        DataFusionError::ResourcesExhausted(message) => {
            format!("out of memory under --memory-limit: {message}")
        }
        other => other.strip_backtrace(),
    }
}
