//! `miner`, the multiple index nested-loop reactive join: measurements steer a multiway join.
//!
//! Tuples probe the table that has let the fewest through, so those without a future stop early.
//! Each join attribute is cut into value regions, and a flush takes the regions of one attribute
//! whose rows were found least often for their size. A stall joins disk with memory and then disk
//! with disk, and hands back between two blocks. Stamps rule out repeats. After Bornea, Vassalos,
//! Kotidis and Deligiannakis (2010).

use super::MultiwayPolicy;
use super::graph::{Graph, InputSet};
use super::store::{InputStore, Victim};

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
    fn worst(store: &InputStore, column: usize) -> Self {
        let norm_keys = store.parts.all().iter().flat_map(|rows| rows.words(column));
        let sample = norm_keys.zip(&store.hits).step_by(store.hits.len().div_ceil(SAMPLE));
        let mut sample: Vec<_> = sample.map(|(&norm_key, &hits)| (norm_key as i64, hits)).collect();
        sample.sort_unstable();

        // A value is never cut in two, so a frequent one is a region of its own.
        let (mut starts, mut regions) = (Vec::new(), vec![(0, 0.0)]);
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
        let (mut leaving, mut rows, mut hits) = (vec![false; regions.len()], 0, 0.0);
        for region in order {
            if rows * FLUSH_SHARE >= sample.len() {
                break;
            }
            (leaving[region], rows, hits) =
                (true, rows + regions[region].0, hits + regions[region].1);
        }
        Self { starts, leaving, hits_per_row: hits / rows as f64 }
    }
}

impl MultiwayPolicy for Miner {
    fn next_hop(&self, graph: &Graph, stores: &[InputStore], bound: InputSet) -> usize {
        // A hop that was never tried looks best, and so gets measured.
        let fan_out = |number: usize| {
            let (pairs, passed) = self.hops[number];
            passed / (pairs + 1.0) * stores[graph.hops[number].to.input].parts.rows() as f64
        };
        let exits = graph.exits(bound).map(|(number, _)| number);
        exits.min_by(|&a, &b| fan_out(a).total_cmp(&fan_out(b))).expect("the graph is connected")
    }

    fn probed(&mut self, hop: usize, pairs: f64, passed: usize) {
        let kept = if pairs > 0.0 { 0.98 } else { 1.0 };
        self.hops[hop] = (self.hops[hop].0 * kept + pairs, self.hops[hop].1 * kept + passed as f64);
    }

    fn victims(&mut self, graph: &Graph, stores: &[InputStore]) -> Vec<Victim> {
        // No tuple is complete without a row of each input, so none is flushed while it holds
        // little.
        let held: usize = stores.iter().map(InputStore::memory).sum();
        let large = |&input: &usize| {
            stores[input].parts.rows() > 0 && stores[input].memory() * stores.len() >= held * 3 / 4
        };
        let attributes = (0..stores.len()).filter(large).flat_map(|input| {
            graph.nodes[input].keys.iter().enumerate().map(move |(key, stored)| {
                (input, key, Regions::worst(&stores[input], stored.stored.start))
            })
        });
        let loss = |(input, _, regions): &(usize, usize, Regions)| {
            (regions.hits_per_row + 0.01) * stores[*input].parts.rows() as f64
                / (stores[*input].memory() as f64).powi(2)
        };
        let victim = |(input, key, Regions { starts, leaving, .. })| {
            let leaves =
                move |norm_key| leaving[starts.partition_point(|&start| start <= norm_key as i64)];
            Victim { input, key, leaves: Box::new(leaves) }
        };
        attributes.min_by(|a, b| loss(a).total_cmp(&loss(b))).map(victim).into_iter().collect()
    }

    fn cascades_in_stalls(&self) -> bool {
        true
    }
}
