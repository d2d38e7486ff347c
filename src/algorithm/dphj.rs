//! `dphj`, the double pipelined hash join: symmetric in memory, with overflow joined at the end.
//!
//! When memory is full a bucket overflows: both its cells go to disk, and its later rows are only
//! collected. The rows from before the overflow have all met and the later ones have met none, so
//! the last join skips exactly the pairs of two early rows. After Ives, Florescu and others (1999).

use std::sync::Arc;

use crate::error::Result;
use crate::spec::{Both, Side};
use crate::storage::Pile;
use crate::task::buckets::{BucketJoin, Buckets, Policy};
use crate::task::{BlockJoin, Context, Machine, Operand};

struct Dphj {
    /// For each bucket that has overflowed, the rows that it had then.
    early: Vec<Option<Both<Pile>>>,
}

pub(super) fn machine(context: &Arc<Context>) -> Box<dyn Machine> {
    let buckets = Buckets::new(context);
    let early = vec![None; buckets.all.len()];
    Box::new(BucketJoin::new(buckets, Dphj { early }))
}

impl Policy for Dphj {
    type Task = BlockJoin;

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        let Some((index, side)) = buckets.full_buffer().or_else(|| buckets.largest(|_| true))
        else {
            return Ok(None);
        };
        buckets.flush(index, side)?;
        if self.early[index].is_none() {
            buckets.flush(index, side.other())?;
            let bucket = &mut buckets.all[index];
            bucket.probes = Both([false; 2]);
            bucket.cells.0.iter_mut().for_each(|cell| cell.stop_indexing());
            self.early[index] =
                Some(Both::from_fn(|side| std::mem::take(&mut bucket.cells[side].disk)));
        }
        Ok(None)
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        let bucket = &buckets.all[index];
        let operands = match self.early[index].take() {
            None => bucket.last_operands(true),
            Some(mut early) => Both::from_fn(|side: Side| Operand {
                old: std::mem::take(&mut early[side]),
                new: bucket.cells[side].everything(),
                last: true,
            }),
        };
        Ok((BlockJoin::new(&buckets.context, operands), true))
    }
}
