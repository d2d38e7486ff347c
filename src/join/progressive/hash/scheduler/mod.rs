//! Hands out work to the workers of one join. It runs under a lock, so it only moves references.
//!
//! Its [`Mode`] says what it is doing about memory:
//!
//! ```text
//!            memory is full, or              every region has caught up,
//!            a table is to be built          and memory is still full
//! Filling ------------------------> CatchingUp --------------------------> Flushing
//!   ^  |                                                                    ^   |
//!   |  +------------- memory is full, and a round would not pay ------------+   |
//!   +--------------------------- the blocks are written ------------------------+
//! ```
//!
//! # Invariants
//!
//! - A flush or an eviction starts only while no round runs, and no round starts during one. So the
//!   chunks that a round reads stay where they are.
//! - No input is accepted while a chunk lacks its reservation. So a worker exceeds the budget by
//!   no more than its workspace covers.

mod building;
mod deferring;
mod pressure;
mod regions;

use std::sync::Arc;

use self::building::{Backlog, BuildState};
use self::regions::Region;
use super::build::{BuiltTable, Insertion, TableBuild};
use super::chunk::Chunk;
use super::deferred::{Deferred, DeferredBatch};
use super::flush::{Flush, Flushing};
use super::policy;
use super::resident::{Eviction, Residents};
use super::store::{ChunkLog, RoundRows};
use super::values::Departed;
use crate::join::progressive::round_policy::RoundPolicy;
use crate::join::shared::JoinContext;
use crate::operator::Progress;
use crate::row::Rows;
use crate::side::{Both, Side};

pub(super) enum Assignment {
    /// There is nothing to do now, for this reason.
    Wait(Progress),
    Round(Round, Both<RoundRows>),
    Flush(Flush),
    Evict(Eviction),
    /// Deferred batches that must become chunks.
    Store(Side, Vec<DeferredBatch>),
    Insert(Insertion),
    FinishTable(Box<TableBuild>),
    /// Stored rows that probe the table, and skip its old rows.
    Backlog(Chunk, Arc<BuiltTable>),
    EmitUnmatched(Side, Rows),
}

/// Whose rows a round joins.
#[derive(Clone, Copy)]
pub(super) enum Round {
    /// The region that starts at this partition.
    Region(usize),
    Residents,
}

/// What the scheduler is doing about memory.
enum Mode {
    /// Rounds start when the growth of the inputs, or a stall, makes them due.
    Filling,
    /// Every region must have joined this many chunks of each input before any is flushed.
    CatchingUp(Both<usize>),
    /// The workers are writing chunks to disk, and nothing else runs.
    Flushing(Flushing),
}

pub(super) struct HashScheduler {
    context: Arc<JoinContext>,
    pub bits: u32,
    round_policy: RoundPolicy,
    /// How many workers have stored their last row of each input.
    ended: Both<usize>,
    stores: Both<ChunkLog>,
    regions: Vec<Region>,
    /// Where the search for a due region starts, so that regions take turns.
    turn: usize,
    mode: Mode,
    residents: Option<Residents>,
    deferred: Deferred,
    building: BuildState,
    backlog: Backlog,
}

impl HashScheduler {
    pub fn new(context: &Arc<JoinContext>) -> Self {
        let bits = policy::partition_bits(context);
        Self {
            context: Arc::clone(context),
            bits,
            round_policy: RoundPolicy::new(context),
            ended: Both::default(),
            stores: Both::from_fn(|_| ChunkLog::new(bits)),
            regions: vec![Region::whole(bits)],
            turn: 0,
            mode: Mode::Filling,
            residents: None,
            deferred: Deferred::default(),
            building: BuildState::Undecided,
            backlog: Backlog::default(),
        }
    }

    /// Counts arriving rows, and says how many of that input are stored.
    pub fn note_arrival(&mut self, side: Side, rows: usize) -> u64 {
        self.round_policy.arrived[side] += rows as u64;
        if self.residents.is_some() {
            self.round_policy.arrived[side]
        } else {
            self.stores[side].rows
        }
    }

    /// The values that are not resident, while some are.
    pub fn departed(&self) -> Option<Arc<Departed>> {
        self.residents.as_ref().map(|residents| Arc::clone(&residents.departed))
    }

    /// Stores chunks that the caller has divided according to `departed`. It returns false, and
    /// stores nothing, if more values have departed since then or the table of the other input is
    /// being built.
    pub fn publish(
        &mut self,
        side: Side,
        departed: Option<&Arc<Departed>>,
        stored: Option<Chunk>,
        resident: Option<Chunk>,
    ) -> bool {
        let now = self.residents.as_ref().map(|residents| &residents.departed);
        if self.only_probes() || now.map(Arc::as_ptr) != departed.map(Arc::as_ptr) {
            return false;
        }
        let arrival = self.round_policy.arrived.iter().sum();
        if let Some(mut chunk) = stored {
            chunk.arrival = arrival;
            self.stores[side].push(chunk, &self.context);
        }
        if let (Some(mut chunk), Some(residents)) = (resident, &mut self.residents) {
            chunk.arrival = arrival;
            residents.push(side, chunk, &self.context);
        }
        true
    }

