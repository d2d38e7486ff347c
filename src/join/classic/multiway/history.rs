//! Tells from time stamps which tuples are already out.
//!
//! A tuple is out if all its rows were in memory when the last arrived; if one was on disk, and its
//! block was read past the memory while the others were there; or if all were on disk before a
//! cascade that has ended. Each block has a departure time of its own, which names it.

use std::collections::HashMap;

use super::graph::Graph;
use super::tuples::Tuples;
use crate::row::Annotation;

#[derive(Default)]
pub(super) struct TupleHistory {
    /// For each block, the times at which it was joined with the memory.
    runs: HashMap<u64, Vec<u64>>,
    /// When the latest cascade that has ended began.
    pub cascaded: u64,
}

impl TupleHistory {
    pub fn note_run(&mut self, block: u64, time: u64) {
        self.runs.entry(block).or_default().push(time);
    }

    pub fn last_run(&self, block: u64) -> u64 {
        self.runs.get(&block).and_then(|times| times.last()).map_or(block, |&time| time)
    }

    /// Drops the complete `tuples` that came out before `now`.
    pub fn drop_repeats(&self, graph: &Graph, tuples: &mut Tuples, now: u64) {
        // The last arrival; the first, the second and the last departure.
        let mut stamps = vec![(0, u64::MAX, u64::MAX, 0); tuples.len];
        for (input, node) in graph.nodes.iter().enumerate() {
            for (stamps, arrived) in stamps.iter_mut().zip(tuples.words(input, node.arrival)) {
                stamps.0 = arrived.max(stamps.0);
            }
            if tuples.of(input).0.annotation(Annotation::Departure).is_none() {
                stamps.iter_mut().for_each(|stamps| stamps.3 = u64::MAX);
                continue;
            }
            for ((_, first, second, last), left) in
                stamps.iter_mut().zip(tuples.words(input, node.width()))
            {
                (*first, *second, *last) =
                    (left.min(*first), left.max(*first).min(*second), left.max(*last));
            }
        }
        tuples.retain(stamps.into_iter().map(|(arrived, first, second, last)| {
            let met_in_a_run = |times: &Vec<u64>| {
                times
                    .get(times.partition_point(|&time| time <= arrived))
                    .is_some_and(|&time| time < second.min(now))
            };
            !(arrived < first
                || last < self.cascaded
                || self.runs.get(&first).is_some_and(met_in_a_run))
        }));
    }
}
