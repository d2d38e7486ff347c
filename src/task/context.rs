//! What all workers of one running join of two inputs share.

use std::ops::Deref;
use std::sync::Arc;

use super::Workspace;
use crate::error::Result;
use crate::kernel::order::Order;
use crate::kernel::rows::Rows;
use crate::output::{Marks, Output, Plan};
use crate::spec::{Both, PmsjOptions, Side, Spec};
use crate::storage::{Disk, Held, Piece};

pub(crate) struct Context {
    workspace: Arc<Workspace>,
    pub plan: Arc<Plan>,
    pub disk: Disk,
    pub expected_rows: Both<Option<u64>>,
    pub pmsj: PmsjOptions,
    marks: Arc<Both<Marks>>,
}

impl Deref for Context {
    type Target = Workspace;

    fn deref(&self) -> &Workspace {
        &self.workspace
    }
}

impl Context {
    pub fn new(spec: &Spec, workspace: &Arc<Workspace>) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            workspace: Arc::clone(workspace),
            plan: Arc::new(Plan::new(spec)?),
            disk: workspace.new_disk(),
            expected_rows: spec.expected_rows,
            pmsj: spec.pmsj.clone(),
            marks: Arc::new(Both::from_fn(|_| Marks::new(workspace.budget.reservation()))),
        }))
    }

    pub fn output(&self) -> Output {
        Output::new(Arc::clone(&self.plan), Arc::clone(&self.marks), self.bounds)
    }

    pub fn order(&self) -> Order {
        self.plan.layout.order()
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
