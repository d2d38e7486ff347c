//! Rows that have arrived but are too few to store on their own.

use super::order::Order;
use super::rows::Rows;
use crate::error::Result;

/// These rows count against a worker's workspace, so their owner takes them out before they exceed
/// a morsel.
#[derive(Default)]
pub(crate) struct Pending {
    parts: Vec<Rows>,
    rows: usize,
    bytes: usize,
}

impl Pending {
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_room_for(&self, rows: &Rows, morsel_bytes: usize) -> bool {
        self.bytes + rows.bytes() <= morsel_bytes
    }

    /// Adds `rows`, as a copy if they would keep a much larger buffer alive.
    pub fn push(&mut self, rows: Rows) -> Result<()> {
        let bytes = rows.bytes();
        self.rows += rows.len();
        self.bytes += bytes;
        self.parts.push(if rows.pinned_bytes() > 4 * bytes { rows.compact()? } else { rows });
        Ok(())
    }

    /// Everything gathered so far, in the parts that it came in.
    pub fn take_parts(&mut self) -> Vec<Rows> {
        std::mem::take(self).parts
    }

    /// The same end to end, if there is anything.
    pub fn take(&mut self) -> Result<Option<Rows>> {
        let parts = self.take_parts();
        (!parts.is_empty()).then(|| Rows::concat(&parts)).transpose()
    }

    /// The same as a sorted copy, in stored types.
    pub fn take_sorted(&mut self, order: Order) -> Result<Option<Rows>> {
        let parts = self.take_parts();
        (!parts.is_empty()).then(|| order.sort_parts(parts)).transpose()
    }
}
