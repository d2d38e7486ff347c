//! A chunk is a batch of stored rows in memory. It is immutable, and its rows are grouped by
//! partition and packed.

use std::ops::Range;
use std::sync::Arc;

use crate::error::Result;
use crate::join::shared::JoinContext;
use crate::kernel::hash::key_bounds;
use crate::kernel::partition::seed;
use crate::memory::ReservedBatch;
use crate::row::{Packing, Rows};
use crate::side::Side;
use crate::spill::BlockRef;

#[derive(Clone)]
pub(super) struct Chunk {
    pub batch: Arc<ReservedBatch>,
    offsets: Arc<[u32]>,
    pub bytes: usize,
    /// No normalised key is outside this range.
    pub norm_keys: (i64, i64),
    /// How many rows of both inputs had arrived when it was stored.
    pub arrival: u64,
}

impl Chunk {
    /// A copy of one or more `parts`.
    pub fn new(context: &JoinContext, side: Side, parts: &[Rows], bits: u32) -> Result<Self> {
        let bounds = parts.iter().map(|rows| key_bounds(rows.norm_keys()));
        let norm_keys =
            bounds.fold((i64::MAX, i64::MIN), |all, one| (all.0.min(one.0), all.1.max(one.1)));
        // Packed rows are quicker to move, but row ids are given in their final order.
        let ((rows, packing), offsets) = if context.plan.join_type.tracks(side) {
            let (rows, offsets) = Rows::partition_all(parts, seed(0), bits)?;
            (Packing::pack(&context.assign_row_ids(side, rows)?, 1), offsets)
        } else {
            let (parts, packing) = Packing::pack_all(parts, 1);
            let (rows, offsets) = Rows::partition_all(&parts, seed(0), bits)?;
            ((rows, packing), offsets)
        };
        let bytes = Self::bytes_of(&rows, &offsets);
        Ok(Self {
            batch: ReservedBatch::packed(rows, packing),
            offsets: offsets.into(),
            bytes,
            norm_keys,
            arrival: 0,
        })
    }

    fn bytes_of(rows: &Rows, offsets: &[u32]) -> usize {
        rows.bytes() + size_of_val(offsets)
    }

    pub fn len(&self) -> usize {
        self.batch.rows.len()
    }

    /// The memory that its rows take once they are restored.
    pub fn loaded_bytes(&self) -> usize {
        self.bytes + self.batch.packing.saved_per_row() * self.len()
    }

    /// All its rows, restored.
    pub fn load(&self) -> Result<Rows> {
        BlockRef::load(&[Arc::clone(&self.batch).into()])
    }

    /// The rows in each partition.
    pub fn counts(&self) -> impl Iterator<Item = u64> {
        self.offsets.windows(2).map(|range| u64::from(range[1] - range[0]))
    }

    pub fn block_ref(&self, partitions: &Range<usize>) -> BlockRef {
        let rows = self.offsets[partitions.start] as usize..self.offsets[partitions.end] as usize;
        BlockRef::Memory(Arc::clone(&self.batch), rows)
    }

    /// Moves the chunk from a worker's workspace into the budget, if there is room.
    pub fn try_reserve(&self, context: &JoinContext) -> bool {
        self.batch.try_reserve(&context.budget, self.bytes)
    }

    /// Keeps only `rows`, which ascend, and gives the memory of the others back to the budget.
    pub fn retain(self, rows: Vec<u32>) -> Result<Self> {
        if rows.len() == self.len() {
            return Ok(self);
        }
        let offset = |&start: &u32| rows.partition_point(|&row| row < start) as u32;
        let offsets: Arc<[u32]> = self.offsets.iter().map(offset).collect();
        let rows = self.batch.rows.gather(rows)?;
        let bytes = Self::bytes_of(&rows, &offsets);
        Ok(Self { batch: self.batch.narrow(rows, bytes), offsets, bytes, ..self })
    }
}
