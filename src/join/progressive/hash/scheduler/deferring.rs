//! Decides whether an arriving batch is deferred, and when deferred ones must become chunks.

use super::building::BuildState;
use super::{Assignment, HashScheduler};
use crate::join::progressive::hash::deferred::DeferredBatch;
use crate::side::Side;

/// An input that has come this far alone is being read to its end before the other.
const ALONE_ROWS: u64 = 64 << 10;

impl HashScheduler {
    /// Whether the next batch of `side` is to be kept as it is.
    pub fn defers(&self, side: Side) -> bool {
        let stored = self.stores[side].rows;
        let is_alone = self.round_policy.arrived[side.other()] == 0 && stored >= ALONE_ROWS;
        !self.deferred.is_given_up
            && self.deferred.side.unwrap_or(self.round_policy.smaller()) == side
            && (is_alone || self.round_policy.has_early_rows(side, stored))
            && matches!(self.building, BuildState::Undecided)
            && self.expects_table(side)
    }

    /// Whether `side` looks set to end first, and to become a table within half of the budget.
    fn expects_table(&self, side: Side) -> bool {
        let Some(sizes) = self.round_policy.sizes() else { return false };
        let rows = sizes[side].max(self.round_policy.arrived[side]);
        let other = side.other();
        let table = self.table_for(side, rows, self.stores[side].norm_keys);
        !self.round_policy.spilled
            && self.ended[other] == 0
            && self.round_policy.arrived[other] <= sizes[other] / 2
            && table
                .is_some_and(|(shape, index)| shape.bytes + index < self.context.budget.limit() / 2)
    }

    /// Keeps `batch`, and says whether it has. Without one, the budget has refused it.
    pub fn defer(&mut self, side: Side, batch: Option<DeferredBatch>) -> bool {
        self.deferred.is_given_up |= batch.is_none();
        let Some(batch) = batch.filter(|_| self.defers(side)) else { return false };
        self.deferred.side = Some(side);
        self.deferred.batches.push(batch);
        true
    }

    /// Gives up on the table once it is no longer expected.
    pub(super) fn review_deferral(&mut self) {
        let Some(side) = self.deferred.side else { return };
        if self.is_overdrawn() && self.deferred.holds(side) {
            self.building = BuildState::Declined;
        }
        self.deferred.is_given_up |= match self.building {
            BuildState::Undecided => !self.expects_table(side),
            BuildState::Planned(..) => false,
            _ => true,
        };
    }

    /// Some deferred batches to store, if their matches are due.
    pub(super) fn deferred_assignment(&mut self, stalled: bool) -> Option<Assignment> {
        self.review_deferral();
        let side = self.deferred.side.filter(|_| !self.deferred.batches.is_empty())?;
        let has_partners = self.round_policy.arrived[side.other()] > 0;
        let is_due = stalled && has_partners && matches!(self.building, BuildState::Undecided);
        let is_evicting = self.residents.as_ref().is_some_and(|residents| residents.is_evicting());
        ((self.deferred.is_given_up || is_due) && !self.is_overdrawn() && !is_evicting).then(|| {
            Assignment::Store(side, self.deferred.take_some(self.context.morsel_bytes / 2))
        })
    }

    /// Notes that `count` deferred batches have become chunks.
    pub fn finish_storing(&mut self, count: usize) {
        self.deferred.leaving -= count;
        self.note_ends();
    }
}
