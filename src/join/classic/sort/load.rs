//! A memory load: arriving rows, sorted a morsel at a time, until the budget is full.

use std::sync::Arc;

use crate::error::Result;
use crate::join::shared::JoinContext;
use crate::memory::ReservedBatch;
use crate::row::{Pending, Rows};
use crate::side::{Both, Side};
use crate::spill::SortedRun;

/// Without a memory limit, a progressive algorithm's loads have this size, so that rows come early.
const UNLIMITED_LOAD: usize = 8 << 20;

pub(crate) struct Load {
    context: Arc<JoinContext>,
    pending: Both<Pending>,
    runs: Both<Vec<SortedRun>>,
    pub bytes: Both<usize>,
    most: usize,
    /// Chunks that got no reservation, and so live in the workspace.
    unreserved: Vec<(Side, Arc<ReservedBatch>)>,
    pub arrived: Both<u64>,
    pub ended: Both<bool>,
}

impl Load {
    pub fn new(context: &Arc<JoinContext>, progressive: bool) -> Self {
        let most = if progressive && !context.is_limited() { UNLIMITED_LOAD } else { usize::MAX };
        Self {
            context: Arc::clone(context),
            pending: Both::default(),
            runs: Both::default(),
            bytes: Both::default(),
            most,
            unreserved: Vec::new(),
            arrived: Both::default(),
            ended: Both::default(),
        }
    }

    pub fn push(&mut self, side: Side, rows: Rows) -> Result<()> {
        self.arrived[side] += rows.len() as u64;
        if !self.pending[side].has_room_for(&rows, self.context.morsel_bytes.min(self.most / 8)) {
            self.sort_pending(side)?;
        }
        self.pending[side].push(rows)
    }

    pub fn end(&mut self, side: Side) -> Result<()> {
        self.ended[side] = true;
        self.sort_pending(side)
    }

    fn sort_pending(&mut self, side: Side) -> Result<()> {
        let Some(rows) = self.pending[side].take_sorted(self.context.order())? else {
            return Ok(());
        };
        let sorted = self.context.assign_row_ids(side, rows)?;
        self.add(side, sorted);
        Ok(())
    }

    /// Adds rows that are sorted and have their row ids.
    pub fn add(&mut self, side: Side, sorted: Rows) {
        let (run, batch) = self.context.run_in_memory(sorted);
        self.bytes[side] += batch.rows.bytes();
        if !batch.try_reserve(&self.context.budget, batch.rows.bytes()) {
            self.unreserved.push((side, batch));
        }
        run.add_to(&mut self.runs[side]);
    }

    pub fn is_complete(&self) -> bool {
        self.ended == Both([true; 2])
    }

    /// When the load is full, the input to take out of it first.
    pub fn full(&mut self) -> Option<Side> {
        self.unreserved
            .retain(|(_, batch)| !batch.try_reserve(&self.context.budget, batch.rows.bytes()));
        let larger = self.bytes.least(|&bytes| bytes).other();
        let too_large = self.bytes.iter().sum::<usize>() >= self.most;
        (too_large || !self.unreserved.is_empty()).then_some(larger)
    }

    pub fn runs(&self, side: Side) -> &[SortedRun] {
        &self.runs[side]
    }

    pub fn take(&mut self, side: Side) -> Vec<SortedRun> {
        self.unreserved.retain(|(owner, _)| *owner != side);
        self.bytes[side] = 0;
        std::mem::take(&mut self.runs[side])
    }

    pub fn take_both(&mut self) -> Both<Vec<SortedRun>> {
        Both::from_fn(|side| self.take(side))
    }
}
