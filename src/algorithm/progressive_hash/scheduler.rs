//! Hands out work to the workers of one join. It runs under a lock, so it only moves references.
//!
//! A flush or an eviction starts only while no round runs, and no round starts during one. No input
//! is welcome while a chunk lacks its memory, so each worker overdraws by at most what its
//! workspace covers.

use std::ops::Range;
use std::sync::Arc;

use super::chunk::Chunk;
use super::flush::{Flush, Flushing};
use super::policy;
use super::resident::{Eviction, Residents};
use super::seal::{Seal, Sealed};
use super::store::Store;
use super::values::{Departed, Survey};
use crate::kernel::rows::Rows;
use crate::spec::{Both, Side};
use crate::task::{BlockJoin, Context, Operand, Pace, Progress};

/// Rows of a sealed input that are settled in one step.
const SETTLE_ROWS: usize = 1 << 16;

pub(super) enum Job {
    None(Progress),
    Round(Round, Both<Operand>),
    Flush(Flush),
    Evict(Eviction),
    Seal(Seal),
    Settle(Side, Rows),
}

/// Whose rows a round joins.
#[derive(Clone, Copy)]
pub(super) enum Round {
    /// The region that starts at this partition.
    Region(usize),
    Residents,
}

enum Sealing {
    Undecided,
    Declined,
    Planned {
        bytes: usize,
        dense: bool,
    },
    Building(Side),
    /// The table, and how many of its rows have been settled.
    Ready(Arc<Sealed>, usize),
}

/// Consecutive partitions whose rounds run together.
#[derive(Clone)]
struct Region {
    partitions: Range<usize>,
    /// The chunks, and the rows of the whole input, that were stored at its last round.
    seen: Both<usize>,
    rows: Both<u64>,
    /// Whether the rows that it has seen are finished with.
    settled: Both<bool>,
    busy: bool,
}

pub(super) struct Scheduler {
    context: Arc<Context>,
    pub bits: u32,
    pace: Pace,
    /// How many workers have stored their last row of each input.
    ended: Both<usize>,
    stores: Both<Store>,
    regions: Vec<Region>,
    /// Where the search for a due region starts, so that regions take turns.
    turn: usize,
    /// Every region must see this many chunks before anything is flushed.
    catch_up: Both<usize>,
    flushing: Option<Flushing>,
    residents: Option<Residents>,
    sealing: Sealing,
}

impl Scheduler {
    pub fn new(context: &Arc<Context>) -> Self {
        let bits = policy::partition_bits(context);
        let (seen, rows, settled) = Default::default();

        Self {
            context: Arc::clone(context),
            bits,
            pace: Pace::new(context),
            ended: Both::default(),
            stores: Both::from_fn(|_| Store::new(bits)),
            regions: vec![Region { partitions: 0..1 << bits, seen, rows, settled, busy: false }],
            turn: 0,
            catch_up: Both::default(),
            flushing: None,
            residents: None,
            sealing: Sealing::Undecided,
        }
    }

    /// Counts arriving rows, and says how many of that input are stored.
    pub fn note_arrival(&mut self, side: Side, rows: usize) -> u64 {
        self.pace.arrived[side] += rows as u64;
        if self.residents.is_some() { self.pace.arrived[side] } else { self.stores[side].rows }
    }

    /// The values that are not resident, while some are.
    pub fn departed(&self) -> Option<Arc<Departed>> {
        self.residents.as_ref().map(|residents| Arc::clone(&residents.departed))
    }

    /// Stores rows that were sorted out by `departed`. It refuses them, and returns false, if other
    /// values have departed or the other input was sealed in the meantime.
    pub fn publish(
        &mut self,
        side: Side,
        departed: Option<&Arc<Departed>>,
        stored: Option<Chunk>,
        resident: Option<Chunk>,
    ) -> bool {
        let now = self.residents.as_ref().map(|residents| &residents.departed);
        if self.sealed().is_some() || now.map(Arc::as_ptr) != departed.map(Arc::as_ptr) {
            return false;
        }
        let arrival = self.pace.arrived.iter().sum();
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
        self.pace.complete =
            Both::from_fn(|side| all_stored && self.ended[side] == self.context.workers);
    }

    pub fn sealed(&self) -> Option<Arc<Sealed>> {
        match &self.sealing {
            Sealing::Ready(sealed, _) => Some(Arc::clone(sealed)),
            _ => None,
        }
    }

