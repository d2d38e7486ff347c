//! The machinery of the multiway joins, `mjoin` and `miner`, which run on all workers at once.
//!
//! Each input has one [store], which all workers share. A worker inserts an arriving morsel there,
//! and then [searches](search) the stores of all other inputs for its partners, depth first. No
//! intermediate result is stored. A [`MultiwayPolicy`] says which table a search probes next, and
//! which rows are [flushed](flush) when memory is full.
//!
//! A *tuple* is one row of each input. It comes out exactly once, in one of three ways:
//!
//! 1. **Memory with memory.** After inserting a morsel, a worker *publishes* it: under one lock it
//!    takes a time of arrival and a [snapshot] of what was published before. Its search sees only
//!    that snapshot. So a tuple whose rows are all in memory is found by the row that was published
//!    last, and by no other, however the searches overlap.
//! 2. **Disk with memory.** In a stall, a worker reads a block and searches the memory with it. It
//!    keeps only the tuples with a row that arrived after that block last met the memory.
//! 3. **Disk with disk.** A [cascade] of hash joins finds all tuples on disk, and the [history]
//!    drops those that came out before. It runs at the end, and for `miner` in stalls too.
//!
//! The [scheduler] never lets a flush overlap a search, so a search sees every row of its snapshot.

mod cascade;
mod flush;
mod graph;
mod history;
mod miner;
mod mjoin;
mod operator;
mod scheduler;
mod search;
mod snapshot;
mod store;
mod tuples;

use std::sync::Arc;

use parking_lot::Mutex;

use self::flush::Victim;
pub(crate) use self::graph::Graph;
use self::graph::InputSet;
use self::operator::Multiway;
use self::scheduler::MultiwayScheduler;
use self::snapshot::Snapshot;
use self::store::InputStore;
use crate::operator::Workspace;
use crate::spec::Algorithm;

/// The choices in which the multiway joins differ. Each worker has a policy of its own.
trait MultiwayPolicy: Send {
    /// The number of the hop by which tuples of the inputs in `bound` go on.
    fn next_hop(&self, graph: &Graph, snapshot: &Snapshot, bound: InputSet) -> usize;

    /// Reports that a hop compared so many `pairs` of a tuple and a row, or that so many `passed`.
    fn probed(&mut self, _hop: usize, _pairs: f64, _passed: usize) {}

    /// Chooses at least one row to flush. The memory is not empty, and no worker is using it.
    fn victims(&self, graph: &Graph, stores: &[InputStore]) -> Vec<Victim>;

    /// Whether [`Self::victims`] reads how often each row was found.
    fn counts_hits(&self) -> bool;

    /// Whether a stall goes on to join disk with disk.
    fn cascades_in_stalls(&self) -> bool;
}

/// What all workers of one multiway join share.
struct MultiwayContext {
    graph: Graph,
    workspace: Arc<Workspace>,
    stores: Vec<InputStore>,
    /// Blocks on disk are written in `2^partition_bits` partitions, which a cascade joins in
    /// parallel.
    partition_bits: u32,
    scheduler: Mutex<MultiwayScheduler>,
}

/// One operator of `mjoin`, or else of `miner`, for each worker of `workspace`.
pub(crate) fn start(
    algorithm: Algorithm,
    graph: Graph,
    workspace: &Arc<Workspace>,
) -> Vec<Multiway> {
    // A write of half a morsel should give blocks of 16 KiB, but every worker needs a partition.
    let partitions = (workspace.morsel_bytes >> 15).min(32).max(workspace.workers);
    let context = Arc::new(MultiwayContext {
        stores: graph.nodes.iter().map(|node| InputStore::new(node, workspace)).collect(),
        scheduler: Mutex::new(MultiwayScheduler::new(graph.nodes.len(), workspace.workers)),
        partition_bits: partitions.next_power_of_two().ilog2(),
        workspace: Arc::clone(workspace),
        graph,
    });
    let worker = |_| {
        let policy: Box<dyn MultiwayPolicy> = match algorithm {
            Algorithm::Mjoin => Box::new(mjoin::Mjoin::new(&context.graph)),
            _ => Box::new(miner::Miner::new(&context.graph)),
        };
        Multiway::new(&context, policy)
    };
    (0..workspace.workers).map(worker).collect()
}
