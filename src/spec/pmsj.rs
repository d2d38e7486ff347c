//! The variants of `pmsj`.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;

/// Options of [`Algorithm::Pmsj`](crate::Algorithm::Pmsj).
///
/// ```
/// use earlyjoin::PmsjOptions;
///
/// let (sender, early_rows) = std::sync::mpsc::channel();
/// let options = PmsjOptions::new()
///     .replacement_selection(true)
///     .sorted_result(move |batch| drop(sender.send(batch)));
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct PmsjOptions {
    pub(crate) fan_in: Option<usize>,
    pub(crate) skip_top_nodes: bool,
    pub(crate) replacement_selection: bool,
    pub(crate) early_rows: Option<Arc<dyn Fn(RecordBatch) + Send + Sync>>,
}

impl PmsjOptions {
    /// The plain algorithm.
    pub fn new() -> Self {
        Self::default()
    }

    /// The most runs of one merge, rounded down to a power of two. By default the budget decides.
    pub fn fan_in(self, runs: usize) -> Self {
        Self { fan_in: Some(runs), ..self }
    }

    /// Leaves out the joins between the last full level of the merge tree and its root. That saves
    /// most of the extra I/O, and gives fewer early rows. It needs the expected rows of both
    /// inputs.
    pub fn skip_top_nodes(self, skip: bool) -> Self {
        Self { skip_top_nodes: skip, ..self }
    }

    /// Makes runs by replacement selection, so that they are longer and fewer.
    pub fn replacement_selection(self, on: bool) -> Self {
        Self { replacement_selection: on, ..self }
    }

    /// Returns the whole result in key order, and sends the early rows to `early_rows` as a second
    /// stream. They appear again in the result. For inner joins on equal keys alone.
    pub fn sorted_result(self, early_rows: impl Fn(RecordBatch) + Send + Sync + 'static) -> Self {
        Self { early_rows: Some(Arc::new(early_rows)), ..self }
    }
}

impl fmt::Debug for PmsjOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PmsjOptions")
            .field("fan_in", &self.fan_in)
            .field("skip_top_nodes", &self.skip_top_nodes)
            .field("replacement_selection", &self.replacement_selection)
            .field("sorted_result", &self.early_rows.is_some())
            .finish()
    }
}
