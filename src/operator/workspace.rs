//! How the memory of a running operator is divided.
//!
//! Each worker has a fixed workspace of [`WORKSPACE_MORSELS`] morsels, which is reserved before the
//! first row. It holds the input being gathered, a block being indexed, a block probing it, and an
//! output batch, so a worker can always make progress inside it. The rest of the budget stores
//! rows, and a request for it may be refused.

use std::sync::Arc;

use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::error::{Error, ErrorStyle, Problem, Result};
use crate::memory::{Budget, FixedPool, MemoryPool, Reservation, size_text};
use crate::metrics::Metrics;
use crate::output::BatchLimits;
use crate::spill::{Disk, Folder, SpillStore};

/// The smallest budget that an operator accepts.
const LEAST_BUDGET: usize = 64 << 10;
const WORKSPACE_MORSELS: usize = 8;
const LEAST_MORSEL: usize = 2 << 10;
const LEAST_SHARED_MORSEL: usize = 256;
const GREATEST_MORSEL: usize = 4 << 20;

/// Starts a worker of a stream as a task. What it returns is kept for as long as the task is needed.
pub type Spawner = fn(BoxFuture<'static, ()>) -> Box<dyn Send + Sync>;

/// What an operator may use.
#[derive(Clone)]
pub(crate) struct Resources {
    pub pool: Arc<dyn MemoryPool>,
    pub store: Arc<dyn SpillStore>,
    pub metrics: Metrics,
    pub limits: BatchLimits,
    pub errors: ErrorStyle,
    pub spawner: Spawner,
}

impl Default for Resources {
    fn default() -> Self {
        Self {
            pool: Arc::new(FixedPool(None)),
            store: Arc::new(Folder(std::env::temp_dir())),
            metrics: Metrics::default(),
            limits: BatchLimits { rows: 8192, bytes: 4 << 20 },
            errors: ErrorStyle::default(),
            spawner: |worker| Box::new(tokio::spawn(worker)),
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
        match self.limits.rows == 0 || self.limits.bytes == 0 {
            true => Err(Error::Invalid("batch sizes must not be zero".into())),
            false => Ok(self),
        }
    }
}

pub(crate) struct Workspace {
    pub budget: Arc<Budget>,
    pub metrics: Metrics,
    pub workers: usize,
    /// The size of a morsel: the most bytes that a worker gathers, sorts or writes at once, unless
    /// one row is larger.
    pub morsel_bytes: usize,
    pub limits: BatchLimits,
    pub errors: ErrorStyle,
    store: Arc<dyn SpillStore>,
    _reserved: Reservation,
}

impl Workspace {
    /// Reserves workspace for up to `workers` workers.
    pub fn new(resources: Resources, workers: usize) -> Result<Arc<Self>> {
        let Resources { pool, store, metrics, mut limits, errors, .. } = resources;
        let budget = Budget::new(pool, metrics.clone());
        let limit = budget.limit();
        if limit < LEAST_BUDGET {
            let problem = Problem::LimitTooSmall { limit, least: LEAST_BUDGET };
            let limit = size_text(limit);
            let least = size_text(LEAST_BUDGET);
            let message = format!("a join needs at least {least}, but its limit is {limit}");
            return errors.apply(Err(problem.error(message)));
        }
        // Past a few workers, more of them would only make every block too small to be efficient.
        let workers = workers.min(limit / LEAST_BUDGET).min((limit >> 24).max(4)).max(1);
        let mut morsel_bytes = (limit / 4 / workers / WORKSPACE_MORSELS).min(GREATEST_MORSEL);
        // The workspace shrinks to what the pool has free. This much is taken even from a full
        // pool, because whatever fills the pool may be waiting for this operator.
        let assured = (morsel_bytes / 4).clamp(LEAST_MORSEL, 32 << 10);
        let mut _reserved = budget.reservation();
        while morsel_bytes > assured
            && !_reserved.try_resize(workers * WORKSPACE_MORSELS * morsel_bytes)
        {
            morsel_bytes = (morsel_bytes / 2).max(assured);
        }
        _reserved.resize(workers * WORKSPACE_MORSELS * morsel_bytes);
        limits.bytes = limits.bytes.min(morsel_bytes);
        metrics.note_start();
        Ok(Arc::new(Self {
            budget,
            metrics,
            workers,
            morsel_bytes,
            limits,
            errors,
            store,
            _reserved,
        }))
    }

    /// One of so many equal `parts`, for operators that take turns on the same workers.
    pub fn share(&self, parts: usize) -> Arc<Self> {
        let morsel_bytes = (self.morsel_bytes / parts).max(LEAST_SHARED_MORSEL);
        let bytes = |morsel_bytes: usize| self.workers * WORKSPACE_MORSELS * morsel_bytes;
        let mut _reserved = self.budget.reservation();
        _reserved.resize(bytes(morsel_bytes - self.morsel_bytes / parts));
        let pool = BudgetShare {
            whole: Arc::clone(&self.budget),
            workspace_bytes: bytes(self.morsel_bytes),
            parts,
            held: Mutex::new(self.budget.reservation()),
        };
        Arc::new(Self {
            budget: Budget::new(Arc::new(pool), self.metrics.clone()),
            metrics: self.metrics.clone(),
            morsel_bytes,
            limits: BatchLimits { bytes: self.limits.bytes.min(morsel_bytes), ..self.limits },
            store: Arc::clone(&self.store),
            _reserved,
            ..*self
        })
    }

    pub fn is_limited(&self) -> bool {
        self.budget.limit() < usize::MAX
    }

    /// A new set of spill files, for rows whose columns differ from those of other sets.
    pub fn new_disk(&self) -> Disk {
        Disk::new(Arc::clone(&self.store), self.metrics.clone())
    }

    /// The bytes of a segment of a sorted run.
    pub fn block_bytes(&self) -> usize {
        (self.morsel_bytes / 64).max((self.morsel_bytes / 4).min(8 << 10))
    }

    /// How many runs on disk one merge can read inside the workspace: 4 to 64.
    pub fn fan_in(&self) -> usize {
        self.morsel_bytes / self.block_bytes()
    }

    /// One worker's part of this workspace, with one of so many equal `parts` of the memory that is
    /// left beside it and `other_bytes`.
    pub fn of_one_worker(&self, parts: usize, other_bytes: usize) -> Arc<Self> {
        let pool = BudgetShare {
            whole: Arc::clone(&self.budget),
            workspace_bytes: self._reserved.bytes() + other_bytes,
            parts,
            held: Mutex::new(self.budget.reservation()),
        };
        let budget = Budget::new(Arc::new(pool), self.metrics.clone());
        Arc::new(Self {
            _reserved: budget.reservation(),
            budget,
            metrics: self.metrics.clone(),
            workers: 1,
            store: Arc::clone(&self.store),
            ..*self
        })
    }
}

/// An equal part of what a budget has beyond its workspace.
struct BudgetShare {
    whole: Arc<Budget>,
    workspace_bytes: usize,
    parts: usize,
    held: Mutex<Reservation>,
}

impl MemoryPool for BudgetShare {
    fn limit(&self) -> Option<usize> {
        let limit = Some(self.whole.limit()).filter(|&limit| limit < usize::MAX)?;
        // A shared pool may have lowered the limit since the workspace was reserved.
        Some((limit - self.workspace_bytes.min(limit / 2)) / self.parts)
    }

    fn try_grow(&self, bytes: usize) -> bool {
        self.whole.try_reserve(bytes).map(|more| self.held.lock().absorb(more)).is_some()
    }

    fn grow(&self, bytes: usize) {
        let mut more = self.whole.reservation();
        more.resize(bytes);
        self.held.lock().absorb(more);
    }

    fn shrink(&self, bytes: usize) {
        drop(self.held.lock().split(bytes));
    }
}
