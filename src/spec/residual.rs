//! The part of a join condition that is checked pair by pair.

use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::buffer::BooleanBuffer;

use crate::error::{Error, Result};
use crate::side::Side;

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
pub struct Residual<I = Side> {
    pub(crate) columns: Vec<(I, usize)>,
    predicate: Arc<Predicate>,
}

impl<I> Residual<I> {
    /// `predicate` gets the named `columns` of a run of candidate pairs, and the number of pairs.
    /// It returns one value a pair; null rejects the pair, as false does.
    pub fn new(
        columns: impl IntoIterator<Item = (I, usize)>,
        predicate: impl Fn(&[ArrayRef], usize) -> Result<BooleanArray> + Send + Sync + 'static,
    ) -> Self {
        Self { columns: columns.into_iter().collect(), predicate: Arc::new(predicate) }
    }

    /// Which of `pairs` pairs pass.
    pub(crate) fn test(&self, columns: &[ArrayRef], pairs: usize) -> Result<BooleanBuffer> {
        let (verdicts, nulls) = (self.predicate)(columns, pairs)?.into_parts();
        if verdicts.len() != pairs {
            return Err(Error::Invalid(format!(
                "the residual filter gave {} values for {pairs} pairs",
                verdicts.len()
            )));
        }
        Ok(nulls.map_or_else(|| verdicts.clone(), |nulls| &verdicts & nulls.inner()))
    }
}

impl<I: fmt::Debug> fmt::Debug for Residual<I> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Residual").field("columns", &self.columns).finish_non_exhaustive()
    }
}
