//! Decides whether and when an ended input is built into one table, and emits that table's
//! unmatched rows at the end.
//!
//! The build starts when every stored row of the other input has met every chunk of this one. If
//! some batches were deferred, those stored rows then probe the table, and skip the rows of the chunks.

use std::sync::Arc;

use super::{Assignment, HashScheduler, Mode};
use crate::join::progressive::hash::build::{BuiltTable, TableBuild, TableShape, view_columns};
use crate::join::progressive::hash::chunk::Chunk;
use crate::join::progressive::hash::policy::{self, InputSize};
use crate::kernel::coded::take_apart;
use crate::operator::Progress;
use crate::row::Rows;
use crate::side::{Both, Side};

/// How many rows of the built table are searched for unmatched ones in one step.
const UNMATCHED_ROWS: usize = 1 << 16;

pub(super) enum BuildState {
    Undecided,
    Declined,
    /// The rounds are catching up. The build will need this much more memory.
    Planned(Side, TableShape, usize),
    /// The build is absent while one worker finishes it.
    Building(Side, Option<Box<TableBuild>>),
    /// The table, and how many of its rows have been searched for unmatched ones.
    Ready(Arc<BuiltTable>, usize),
}

impl BuildState {
    /// The input whose rows have left its store for the table.
    pub fn side(&self) -> Option<Side> {
        match self {
            Self::Building(side, _) => Some(*side),
            Self::Ready(built, _) => Some(built.side),
            _ => None,
        }
    }
}

/// The stored rows that have yet to meet the deferred batches in the table.
#[derive(Default)]
pub(super) struct Backlog {
    waiting: Vec<Chunk>,
    pub running: usize,
}

impl HashScheduler {
    /// The table for `side` if it had `rows` rows in `norm_keys`, and the memory of its index.
    pub(super) fn table_for(
        &self,
        side: Side,
        rows: u64,
        norm_keys: (i64, i64),
    ) -> Option<(TableShape, usize)> {
        let row_bytes = |side| self.stores[side].bytes.checked_div(self.stores[side].rows);
        let own = row_bytes(side)?;
        let size =
            |rows: u64, bytes: u64| InputSize { rows: rows as usize, row_bytes: bytes as usize };
        let probes = self.round_policy.sizes().map_or(0, |sizes| sizes[side.other()]);
        let probing = size(probes, row_bytes(side.other()).unwrap_or(own));
        policy::table_for(&self.context, size(rows, own), norm_keys, probing)
    }

    /// The table for `side`, which has ended, and the memory that its build takes.
    fn plan_table(&self, side: Side) -> Option<(TableShape, usize)> {
        let store = &self.stores[side];
        let batches = if self.deferred.holds(side) { &self.deferred.batches[..] } else { &[] };
        let new_rows: usize = batches.iter().map(|one| one.batch.rows.len()).sum();
        let norm_keys = (batches.iter().map(|one| one.norm_keys))
            .fold(store.norm_keys, |all, one| (all.0.min(one.0), all.1.max(one.1)));
        let (mut shape, index) = self.table_for(side, store.rows + new_rows as u64, norm_keys)?;
        shape.bytes = store.bytes as usize + batches.iter().map(|one| one.bytes).sum::<usize>();

        // The chunks are restored, and some parts get row ids, or views of their strings.
        let row_ids = if self.context.plan.join_type.tracks(side) { 8 * new_rows } else { 0 };
        let copies = match shape.is_contiguous {
            true => 2 * (shape.bytes + row_ids),
            false => {
                let lacks_views = |rows: &Rows, (index, views): &(usize, _)| {
                    usize::from(take_apart(&rows.columns()[*index]).0.data_type() != views)
                        * rows.len()
                };
                let parts = batches.iter().map(|one| &one.batch.rows);
                let parts = parts.chain(store.chunks().map(|c| &c.batch.rows));
                let views = view_columns(batches);
                let added = parts.flat_map(|rows| views.iter().map(|view| lacks_views(rows, view)));
                store.bytes as usize + row_ids + 16 * added.sum::<usize>()
            }
        };
        let fits = index + copies + store.memory_bytes < self.context.budget.limit();
        let gains = new_rows > 0 || self.round_policy.worth_building(side);
        (fits && gains).then_some((shape, index + copies))
    }

