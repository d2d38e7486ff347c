//! Overflow in sorted runs, in which no key repeats. A pass merges them, in several rounds if they
//! are more than one merge can read, and combines the groups that come to lie side by side.

use std::sync::Arc;

use super::accumulator::Accumulator;
use super::grouper::{Overflow, Passed};
use super::keys::{keys_of, split_columns};
use crate::error::Result;
use crate::operator::Workspace;
use crate::row::{KeyRange, Order, Pending, Rows};
use crate::side::Side;
use crate::spill::{Disk, RunReader, Segment, SortedRun, next_frontier, take_smallest};

const BY_KEY: Order = Order { bytes: Some(1), extents: 2, dimensions: 0 };

pub(super) struct Runs {
    workspace: Arc<Workspace>,
    states: Vec<Accumulator>,
    disk: Disk,
    pending: Pending,
    fresh: Vec<SortedRun>,
    /// The runs that no merge of this pass has taken yet. Between passes it holds the run that was
    /// put back.
    waiting: Vec<SortedRun>,
    readers: Vec<RunReader>,
    state: PassState,
}

enum PassState {
    /// No pass is under way.
    Over,
    /// The pass needs another merge.
    BetweenMerges,
    /// The last merge of a pass gives out its groups, and the earlier ones only write them.
    Merging { written: SortedRun, last: bool },
}

impl Runs {
    pub fn new(workspace: &Arc<Workspace>, states: &[Accumulator]) -> Self {
        Self {
            workspace: Arc::clone(workspace),
            states: states.to_vec(),
            disk: workspace.new_disk(),
            pending: Pending::default(),
            fresh: Vec::new(),
            waiting: Vec::new(),
            readers: Vec::new(),
            state: PassState::Over,
        }
    }

    /// Sorts `parts`, and makes one group of those with equal keys.
    fn combine(&self, parts: &[Rows]) -> Result<Rows> {
        let rows = BY_KEY.merge(parts)?;
        let keys = keys_of(&rows);
        let mut firsts = Vec::new();
        let group = |row: usize| {
            if row == 0 || keys.value(row - 1) != keys.value(row) {
                firsts.push(row as u32);
            }
            firsts.len() as u32 - 1
        };
        let groups: Vec<_> = (0..rows.len()).map(group).collect();
        if firsts.len() == rows.len() {
            return Ok(rows);
        }
        let all: Vec<_> = (0..firsts.len() as u32).collect();
        let mut columns =
            Rows::new(split_columns(&rows).0.to_vec()).gather(firsts)?.columns().to_vec();
        for (mut state, column) in self.states.iter().cloned().zip(split_columns(&rows).1) {
            state.resize(all.len());
            state.merge(&groups, column)?;
            columns.push(state.column(&all));
        }
        Ok(Rows::new(columns))
    }

    fn write(&self, sorted: &Rows) -> Result<SortedRun> {
        let mut run = SortedRun::default();
        for range in sorted.cut(self.workspace.block_bytes()) {
            let block = self.disk.write(Side::Left, &sorted.slice(range.clone()))?;
            run.push(Segment::new(BY_KEY, sorted, range, block.into()));
        }
        Ok(run)
    }

    fn close_run(&mut self) -> Result<()> {
        if let Some(rows) = self.pending.take()? {
            let run = self.write(&self.combine(&[rows])?)?;
            self.fresh.push(run);
        }
        Ok(())
    }

    /// Merges the next groups. It stops at the first key for which some run would have to read
    /// another block, so every group that it returns is complete.
    fn next_slab(&mut self) -> Result<Rows> {
        let readers = self.readers.iter_mut().collect();
        let frontier =
            next_frontier(readers, BY_KEY, &KeyRange::default(), self.workspace.morsel_bytes)?;
        let mut taken = Vec::new();
        for reader in &mut self.readers {
            reader.take(BY_KEY, frontier.as_ref(), |rows, range| taken.push(rows.slice(range)));
        }
        self.readers.retain(|reader| !reader.is_done());
        self.combine(&taken)
    }
}

impl Overflow for Runs {
    fn add(&mut self, rows: Rows) -> Result<()> {
        if !self.pending.has_room_for(&rows, self.workspace.morsel_bytes) {
            self.close_run()?;
        }
        self.pending.push(rows)
    }

    fn start_pass(&mut self) -> Result<()> {
        self.close_run()?;
        self.state = if self.fresh.is_empty() { PassState::Over } else { PassState::BetweenMerges };
        self.waiting.append(&mut self.fresh);
        Ok(())
    }

    fn step(&mut self) -> Result<Passed> {
        match &mut self.state {
            PassState::Over => return Ok(Passed::Over),
            PassState::BetweenMerges => {
                let runs = self.waiting.len();
                let fan_in = self.workspace.fan_in();
                let count = if runs <= fan_in { runs } else { fan_in.min(runs - fan_in + 1) };
                self.readers = take_smallest(&mut self.waiting, count)
                    .into_iter()
                    .map(|run| RunReader::new(run, 0))
                    .collect();
                self.state =
                    PassState::Merging { written: SortedRun::default(), last: count == runs };
            }
            PassState::Merging { written, last } if self.readers.is_empty() => {
                self.waiting.extend(Some(std::mem::take(written)).filter(|run| run.rows() > 0));
                self.state = if *last { PassState::Over } else { PassState::BetweenMerges };
            }
            PassState::Merging { last: true, .. } => return self.next_slab().map(Passed::Groups),
            PassState::Merging { last: false, .. } => {
                let slab = self.next_slab()?;
                self.put_back(&slab)?;
            }
        }
        Ok(Passed::Nothing)
    }

    fn put_back(&mut self, groups: &Rows) -> Result<()> {
        let written = self.write(groups)?;
        if let PassState::Merging { written: run, .. } = &mut self.state {
            run.append(written);
        }
        Ok(())
    }
}
