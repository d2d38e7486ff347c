//! The updates of a running estimate.

use std::sync::Arc;

use earlyjoin_datafusion::RunningEstimate;
use earlyjoin_sources::internals::Prepared;
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::batch::Batch;
use crate::error::Outcome;
use crate::runtime::wait;
use crate::source::SourceFailure;

#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Settings {
    confidence: f64,
    within: Option<f64>,
    seed: Option<u64>,
    shuffled: Vec<(String, Option<u64>)>,
}

/// A value with the two ends of its interval.
type Interval = (Option<f64>, Option<(f64, f64)>);
/// The rows so far, the estimates for each of them, the share that has been read, and whether it is all.
type Update = (Batch, Vec<Vec<Interval>>, Option<f64>, bool);

#[pyclass(frozen, module = "earlyjoin._native")]
pub struct Estimates {
    query: Prepared,
    sources: Arc<SourceFailure>,
    /// `None` after a failure or Ctrl-C, which so stop the work.
    running: Mutex<Option<RunningEstimate>>,
}

impl Estimates {
    pub async fn start(query: Prepared, settings: Settings) -> Outcome<Self> {
        let sources = Arc::new(SourceFailure::default());
        let mut builder = RunningEstimate::builder(sources.watch(query.frame.clone()))
            .confidence(settings.confidence);
        if let Some(share) = settings.within {
            builder = builder.within(share);
        }
        if let Some(seed) = settings.seed {
            builder = builder.seed(seed);
        }
        for (table, rows) in settings.shuffled {
            builder = builder.shuffled(table, rows);
        }
        let running = builder.start().await;
        let running =
            running.map_err(|error| sources.or(query.session.diagnose(&query.sql, error)))?;
        Ok(Self { query, sources, running: Mutex::new(Some(running)) })
    }
}

#[pymethods]
impl Estimates {
    fn __iter__(this: PyRef<'_, Self>) -> PyRef<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Update>> {
        let Some(mut running) = self.running.lock().take() else { return Ok(None) };
        let Prepared { session, sql, .. } = &self.query;
        let update = wait(py, running.changed())?;
        let update = update.map_err(|error| self.sources.or(session.diagnose(sql, error)))?;
        *self.running.lock() = Some(running);
        Ok(update.map(|update| {
            let groups = update.groups.iter();
            let groups =
                groups.map(|row| row.iter().map(|one| (one.value, one.interval)).collect());
            (Batch(update.so_far.clone()), groups.collect(), update.fraction_read, update.exact)
        }))
    }
}
