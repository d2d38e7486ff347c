//! `grace`: partitions both inputs to disk, then joins the partitions pair by pair.
//!
//! No row meets another before the end, and matching rows share a partition, so every pair comes
//! out once. A partition that does not fit is split again with a fresh hash. After Kitsuregawa,
//! Tanaka and Moto-oka (1983).

use std::sync::Arc;

use super::bucket_half::BucketHalf;
use super::buckets::{BucketJoin, BucketPolicy, Buckets};
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext};
use crate::side::{Both, Side};

struct Grace;

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let mut buckets = Buckets::new(context);
    for bucket in &mut buckets.all {
        bucket.probes = Both([false; 2]);
        bucket.halves.0.iter_mut().for_each(BucketHalf::stop_indexing);
    }
    Box::new(BucketJoin::new(buckets, Grace))
}

impl BucketPolicy for Grace {
    type Task = BlockJoin;

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        buckets.largest(|_| true).map_or(Ok(()), |(index, side)| buckets.flush(index, side))?;
        Ok(None)
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        // The second phase has the whole memory. Without a limit, nothing needs to make way.
        if let Some((index, side)) =
            buckets.largest(|_| true).filter(|_| buckets.context.is_limited())
        {
            buckets.flush(index, side)?;
            return Ok((BlockJoin::new(&buckets.context, Both::default()), false));
        }
        Ok((BlockJoin::new(&buckets.context, buckets.all[index].last_operands(false)), true))
    }

    fn preferred(&self, _: &Buckets) -> Side {
        Side::Left
    }
}
