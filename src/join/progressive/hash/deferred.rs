//! Batches that are kept as they arrived, because their input is likely to become one table.
//!
//! Grouping their rows by partition would be a wasted copy; only a column with few values is
//! [coded](crate::kernel::coded). They are in no round, and have met no row. If the guess proves wrong, or a stall wants their matches, they become chunks after all.

use std::sync::Arc;

use arrow::array::{ArrayRef, UInt32Array};

use crate::error::Result;
use crate::join::shared::JoinContext;
use crate::kernel::coded::encode;
use crate::kernel::gather::gather;
use crate::kernel::hash::key_bounds;
use crate::kernel::strings::views_of;
use crate::memory::ReservedBatch;
use crate::row::Rows;
use crate::side::Side;

/// A batch with its reservation.
pub(super) struct DeferredBatch {
    pub batch: Arc<ReservedBatch>,
    /// What its rows take once they are decoded.
    pub bytes: usize,
    /// No normalised key is outside this range.
    pub norm_keys: (i64, i64),
}

impl DeferredBatch {
    /// There is none if the budget has no room.
    pub fn new(context: &JoinContext, rows: &Rows) -> Result<Option<Self>> {
        let bytes = rows.bytes();
        let norm_keys = key_bounds(rows.norm_keys());
        let all = UInt32Array::from_iter_values(0..rows.len() as u32);
        let own = |(index, column): (usize, &ArrayRef)| {
            match ((index > 0).then(|| encode(column)).flatten(), views_of(column)) {
                (Some(coded), _) => Ok(coded),
                // Views of long strings would keep the source's pages alive, and take more than a copy.
                (_, Some(views)) if !views.data_buffers().is_empty() => gather(column, &all),
                _ => Ok(Arc::clone(column)),
            }
        };
        let rows = Rows::new(rows.columns().iter().enumerate().map(own).collect::<Result<_, _>>()?);
        let held = rows.pinned_bytes() + rows.overhead();
        let batch = ReservedBatch::new(rows);
        Ok(batch.try_reserve(&context.budget, held).then_some(Self { batch, bytes, norm_keys }))
    }
}

#[derive(Default)]
pub(super) struct Deferred {
    /// The input whose batches these are. It never changes once it is set.
    pub side: Option<Side>,
    pub batches: Vec<DeferredBatch>,
    /// How many batches workers are turning into chunks.
    pub leaving: usize,
    /// Whether no table is expected any more, so that all batches have to leave.
    pub is_given_up: bool,
}

impl Deferred {
    /// Whether some rows of `side` have arrived and are not in its store.
    pub fn holds(&self, side: Side) -> bool {
        self.side == Some(side) && (!self.batches.is_empty() || self.leaving > 0)
    }

    /// Takes out batches of about `most_bytes` together, or one.
    pub fn take_some(&mut self, most_bytes: usize) -> Vec<DeferredBatch> {
        let mut bytes = 0;
        let fitting = self.batches.iter().rev().take_while(|batch| {
            bytes += batch.bytes;
            bytes <= most_bytes
        });
        let count = fitting.count().max(1).min(self.batches.len());
        self.leaving += count;
        self.batches.split_off(self.batches.len() - count)
    }
}
