//! The start of every join under `auto`: if one input ends while it is still small, it becomes a
//! table, and the other input probes it batch by batch on whichever thread has the batch.
//!
//! There are no workers, queues or workspace, so a join of a few rows costs next to nothing, and a
//! chain of such joins is one pipeline. The caller buffers batches through [`PipelinedJoin::buffer`]
//! and decides which input to build. If neither will do, it hands the buffered batches to
//! `progressive-hash` or `progressive-sweep`, for nothing has come out yet.
//!
//! Every pair comes out once, because the table is complete before the first probe and each probing
//! row is looked up once. The table's unmatched rows come out after the last probe.

mod prober;
mod table;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

pub use self::prober::Prober;
pub use self::table::JoinTable;
use crate::error::Result;
use crate::kernel::compact::compact_batch;
use crate::memory::{Budget, Reservation};
use crate::metrics::Metrics;
use crate::operator::Resources;
use crate::output::{BatchLimits, JoinPlan};
use crate::row::check_batch;
use crate::side::{Both, Side};
use crate::spec::{InputName, JoinSpec};

/// A join that has not chosen its build side yet.
pub struct PipelinedJoin {
    plan: Arc<JoinPlan>,
    schemas: Both<SchemaRef>,
    budget: Arc<Budget>,
    limits: BatchLimits,
    metrics: Metrics,
    is_merge: bool,
}

/// A batch that waits for the choice of the build side, with the memory that it takes.
pub struct Buffered {
    batch: RecordBatch,
    memory: Reservation,
    bytes: usize,
}

impl Buffered {
    /// The rows.
    pub fn batch(&self) -> &RecordBatch {
        &self.batch
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the budget had room for it. If not, no more batches should be buffered.
    pub fn is_reserved(&self) -> bool {
        self.memory.bytes() == self.bytes
    }
}

impl PipelinedJoin {
    pub(crate) fn new(spec: &JoinSpec, plan: Arc<JoinPlan>, resources: &Resources) -> Self {
        let metrics = resources.metrics.clone();
        metrics.note_start();
        let budget = Budget::new(Arc::clone(&resources.pool), metrics.clone());
        let mut limits = resources.limits;
        limits.bytes = limits.bytes.min(budget.limit() / 16).max(1);
        Self { plan, schemas: spec.schemas.clone(), budget, limits, metrics, is_merge: false }
    }

    /// Expects both inputs in about the order of their keys. That affects only speed.
    #[must_use]
    pub fn merging(self) -> Self {
        Self { is_merge: true, ..self }
    }

    /// The counters that its table and probers will update.
    pub fn metrics(&self) -> Metrics {
        self.metrics.clone()
    }

    /// The most memory that the join may hold now.
    pub fn memory_limit(&self) -> usize {
        self.budget.limit()
    }

    /// Keeps a batch of `side` in memory.
    pub fn buffer(&self, side: Side, batch: RecordBatch) -> Result<Buffered> {
        check_batch(InputName::Side(side), &self.schemas[side], &batch)?;
        let batch = compact_batch(batch)?;
        let bytes = 256 + batch.get_array_memory_size();
        let mut memory = self.budget.reservation();
        memory.try_resize(bytes);
        Ok(Buffered { batch, memory, bytes })
    }
}
