//! A table once it is open.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use datafusion::catalog::TableProvider;

use super::event_time::EventTimeOptions;
use super::notes::{AsText, Note};
use crate::error::Result;

type Provide = dyn Fn(&AsText) -> Result<Arc<dyn TableProvider>> + Send + Sync;

/// A table that is ready to be queried.
#[derive(Clone)]
#[non_exhaustive]
pub struct OpenTable {
    /// The table, as DataFusion takes it.
    pub provider: Arc<dyn TableProvider>,
    /// The canonical paths of its files on this machine, which no output should replace.
    pub local_files: Vec<PathBuf>,
    /// How long it took to read its text files for the types of their columns. It is zero for other
    /// formats and for a pipe.
    pub first_pass: Duration,
    pub(crate) notes: Arc<[Note]>,
    /// The columns that come from text, and whose types a user can therefore give.
    pub(crate) text_columns: Arc<[String]>,
    provide: Arc<Provide>,
}

impl OpenTable {
    pub(crate) fn new(
        notes: Vec<Note>,
        text_columns: Vec<String>,
        provide: impl Fn(&AsText) -> Result<Arc<dyn TableProvider>> + Send + Sync + 'static,
    ) -> Result<Self> {
        Ok(Self {
            provider: provide(&AsText::default())?,
            local_files: Vec::new(),
            first_pass: Duration::ZERO,
            notes: notes.into(),
            text_columns: text_columns.into(),
            provide: Arc::new(provide),
        })
    }

    pub(crate) fn with_event_time(self, options: EventTimeOptions) -> Result<Self> {
        let provider = options.apply(self.provider)?;
        let provide = self.provide;
        let provide = Arc::new(move |as_text: &AsText| options.apply(provide(as_text)?));
        Ok(Self { provider, provide, ..self })
    }

    /// The same table, with some of its converted columns as text.
    pub(crate) fn with_text(&self, as_text: &AsText) -> Result<Self> {
        Ok(Self { provider: (self.provide)(as_text)?, ..self.clone() })
    }
}

impl fmt::Debug for OpenTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OpenTable")
            .field("schema", &self.provider.schema())
            .field("local_files", &self.local_files)
            .field("first_pass", &self.first_pass)
            .finish_non_exhaustive()
    }
}
