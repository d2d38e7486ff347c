//! Hands out work to the workers of one join. It runs under a lock, so it only moves references.
//!
//! A flush or an eviction starts only while no round runs, and no round starts during one. No input
//! is welcome while a chunk lacks its memory, so each worker overdraws by at most what its
//! workspace covers.

mod pressure;
mod regions;
mod sealing;

use std::sync::Arc;

use self::regions::Region;
use self::sealing::Sealing;
use super::chunk::Chunk;
use super::flush::{Flush, Flushing};
use super::policy;
use super::resident::{Eviction, Residents};
use super::seal::{Seal, Sealed};
use super::store::Store;
use super::values::Departed;
use crate::kernel::rows::Rows;
use crate::spec::{Both, Side};
use crate::task::{Context, Operand, Pace, Progress};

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
        Self {
            context: Arc::clone(context),
            bits,
            pace: Pace::new(context),
            ended: Both::default(),
            stores: Both::from_fn(|_| Store::new(bits)),
            regions: vec![Region::whole(bits)],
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
    /// values have departed or the other input is being sealed.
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

    /// Whether one input is sealed or about to be, so that no more rows are stored.
    pub fn only_probes(&self) -> bool {
        self.sealing.side().is_some()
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

        if let Some(job) = self.region_job(stalled) {
            return job;
        }
        if let Some(side) = self.wanted() {
            return Job::None(Progress::Starved(side));
        }
        if !self.pace.all_complete() || self.any_busy() {
            return Job::None(Progress::Blocked);
        }
        self.last_job()
    }

    fn any_busy(&self) -> bool {
        self.regions.iter().any(|region| region.busy)
            || self.residents.as_ref().is_some_and(Residents::is_busy)
    }

    /// Whether an input has ended, so that the residents must all depart.
    fn is_closing(&self) -> bool {
        self.residents.is_some() && self.ended.0.contains(&self.context.workers)
    }
}
