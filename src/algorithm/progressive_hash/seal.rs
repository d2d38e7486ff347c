//! Turns an input that has ended into one table, which the rows of the other only probe.

use super::chunk::Chunk;
use crate::error::Result;
use crate::kernel::rows::Rows;
use crate::kernel::table::Table;
use crate::spec::Side;
use crate::storage::Reservation;
use crate::task::{Context, Indexed};

/// An ended input as one table.
pub(super) struct Sealed {
    pub index: Indexed,
    _memory: Reservation,
}

/// The order to build a [`Sealed`].
pub(super) struct Seal {
    pub side: Side,
    pub chunks: Vec<Chunk>,
    pub dense: bool,
    pub memory: Reservation,
}

impl Seal {
    pub fn build(self, context: &Context) -> Result<Sealed> {
        let parts: Vec<_> = self.chunks.iter().map(|chunk| chunk.held.rows.clone()).collect();
        let rows = Rows::concat(&parts)?;
        // The table can take the place of the chunks.
        drop((parts, self.chunks));
        let table =
            if self.dense { Table::dense(rows.codes()) } else { Table::hashed(rows.codes()) };
        Ok(Sealed {
            index: Indexed::new(&context.plan, self.side, rows, table),
            _memory: self.memory,
        })
    }
}
