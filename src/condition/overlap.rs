//! Intervals that overlap, a point in an interval, and boxes that intersect.

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::and;

use super::Condition;
use super::extent::Extent;
use super::inequality::Comparison;
use crate::error::Result;
use crate::side::{Both, Side};

/// Two columns of one input that hold the ends of an interval. Both ends are closed by default.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct Interval {
    start: usize,
    end: usize,
    open_start: bool,
    open_end: bool,
}

impl Interval {
    /// From column `start` to column `end`.
    pub fn new(start: usize, end: usize) -> Self {
        Self { start, end, open_start: false, open_end: false }
    }

    /// The single value in `column`.
    pub fn point(column: usize) -> Self {
        Self::new(column, column)
    }

    /// Leaves the start out of the interval.
    pub fn open_start(self) -> Self {
        Self { open_start: true, ..self }
    }

    /// Leaves the end out of the interval.
    pub fn open_end(self) -> Self {
        Self { open_end: true, ..self }
    }
}

/// Each interval starts before the other ends, or where it ends if both those ends are closed.
/// That test is applied as it stands to empty and inverted intervals too.
///
/// ```
/// use earlyjoin::condition::{Interval, Overlap};
///
/// let event_in_session = Overlap::new(Interval::point(0), Interval::new(1, 2).open_end());
///
/// let (x, y) = (Interval::new(0, 1), Interval::new(2, 3));
/// let rectangles_intersect = Overlap::new(x, x).and(y, y);
/// ```
#[derive(Debug, Clone)]
pub struct Overlap {
    dimensions: Vec<Both<Interval>>,
}

impl Overlap {
    /// An interval of the left input overlaps one of the right input.
    pub fn new(left: Interval, right: Interval) -> Self {
        Self { dimensions: vec![Both([left, right])] }
    }

    /// And so do these, in one more dimension.
    #[must_use]
    pub fn and(mut self, left: Interval, right: Interval) -> Self {
        self.dimensions.push(Both([left, right]));
        self
    }
}

impl Condition for Overlap {
    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let extent = |intervals: &Both<Interval>| {
            Extent::between(batch.column(intervals[side].start), batch.column(intervals[side].end))
        };
        self.dimensions.iter().map(extent).collect()
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        let comparison = |intervals: &Both<Interval>, side: Side| {
            [(side, intervals[side].start), (side.other(), intervals[side.other()].end)]
        };
        self.dimensions
            .iter()
            .flat_map(|intervals| Side::BOTH.map(|side| comparison(intervals, side)))
            .flatten()
            .collect()
    }

    fn matches(&self, columns: &[ArrayRef], pairs: usize) -> Result<BooleanArray> {
        let open = self.dimensions.iter().flat_map(|intervals| {
            Side::BOTH.map(|side| intervals[side].open_start || intervals[side.other()].open_end)
        });
        columns.chunks(2).zip(open).try_fold(
            BooleanArray::from(vec![true; pairs]),
            |all, (ends, open)| {
                let comparison = if open { Comparison::Less } else { Comparison::LessOrEqual };
                Ok(and(&all, &comparison.evaluate(&ends[0], &ends[1])?)?)
            },
        )
    }
}
