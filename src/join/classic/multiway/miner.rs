//! `miner`, the multiple index nested-loop reactive join: a multiway join steered by measurements.
//!
//! Tuples probe next the table that has let the fewest through, so that those without a match stop
//! early. Each key is cut into regions of values, and a flush takes those regions of one key whose
//! rows were found least often. A stall joins disk with memory and then disk with disk, and returns
//! to the input between two blocks. Stamps rule out repeats. After Bornea, Vassalos, Kotidis and
//! Deligiannakis (2010).

use super::MultiwayPolicy;
use super::flush::Victim;
use super::graph::{Graph, InputSet};
use super::snapshot::Snapshot;
use super::store::InputStore;

const REGIONS: usize = 128;
/// A flush takes at least one in this many rows of an input, since it rebuilds the tables.
const FLUSH_SHARE: usize = 4;
/// The statistics of a flush come from about this many rows of each input.
const SAMPLE: usize = 8192;

pub(super) struct Miner {
    /// For each hop, the pairs that it has compared and those that passed, with old ones fading.
    hops: Vec<(f64, f64)>,
}

impl Miner {
    pub fn new(graph: &Graph) -> Self {
        Self { hops: vec![(0.0, 0.0); graph.hops.len()] }
    }
}

/// The regions of one attribute that give the fewest hits.
struct Regions {
    /// The least value of each region but the first.
    starts: Vec<i64>,
    leaving: Vec<bool>,
    hits_per_row: f64,
}

impl Regions {
    fn worst(store: &InputStore, key: usize) -> Self {
        let sample = store.sample(key, SAMPLE).into_iter();
        let mut sample: Vec<_> = sample.map(|(value, hits)| (value as i64, hits)).collect();
        sample.sort_unstable();

        // A value is never cut in two, so a frequent one is a region of its own.
        let mut starts = Vec::new();
        let mut regions = vec![(0, 0.0)];
        for equal in sample.chunk_by(|a, b| a.0 == b.0) {
            let rows = regions[starts.len()].0;
            if rows > 0 && rows + equal.len() > sample.len() / REGIONS {
                starts.push(equal[0].0);
                regions.push((0, 0.0));
            }
            regions[starts.len()].0 += equal.len();
            regions[starts.len()].1 += equal.iter().map(|&(_, hits)| f64::from(hits)).sum::<f64>();
        }
        let benefit = |&region: &usize| regions[region].1 / regions[region].0 as f64;
        let mut order: Vec<_> = (0..regions.len()).collect();
        order.sort_by(|a, b| benefit(a).total_cmp(&benefit(b)));
        let mut leaving = vec![false; regions.len()];
        let mut rows = 0;
        let mut hits = 0.0;
        for region in order {
            if rows * FLUSH_SHARE >= sample.len() {
                break;
            }
            leaving[region] = true;
            rows += regions[region].0;
            hits += regions[region].1;
        }
        Self { starts, leaving, hits_per_row: hits / rows as f64 }
    }
}

impl MultiwayPolicy for Miner {
    fn next_hop(&self, graph: &Graph, snapshot: &Snapshot, bound: InputSet) -> usize {
        // A hop that was never tried looks best, and so gets measured.
        let fan_out = |number: usize| {
            let (pairs, passed) = self.hops[number];
            passed / (pairs + 1.0) * snapshot[graph.hops[number].to.input].len() as f64
        };
        let exits = graph.exits(bound).map(|(number, _)| number);
        exits.min_by(|&a, &b| fan_out(a).total_cmp(&fan_out(b))).expect("the graph is connected")
    }

    fn probed(&mut self, hop: usize, pairs: f64, passed: usize) {
        let kept = if pairs > 0.0 { 0.98 } else { 1.0 };
        self.hops[hop] = (self.hops[hop].0 * kept + pairs, self.hops[hop].1 * kept + passed as f64);
    }

    fn victims(&self, graph: &Graph, stores: &[InputStore]) -> Vec<Victim> {
        // No tuple is complete without a row of each input, so none is flushed while it holds
        // little.
        let held: usize = stores.iter().map(InputStore::memory).sum();
        let large = |&input: &usize| {
            stores[input].len() > 0 && stores[input].memory() * stores.len() >= held * 3 / 4
        };
        let attributes = (0..stores.len()).filter(large).flat_map(|input| {
            (0..graph.nodes[input].keys.len())
                .map(move |key| (input, key, Regions::worst(&stores[input], key)))
        });
        let loss = |(input, _, regions): &(usize, usize, Regions)| {
            (regions.hits_per_row + 0.01) * stores[*input].len() as f64
                / (stores[*input].memory() as f64).powi(2)
        };
        let victim = |(input, key, Regions { starts, leaving, .. })| {
            let leaves =
                move |norm_key| leaving[starts.partition_point(|&start| start <= norm_key as i64)];
            Victim { input, key, leaves: Box::new(leaves) }
        };
        attributes.min_by(|a, b| loss(a).total_cmp(&loss(b))).map(victim).into_iter().collect()
    }

    fn counts_hits(&self) -> bool {
        true
    }

    fn cascades_in_stalls(&self) -> bool {
        true
    }
}
