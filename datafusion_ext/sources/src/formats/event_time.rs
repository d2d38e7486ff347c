//! Gives an open table the event time that its user has named.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::error::DataFusionError;
use earlyjoin_datafusion::EventTimeTable;
use earlyjoin_datafusion::earlyjoin::Span;

use crate::error::{Error, ErrorKind, Result};

/// In what order the rows of a table come.
#[derive(Debug, Clone, Default)]
pub(crate) struct EventTimeOptions {
    pub column: Option<String>,
    pub lateness: Option<Span>,
    pub drops_late_rows: bool,
}

impl EventTimeOptions {
    pub fn apply(&self, table: Arc<dyn TableProvider>) -> Result<Arc<dyn TableProvider>> {
        let Some(column) = &self.column else {
            return match self.lateness {
                Some(_) => {
                    Err(Error::new(ErrorKind::Usage, "it has a lateness, but no event time"))
                }
                None => Ok(table),
            };
        };
        let timed = EventTimeTable::new(table, column)
            .and_then(|timed| timed.lateness(self.lateness.unwrap_or(Span::ZERO)));
        match timed {
            Ok(timed) => Ok(Arc::new(timed.drop_late_rows(self.drops_late_rows))),
            Err(DataFusionError::Plan(message)) => {
                Err(Error::new(ErrorKind::Usage, message).in_column(column))
            }
            Err(other) => Err(other.into()),
        }
    }
}
