//! Tells from time [stamps](crate::join::classic::stamps) which tuples on disk have come out.
//!
//! A tuple has come out in any of three cases:
//!
//! - All its rows were in memory when the last of them arrived.
//! - The block of the row that left first searched the memory while all the others were there.
//! - All its rows were on disk when an earlier cascade began.

use std::collections::HashMap;

use super::tuples::Tuples;
use crate::join::classic::stamps::{Moment, NEVER, Stay, first_after};
use crate::row::Annotation;
use crate::spill::Block;

/// A block on disk. No other has its time of departure, which therefore names it.
pub(super) struct StampedBlock {
    pub block: Block,
    pub partition: usize,
    pub departed: Moment,
    /// The times at which it searched the memory.
    pub searches: Vec<Moment>,
}

impl StampedBlock {
    pub fn new(block: Block, partition: usize, departed: Moment) -> Self {
        Self { block, partition, departed, searches: Vec::new() }
    }

    /// It has met all rows in memory that arrived before this time.
    pub fn met_until(&self) -> Moment {
        self.searches.last().copied().unwrap_or(self.departed)
    }
}

/// What had happened when a cascade began. Later searches do not matter to it, because each of
/// their tuples has a row that was still in memory, and so is in none of its blocks.
pub(super) struct TupleHistory {
    /// The times of the searches of each block that has had any, by its time of departure.
    searches: HashMap<Moment, Vec<Moment>>,
    /// When the previous cascade began.
    cascaded: Moment,
}

/// The stamps of a tuple that decide whether it has come out.
#[derive(Clone, Copy)]
struct TupleStamps {
    last_arrival: Moment,
    first_departure: Moment,
    second_departure: Moment,
    last_departure: Moment,
}

impl TupleStamps {
    const NO_ROWS: Self = Self {
        last_arrival: 0,
        first_departure: NEVER,
        second_departure: NEVER,
        last_departure: 0,
    };

    fn add(&mut self, Stay { arrived, departed }: Stay) {
        self.last_arrival = self.last_arrival.max(arrived);
        self.second_departure = self.second_departure.min(self.first_departure.max(departed));
        self.first_departure = self.first_departure.min(departed);
        self.last_departure = self.last_departure.max(departed);
    }
}

impl TupleHistory {
    pub fn new<'a>(blocks: impl Iterator<Item = &'a StampedBlock>, cascaded: Moment) -> Self {
        let searched = blocks.filter(|block| !block.searches.is_empty());
        let searches = searched.map(|block| (block.departed, block.searches.clone())).collect();
        Self { searches, cascaded }
    }

    /// Drops those of the complete `tuples` that have come out. All their rows are from disk.
    pub fn drop_repeats(&self, inputs: usize, tuples: &mut Tuples) {
        let mut stamps = vec![TupleStamps::NO_ROWS; tuples.len];
        for binding in (0..inputs).map(|input| tuples.binding(input)) {
            let batch = binding.batch.as_ref().expect("a cascade reads no store");
            let arrivals = batch.expect_annotation(Annotation::Arrival);
            let departures = batch.expect_annotation(Annotation::Departure);
            for (stamps, &row) in stamps.iter_mut().zip(&binding.rows) {
                stamps.add(Stay {
                    arrived: arrivals[row as usize],
                    departed: departures[row as usize],
                });
            }
        }
        tuples.retain(stamps.into_iter().map(|stamps| !self.has_come_out(stamps)));
    }

    fn has_come_out(&self, stamps: TupleStamps) -> bool {
        let met_in_a_search =
            |times: &Vec<Moment>| first_after(times, stamps.last_arrival) < stamps.second_departure;
        stamps.last_arrival < stamps.first_departure
            || stamps.last_departure < self.cascaded
            || self.searches.get(&stamps.first_departure).is_some_and(met_in_a_search)
    }
}
