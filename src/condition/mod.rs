//! Join conditions other than equality: the trait, and the conditions that come with the crate.

mod band;
mod distance;
mod extent;
mod inequality;
mod overlap;

use std::fmt::Debug;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};

pub use band::Band;
pub use distance::Distance;
pub use extent::Extent;
pub use inequality::{Comparison, Inequality};
pub use overlap::{Interval, Overlap};

use crate::error::Result;
use crate::side::Side;

/// A condition that the sort-based algorithms can sweep.
///
/// Each row is given an [`Extent`] in one or more dimensions. Two rows are candidates when, in
/// every dimension, the left low is at most the right high and the right low is at most the left
/// high. [`Self::matches`] then decides. Extents may be wider than needed, which only costs time;
/// a pair whose extents miss each other is lost. The first dimension should be the most selective,
/// and only the first three are swept.
///
/// See `examples/custom_condition.rs`.
pub trait Condition: Debug + Send + Sync {
    /// The extents of the rows of `batch`: as many for every batch of either side, empty or not.
    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>>;

    /// The input columns that [`Self::matches`] reads.
    fn columns(&self) -> Vec<(Side, usize)>;

    /// Whether each of `pairs` candidate pairs meets the condition; null means no.
    fn matches(&self, columns: &[ArrayRef], pairs: usize) -> Result<BooleanArray>;
}
