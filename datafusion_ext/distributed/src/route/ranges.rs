//! Cells that are consecutive ranges of one dimension. Positions along it are the words of the
//! core's extents, which order as the values do.

use std::fmt;
use std::ops::RangeInclusive;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::error::{DataFusionError, Result};
use earlyjoin_datafusion::earlyjoin::Side;
use earlyjoin_datafusion::earlyjoin::condition::Extent;
use earlyjoin_datafusion::internals::JoinSpec;

use super::Copies;
use crate::Expr;

/// The position at which each cell but the first starts, in ascending order.
#[derive(Debug, Clone)]
pub(crate) struct Borders(pub Vec<u64>);

impl Borders {
    fn cell(&self, position: u64) -> usize {
        self.0.partition_point(|&border| border <= position)
    }
}

impl fmt::Display for Borders {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ranges", self.0.len() + 1)
    }
}

/// Which cells the rows of one input of a range join go to. Only rows near a border are copied.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Reach {
    /// The cell of the low end alone, for extents of at most a known width.
    LowEnd,
    /// Every cell that holds the low end of such an extent of this width, if that overlaps the row.
    Partners(u64),
    /// Every cell that the extent touches, for both inputs. Two rows that match both touch the cell
    /// of the later of their low ends. It is the only one in which either has its first copy and
    /// meets the other.
    Whole,
}

impl Reach {
    pub fn cells(self, borders: &Borders, (low, high): (u64, u64)) -> RangeInclusive<usize> {
        let (low, high) = match self {
            Self::LowEnd => (low, low),
            Self::Partners(width) => (low.saturating_sub(width), high),
            Self::Whole => (low, high),
        };
        // An inverted extent can match too.
        borders.cell(low)..=borders.cell(high.max(low))
    }
}

/// To the cells in which the extent of a row may overlap others.
#[derive(Clone)]
pub(crate) struct Overlapping {
    /// A join without inputs, for its range conditions.
    pub join: Box<JoinSpec>,
    pub side: Side,
    pub borders: Borders,
    pub reach: Reach,
}

impl Overlapping {
    pub(super) fn route(&self, batch: &RecordBatch) -> Result<Vec<Copies>> {
        let mut copies: Vec<_> = (0..=self.borders.0.len()).map(|_| Copies::default()).collect();
        for (row, ends) in self.join.first_extent(self.side, batch)?.ends().enumerate() {
            let any = row % copies.len();
            let cells = ends.map_or(any..=any, |ends| self.reach.cells(&self.borders, ends));
            copies[0].cells.push(*cells.start());
            cells.enumerate().skip(1).for_each(|(copy, cell)| copies[copy].push(row, cell));
        }
        Ok(copies)
    }
}

impl fmt::Debug for Overlapping {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Overlapping({}, {:?})", self.side, self.borders)
    }
}

/// The position of each of `values` that is not null.
pub(crate) fn times(values: &ArrayRef) -> Result<Vec<Option<u64>>> {
    let points = Extent::point(values).map_err(|cause| DataFusionError::External(cause.into()))?;
    Ok(points.ends().map(|ends| ends.map(|(low, _)| low)).collect())
}

/// To the cell of a row's time, for an ASOF join.
///
/// The nearest right row of a left row is in the same cell, or else it is the last of an earlier
/// cell or the first of a later one, with only empty cells between. So a right row that is the last
/// of its cell so far is also copied onwards, up to the first cell that is known to have a row, and
/// likewise backwards. Nothing is held back for that, and a spare copy does no harm.
#[derive(Debug, Clone)]
pub(crate) struct Neighbours {
    pub time: Expr,
    pub borders: Borders,
    /// Whether this is the right input.
    pub copies_ends: bool,
}

/// The least and the greatest position that a partition has had in each cell.
pub(super) type Seen = Vec<Option<(u64, u64)>>;

impl Neighbours {
    pub(super) fn route(&self, batch: &RecordBatch, seen: &mut Seen) -> Result<Vec<Copies>> {
        let times = times(&self.time.evaluate(batch)?.into_array(batch.num_rows())?)?;
        let count = self.borders.0.len() + 1;
        let cell = |(row, time): (usize, &Option<u64>)| {
            time.map_or(row % count, |time| self.borders.cell(time))
        };
        let cells: Vec<_> = times.iter().enumerate().map(cell).collect();
        let mut copies: Vec<_> = (0..count).map(|_| Copies::default()).collect();
        if self.copies_ends {
            seen.resize(count, None);
            let timed = times.iter().zip(&cells).enumerate();
            let timed = timed.filter_map(|(row, (time, &cell))| Some((row, (*time)?, cell)));
            for (_, time, cell) in timed.clone() {
                let (least, greatest) = seen[cell].unwrap_or((time, time));
                seen[cell] = Some((least.min(time), greatest.max(time)));
            }
            for (row, time, cell) in timed {
                let mut copy_along = |others: &mut dyn Iterator<Item = usize>| {
                    for other in others {
                        copies[other].push(row, other);
                        if seen[other].is_some() {
                            break;
                        }
                    }
                };
                if seen[cell].is_some_and(|(least, _)| time == least) {
                    copy_along(&mut (0..cell).rev());
                }
                if seen[cell].is_some_and(|(_, greatest)| time == greatest) {
                    copy_along(&mut (cell + 1..count));
                }
            }
        }
        copies.insert(0, Copies::of_all(cells));
        Ok(copies)
    }
}
