//! Decides what each worker may do next. It runs under a lock, so it only moves references.
//!
//! ```text
//!            a morsel is refused            the last search
//!            its memory                     has ended
//! Searching ---------------------> Draining ---------------> Flushing
//!     ^                                                          |
//!     +------------------ the last share is written -------------+
//! ```
//!
//! # Invariants
//!
//! - Searches start only while `Searching`, and a flush starts only when there is none. A worker
//!   counts as searching from the moment at which it may insert its morsel.
//! - Times of arrival are taken while `Searching`, and times of departure while `Flushing`.
//! - A cascade starts only while `Searching`, so it has every block that departed before it.

use std::ops::Range;

use super::MultiwayContext;
use super::cascade::{Cascade, CascadeShare};
use super::flush::FlushShare;
use super::history::StampedBlock;
use super::snapshot::{Published, Snapshot};
use crate::error::Result;
use crate::join::classic::stamps::{Clock, Moment};
use crate::kernel::sharded_table::ShardedTable;
use crate::memory::Reservation;
use crate::operator::Progress;
use crate::row::Rows;
use crate::spill::Block;

enum MemoryMode {
    Searching,
    /// A flush is waiting for the searches to end.
    Draining,
    /// `running` counts the shares that workers have taken, or the worker that is planning them.
    Flushing {
        waiting: Vec<FlushShare>,
        running: usize,
    },
}

#[derive(Default)]
struct InputState {
    published: Published,
    /// The rows in its store, with those that are being inserted.
    stored: usize,
    blocks: Vec<StampedBlock>,
    /// The rows that have arrived without a null key.
    arrived: u64,
    last_arrival: Moment,
    /// How many workers have published their last row.
    ended: usize,
}

/// What a worker is to do with the morsel that it holds.
pub(super) enum Admission {
    /// Insert it under this reservation, publish it, and search.
    Store(Reservation),
    /// Search without storing it, since it meets all rows of the other inputs at once.
    SearchOnly(Snapshot),
    /// Plan a flush, and then ask again.
    MakeRoom,
    /// Write it straight to disk, with this time of arrival. The memory is empty and still refused.
    Write(Moment),
    /// Help with the flush, or wait for the searches, and then ask again.
    Later,
}

/// Work for a worker that holds no morsel.
pub(super) enum IdleWork {
    /// There is nothing to do now, for this reason.
    Wait(Progress<usize>),
    /// Search the memory with a block that has met the rows which arrived before `met_until`.
    SearchBlock {
        input: usize,
        block: Block,
        snapshot: Snapshot,
        met_until: Moment,
    },
    /// Plan a flush of the whole memory.
    FlushAll,
    Cascade(Box<CascadeShare>),
    /// Go on with the share of the cascade that the worker has.
    Resume,
}

pub(super) struct MultiwayScheduler {
    pub clock: Clock,
    workers: usize,
    mode: MemoryMode,
    searches: usize,
    inputs: Vec<InputState>,
    /// The input and the block at which the next stall goes on.
    turn: (usize, usize),
    cascade: Option<Cascade>,
    /// When the latest cascade that has ended began.
    cascaded: Moment,
}

impl MultiwayScheduler {
    pub fn new(inputs: usize, workers: usize) -> Self {
        Self {
            clock: Clock::default(),
            workers,
            mode: MemoryMode::Searching,
            searches: 0,
            inputs: (0..inputs).map(|_| InputState::default()).collect(),
            turn: (0, 0),
            cascade: None,
            cascaded: 0,
        }
    }

    fn others(&self, input: usize) -> impl Iterator<Item = &InputState> {
        self.inputs[..input].iter().chain(&self.inputs[input + 1..])
    }

    fn snapshot(&self) -> Snapshot {
        self.inputs.iter().map(|input| input.published.clone()).collect()
    }

    pub fn note_arrival(&mut self, input: usize, rows: usize) {
        self.inputs[input].arrived += rows as u64;
    }

    pub fn end(&mut self, input: usize) {
        self.inputs[input].ended += 1;
    }

    /// Whether an input has ended without a row, so that the result is empty.
    pub fn nothing_can_come_out(&self) -> bool {
        self.inputs.iter().any(|input| input.ended == self.workers && input.arrived == 0)
    }

    /// The open input of which the fewest rows have arrived, so that small inputs end first.
    pub fn preferred(&self) -> Option<usize> {
        let open = (0..self.inputs.len()).filter(|&input| self.inputs[input].ended < self.workers);
        open.min_by_key(|&input| self.inputs[input].arrived)
    }

    pub fn admit(&mut self, context: &MultiwayContext, input: usize, rows: &Rows) -> Admission {
        match self.mode {
            MemoryMode::Searching => {}
            MemoryMode::Draining if self.searches == 0 => self.mode = MemoryMode::Searching,
            MemoryMode::Draining | MemoryMode::Flushing { .. } => return Admission::Later,
        }
        if self.others(input).all(|other| other.ended == self.workers && other.blocks.is_empty()) {
            self.searches += 1;
            return Admission::SearchOnly(self.snapshot());
        }
        let bytes = context.stores[input].memory_for(rows.len(), rows.bytes(), 1);
        if self.inputs[input].stored + rows.len() <= ShardedTable::MOST_ROWS
            && let Some(memory) = context.workspace.budget.try_reserve(bytes)
        {
            self.searches += 1;
            self.inputs[input].stored += rows.len();
            return Admission::Store(memory);
        }
        if self.searches > 0 {
            self.mode = MemoryMode::Draining;
            return Admission::Later;
        }
        let admission = match self.memory_is_empty() {
            true => Admission::Write(self.clock.tick()),
            false => Admission::MakeRoom,
        };
        self.begin_flush();
        admission
    }

