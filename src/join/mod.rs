//! The algorithms: state machines that know nothing of threads, clocks or async runtimes.
//!
//! Each is a policy over the layers below: what to index, what to flush, what to do in a stall,
//! and how to know that a pair is already out. No algorithm imports another.

pub(crate) mod classic;
pub(crate) mod progressive;
pub(crate) mod shared;

use std::sync::Arc;

use self::classic::hash::{dphj, grace, hash_merge, hybrid_hash, rpj, symmetric_hash, xjoin};
use self::classic::sort::{pmj, pmsj, sort_merge};
use self::classic::{block_nested_loop, diner};
use self::shared::{BinaryJoin, JoinAlgorithm, JoinContext};
use crate::error::Result;
use crate::operator::Workspace;
use crate::spec::{Algorithm, JoinSpec};

/// The workers of a classic algorithm, each with the keys of one partition.
pub(crate) fn start_partitioned(
    spec: &JoinSpec,
    workspace: &Arc<Workspace>,
) -> Result<Vec<BinaryJoin>> {
    classic::partitioned::start(spec, workspace, |part| start(spec.algorithm, part).swap_remove(0))
}

/// One instance of `algorithm` for each worker of `context`. Any batch may go to any of them.
pub(crate) fn start(
    algorithm: Algorithm,
    context: &Arc<JoinContext>,
) -> Vec<Box<dyn JoinAlgorithm>> {
    vec![match algorithm {
        Algorithm::ProgressiveHash => return progressive::hash::start(context),
        Algorithm::ProgressiveSweep => return progressive::sweep::start(context),
        Algorithm::SymmetricHash => symmetric_hash::start(context),
        Algorithm::Dphj => dphj::start(context),
        Algorithm::XJoin => xjoin::start(context),
        Algorithm::HashMerge => hash_merge::start(context),
        Algorithm::Rpj => rpj::start(context),
        Algorithm::Grace => grace::start(context),
        Algorithm::HybridHash => hybrid_hash::start(context),
        Algorithm::SortMerge => sort_merge::start(context),
        Algorithm::Pmj => pmj::start(context),
        Algorithm::Pmsj => pmsj::start(context),
        Algorithm::Diner => diner::start(context),
        Algorithm::BlockNestedLoop => return block_nested_loop::start(context),
        Algorithm::Mjoin | Algorithm::Miner | Algorithm::IndexNestedLoop | Algorithm::ZigZag => {
            unreachable!("the description was checked")
        }
    }]
}
