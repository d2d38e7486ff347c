//! Cuts the keys into slices, and judges whether few enough rows are held at any of them.

use std::cmp::Ordering;
use std::ops::RangeInclusive;

use datafusion::common::ScalarValue;
use earlyjoin::Side;

use crate::operators::join::spec::JoinSpec;
use crate::scan::filtered::zones::{Zone, hull};

/// The inputs count as ordered if no slice holds more than one part in this many of their rows.
const PARTS: u64 = 5;

pub(super) struct Slices {
    /// The least key of each slice but the first, in ascending order.
    cuts: Vec<ScalarValue>,
    /// The zones of each input with the slices that they reach, in the order of the first of those.
    pub zones: [Vec<(Zone, RangeInclusive<usize>)>; 2],
    built: Side,
}

impl Slices {
    pub fn new(mut zones: [Vec<Zone>; 2], join: &JoinSpec) -> Self {
        let hulls = zones.each_ref().map(|zones| hull(zones.iter().flat_map(|zone| &zone.bounds)));
        for side in Side::BOTH.into_iter().filter(|&side| !join.returns_unmatched(side)) {
            zones[side as usize].retain(|zone| {
                let both = zone.bounds.as_ref().zip(hulls[side.other() as usize].as_ref());
                both.is_some_and(|(own, other)| own[0] <= other[1] && other[0] <= own[1])
            });
        }
        let built = join.smaller_side();
        let bounds = zones[built as usize].iter().flat_map(|zone| &zone.bounds);
        let mut cuts: Vec<_> = bounds.map(|[least, _]| least.clone()).collect();
        cuts.sort_by(|a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
        cuts.dedup();
        cuts.drain(..cuts.len().min(1));

        let slice_of = |key: &ScalarValue| cuts.partition_point(|cut| cut <= key);
        let zones = zones.map(|zones| {
            let place = |(number, zone): (usize, Zone)| {
                // Zones of nulls are spread over the slices.
                let any = number % (cuts.len() + 1);
                let [first, last] =
                    zone.bounds.as_ref().map_or([any; 2], |b| b.each_ref().map(slice_of));
                (zone, first..=last)
            };
            let mut placed: Vec<_> = zones.into_iter().enumerate().map(place).collect();
            placed.sort_by_key(|(_, slices)| *slices.start());
            placed
        });
        Self { cuts, zones, built }
    }

    pub fn count(&self) -> usize {
        self.cuts.len() + 1
    }

    /// The key that parts `slice` from the one before, if there are both.
    pub fn cut_before(&self, slice: usize) -> Option<&ScalarValue> {
        self.cuts.get(slice.checked_sub(1)?)
    }

    /// Whether each slice holds a small part of the rows, in at most `memory`, and is a small part of
    /// the work. It holds the zones of the built input, and those of the other that are carried.
    pub fn are_narrow(&self, row_bytes: [usize; 2], memory: usize) -> bool {
        // How the rows that are reached, and the bytes that are held, change at each slice.
        let mut changes = vec![[0_i128; 2]; self.count() + 1];
        let mut all_rows = 0;
        for side in Side::BOTH {
            for (zone, slices) in &self.zones[side as usize] {
                let is_held = side == self.built || slices.start() < slices.end();
                let bytes = if is_held { row_bytes[side as usize] as i128 } else { 0 };
                for (column, change) in
                    [1, bytes].map(|each| each * i128::from(zone.rows)).into_iter().enumerate()
                {
                    changes[*slices.start()][column] += change;
                    changes[slices.end() + 1][column] -= change;
                }
                all_rows += zone.rows;
            }
        }
        let mut rows = 0;
        let mut bytes = 0;
        changes.iter().all(|change| {
            rows += change[0];
            bytes += change[1];
            rows <= i128::from(all_rows / PARTS) && bytes <= memory as i128
        })
    }
}