    fn memory_is_empty(&self) -> bool {
        self.inputs.iter().all(|input| input.stored == 0)
    }

    /// Makes inserted `rows` visible to later searches, and returns what their own search may see.
    pub fn publish(
        &mut self,
        context: &MultiwayContext,
        input: usize,
        rows: Range<u32>,
    ) -> Snapshot {
        debug_assert!(self.searches > 0 && !matches!(self.mode, MemoryMode::Flushing { .. }));
        let now = self.clock.tick();
        context.stores[input].arrivals.write().add(&[(rows.start, now)]);
        self.inputs[input].published.add(rows);
        self.inputs[input].last_arrival = now;
        self.snapshot()
    }

    pub fn finish_search(&mut self) {
        self.searches -= 1;
    }

    /// Gives the memory to the calling worker alone, until it has [planned](Self::plan_flush).
    fn begin_flush(&mut self) {
        debug_assert_eq!(self.searches, 0, "a flush renumbers the rows");
        self.mode = MemoryMode::Flushing { waiting: Vec::new(), running: 1 };
    }

    pub fn plan_flush(&mut self, shares: Vec<FlushShare>) {
        assert!(!shares.is_empty(), "a flush must free some memory");
        self.mode = MemoryMode::Flushing { waiting: shares, running: 0 };
    }

    pub fn next_flush_share(&mut self) -> Option<FlushShare> {
        let MemoryMode::Flushing { waiting, running } = &mut self.mode else { return None };
        waiting.pop().inspect(|_| *running += 1)
    }

    pub fn finish_flush_share(&mut self, context: &MultiwayContext, share: FlushShare) {
        self.inputs[share.input].blocks.extend(share.written);
        let MemoryMode::Flushing { waiting, running } = &mut self.mode else {
            unreachable!("a flush lasts until its last share is back")
        };
        *running -= 1;
        if *running == 0 && waiting.is_empty() {
            self.mode = MemoryMode::Searching;
            for (input, store) in self.inputs.iter_mut().zip(&context.stores) {
                input.stored = store.len();
                input.published = Published::first(input.stored);
            }
        }
    }

    /// `cascades` says whether a stall joins disk with disk, and `has_share` whether the worker has
    /// put a share of the cascade aside.
    pub fn idle_work(
        &mut self,
        context: &MultiwayContext,
        stalled: bool,
        cascades: bool,
        has_share: bool,
    ) -> Result<IdleWork> {
        if !matches!(self.mode, MemoryMode::Searching) {
            return Ok(IdleWork::Wait(Progress::Blocked));
        }
        let idle = match self.preferred() {
            Some(input) => {
                if stalled && let Some(work) = self.next_block() {
                    return Ok(work);
                }
                if !(stalled && cascades) {
                    return Ok(IdleWork::Wait(Progress::NeedsInput(input)));
                }
                Progress::NeedsInput(input)
            }
            None if self.inputs.iter().all(|input| input.blocks.is_empty()) => Progress::Done,
            None if self.searches > 0 => return Ok(IdleWork::Wait(Progress::Blocked)),
            None if !self.memory_is_empty() => {
                self.begin_flush();
                return Ok(IdleWork::FlushAll);
            }
            None => Progress::Done,
        };
        if has_share {
            return Ok(IdleWork::Resume);
        }
        self.start_cascade(context)?;
        Ok(match (self.cascade.as_mut().map(Cascade::next_share), idle) {
            (Some(Some(share)), _) => IdleWork::Cascade(Box::new(share)),
            (Some(None), Progress::Done) => IdleWork::Wait(Progress::Blocked),
            (_, idle) => IdleWork::Wait(idle),
        })
    }

    /// Starts the search of the next block that has not met all of the other inputs' memory.
    fn next_block(&mut self) -> Option<IdleWork> {
        let count = self.inputs.len();
        let (input, index) = (0..=count).find_map(|round| {
            let input = (self.turn.0 + round) % count;
            if self.others(input).any(|other| other.published.is_empty()) {
                return None;
            }
            let latest = self.others(input).map(|other| other.last_arrival).max()?;
            let blocks = &self.inputs[input].blocks;
            let first = if round == 0 { self.turn.1 } else { 0 };
            let index = (first..blocks.len()).find(|&index| blocks[index].met_until() < latest)?;
            Some((input, index))
        })?;
        let snapshot = self.snapshot();
        let stamped = &mut self.inputs[input].blocks[index];
        let met_until = stamped.met_until();
        stamped.searches.push(self.clock.tick());
        self.turn = (input, index + 1);
        self.searches += 1;
        Some(IdleWork::SearchBlock { input, block: stamped.block.clone(), snapshot, met_until })
    }

    /// Starts a cascade if none is running and blocks have been written since the last began.
    fn start_cascade(&mut self, context: &MultiwayContext) -> Result<()> {
        let blocks: Vec<_> = self.inputs.iter().map(|input| input.blocks.as_slice()).collect();
        // A later flush has later times, so the last block of an input is from its latest one.
        let is_new = |blocks: &&[StampedBlock]| {
            blocks.last().is_some_and(|last| last.departed > self.cascaded)
        };
        if self.cascade.is_none()
            && blocks.iter().all(|blocks| !blocks.is_empty())
            && blocks.iter().any(is_new)
        {
            self.cascade = Some(Cascade::new(context, &blocks, self.cascaded, self.clock.tick())?);
        }
        Ok(())
    }

    pub fn finish_cascade_share(
        &mut self,
        context: &MultiwayContext,
        share: CascadeShare,
    ) -> Result<()> {
        let cascade = self.cascade.as_mut().expect("a cascade lasts until its last share is back");
        if cascade.finish_share(context, share)? {
            self.cascaded = cascade.began;
            self.cascade = None;
        }
        Ok(())
    }
}
