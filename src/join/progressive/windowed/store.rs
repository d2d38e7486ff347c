//! The rows of one input that may still match, in memory and on disk.

use std::sync::Arc;

use super::Offsets;
use super::segment::Segment;
use crate::join::shared::time::Period;
use crate::operator::START;
use crate::spill::Block;

/// So many segments of about one size are merged into one.
const MERGE_WAYS: usize = 4;
/// A merge looks at this many of the latest segments.
const MERGE_REACH: usize = 32;
/// Segments are merged up to this many rows, however far apart in time they are.
const SMALL_ROWS: usize = 4096;
/// A merge delays other work, so it stops at this many rows or at an eighth of those in memory.
const MERGE_ROWS: usize = 1 << 17;

/// What is known of some stored rows, wherever they are.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub period: Period,
    /// Its rows before this time have expired, and have come out if they were unmatched.
    pub expired: i128,
    /// None of its rows has a smaller row id.
    pub first_id: u64,
}

pub(super) struct InMemory {
    pub segment: Arc<Segment>,
    pub standing: Standing,
    /// It has met the other input's blocks with numbers below this.
    pub met: u64,
    /// While a worker copies it into a larger segment, it neither expires nor goes to disk.
    pub is_merging: bool,
}

pub(super) struct OnDisk {
    pub block: Block,
    pub standing: Standing,
    pub number: u64,
}

#[derive(Default)]
pub(super) struct Store {
    /// Roughly in the order of arrival.
    pub memory: Vec<InMemory>,
    pub disk: Vec<OnDisk>,
    /// The number of the next block.
    pub written: u64,
}

/// The meetings that the segments of one input owe to the blocks of the other.
pub(super) struct Debt {
    pub segments: Period,
    pub blocks: Period,
    /// Whether reading the blocks costs little beside the rows that wait for it.
    pub is_cheap: bool,
}

impl Store {
    pub fn is_empty(&self) -> bool {
        self.memory.is_empty() && self.disk.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.memory.iter().map(|held| held.segment.bytes()).sum()
    }

    pub fn first_id(&self) -> u64 {
        let memory = self.memory.iter().map(|held| held.standing.first_id);
        memory.chain(self.disk.iter().map(|held| held.standing.first_id)).min().unwrap_or(u64::MAX)
    }

    /// Says that all its segments have met, or are meeting, all the blocks of `other`.
    pub fn note_met(&mut self, other: &Self) {
        self.memory.iter_mut().for_each(|held| held.met = other.written);
    }

    /// What its segments owe to `other`, where `offsets` lead from these rows to those.
    pub fn debt(&self, other: &Self, offsets: Offsets) -> Option<Debt> {
        let owing = || self.memory.iter().filter(|held| held.met < other.written);
        let met = owing().map(|held| held.met).min()?;
        let segments = Period::hull(owing().map(|held| held.standing.period))?;
        let is_owed =
            |held: &&OnDisk| held.number >= met && offsets.link(segments, held.standing.period);
        let owed = || other.disk.iter().filter(is_owed);
        let blocks = Period::hull(owed().map(|held| held.standing.period))?;
        let waiting: usize = owing().map(|held| held.segment.rows.len()).sum();
        let is_cheap = owed().map(|held| held.block.len()).sum::<usize>() <= 4 * waiting;
        Some(Debt { segments, blocks, is_cheap })
    }

    /// The places of some segments that should be one, because most probes would visit them all.
    pub fn mergeable(&self, offsets: Offsets, most_bytes: usize) -> Option<Vec<usize>> {
        let is_free = |held: &InMemory| {
            !held.is_merging && held.standing.expired == START && held.segment.reservation.is_some()
        };
        let places = (0..self.memory.len()).rev().take(MERGE_REACH);
        let free: Vec<_> = places.filter(|&place| is_free(&self.memory[place])).collect();
        let kind = |place: usize| {
            let held = &self.memory[place];
            (held.segment.rows.len().ilog(MERGE_WAYS), held.met)
        };
        let length = |period: Period| period.last - period.first;
        (0..free.len().saturating_sub(MERGE_WAYS - 1)).find_map(|latest| {
            let alike = free[latest..].iter().filter(|&&place| kind(place) == kind(free[latest]));
            let mut places: Vec<_> = alike.take(MERGE_WAYS).copied().collect();
            places.reverse();
            let parts = || places.iter().map(|&place| &self.memory[place].segment);
            let rows: usize = parts().map(|part| part.rows.len()).sum();
            let longest = parts().map(|part| length(part.period)).max()?;
            let whole = length(Period::hull(parts().map(|part| part.period))?);
            let in_memory =
                || self.memory.iter().map(|held| held.segment.rows.len()).sum::<usize>();
            let pays = places.len() == MERGE_WAYS
                && (rows <= SMALL_ROWS
                    || whole <= (2 * longest).max((offsets.most - offsets.least) / 2))
                && (rows <= MERGE_ROWS || rows <= in_memory() / 8)
                && parts().map(|part| part.bytes()).sum::<usize>() <= most_bytes;
            pays.then_some(places)
        })
    }

    /// Removes segments of about `bytes` that can be written as one: those without a reservation,
    /// or else the oldest, since new rows most often match other new ones.
    pub fn take_victims(&mut self, bytes: usize) -> Vec<InMemory> {
        let free = || self.memory.iter().filter(|held| !held.is_merging);
        let first = free().find(|held| held.segment.reservation.is_none()).or(free().next());
        let kind = |held: &InMemory| (held.segment.reservation.is_some(), held.standing.expired);
        let wanted = first.map(kind);
        let mut taken = 0;
        let is_victim = |held: &mut InMemory| {
            let size = held.segment.rows.bytes();
            let fits = taken == 0 || taken + size <= bytes;
            let is_victim = fits && !held.is_merging && Some(kind(held)) == wanted;
            taken += if is_victim { size } else { 0 };
            is_victim
        };
        self.memory.extract_if(.., is_victim).collect()
    }
}
