//! A table of groups that stays inside the budget. Once it has been refused memory, it takes no new
//! key.

use std::sync::Arc;

use super::accumulator::Accumulator;
use super::keys::Groups;
use super::table::GroupTable;
use crate::error::Result;
use crate::memory::Reservation;
use crate::operator::Workspace;
use crate::row::Rows;

/// How many morsels of the workspace a table may use without a reservation of its own.
const ASSURED_MORSELS: usize = 2;

pub(super) struct Level {
    pub table: GroupTable,
    empty: Vec<Accumulator>,
    morsel_bytes: usize,
    reservation: Reservation,
    full: bool,
    /// The next group to leave, once minima or maxima have outgrown the budget.
    evicting: Option<usize>,
}

impl Level {
    pub fn new(workspace: &Arc<Workspace>, states: &[Accumulator]) -> Self {
        Self {
            table: GroupTable::new(states),
            empty: states.to_vec(),
            morsel_bytes: workspace.morsel_bytes,
            reservation: workspace.budget.reservation(),
            full: false,
            evicting: None,
        }
    }

    fn try_cover(&mut self, more: usize) -> bool {
        self.reservation.try_resize(
            (self.table.memory() + more).saturating_sub(ASSURED_MORSELS * self.morsel_bytes),
        )
    }

    /// Merges `rows` into the table. Returns the group of each row, and the rows that got no group.
    pub fn absorb(&mut self, rows: &Rows) -> Result<(Vec<u32>, Option<Rows>)> {
        // The first rows always get in, so every level makes progress.
        self.full = self.full
            || self.table.len() + rows.len() >= Groups::ABSENT as usize
            || (!self.try_cover(self.table.growth(rows)) && self.table.len() > 0);
        let first = self.table.len() == 0;
        let groups = self.table.merge(rows, !self.full)?;
        let grows = self.empty.iter().any(|state| matches!(state, Accumulator::Extreme { .. }));
        if !self.try_cover(0) && grows && !first && self.table.len() > 1 {
            self.evicting = Some(0);
            self.full = true;
        }
        let rest: Vec<u32> = (0..)
            .zip(&groups)
            .filter_map(|(row, &group)| (group == Groups::ABSENT).then_some(row))
            .collect();
        Ok((groups, (!rest.is_empty()).then(|| rows.gather(rest)).transpose()?))
    }

    /// Groups that must leave before anything else is absorbed.
    pub fn evict(&mut self) -> Option<Rows> {
        let start = self.evicting.take()?;
        let groups = self.table.span(start, self.morsel_bytes / 2);
        let rows = self.table.rows(&groups);
        if start + groups.len() < self.table.len() {
            self.evicting = Some(start + groups.len());
        } else {
            self.clear();
        }
        Some(rows)
    }

    pub fn clear(&mut self) {
        self.table = GroupTable::new(&self.empty);
        self.reservation.resize(0);
    }
}
