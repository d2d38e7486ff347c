//! `dphj`, the double pipelined hash join: symmetric in memory, with overflow joined at the end.
//!
//! When memory is full a bucket overflows: both its halves go to disk, and its later rows are only
//! collected. The rows from before the overflow have all met and the later ones have met none, so
//! the last join skips exactly the pairs of two early rows. After Ives, Florescu and others (1999).

use std::sync::Arc;

use super::buckets::{BucketJoin, BucketPolicy, Buckets};
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext, Operand};
use crate::side::{Both, Side};
use crate::spill::BlockList;

struct Dphj {
    /// For each bucket that has overflowed, the rows that it had then.
    early: Vec<Option<Both<BlockList>>>,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let buckets = Buckets::new(context);
    let early = vec![None; buckets.all.len()];
    Box::new(BucketJoin::new(buckets, Dphj { early }))
}

impl BucketPolicy for Dphj {
    type Task = BlockJoin;

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        let Some((index, side)) = buckets.buffer_or_largest() else {
            return Ok(None);
        };
        buckets.flush(index, side)?;
        if self.early[index].is_none() {
            buckets.flush(index, side.other())?;
            let bucket = &mut buckets.all[index];
            bucket.probes = Both([false; 2]);
            bucket.halves.0.iter_mut().for_each(|half| half.stop_indexing());
            self.early[index] =
                Some(Both::from_fn(|side| std::mem::take(&mut bucket.halves[side].disk)));
        }
        Ok(None)
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        let bucket = &buckets.all[index];
        let operands = match self.early[index].take() {
            None => bucket.last_operands(true),
            Some(mut early) => Both::from_fn(|side: Side| Operand {
                old: std::mem::take(&mut early[side]),
                new: bucket.halves[side].everything(),
                last: true,
            }),
        };
        Ok((BlockJoin::new(&buckets.context, operands), true))
    }
}
