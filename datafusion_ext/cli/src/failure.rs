//! Why the command stops early, in words for its user.

use std::fmt::Display;

use datafusion::error::DataFusionError;
use earlyjoin_sources::{Setting, Suggestion};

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

impl From<earlyjoin_sources::Error> for Failure {
    fn from(error: earlyjoin_sources::Error) -> Self {
        Self::Message(error.render(as_flag))
    }
}

impl From<DataFusionError> for Failure {
    fn from(error: DataFusionError) -> Self {
        earlyjoin_sources::Error::from(error).into()
    }
}

/// An option of the library, as it is typed on the command line.
fn as_flag(suggestion: &Suggestion) -> String {
    let flag = match suggestion.setting {
        Setting::ColumnType => "type".into(),
        other => other.name().replace('_', "-"),
    };
    let is_plain = |c: char| c.is_alphanumeric() || "-_=./%".contains(c);
    match &suggestion.value {
        Some(value) if value.chars().all(is_plain) => format!("--{flag} {value}"),
        Some(value) => format!("--{flag} '{}'", value.replace('\'', r"'\''")),
        None => format!("--{flag}"),
    }
}
