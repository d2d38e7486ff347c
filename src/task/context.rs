//! What all workers of one running join share, and how its memory is divided.
//!
//! Each worker has a fixed workspace of [`WORKSPACE_UNITS`] units, reserved before the first row:
//! input being gathered, a block being indexed, a block probing it, and an output batch. A join can
//! always make progress inside it. The rest of the budget keeps rows, and may be refused.

use std::sync::Arc;

use crate::error::{Error, Result};
use crate::kernel::order::Order;
use crate::kernel::rows::Rows;
use crate::metrics::Metrics;
use crate::output::{Bounds, Marks, Output, Plan};
use crate::spec::{Both, PmsjOptions, Side};
use crate::storage::{Budget, Disk, Held, MemoryPool, Piece, Reservation, SpillStore, size_text};

/// The smallest budget that a join accepts.
const LEAST_BUDGET: usize = 64 << 10;
const WORKSPACE_UNITS: usize = 8;
const LEAST_UNIT: usize = 2 << 10;
const GREATEST_UNIT: usize = 4 << 20;

/// What a join may use, and what it knows of its inputs' sizes.
#[derive(Clone)]
pub(crate) struct Resources {
    pub pool: Arc<dyn MemoryPool>,
    pub store: Arc<dyn SpillStore>,
    pub metrics: Metrics,
    pub bounds: Bounds,
    pub expected_rows: Both<Option<u64>>,
    pub pmsj: PmsjOptions,
}

pub(crate) struct Context {
    pub plan: Arc<Plan>,
    pub budget: Arc<Budget>,
    pub disk: Disk,
    pub metrics: Metrics,
    pub expected_rows: Both<Option<u64>>,
    pub pmsj: PmsjOptions,
    pub workers: usize,
    /// The bytes of a piece of input or of a block on disk, unless one row is larger.
    pub unit: usize,
    bounds: Bounds,
    marks: Arc<Both<Marks>>,
    _workspace: Reservation,
}

impl Context {
    /// Reserves workspace for up to `workers` workers.
    pub fn new(plan: Arc<Plan>, resources: Resources, workers: usize) -> Result<Arc<Self>> {
        let Resources { pool, store, metrics, mut bounds, expected_rows, pmsj } = resources;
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
        let workspace = loop {
            let bytes = workers * WORKSPACE_UNITS * unit;
            match budget.try_reserve(bytes) {
                Some(workspace) => break workspace,
                None if unit > LEAST_UNIT => unit = (unit / 2).max(LEAST_UNIT),
                None => {
                    let bytes = size_text(bytes);
                    return Err(Error::Memory(format!(
                        "the pool has not even {bytes} free for a join"
                    )));
                }
            }
        };
        bounds.bytes = bounds.bytes.min(unit);
        metrics.note_start();
        Ok(Arc::new(Self {
            plan,
            disk: Disk::new(store, metrics.clone()),
            marks: Arc::new(Both::from_fn(|_| Marks::new(budget.reservation()))),
            budget,
            metrics,
            expected_rows,
            pmsj,
            workers,
            unit,
            bounds,
            _workspace: workspace,
        }))
    }

    pub fn output(&self) -> Output {
        Output::new(Arc::clone(&self.plan), Arc::clone(&self.marks), self.bounds)
    }

    pub fn is_limited(&self) -> bool {
        self.budget.limit() < usize::MAX
    }

    pub fn order(&self) -> Order {
        self.plan.layout.order()
    }

    /// The bytes of a segment of a sorted run.
    pub fn block_bytes(&self) -> usize {
        (self.unit / 64).max((self.unit / 4).min(32 << 10))
    }

    /// How many runs on disk one merge can read inside the workspace: 4 to 64.
    pub fn fan_in(&self) -> usize {
        self.unit / self.block_bytes()
    }

    /// The input of which the smaller share has `arrived`, or the fewer rows if sizes are unknown.
    pub fn behind(&self, arrived: Both<u64>) -> Side {
        let sizes = match self.expected_rows.0 {
            [Some(left), Some(right)] => Both([left, right]),
            _ => Both([1, 1]),
        };
        Both::from_fn(|side| arrived[side] as f64 / sizes[side].max(1) as f64).least(|&share| share)
    }

    /// Keeps `rows` in memory if the budget has room, and otherwise on disk.
    pub fn keep(&self, side: Side, rows: &Rows) -> Result<Piece> {
        let held = Held::new(rows.clone());
        Ok(if held.try_fund(&self.budget, rows.bytes()) {
            held.into()
        } else {
            self.disk.write(side, rows)?.into()
        })
    }

    /// Puts `rows` on disk to leave the memory to others, unless there is no limit.
    pub fn set_aside(&self, side: Side, rows: &Rows) -> Result<Piece> {
        if self.is_limited() {
            Ok(self.disk.write(side, rows)?.into())
        } else {
            self.keep(side, rows)
        }
    }

    /// Gives rows that are about to be stored an identity, if the join type tracks their matches.
    pub fn label(&self, side: Side, rows: Rows) -> Result<Rows> {
        match self.plan.join_type.tracks(side) {
            true => self.marks[side].label(&rows, self.budget.limit() / 3),
            false => Ok(rows),
        }
    }
}
