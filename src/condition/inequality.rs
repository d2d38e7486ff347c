//! `left < right`, and its three relatives.

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::kernels::cmp;

use super::Condition;
use super::extent::Extent;
use crate::error::Result;
use crate::kernel::key::plain;
use crate::side::Side;

/// How the left value compares with the right one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Comparison {
    /// `<`
    Less,
    /// `<=`
    LessOrEqual,
    /// `>`
    Greater,
    /// `>=`
    GreaterOrEqual,
}

impl Comparison {
    pub(super) fn evaluate(self, a: &ArrayRef, b: &ArrayRef) -> Result<BooleanArray> {
        let (a, b) = (plain(a)?, plain(b)?);
        Ok(match self {
            Self::Less => cmp::lt(&a, &b),
            Self::LessOrEqual => cmp::lt_eq(&a, &b),
            Self::Greater => cmp::gt(&a, &b),
            Self::GreaterOrEqual => cmp::gt_eq(&a, &b),
        }?)
    }
}

/// Compares a left column with a right column of the same type.
///
/// ```
/// use earlyjoin::condition::{Comparison, Inequality};
///
/// let earlier = Inequality::new(0, Comparison::Less, 2);
/// ```
#[derive(Debug, Clone)]
pub struct Inequality {
    left: usize,
    comparison: Comparison,
    right: usize,
}

impl Inequality {
    /// Left column `left`, `comparison`, right column `right`.
    pub fn new(left: usize, comparison: Comparison, right: usize) -> Self {
        Self { left, comparison, right }
    }
}

impl Condition for Inequality {
    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let values = batch.column(if side == Side::Left { self.left } else { self.right });
        let lower = if matches!(self.comparison, Comparison::Less | Comparison::LessOrEqual) {
            Side::Left
        } else {
            Side::Right
        };
        Ok(vec![if side == lower { Extent::at_least(values)? } else { Extent::point(values)? }])
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        vec![(Side::Left, self.left), (Side::Right, self.right)]
    }

    fn matches(&self, columns: &[ArrayRef], _: usize) -> Result<BooleanArray> {
        self.comparison.evaluate(&columns[0], &columns[1])
    }
}