    /// Starts to build the table of an ended input, once the rounds have caught up.
    pub(super) fn try_build(&mut self) {
        if matches!(self.building, BuildState::Undecided) {
            let is_whole = |&side: &Side| {
                self.round_policy.complete[side]
                    || (self.ended[side] == self.context.workers
                        && self.deferred.holds(side)
                        && self.deferred.leaving == 0
                        && !self.deferred.is_given_up)
            };
            let Some(side) = Side::BOTH.into_iter().find(is_whole) else { return };
            let planned = self.plan_table(side);
            self.building = planned.map_or(BuildState::Declined, |(shape, bytes)| {
                BuildState::Planned(side, shape, bytes)
            });
        }
        let BuildState::Planned(side, shape, bytes) = self.building else { return };
        let has_deferred = self.deferred.holds(side);
        let other = side.other();
        let is_stale = self.round_policy.complete[other]
            || self.deferred.holds(other)
            || (has_deferred && self.round_policy.spilled);
        if is_stale || self.stores[side].spilled {
            self.building = BuildState::Declined;
            return;
        }
        let ends = Both::from_fn(|side| self.stores[side].end());
        let is_behind = match has_deferred {
            true => self.regions.iter().any(|region| region.seen != ends),
            false => self.stores[other].holds_rows(),
        };
        if (is_behind && self.stores[other].holds_rows()) || self.any_busy() {
            self.mode = Mode::CatchingUp(ends);
            return;
        }
        self.building = BuildState::Declined;
        let Some(memory) = self.context.budget.try_reserve(bytes) else { return };
        let [chunks, backlog] = [side, other].map(|side| {
            let chunks = self.stores[side].chunks().cloned().collect();
            self.stores[side].release(ends[side]);
            chunks
        });
        self.backlog.waiting = backlog;
        let batches = std::mem::take(&mut self.deferred.batches);
        let build = TableBuild::new(side, shape, chunks, batches, memory);
        self.building = BuildState::Building(side, Some(Box::new(build)));
        self.note_ends();
    }

    /// Work on the table or its backlog.
    pub(super) fn table_assignment(&mut self) -> Option<Assignment> {
        match &mut self.building {
            BuildState::Building(_, build) => match build.take_if(|build| build.is_filled()) {
                Some(build) => Some(Assignment::FinishTable(build)),
                None => build.as_mut()?.next_insertion().map(Assignment::Insert),
            },
            BuildState::Ready(built, _) => {
                let chunk = self.backlog.waiting.pop()?;
                self.backlog.running += 1;
                Some(Assignment::Backlog(chunk, Arc::clone(built)))
            }
            _ => None,
        }
    }

    pub fn finish_insertion(&mut self, inserted: (usize, Rows)) {
        let BuildState::Building(_, Some(build)) = &mut self.building else {
            unreachable!("a build lasts until its last insertion is back")
        };
        build.finish_insertion(inserted);
    }

    pub fn finish_build(&mut self, built: BuiltTable) {
        self.building = BuildState::Ready(Arc::new(built), 0);
    }

    pub fn finish_backlog(&mut self) {
        self.backlog.running -= 1;
    }

    /// What is left when both inputs have ended and all rounds are over.
    pub(super) fn last_assignment(&mut self) -> Assignment {
        let join_type = self.context.plan.join_type;
        match &mut self.building {
            BuildState::Building(..) => Assignment::Wait(Progress::Blocked),
            BuildState::Ready(built, finished)
                if *finished < built.rows.len() && join_type.returns_unmatched(built.side) =>
            {
                let most = UNMATCHED_ROWS.min(self.context.morsel_bytes / 4);
                let rows = built.rows.slice(*finished, most);
                *finished += rows.len();
                Assignment::EmitUnmatched(built.side, rows)
            }
            _ => Assignment::Wait(Progress::Done),
        }
    }
}