    /// The input to read next, if any is welcome.
    pub fn wanted(&self) -> Option<Side> {
        let sealing = matches!(self.sealing, Sealing::Planned { .. } | Sealing::Building(_));
        let evicting = self.residents.as_ref().is_some_and(Residents::is_evicting);
        (!self.is_overdrawn()
            && !self.pace.all_complete()
            && !sealing
            && !evicting
            && !self.is_closing())
        .then(|| self.pace.preferred())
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
        if let Some(flushing) = &mut self.flushing {
            flushing.finish_share(share);
        }
        if let Some(done) = self.flushing.take_if(|flushing| flushing.is_done()) {
            self.stores[done.side].commit(done.end, done.written);
            self.pace.spilled = true;
        }
    }

    pub fn finish_eviction(&mut self, eviction: Eviction) {
        if let Some(residents) = &mut self.residents {
            self.stores[eviction.side].adopt(residents.finish_eviction(eviction));
        }
        self.residents.take_if(|residents| residents.is_over());
        self.note_ends();
    }

    pub fn finish_seal(&mut self, sealed: Sealed) {
        self.sealing = Sealing::Ready(Arc::new(sealed), 0);
        self.release_finished();
    }

    /// Asks again for the memory that chunks were refused.
    pub fn retry_funding(&mut self) {
        if self.flushing.is_none() {
            self.stores.0.iter_mut().for_each(|store| store.retry_funding(&self.context));
            self.residents.iter().for_each(|residents| residents.retry_funding(&self.context));
        }
    }

    pub fn next_job(&mut self, stalled: bool) -> Job {
        if self.pace.nothing_can_come_out(self.context.plan.join_type) {
            return Job::None(Progress::Done);
        }
        if self.flushing.is_none() {
            if let Some(seal) = self.try_seal() {
                return Job::Seal(seal);
            }
            self.relieve_pressure();
        }
        if let Some(flushing) = &mut self.flushing {
            return flushing.next_share().map_or(Job::None(Progress::Blocked), Job::Flush);
        }
        if let Some(job) = self.resident_job(stalled) {
            return job;
        }

        let count = self.regions.len();
        let turns = (0..count).map(|i| (self.turn + i) % count);
        if let Some(index) = turns.into_iter().find(|&i| self.is_due(&self.regions[i], stalled)) {
            return self.start_round(index);
        }
        if let Some(side) = self.wanted() {
            return Job::None(Progress::Starved(side));
        }
        if !self.pace.all_complete() || self.any_busy() {
            return Job::None(Progress::Blocked);
        }
        match &mut self.sealing {
            Sealing::Building(_) => Job::None(Progress::Blocked),
            Sealing::Ready(sealed, settled)
                if *settled < sealed.index.rows.len()
                    && self.context.plan.join_type.returns_unmatched(sealed.index.side) =>
            {
                let range = *settled
                    ..sealed
                        .index
                        .rows
                        .len()
                        .min(*settled + SETTLE_ROWS.min(self.context.unit / 4));
                *settled = range.end;
                Job::Settle(sealed.index.side, sealed.index.rows.slice(range))
            }
            _ => Job::None(Progress::Done),
        }
    }

    fn any_busy(&self) -> bool {
        self.regions.iter().any(|region| region.busy)
            || self.residents.as_ref().is_some_and(Residents::is_busy)
    }

    /// Whether an input has ended, so that the residents must all depart.
    fn is_closing(&self) -> bool {
        self.residents.is_some() && self.ended.0.contains(&self.context.workers)
    }

    /// Work on the residents, or the wait for such work to end.
    fn resident_job(&mut self, stalled: bool) -> Option<Job> {
        let (closing, busy) = (self.is_closing(), self.any_busy());
        let residents = self.residents.as_mut()?;
        if (stalled || closing) && !residents.is_busy() {
            let joining = residents.start_round(&self.context);
            if closing && !joining && !busy {
                residents.start_eviction(true);
            }
        }
        let share = residents.next_share().map(|operands| Job::Round(Round::Residents, operands));
        let job = share.or_else(|| residents.next_eviction().map(Job::Evict));
        job.or((closing || residents.is_evicting()).then_some(Job::None(Progress::Blocked)))
    }

    fn is_overdrawn(&self) -> bool {
        self.stores.iter().any(Store::is_overdrawn)
            || self.residents.as_ref().is_some_and(Residents::is_overdrawn)
    }

