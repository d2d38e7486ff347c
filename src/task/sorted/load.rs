//! A memory load: arriving rows, sorted a unit at a time, until the budget is full.

use std::sync::Arc;

use super::run::Run;
use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::spec::{Both, Side};
use crate::storage::{Held, Pending};
use crate::task::Context;

/// Without a memory limit, a progressive algorithm's loads have this size, so that rows come early.
const UNLIMITED_LOAD: usize = 8 << 20;

pub(crate) struct Load {
    context: Arc<Context>,
    pending: Both<Pending>,
    runs: Both<Vec<Run>>,
    pub bytes: Both<usize>,
    most: usize,
    /// Chunks that got no reservation, and so live in the workspace.
    unfunded: Vec<(Side, Arc<Held>)>,
    pub arrived: Both<u64>,
    pub ended: Both<bool>,
}

impl Load {
    pub fn new(context: &Arc<Context>, progressive: bool) -> Self {
        let most = if progressive && !context.is_limited() { UNLIMITED_LOAD } else { usize::MAX };
        let (pending, runs, bytes, unfunded, arrived, ended) = Default::default();
        Self { context: Arc::clone(context), pending, runs, bytes, most, unfunded, arrived, ended }
    }

    pub fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.arrived[side] += rows.len() as u64;
        if !self.pending[side].has_room_for(&rows, self.context.unit.min(self.most / 8)) {
            self.sort_pending(side)?;
        }
        self.pending[side].push(rows)
    }

    pub fn end(&mut self, side: Side) -> Result<()> {
        self.ended[side] = true;
        self.sort_pending(side)
    }

    fn sort_pending(&mut self, side: Side) -> Result<()> {
        let Some(rows) = self.pending[side].take()? else { return Ok(()) };
        let sorted = self.context.label(side, self.context.order().sort(&rows)?)?;
        self.add(side, sorted);
        Ok(())
    }

    /// Adds rows that are sorted and labelled.
    pub fn add(&mut self, side: Side, sorted: Rows) {
        let (run, held) = Run::in_memory(&self.context, sorted);
        self.bytes[side] += held.rows.bytes();
        if !held.try_fund(&self.context.budget, held.rows.bytes()) {
            self.unfunded.push((side, held));
        }
        run.add_to(&mut self.runs[side]);
    }

    pub fn is_complete(&self) -> bool {
        self.ended == Both([true; 2])
    }

    /// When the load is full, the input to take out of it first.
    pub fn full(&mut self) -> Option<Side> {
        self.unfunded.retain(|(_, held)| !held.try_fund(&self.context.budget, held.rows.bytes()));
        let larger = self.bytes.least(|&bytes| bytes).other();
        let too_large = self.bytes.iter().sum::<usize>() >= self.most;
        (too_large || !self.unfunded.is_empty()).then_some(larger)
    }

    pub fn runs(&self, side: Side) -> &[Run] {
        &self.runs[side]
    }

    pub fn take(&mut self, side: Side) -> Vec<Run> {
        self.unfunded.retain(|(owner, _)| *owner != side);
        self.bytes[side] = 0;
        std::mem::take(&mut self.runs[side])
    }

    pub fn take_both(&mut self) -> Both<Vec<Run>> {
        Both::from_fn(|side| self.take(side))
    }
}
