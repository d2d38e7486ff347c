//! The unit in which rows are stored in memory: immutable, and grouped by partition.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::kernel::hash::code_range;
use crate::kernel::partition::seed;
use crate::kernel::rows::Rows;
use crate::spec::Side;
use crate::storage::{Held, Piece};
use crate::task::Context;

#[derive(Clone)]
pub(super) struct Chunk {
    pub held: Arc<Held>,
    offsets: Arc<[u32]>,
    pub bytes: usize,
    /// No code is outside this range.
    pub codes: (i64, i64),
    /// How many rows of both inputs had arrived when it was stored.
    pub arrival: u64,
}

impl Chunk {
    pub fn new(context: &Context, side: Side, rows: &Rows, bits: u32) -> Result<Self> {
        let codes = code_range(rows.codes());
        let (rows, offsets) = rows.partition(seed(0), bits)?;
        let rows = context.label(side, rows)?;
        let bytes = Self::bytes_of(&rows, &offsets);
        Ok(Self { held: Held::new(rows), offsets: offsets.into(), bytes, codes, arrival: 0 })
    }

    fn bytes_of(rows: &Rows, offsets: &[u32]) -> usize {
        rows.bytes() + size_of_val(offsets)
    }

    pub fn len(&self) -> usize {
        self.held.rows.len()
    }

    /// The rows in each partition.
    pub fn counts(&self) -> impl Iterator<Item = u64> {
        self.offsets.windows(2).map(|range| u64::from(range[1] - range[0]))
    }

    pub fn piece(&self, partitions: &Range<usize>) -> Piece {
        let rows = self.offsets[partitions.start] as usize..self.offsets[partitions.end] as usize;
        Piece::Memory(Arc::clone(&self.held), rows)
    }

    /// Moves the chunk from a worker's workspace into the budget, if there is room.
    pub fn try_fund(&self, context: &Context) -> bool {
        self.held.try_fund(&context.budget, self.bytes)
    }

    /// Keeps only `rows`, which ascend, and returns the memory of the others.
    pub fn retain(self, rows: Vec<u32>) -> Result<Self> {
        if rows.len() == self.len() {
            return Ok(self);
        }
        let offset = |&start: &u32| rows.partition_point(|&row| row < start) as u32;
        let offsets: Arc<[u32]> = self.offsets.iter().map(offset).collect();
        let rows = self.held.rows.gather(rows)?;
        let bytes = Self::bytes_of(&rows, &offsets);
        Ok(Self { held: self.held.narrow(rows, bytes), offsets, bytes, ..self })
    }
}