    pub fn end(&mut self, side: Side) {
        self.ended[side] += 1;
        self.note_ends();
    }

    /// An input counts as complete only when the stores have all rows.
    fn note_ends(&mut self) {
        let all_stored = self.residents.is_none();
        self.round_policy.complete = Both::from_fn(|side| {
            all_stored && self.ended[side] == self.context.workers && !self.deferred.holds(side)
        });
    }

    pub fn built(&self) -> Option<Arc<BuiltTable>> {
        match &self.building {
            BuildState::Ready(built, _) => Some(Arc::clone(built)),
            _ => None,
        }
    }

    /// Whether the table of one input is built or being built, so that no more rows are stored.
    pub fn only_probes(&self) -> bool {
        self.building.side().is_some()
    }

    /// The input to read next, if the join accepts input now.
    pub fn wanted(&self) -> Option<Side> {
        let building = matches!(self.building, BuildState::Planned(..) | BuildState::Building(..));
        let evicting = self.residents.as_ref().is_some_and(Residents::is_evicting);
        (!self.is_overdrawn()
            && !self.round_policy.all_complete()
            && !building
            && !evicting
            && !self.is_closing())
        .then(|| self.round_policy.preferred())
    }

    pub fn finish_round(&mut self, round: Round) {
        match round {
            Round::Region(start) => {
                let index = self.regions.partition_point(|region| region.partitions.start < start);
                self.regions[index].busy = false;
                self.release_finished();
            }
            Round::Residents => self.residents.iter_mut().for_each(Residents::finish_share),
        }
    }

    pub fn finish_flush(&mut self, share: Flush) {
        let Mode::Flushing(flushing) = &mut self.mode else {
            unreachable!("a flush lasts until its last share is back")
        };
        flushing.finish_share(share);
        if flushing.is_done() {
            self.stores[flushing.side].commit(flushing.end, std::mem::take(&mut flushing.written));
            self.round_policy.spilled = true;
            self.mode = Mode::Filling;
        }
    }

    pub fn finish_eviction(&mut self, eviction: Eviction) {
        if let Some(residents) = &mut self.residents {
            self.stores[eviction.side].adopt(residents.finish_eviction(eviction));
        }
        self.residents.take_if(|residents| residents.is_over());
        self.note_ends();
    }

    /// The buffers that the stores have let go of. Freeing them takes long, and needs no lock.
    pub fn take_released(&mut self) -> Both<Vec<Rows>> {
        Both::from_fn(|side| std::mem::take(&mut self.stores[side].released))
    }

    /// Asks again for the memory that chunks were refused.
    pub fn retry_reservations(&mut self) {
        if !matches!(self.mode, Mode::Flushing(_)) {
            self.stores.0.iter_mut().for_each(|store| store.retry_reservations(&self.context));
            self.residents.iter().for_each(|residents| residents.retry_reservations(&self.context));
        }
    }

    pub fn next_assignment(&mut self, stalled: bool) -> Assignment {
        if self.round_policy.nothing_can_come_out(self.context.plan.join_type) {
            return Assignment::Wait(Progress::Done);
        }
        if !matches!(self.mode, Mode::Flushing(_)) {
            self.try_build();
            if let Some(job) = self.table_assignment() {
                return job;
            }
            self.relieve_pressure();
        }
        if let Mode::Flushing(flushing) = &mut self.mode {
            return flushing
                .next_share()
                .map_or(Assignment::Wait(Progress::Blocked), Assignment::Flush);
        }
        if let Some(job) = self.deferred_assignment(stalled) {
            return job;
        }
        if let Some(job) = self.resident_assignment(stalled) {
            return job;
        }

        if let Some(job) = self.region_assignment(stalled) {
            return job;
        }
        if let Some(side) = self.wanted() {
            return Assignment::Wait(Progress::NeedsInput(side));
        }
        if !self.round_policy.all_complete() || self.any_busy() {
            return Assignment::Wait(Progress::Blocked);
        }
        self.last_assignment()
    }

    fn any_busy(&self) -> bool {
        self.regions.iter().any(|region| region.busy)
            || self.backlog.running > 0
            || self.residents.as_ref().is_some_and(Residents::is_busy)
    }

    /// Whether an input has ended, so that the residents must all depart.
    fn is_closing(&self) -> bool {
        self.residents.is_some() && self.ended.0.contains(&self.context.workers)
    }
}
