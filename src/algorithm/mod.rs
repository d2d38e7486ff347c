//! The algorithms: state machines that know nothing of threads, clocks or async runtimes.
//!
//! Each is a policy over the layers below: what to index, what to flush, what to do in a stall,
//! and how to know that a pair is already out. No algorithm imports another.

mod block_nested_loop;
mod diner;
mod dphj;
mod grace;
pub(crate) mod grouping;
mod hash_merge;
mod hybrid_hash;
mod miner;
mod mjoin;
mod pmj;
mod pmsj;
mod progressive_hash;
mod progressive_sweep;
mod rpj;
mod sort_merge;
mod symmetric_hash;
mod xjoin;

use std::sync::Arc;

use crate::spec::Algorithm;
use crate::task::multiway::{Graph, Policy};
use crate::task::{Context, Machine};

/// One machine for each worker of `context`. Any batch may go to any of them.
pub(crate) fn machines(algorithm: Algorithm, context: &Arc<Context>) -> Vec<Box<dyn Machine>> {
    vec![match algorithm {
        Algorithm::ProgressiveHash => return progressive_hash::machines(context),
        Algorithm::ProgressiveSweep => return progressive_sweep::machines(context),
        Algorithm::SymmetricHash => symmetric_hash::machine(context),
        Algorithm::Dphj => dphj::machine(context),
        Algorithm::XJoin => xjoin::machine(context),
        Algorithm::HashMerge => hash_merge::machine(context),
        Algorithm::Rpj => rpj::machine(context),
        Algorithm::Grace => grace::machine(context),
        Algorithm::HybridHash => hybrid_hash::machine(context),
        Algorithm::SortMerge => sort_merge::machine(context),
        Algorithm::Pmj => pmj::machine(context),
        Algorithm::Pmsj => pmsj::machine(context),
        Algorithm::Diner => diner::machine(context),
        Algorithm::BlockNestedLoop => block_nested_loop::machine(context),
        Algorithm::Mjoin | Algorithm::Miner | Algorithm::IndexNestedLoop | Algorithm::ZigZag => {
            unreachable!("the description was checked")
        }
    }]
}

/// The policy of `mjoin`, or else of `miner`.
pub(crate) fn multiway_policy(algorithm: Algorithm, graph: &Graph) -> Box<dyn Policy> {
    match algorithm {
        Algorithm::Mjoin => Box::new(mjoin::Mjoin::new(graph)),
        _ => Box::new(miner::Miner::new(graph)),
    }
}
