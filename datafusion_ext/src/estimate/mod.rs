//! Running estimates of a query's aggregates, computed on a task of their own.

mod blocks;
mod query;
mod select;
mod star;
mod task;

use std::sync::Arc;

use datafusion::common::runtime::trace_future;
use datafusion::common::{exec_err, plan_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::prelude::DataFrame;
use earlyjoin::Estimates;
use tokio::sync::watch;

use self::task::EstimateTask;

/// What the task of an estimate publishes.
#[derive(Debug, Clone)]
struct Update {
    estimates: Result<Arc<Estimates>, Arc<DataFusionError>>,
    is_last: bool,
}

/// A table whose rows the caller has declared to be in random order.
#[derive(Debug)]
struct ShuffledTable {
    name: String,
    rows: Option<u64>,
}

/// The settings of a [`RunningEstimate`].
#[derive(Debug)]
#[must_use]
pub struct RunningEstimateBuilder {
    frame: DataFrame,
    confidence: f64,
    within: Option<f64>,
    seed: Option<u64>,
    shuffled: Vec<ShuffledTable>,
}

impl RunningEstimateBuilder {
    /// How often an interval should hold the answer. The default is 0.95.
    pub fn confidence(self, confidence: f64) -> Self {
        Self { confidence, ..self }
    }

    /// Stops once every interval is within this share of its value, such as 0.01. By default it
    /// runs to the exact answer.
    pub fn within(self, share: f64) -> Self {
        Self { within: Some(share), ..self }
    }

    /// Fixes the order in which blocks are read.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Declares that the rows of a table which can only be read in order come in random order.
    /// Counts and sums also need its exact number of `rows`.
    pub fn shuffled(mut self, table: impl Into<String>, rows: Option<u64>) -> Self {
        self.shuffled.push(ShuffledTable { name: table.into(), rows });
        self
    }

    /// Plans the query, and starts to read on the current Tokio runtime.
    pub async fn start(self) -> Result<RunningEstimate> {
        if self.within.is_some_and(|share| share.is_nan() || share < 0.0) {
            return plan_err!("the bound of an estimate cannot be negative");
        }
        let task = EstimateTask::new(self).await?;
        let (sender, updates) = watch::channel(None);
        tokio::spawn(trace_future(async move {
            let work = std::pin::pin!(task.report_to(&sender));
            // Nobody is watching once the channel has closed.
            if let futures::future::Either::Left((Err(error), _)) =
                futures::future::select(work, std::pin::pin!(sender.closed())).await
            {
                sender
                    .send_replace(Some(Update { estimates: Err(Arc::new(error)), is_last: true }));
            }
        }));
        Ok(RunningEstimate { updates, has_ended: false })
    }
}

/// A handle on the estimates of `SELECT [groups,] aggregates FROM a JOIN b ON … [WHERE …] [GROUP BY …]`,
/// where the aggregates are `COUNT`, `SUM` and `AVG`. It may also have arithmetic over them, `ORDER BY`,
/// `LIMIT`, and further tables that are joined by equal keys and fit in memory.
///
/// Parquet tables and tables in memory are read in random order. Clones can watch from other tasks,
/// and the work stops when the last is dropped.
///
/// ```
/// use earlyjoin_datafusion::RunningEstimate;
/// use earlyjoin_datafusion::datafusion::prelude::SessionContext;
///
/// # #[tokio::main] async fn main() -> earlyjoin_datafusion::datafusion::error::Result<()> {
/// let context = SessionContext::new();
/// context.sql("CREATE TABLE t AS SELECT value % 100 AS k FROM range(2000)").await?;
/// let query = context.sql("SELECT count(*) FROM t a JOIN t b ON a.k = b.k").await?;
///
/// let (mut estimate, mut value) = (RunningEstimate::builder(query).start().await?, None);
/// while let Some(update) = estimate.changed().await? {
///     value = update.groups[0][0].value;
/// }
/// assert_eq!(value, Some(40_000.0));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct RunningEstimate {
    updates: watch::Receiver<Option<Update>>,
    has_ended: bool,
}

impl RunningEstimate {
    /// Starts to describe estimates of `query`.
    pub fn builder(query: DataFrame) -> RunningEstimateBuilder {
        RunningEstimateBuilder {
            frame: query,
            confidence: 0.95,
            within: None,
            seed: None,
            shuffled: Vec::new(),
        }
    }

    /// The newest estimates, if there are any yet.
    pub fn latest(&self) -> Result<Option<Arc<Estimates>>> {
        self.updates
            .borrow()
            .clone()
            .map(|update| update.estimates.map_err(DataFusionError::Shared))
            .transpose()
    }

    /// Waits for estimates that this handle has not seen, or returns `None` after the last. A slow
    /// watcher skips to the newest.
    pub async fn changed(&mut self) -> Result<Option<Arc<Estimates>>> {
        if self.has_ended {
            return Ok(None);
        }
        if self.updates.changed().await.is_err() {
            return exec_err!("the estimate was interrupted");
        }
        let Some(update) = self.updates.borrow_and_update().clone() else {
            return Ok(None);
        };
        self.has_ended = update.is_last;
        update.estimates.map(Some).map_err(DataFusionError::Shared)
    }
}
