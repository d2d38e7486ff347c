//! Turns an input that has ended into one table, which the rows of the other only probe.

use super::chunk::Chunk;
use crate::error::Result;
use crate::join::shared::{Indexed, JoinContext};
use crate::kernel::table::Table;
use crate::memory::Reservation;
use crate::row::Rows;
use crate::side::Side;

/// An ended input as one table.
pub(super) struct BuiltTable {
    pub index: Indexed,
    _memory: Reservation,
}

/// All that a worker needs to build a [`BuiltTable`] outside the scheduler's lock.
pub(super) struct TableBuild {
    pub side: Side,
    pub chunks: Vec<Chunk>,
    pub dense: bool,
    pub memory: Reservation,
}

impl TableBuild {
    pub fn build(self, context: &JoinContext) -> Result<BuiltTable> {
        let parts: Vec<_> = self.chunks.iter().map(|chunk| chunk.batch.rows.clone()).collect();
        let rows = Rows::concat(&parts)?;
        // The chunks are freed first, so that the table can take their memory.
        drop((parts, self.chunks));
        let table = if self.dense {
            Table::dense(rows.norm_keys())
        } else {
            Table::hashed(rows.norm_keys())
        };
        Ok(BuiltTable {
            index: Indexed::new(&context.plan, self.side, rows, table),
            _memory: self.memory,
        })
    }
}
