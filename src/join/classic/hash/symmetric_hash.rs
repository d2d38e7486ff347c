//! `symmetric-hash`: each row probes the other input's table and is inserted into its own.
//!
//! The later row of a pair finds the earlier one, so every pair comes out once. Nothing ever leaves
//! memory. After Wilschut and Apers (1991).

use std::sync::Arc;

use super::buckets::{BucketJoin, BucketPolicy, Buckets};
use crate::error::{Problem, Result};
use crate::join::shared::{BlockJoin, JoinAlgorithm, JoinContext};
use crate::memory::size_text;
use crate::spec::Algorithm;

struct SymmetricHash;

pub(crate) fn start(context: &Arc<JoinContext>) -> Box<dyn JoinAlgorithm> {
    Box::new(BucketJoin::new(Buckets::new(context), SymmetricHash))
}

impl BucketPolicy for SymmetricHash {
    type Task = BlockJoin;

    fn can_spill(&self) -> bool {
        false
    }

    fn make_room(&mut self, buckets: &mut Buckets) -> Result<Option<BlockJoin>> {
        let others = Algorithm::ALL.iter().filter(|&&algorithm| {
            algorithm.runs_in_join() && algorithm != Algorithm::SymmetricHash
        });
        let reserved = buckets.context.metrics.peak_memory_bytes() as usize;
        Err(Problem::CannotSpill { reserved }.error(format!(
            "symmetric-hash keeps every row in memory, and got no more than {}; these algorithms spill: {}",
            size_text(reserved),
            others.map(|algorithm| algorithm.name()).collect::<Vec<_>>().join(", ")
        )))
    }

    fn clean_up(&mut self, buckets: &mut Buckets, index: usize) -> Result<(BlockJoin, bool)> {
        Ok((BlockJoin::new(&buckets.context, buckets.all[index].last_operands(true)), true))
    }
}
