//! `hybrid-hash`: builds on one input, and keeps as many of its partitions in memory as fit.
//!
//! Once the build input has ended, a probing row whose partition is whole in memory is joined and
//! dropped. Every other probing row is stored without having met anything, and is joined at the
//! end, with more passes and fresh hashes where needed. After DeWitt and others (1984).

use std::sync::Arc;

use super::buckets::{BucketJoin, BucketPolicy, Buckets};
use crate::error::Result;
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext};
use crate::side::{Both, Side};

struct HybridHash {
    build: Side,
}

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    let build = context.expected_rows.least(|rows| rows.unwrap_or(u64::MAX));
    let mut buckets = Buckets::new(context);
    for bucket in &mut buckets.all {
        bucket.probes = Both([false; 2]);
        bucket.halves[build.other()].stop_indexing();
    }
    Box::new(BucketJoin::new(buckets, HybridHash { build }))
}

impl BucketPolicy for HybridHash {
    type Task = BlockJoin;

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        let Some((index, side)) = buckets.buffer_or_largest() else {
            return Ok(None);
        };
        buckets.flush(index, side)?;
        if side == self.build {
            buckets.all[index].halves[side].stop_indexing();
            buckets.all[index].probes = Both([false; 2]);
        }
        Ok(None)
    }

    fn ended(&mut self, buckets: &mut Buckets, side: Side) {
        for bucket in buckets.all.iter_mut().filter(|_| side == self.build) {
            bucket.probes[side.other()] = !bucket.halves[side].spilled;
        }
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        Ok((BlockJoin::new(&buckets.context, buckets.all[index].last_operands(false)), true))
    }

    fn preferred(&self, _: &Buckets) -> Side {
        self.build
    }
}
