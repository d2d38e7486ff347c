//! When a region of partitions has its next round, and over which rows.

use std::ops::Range;

use super::building::BuildState;
use super::{Assignment, HashScheduler, Mode, Round};
use crate::join::progressive::hash::policy;
use crate::side::{Both, Side};

/// Consecutive partitions whose rounds run together.
#[derive(Clone)]
pub(super) struct Region {
    pub partitions: Range<usize>,
    /// How many chunks of each input were stored at its last round. `rows` is how many rows those
    /// had.
    pub seen: Both<usize>,
    rows: Both<u64>,
    /// Whether its last round was the final one for the rows that it has seen.
    finished: Both<bool>,
    pub busy: bool,
}

impl Region {
    pub fn whole(bits: u32) -> Self {
        Self {
            partitions: 0..1 << bits,
            seen: Both::default(),
            rows: Both::default(),
            finished: Both::default(),
            busy: false,
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        (self.seen, self.rows, self.finished, self.busy)
            == (other.seen, other.rows, other.finished, other.busy)
    }
}

impl HashScheduler {
    /// Starts the round of the next region that is due.
    pub(super) fn region_assignment(&mut self, stalled: bool) -> Option<Assignment> {
        let (before, after) = self.regions.split_at(self.turn.min(self.regions.len()));
        // Most regions are in the state of their neighbour, and share its verdict.
        let mut refused: Option<&Region> = None;
        let due = after.iter().chain(before).position(|region| {
            let is_due =
                !refused.is_some_and(|other| other.is_like(region)) && self.is_due(region, stalled);
            refused = Some(region);
            is_due
        })?;
        let index = (before.len() + due) % self.regions.len();
        Some(self.start_round(index))
    }

    /// Whether a round that starts now is the last for its rows of `side`. It never is for the
    /// input in the built table, which later rows still probe.
    pub(super) fn is_last_round(&self, side: Side) -> bool {
        self.round_policy.complete[side.other()] && self.building.side() != Some(side)
    }

    pub(super) fn is_behind(&self, region: &Region) -> bool {
        let Mode::CatchingUp(target) = self.mode else { return false };
        Side::BOTH.iter().any(|&side| region.seen[side] < target[side])
    }

    /// Whether a round of `region` would do anything.
    fn has_work(&self, region: &Region) -> bool {
        Side::BOTH.into_iter().any(|side| {
            region.seen[side] < self.stores[side].end()
                || (self.is_last_round(side) && !region.finished[side])
        })
    }

    fn is_due(&self, region: &Region, stalled: bool) -> bool {
        if region.busy || !self.has_work(region) {
            return false;
        }
        if self.is_behind(region) || self.is_under_pressure() {
            return self.is_behind(region);
        }
        let unmatched_are_certain = |&side: &Side| {
            self.is_last_round(side)
                && !region.finished[side]
                && self.context.plan.join_type.returns_unmatched(side)
        };
        // While no input is accepted, a round that waited for more rows would wait for ever.
        stalled
            || self.wanted().is_none()
            || matches!(self.building, BuildState::Ready(..))
            || Side::BOTH.iter().any(unmatched_are_certain)
            || self.growth_makes_due(region)
    }

    fn growth_makes_due(&self, region: &Region) -> bool {
        let now = Both::from_fn(|side| self.stores[side].rows);
        match Side::BOTH.into_iter().find(|&side| self.is_last_round(side)) {
            Some(open) if region.rows[open] > 0 || !self.context.wants_early_rows => {
                let finished = if region.finished[open] { region.rows[open] } else { 0 };
                let row_bytes = self.stores[open].bytes / now[open].max(1);
                self.round_policy.wave_is_due(open, now[open] - finished, row_bytes)
            }
            _ => self.round_policy.round_is_due(region.rows, now),
        }
    }

    /// Splits the region at `index` until it fits the cache, and starts the round of its first
    /// part.
    fn start_round(&mut self, index: usize) -> Assignment {
        debug_assert!(!self.regions[index].busy, "a region has one round at a time");
        debug_assert!(!matches!(self.mode, Mode::Flushing(_)), "chunks are leaving memory");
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
        debug_assert!(
            self.regions.windows(2).all(|pair| pair[0].partitions.end == pair[1].partitions.start),
            "each partition is in exactly one region"
        );
        self.turn = index + 1;

        let last = Both::from_fn(|side| self.is_last_round(side));
        let region = &mut self.regions[index];
        let stores = &mut self.stores;
        let operands = Both::from_fn(|side| {
            let emits_unmatched = last[side] && self.context.plan.join_type.returns_unmatched(side);
            let wanted = emits_unmatched || stores[side.other()].has_new_rows(&region.partitions);
            let with_old = wanted && !region.finished[side];
            stores[side].rows_for(&region.partitions, region.seen[side], with_old, last[side])
        });
        for side in Side::BOTH {
            debug_assert!(region.seen[side] <= stores[side].end(), "rectangles only grow");
            stores[side].note_round(&region.partitions, last[side]);
            region.seen[side] = stores[side].end();
            region.rows[side] = stores[side].rows;
        }
        region.finished = last;
        region.busy = true;
        Assignment::Round(Round::Region(region.partitions.start), operands)
    }

    /// Frees the chunks that no round will read again.
    pub(super) fn release_finished(&mut self) {
        for side in Side::BOTH {
            let finished =
                |region: &Region| if region.finished[side] { region.seen[side] } else { 0 };
            self.stores[side].release(self.regions.iter().map(finished).min().unwrap_or(0));
        }
    }
}
