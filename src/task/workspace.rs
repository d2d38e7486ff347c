//! How the memory of a running operator is divided.
//!
//! Each worker has a fixed workspace of [`WORKSPACE_UNITS`] units, reserved before the first row:
//! input being gathered, a block being indexed, a block probing it, and an output batch. It can
//! always make progress inside it. The rest of the budget keeps rows, and may be refused.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::metrics::Metrics;
use crate::output::Bounds;
use crate::storage::{
    Budget, Disk, FixedPool, Folder, MemoryPool, Reservation, SpillStore, size_text,
};

/// The smallest budget that an operator accepts.
const LEAST_BUDGET: usize = 64 << 10;
const WORKSPACE_UNITS: usize = 8;
const LEAST_UNIT: usize = 2 << 10;
const GREATEST_UNIT: usize = 4 << 20;

/// What an operator may use.
#[derive(Clone)]
pub(crate) struct Resources {
    pub pool: Arc<dyn MemoryPool>,
    pub store: Arc<dyn SpillStore>,
    pub metrics: Metrics,
    pub bounds: Bounds,
}

impl Default for Resources {
    fn default() -> Self {
        Self {
            pool: Arc::new(FixedPool(None)),
            store: Arc::new(Folder(std::env::temp_dir())),
            metrics: Metrics::default(),
            bounds: Bounds { rows: 8192, bytes: 4 << 20 },
        }
    }
}

impl std::fmt::Debug for Resources {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Resources")
            .field("memory_limit", &self.pool.limit())
            .finish_non_exhaustive()
    }
}

impl Resources {
    pub fn checked(self) -> Result<Self> {
        match self.bounds.rows == 0 || self.bounds.bytes == 0 {
            true => Err(Error::Invalid("batch sizes must not be zero".into())),
            false => Ok(self),
        }
    }
}

pub(crate) struct Workspace {
    pub budget: Arc<Budget>,
    pub metrics: Metrics,
    pub workers: usize,
    /// The bytes of a piece of input or of a block on disk, unless one row is larger.
    pub unit: usize,
    pub bounds: Bounds,
    store: Arc<dyn SpillStore>,
    _reserved: Reservation,
}

impl Workspace {
    /// Reserves workspace for up to `workers` workers.
    pub fn new(resources: Resources, workers: usize) -> Result<Arc<Self>> {
        let Resources { pool, store, metrics, mut bounds } = resources;
        let budget = Budget::new(pool, metrics.clone());
        let limit = budget.limit();
        if limit < LEAST_BUDGET {
            let (limit, least) = (size_text(limit), size_text(LEAST_BUDGET));
            return Err(Error::Memory(format!(
                "a join needs at least {least}, but its limit is {limit}"
            )));
        }
        // Past a few workers, more of them would only make every block too small to be efficient.
        let workers = workers.min(limit / LEAST_BUDGET).min((limit >> 24).max(4)).max(1);
        let mut unit = (limit / 4 / workers / WORKSPACE_UNITS).min(GREATEST_UNIT);
        // The workspace shrinks to what the pool has free, but this much is taken even from a full
        // one: those who fill it may be waiting for this operator.
        let assured = (unit / 4).clamp(LEAST_UNIT, 32 << 10);
        let mut _reserved = budget.reservation();
        while unit > assured && !_reserved.try_resize(workers * WORKSPACE_UNITS * unit) {
            unit = (unit / 2).max(assured);
        }
        _reserved.resize(workers * WORKSPACE_UNITS * unit);
        bounds.bytes = bounds.bytes.min(unit);
        metrics.note_start();
        Ok(Arc::new(Self { budget, metrics, workers, unit, bounds, store, _reserved }))
    }

    pub fn is_limited(&self) -> bool {
        self.budget.limit() < usize::MAX
    }

    /// Spill files for rows of one more shape on each side.
    pub fn new_disk(&self) -> Disk {
        Disk::new(Arc::clone(&self.store), self.metrics.clone())
    }

    /// The bytes of a segment of a sorted run.
    pub fn block_bytes(&self) -> usize {
        (self.unit / 64).max((self.unit / 4).min(8 << 10))
    }

    /// How many runs on disk one merge can read inside the workspace: 4 to 64.
    pub fn fan_in(&self) -> usize {
        self.unit / self.block_bytes()
    }
}
