//! What all workers of one running join of two inputs share.

use std::ops::Deref;
use std::sync::Arc;

use crate::error::Result;
use crate::memory::ReservedBatch;
use crate::operator::Workspace;
use crate::output::{JoinPlan, Marks, Output};
use crate::row::{Order, Rows};
use crate::side::{Both, Side};
use crate::spec::{JoinSpec, PmsjOptions};
use crate::spill::{BlockRef, Disk, SortedRun};

pub(crate) struct JoinContext {
    workspace: Arc<Workspace>,
    pub plan: Arc<JoinPlan>,
    pub disk: Disk,
    pub expected_rows: Both<Option<u64>>,
    pub wants_early_rows: bool,
    pub pmsj: PmsjOptions,
    marks: Arc<Both<Marks>>,
}

impl Deref for JoinContext {
    type Target = Workspace;

    fn deref(&self) -> &Workspace {
        &self.workspace
    }
}

impl JoinContext {
    pub fn new(spec: &JoinSpec, workspace: &Arc<Workspace>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            workspace: Arc::clone(workspace),
            plan: Arc::new(JoinPlan::new(spec)?),
            disk: workspace.new_disk(),
            expected_rows: spec.expected_rows,
            wants_early_rows: spec.wants_early_rows,
            pmsj: spec.pmsj.clone(),
            marks: Arc::new(Both::from_fn(|_| Marks::new(workspace.budget.reservation()))),
        }))
    }

    pub fn output(&self) -> Output {
        Output::new(Arc::clone(&self.plan), Arc::clone(&self.marks), self.limits)
    }

    pub fn order(&self) -> Order {
        self.plan.layout.order()
    }

    /// A run of `sorted` rows, and their batch, for the caller to reserve memory for.
    pub fn run_in_memory(&self, sorted: Rows) -> (SortedRun, Arc<ReservedBatch>) {
        SortedRun::in_memory(sorted, self.order(), self.block_bytes())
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
    pub fn keep(&self, side: Side, rows: &Rows) -> Result<BlockRef> {
        let batch = ReservedBatch::new(rows.clone());
        Ok(if batch.try_reserve(&self.budget, rows.bytes()) {
            batch.into()
        } else {
            self.disk.write(side, rows)?.into()
        })
    }

    /// Puts `rows` on disk to leave the memory to others, unless there is no limit.
    pub fn set_aside(&self, side: Side, rows: &Rows) -> Result<BlockRef> {
        if self.is_limited() {
            Ok(self.disk.write(side, rows)?.into())
        } else {
            self.keep(side, rows)
        }
    }

    /// Gives rows that are about to be stored a row id, if the join type tracks their matches.
    pub fn assign_row_ids(&self, side: Side, rows: Rows) -> Result<Rows> {
        match self.plan.join_type.tracks(side) {
            true => self.marks[side].assign_row_ids(&rows, self.budget.limit() / 3),
            false => Ok(rows),
        }
    }

    /// Says that no row of `side` has an id before `id` any more.
    pub fn forget_row_ids(&self, side: Side, id: u64) {
        self.marks[side].forget_before(id);
    }
}
