//! The textbook cost model: block reads and writes, and the least memory, of each algorithm.

use crate::spec::Algorithm;

/// What an equi-join on evenly spread keys costs, in blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cost {
    /// The blocks read and written, with one read of each input and without the result.
    pub io: u64,
    /// The part of [`Self::io`] beyond that one read.
    pub spill_io: u64,
    /// The least memory in which its usual passes are enough. With less, it makes more.
    pub least_memory: u64,
}

/// Predicts costs from the sizes of the inputs and of the memory, all in blocks of any one size.
///
/// ```
/// use earlyjoin::{Algorithm, CostModel};
///
/// let model = CostModel::new(1000, 500, 102);
/// assert_eq!(model.cost(Algorithm::BlockNestedLoop).unwrap().io, 5500);
/// assert_eq!(model.sort_then_join().io, 7500);
/// assert_eq!(model.cost(Algorithm::SortMerge).unwrap().io, 4500);
/// assert_eq!(model.cost(Algorithm::Grace).unwrap().io, 4500);
/// assert_eq!(model.cost(Algorithm::SymmetricHash), None); // It cannot spill.
/// ```
#[derive(Debug, Clone, Copy)]
pub struct CostModel {
    smaller: f64,
    larger: f64,
    memory: f64,
    lookups: Option<f64>,
}

impl CostModel {
    /// For inputs of `left` and `right` blocks, with `memory` blocks; at least 4 are assumed.
    pub fn new(left: u64, right: u64, memory: u64) -> Self {
        Self {
            smaller: left.min(right) as f64,
            larger: left.max(right) as f64,
            memory: memory.max(4) as f64,
            lookups: None,
        }
    }

    /// How many distinct keys the smaller input looks up in an index of the larger. By default
    /// they touch every block.
    #[must_use]
    pub fn lookups(self, keys: u64) -> Self {
        Self { lookups: Some(keys as f64), ..self }
    }

    /// The cost of `algorithm` if no input stalls, or `None` if it cannot finish in this memory.
    pub fn cost(&self, algorithm: Algorithm) -> Option<Cost> {
        use Algorithm::*;
        let Self { smaller, larger, memory, lookups } = *self;
        // One block reads and one writes.
        let both = smaller + larger;
        let room = memory - 2.0;
        let hashing = smaller.sqrt() + 2.0;
        let sorting = both.sqrt() + 1.0;
        let spilled = |size: f64| (1.0 - room / size).max(0.0);
        let rewrites = |share: f64, passes: f64| both * (1.0 + 2.0 * share * passes);
        let splits = self.passes(smaller / room);
        let merges = self.passes(both / memory);
        let fits = f64::from(u8::from(both > room));
        let (io, least_memory) = match algorithm {
            SymmetricHash if both > room => return None,
            SymmetricHash => (both, both + 2.0),
            BlockNestedLoop => (smaller + larger * (smaller / room).ceil().max(1.0), 3.0),
            Grace => (rewrites(1.0, splits), hashing),
            HybridHash | ProgressiveHash => (rewrites(spilled(smaller), splits), hashing),
            Dphj | XJoin | Rpj | Mjoin | Miner => (rewrites(spilled(both), splits), hashing),
            // Its nested loop over flushed blocks merges a fifth of the memory at a time.
            Diner => (rewrites(fits, 1.0) + fits * 5.0 * smaller * larger / room, 3.0),
            SortMerge | Pmj | HashMerge | ProgressiveSweep => (rewrites(fits, merges), sorting),
            // The joins along the spine of the merge tree read half of the input, a quarter, and so
            // on.
            Pmsj => (rewrites(fits, merges + 0.5), sorting),
            IndexNestedLoop | ZigZag => {
                let touched = lookups.map_or(1.0, |keys| 1.0 - (-keys / larger.max(1.0)).exp());
                (smaller + larger * touched, 3.0)
            }
        };
        Some(self.round(io, least_memory))
    }

    /// The cost of sorting each input to disk and then merging them, which `sort-merge` improves
    /// on.
    pub fn sort_then_join(&self) -> Cost {
        let sorted = |size: f64| size * (3.0 + 2.0 * self.passes(size / self.memory));
        self.round(sorted(self.smaller) + sorted(self.larger), self.larger.sqrt() + 1.0)
    }

    /// How often rows are written to split them into so many `parts`, or to merge so many.
    fn passes(&self, parts: f64) -> f64 {
        parts.log(self.memory - 1.0).ceil().max(1.0)
    }

    fn round(&self, io: f64, least_memory: f64) -> Cost {
        let spill_io = (io - self.smaller - self.larger).round() as u64;
        Cost { io: io.round() as u64, spill_io, least_memory: least_memory.ceil() as u64 }
    }
}
