//! `mjoin`: a symmetric hash join of many inputs, with a fixed probe order for each.
//!
//! Flushes are coordinated: the same hash partitions leave the memory of every input, so the rows
//! that stay can still meet each other. A stall joins disk with memory, and the rest waits for the
//! end. Stamps rule out repeats. After Viglas, Naughton and Burger (2003).

use super::MultiwayPolicy;
use super::flush::Victim;
use super::graph::{Graph, InputSet};
use super::snapshot::Snapshot;
use super::store::InputStore;
use crate::kernel::hash::mix;

const PARTITIONS: usize = 256;
/// A flush takes at least one in this many rows, since it rebuilds the tables.
const FLUSH_SHARE: usize = 5;
/// The sizes of the partitions are judged from about this many rows of each input.
const SAMPLE: usize = 8192;

pub(super) struct Mjoin {
    /// For each input, the key that it shares with the most others.
    keys: Vec<usize>,
}

impl Mjoin {
    pub fn new(graph: &Graph) -> Self {
        let busiest = |input: usize| {
            let uses = |key: &usize| {
                graph
                    .hops
                    .iter()
                    .filter(|hop| (hop.from.input, hop.from.key) == (input, *key))
                    .count()
            };
            (0..graph.nodes[input].keys.len()).rev().max_by_key(uses).unwrap_or(0)
        };
        Self { keys: (0..graph.nodes.len()).map(busiest).collect() }
    }
}

fn partition(norm_key: u64) -> usize {
    (mix(norm_key, 0x4528_21E6_38D0_1377) >> 56) as usize
}

impl MultiwayPolicy for Mjoin {
    fn next_hop(&self, graph: &Graph, _: &Snapshot, bound: InputSet) -> usize {
        graph.exits(bound).next().expect("the graph is connected").0
    }

    fn victims(&self, _: &Graph, stores: &[InputStore]) -> Vec<Victim> {
        let mut counts = [0; PARTITIONS];
        for (store, &key) in stores.iter().zip(&self.keys) {
            let sample = store.sample(key, SAMPLE);
            let weight = store.len().div_ceil(sample.len().max(1));
            sample.into_iter().for_each(|(norm_key, _)| counts[partition(norm_key)] += weight);
        }
        let wanted = counts.iter().sum::<usize>().div_ceil(FLUSH_SHARE);
        let mut taken = 0;
        let last = counts
            .iter()
            .position(|count| {
                taken += count;
                taken >= wanted
            })
            .unwrap_or(PARTITIONS);
        let victim = |(input, &key)| Victim {
            input,
            key,
            leaves: Box::new(move |norm_key| partition(norm_key) <= last),
        };
        self.keys.iter().enumerate().map(victim).collect()
    }

    fn counts_hits(&self) -> bool {
        false
    }

    fn cascades_in_stalls(&self) -> bool {
        false
    }
}
