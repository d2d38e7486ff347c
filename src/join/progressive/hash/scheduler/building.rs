//! Decides whether and when an ended input is built into one table, and emits that table's
//! unmatched rows at the end.

use std::sync::Arc;

use super::{Assignment, HashScheduler, Mode};
use crate::join::progressive::hash::build::{BuiltTable, TableBuild};
use crate::join::progressive::hash::policy;
use crate::operator::Progress;
use crate::side::{Both, Side};

/// How many rows of the built table are searched for unmatched ones in one step.
const UNMATCHED_ROWS: usize = 1 << 16;

pub(super) enum BuildState {
    Undecided,
    Declined,
    Planned {
        bytes: usize,
        dense: bool,
    },
    Building(Side),
    /// The table, and how many of its rows have been searched for unmatched ones.
    Ready(Arc<BuiltTable>, usize),
}

impl BuildState {
    /// The input whose rows have left its store for the table.
    pub fn side(&self) -> Option<Side> {
        match self {
            Self::Building(side) => Some(*side),
            Self::Ready(built, _) => Some(built.index.side),
            _ => None,
        }
    }
}

impl HashScheduler {
    /// Starts to build the table of an ended input, once the rounds have finished with the stored
    /// rows of the other input.
    pub(super) fn try_build(&mut self) -> Option<TableBuild> {
        let side = Side::BOTH.into_iter().find(|&side| self.round_policy.complete[side])?;
        let store = &self.stores[side];
        if matches!(self.building, BuildState::Undecided) {
            let exact = self.context.plan.layout.is_exact();
            let gains = !store.spilled && store.rows > 0 && self.round_policy.worth_building(side);
            let fits = |&(bytes, _): &(usize, bool)| {
                bytes + store.memory_bytes < self.context.budget.limit()
            };
            let cost = policy::table_memory(exact, store.rows, store.bytes, store.norm_keys)
                .filter(|_| gains)
                .filter(fits);
            self.building = cost.map_or(BuildState::Declined, |(bytes, dense)| {
                BuildState::Planned { bytes, dense }
            });
        }
        let BuildState::Planned { bytes, dense } = self.building else { return None };
        if self.round_policy.all_complete() || store.spilled {
            self.building = BuildState::Declined;
            return None;
        }
        if self.stores[side.other()].holds_rows() || self.any_busy() {
            self.mode = Mode::CatchingUp(Both::from_fn(|side| self.stores[side].end()));
            return None;
        }
        self.building = BuildState::Declined;
        let memory = self.context.budget.try_reserve(bytes)?;
        self.building = BuildState::Building(side);
        let store = &mut self.stores[side];
        let chunks = store.chunks().cloned().collect();
        store.release(store.end());
        Some(TableBuild { side, chunks, dense, memory })
    }

    /// What is left when both inputs have ended and all rounds are over.
    pub(super) fn last_assignment(&mut self) -> Assignment {
        let join_type = self.context.plan.join_type;
        match &mut self.building {
            BuildState::Building(_) => Assignment::Wait(Progress::Blocked),
            BuildState::Ready(built, finished)
                if *finished < built.index.rows.len()
                    && join_type.returns_unmatched(built.index.side) =>
            {
                let (rows, start) = (&built.index.rows, *finished);
                *finished =
                    rows.len().min(start + UNMATCHED_ROWS.min(self.context.morsel_bytes / 4));
                Assignment::EmitUnmatched(built.index.side, rows.slice(start..*finished))
            }
            _ => Assignment::Wait(Progress::Done),
        }
    }
}