    fn sealed_side(&self) -> Option<Side> {
        match &self.sealing {
            Sealing::Building(side) => Some(*side),
            Sealing::Ready(sealed, _) => Some(sealed.index.side),
            _ => None,
        }
    }

    /// Whether a round that starts now is the last for its rows of `side`. The sealed table, not a
    /// round, settles the rows in it.
    fn settles(&self, side: Side) -> bool {
        self.pace.complete[side.other()] && self.sealed_side() != Some(side)
    }

    /// Seals an ended input, after rounds have finished with the stored rows of the other.
    fn try_seal(&mut self) -> Option<Seal> {
        let side = Side::BOTH.into_iter().find(|&side| self.pace.complete[side])?;
        let store = &self.stores[side];
        if matches!(self.sealing, Sealing::Undecided) {
            let exact = self.context.plan.layout.is_exact();
            let gains = !store.spilled && store.rows > 0 && self.pace.worth_sealing(side);
            let fits = |&(bytes, _): &(usize, bool)| {
                bytes + store.memory_bytes < self.context.budget.limit()
            };
            let cost = policy::sealing(exact, store.rows, store.bytes, store.codes)
                .filter(|_| gains)
                .filter(fits);
            self.sealing =
                cost.map_or(Sealing::Declined, |(bytes, dense)| Sealing::Planned { bytes, dense });
        }
        let Sealing::Planned { bytes, dense } = self.sealing else { return None };
        if self.pace.all_complete() || store.spilled {
            self.sealing = Sealing::Declined;
            return None;
        }
        if self.stores[side.other()].holds_rows() || self.any_busy() {
            self.catch_up = Both::from_fn(|side| self.stores[side].end());
            return None;
        }
        self.sealing = Sealing::Declined;
        let memory = self.context.budget.try_reserve(bytes)?;
        self.sealing = Sealing::Building(side);
        Some(Seal { side, chunks: store.chunks().cloned().collect(), dense, memory })
    }

    fn is_behind(&self, region: &Region) -> bool {
        Side::BOTH.iter().any(|&side| region.seen[side] < self.catch_up[side])
    }

    /// Whether a round of `region` would do anything.
    fn has_work(&self, region: &Region) -> bool {
        Side::BOTH.into_iter().any(|side| {
            region.seen[side] < self.stores[side].end()
                || (self.settles(side) && !region.settled[side])
        })
    }

    /// Whether memory must be freed: for a chunk, or for the blocks of the last rounds.
    fn is_under_pressure(&self) -> bool {
        let smaller = &self.stores[self.stores.least(|store| store.bytes)];
        let block = BlockJoin::memory_for(
            (smaller.rows >> self.bits) as usize,
            (smaller.bytes >> self.bits) as usize,
        );
        let held: usize = self.stores.iter().map(|store| store.memory_bytes).sum();
        self.is_overdrawn()
            || (self.pace.all_complete()
                && self.pace.spilled
                && held > 0
                && block > BlockJoin::assured_memory(&self.context)
                && held + block * self.context.workers > self.context.budget.limit() / 3 * 2)
    }

    fn is_due(&self, region: &Region, stalled: bool) -> bool {
        if region.busy || !self.has_work(region) {
            return false;
        }
        if self.is_behind(region) || self.is_under_pressure() {
            return self.is_behind(region);
        }
        let unmatched_are_certain = |&side: &Side| {
            self.settles(side)
                && !region.settled[side]
                && self.context.plan.join_type.returns_unmatched(side)
        };
        // While no input is welcome, waiting for more would be waiting for good.
        stalled
            || self.wanted().is_none()
            || matches!(self.sealing, Sealing::Ready(..))
            || Side::BOTH.iter().any(unmatched_are_certain)
            || self.growth_makes_due(region)
    }

    fn growth_makes_due(&self, region: &Region) -> bool {
        let now = Both::from_fn(|side| self.stores[side].rows);
        match Side::BOTH.into_iter().find(|&side| self.settles(side)) {
            Some(open) if region.rows[open] > 0 => {
                let finished = if region.settled[open] { region.rows[open] } else { 0 };
                self.pace.wave_is_due(open, now[open] - finished)
            }
            _ => self.pace.round_is_due(region.rows, now),
        }
    }

