//! Groups in memory: their keys and their states.

use super::accumulator::Accumulator;
use super::keys::{Groups, split_columns};
use crate::error::Result;
use crate::row::Rows;

pub(crate) struct GroupTable {
    groups: Groups,
    pub states: Vec<Accumulator>,
}

impl GroupTable {
    pub fn new(states: &[Accumulator]) -> Self {
        Self { groups: Groups::default(), states: states.to_vec() }
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    /// The most memory that it holds.
    pub fn memory(&self) -> usize {
        2 * (self.groups.bytes() + self.states.iter().map(Accumulator::bytes).sum::<usize>())
    }

    /// How much [`Self::memory`] can grow by merging `rows`.
    pub fn growth(&self, rows: &Rows) -> usize {
        let extremes =
            self.states.iter().filter(|state| matches!(state, Accumulator::Extreme { .. })).count();
        2 * (rows.range_bytes(0..rows.len()) + (12 + 28 * extremes) * rows.len())
    }

    /// Merges each row into its group, and says which that is. A row without one makes one if
    /// `insert` allows it, and is otherwise [`Groups::ABSENT`].
    pub fn merge(&mut self, rows: &Rows, insert: bool) -> Result<Vec<u32>> {
        let groups = self.groups.find(rows, insert);
        for (state, column) in self.states.iter_mut().zip(split_columns(rows).1) {
            state.resize(self.groups.len());
            state.merge(&groups, column)?;
        }
        Ok(groups)
    }

    pub fn rows(&self, groups: &[u32]) -> Rows {
        let mut columns = self.groups.columns(groups);
        columns.extend(self.states.iter().map(|state| state.column(groups)));
        Rows::new(columns)
    }

    /// The groups from `start` on that fit into `bytes`: one at least, if there is one.
    pub fn span(&self, start: usize, bytes: usize) -> Vec<u32> {
        let mut used = 0;
        let fits = |&group: &usize| {
            let states = self.states.iter().map(|state| 16 + state.varying_bytes(group));
            used += 12 + self.groups.key(group).len() + states.sum::<usize>();
            used <= bytes || group == start
        };
        (start..self.len()).take_while(fits).map(|group| group as u32).collect()
    }
}
