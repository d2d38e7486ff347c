//! Online aggregation: running estimates of the answer of a join, with their intervals.

mod interval;
mod key_skew;
mod sample;
mod tally;

pub(crate) use sample::Sample;
pub(crate) use tally::Tally;

use arrow::array::RecordBatch;

/// What is known of one aggregate of one group.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Estimate {
    /// The best guess at the final value; `None` for a sum or mean of no values. A count or sum
    /// over an input that is no sample covers only the rows so far.
    pub value: Option<f64>,
    /// The least and the greatest value at the chosen confidence, if the sample can support that.
    pub interval: Option<(f64, f64)>,
}

/// What is known of a join's aggregates at one moment.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Estimates {
    /// The share of all input rows that has been read, if the sizes are known.
    pub fraction_read: Option<f64>,
    /// Whether both inputs have ended, which makes [`Self::so_far`] the answer.
    pub exact: bool,
    /// A row for each group seen: its keys, and then its aggregates over the rows so far.
    pub so_far: RecordBatch,
    /// For each row of [`Self::so_far`], an estimate for each aggregate.
    pub groups: Vec<Vec<Estimate>>,
}

impl Estimates {
    /// Whether every interval lies within `share` of its value, such as 0.01 for 1%. That says
    /// nothing of groups that have not been seen yet.
    pub fn is_within(&self, share: f64) -> bool {
        let tight = |estimate: &Estimate| match (estimate.value, estimate.interval) {
            (Some(value), Some((low, high))) => {
                (value - low).max(high - value) <= share * value.abs()
            }
            _ => false,
        };
        self.exact || (!self.groups.is_empty() && self.groups.iter().flatten().all(tight))
    }
}