    /// Joins what is in memory where that is worth it, and otherwise starts a flush.
    fn relieve_pressure(&mut self) {
        if !self.is_under_pressure()
            || self.any_busy()
            || self.regions.iter().any(|r| self.is_behind(r))
        {
            return;
        }
        let held = Both::from_fn(|side| self.stores[side].memory_bytes);
        // Rows that only probe are cheaper to join and drop than to spill, if they are many.
        let drains = |&side: &Side| {
            self.settles(side)
                && !self.stores[side].spilled
                && held[side] > 0
                && held[side] as u64 * 4 >= self.stores[side.other()].bytes
        };
        let last_chance = !self.pace.spilled && self.catch_up == Both::default();
        let ends = Both::from_fn(|side| self.stores[side].end());
        let favours = !self.pace.spilled && self.has_favourite_values();
        if (last_chance || favours || Side::BOTH.iter().any(drains))
            && self.regions.iter().any(|r| r.seen != ends)
        {
            self.catch_up = ends;
            return;
        }
        if favours {
            let chunks = Both::from_fn(|side| self.stores[side].hand_over());
            self.pace.spilled = true;
            return self.residents.insert(Residents::new(chunks, self.bits)).start_eviction(false);
        }
        if let Some(residents) = &mut self.residents {
            // Residents may have two thirds of the memory. A round costs as much as all of them.
            let evicts = residents.bytes() > 2 * held.iter().sum::<usize>();
            if (evicts || residents.new_share() > 0.125) && residents.start_round(&self.context) {
                return;
            }
            if evicts {
                return residents.start_eviction(false);
            }
        }
        let larger = self.pace.smaller().other();
        let side = if held[larger] > 0 && held[larger] * 4 >= held[larger.other()] {
            larger
        } else {
            larger.other()
        };
        let (chunks, workers) =
            (self.stores[side].chunks().cloned().collect(), self.context.workers);
        self.flushing = Some(Flushing::new(side, chunks, ends[side], self.bits, workers));
    }

    /// Whether, at the first flush, to keep some values in memory rather than the smaller input.
    fn has_favourite_values(&self) -> bool {
        let smaller = self.pace.smaller();
        let bytes = self.stores[smaller].bytes as f64 * self.pace.growth(smaller).unwrap_or(4.0);
        let chunks = Side::BOTH.map(|side| self.stores[side].chunks().map(move |c| (side, c)));
        self.ended == Both([0; 2])
            && bytes > self.context.budget.limit() as f64 / 2.0
            && Survey::new(chunks.into_iter().flatten().collect()).has_favourites()
    }

    fn start_round(&mut self, index: usize) -> Job {
        loop {
            let Range { start, end } = self.regions[index].partitions;
            let rows = Both::from_fn(|side| self.stores[side].rows_in(&(start..end)));
            if end - start == 1 || !policy::should_split(rows) {
                break;
            }
            let middle = start.midpoint(end);
            self.regions[index].partitions.end = middle;
            let upper = Region { partitions: middle..end, ..self.regions[index].clone() };
            self.regions.insert(index + 1, upper);
        }
        self.turn = index + 1;

        let last = Both::from_fn(|side| self.settles(side));
        let (region, stores) = (&mut self.regions[index], &mut self.stores);
        let operands = Both::from_fn(|side| {
            let settles = last[side] && self.context.plan.join_type.returns_unmatched(side);
            let wanted = settles || stores[side.other()].has_new_rows(&region.partitions);
            let with_old = wanted && !region.settled[side];
            Operand {
                last: last[side],
                ..stores[side].operand(&region.partitions, region.seen[side], with_old)
            }
        });
        for side in Side::BOTH {
            stores[side].note_round(&region.partitions, last[side]);
            (region.seen[side], region.rows[side]) = (stores[side].end(), stores[side].rows);
        }
        (region.settled, region.busy) = (last, true);
        Job::Round(Round::Region(region.partitions.start), operands)
    }

    /// Frees the chunks that no round will read again.
    fn release_finished(&mut self) {
        let first = self.sealed_side().map_or(Side::Left, Side::other);
        for side in [first, first.other()] {
            let finished =
                |region: &Region| if region.settled[side] { region.seen[side] } else { 0 };
            let mut end = self.regions.iter().map(finished).min().unwrap_or(0);
            if matches!(&self.sealing, Sealing::Ready(sealed, _) if sealed.index.side == side)
                && !self.stores[side.other()].holds_rows()
            {
                end = self.stores[side].end();
            }
            self.stores[side].release(end);
        }
    }
}
