//! Whether and when an ended input becomes one table, and the settling of that table's rows.

use std::sync::Arc;

use super::super::policy;
use super::super::seal::{Seal, Sealed};
use super::{Job, Scheduler};
use crate::spec::{Both, Side};
use crate::task::Progress;

/// Rows of a sealed input that are settled in one step.
const SETTLE_ROWS: usize = 1 << 16;

pub(super) enum Sealing {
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

impl Sealing {
    /// The input whose rows have left its store for the table.
    pub fn side(&self) -> Option<Side> {
        match self {
            Self::Building(side) => Some(*side),
            Self::Ready(sealed, _) => Some(sealed.index.side),
            _ => None,
        }
    }
}

impl Scheduler {
    /// Seals an ended input, after rounds have finished with the stored rows of the other.
    pub(super) fn try_seal(&mut self) -> Option<Seal> {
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
        let store = &mut self.stores[side];
        let chunks = store.chunks().cloned().collect();
        store.release(store.end());
        Some(Seal { side, chunks, dense, memory })
    }

    /// What is left when both inputs have ended and all rounds are over.
    pub(super) fn last_job(&mut self) -> Job {
        let join_type = self.context.plan.join_type;
        match &mut self.sealing {
            Sealing::Building(_) => Job::None(Progress::Blocked),
            Sealing::Ready(sealed, settled)
                if *settled < sealed.index.rows.len()
                    && join_type.returns_unmatched(sealed.index.side) =>
            {
                let (rows, start) = (&sealed.index.rows, *settled);
                *settled = rows.len().min(start + SETTLE_ROWS.min(self.context.unit / 4));
                Job::Settle(sealed.index.side, rows.slice(start..*settled))
            }
            _ => Job::None(Progress::Done),
        }
    }
}
