//! The part of a join condition that is checked pair by pair.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};

use super::Side;
use crate::error::Result;

type Predicate = dyn Fn(&[ArrayRef], usize) -> Result<BooleanArray> + Send + Sync;

/// A filter on candidate pairs. It is part of the join condition: a row whose every candidate
/// fails it counts as unmatched.
///
/// ```
/// use earlyjoin::arrow::compute::kernels::cmp::lt;
/// use earlyjoin::{Residual, Side};
///
/// // Left column 1 < right column 2.
/// let residual = Residual::new([(Side::Left, 1), (Side::Right, 2)], |columns, _rows| {
///     Ok(lt(&columns[0], &columns[1])?)
/// });
/// ```
#[derive(Clone)]
pub struct Residual {
    pub(crate) columns: Vec<(Side, usize)>,
    pub(crate) predicate: Arc<Predicate>,
}

impl Residual {
    /// `predicate` gets the named `columns` of a run of candidate pairs, and the number of pairs.
    /// It returns one value a pair; null rejects the pair, as false does.
    pub fn new(
        columns: impl IntoIterator<Item = (Side, usize)>,
        predicate: impl Fn(&[ArrayRef], usize) -> Result<BooleanArray> + Send + Sync + 'static,
    ) -> Self {
        Self { columns: columns.into_iter().collect(), predicate: Arc::new(predicate) }
    }
}

impl fmt::Debug for Residual {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Residual").field("columns", &self.columns).finish_non_exhaustive()
    }
}
