//! A right value within a band around a left value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Datum, RecordBatch, Scalar};
use arrow::compute::kernels::numeric::{add, sub};
use arrow::compute::{and, cast};
use arrow::datatypes::DataType;

use super::Condition;
use super::extent::Extent;
use super::inequality::Comparison;
use crate::error::{Error, Result};
use crate::kernel::stored::{convert, stored_type};
use crate::side::Side;

/// `left - below <= right <= left + above`.
///
/// The columns are integers, floats, decimals, dates or timestamps of one type. For dates and
/// timestamps the widths are intervals or durations, and otherwise numbers of the columns' kind.
/// Integer bounds never wrap; for other types, a bound out of range is an error.
///
/// ```
/// use earlyjoin::arrow::array::Int64Array;
/// use earlyjoin::condition::Band;
///
/// let width = Int64Array::new_scalar(1000);
/// let nearby = Band::new(0, 0, &width, &width);
/// ```
#[derive(Debug, Clone)]
pub struct Band {
    left: usize,
    right: usize,
    below: ArrayRef,
    above: ArrayRef,
}

impl Band {
    /// Right column `right` lies in a band around left column `left`. The widths are single values.
    pub fn new(left: usize, right: usize, below: &dyn Datum, above: &dyn Datum) -> Self {
        let own = |width: &dyn Datum| width.get().0.slice(0, width.get().0.len());
        Self { left, right, below: own(below), above: own(above) }
    }

    /// The two ends of the band around each of `values`.
    fn ends(&self, values: &ArrayRef) -> Result<[ArrayRef; 2]> {
        if self.below.len() != 1
            || self.above.len() != 1
            || self.below.data_type() != self.above.data_type()
        {
            return Err(Error::Invalid(
                "the widths of a band must be single values of one type".into(),
            ));
        }
        let values = widen(values)?;
        let [below, above] = [widen(&self.below)?, widen(&self.above)?].map(Scalar::new);
        Ok([sub(&values, &below)?, add(&values, &above)?])
    }

    /// Right `values` in the type that the ends of the band have.
    fn like_ends(&self, values: &ArrayRef) -> Result<ArrayRef> {
        let [ends, _] = self.ends(&values.slice(0, 0))?;
        Ok(cast(&widen(values)?, ends.data_type())?)
    }
}

fn widen(values: &ArrayRef) -> Result<ArrayRef> {
    let values = convert(values, &stored_type(values.data_type()))?;
    Ok(if values.data_type().is_integer() {
        cast(&values, &DataType::Decimal128(20, 0))?
    } else {
        Arc::clone(&values)
    })
}

impl Condition for Band {
    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        Ok(vec![match side {
            Side::Left => {
                let [lows, highs] = self.ends(batch.column(self.left))?;
                Extent::between(&lows, &highs)?
            }
            Side::Right => Extent::point(&self.like_ends(batch.column(self.right))?)?,
        }])
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        vec![(Side::Left, self.left), (Side::Right, self.right)]
    }

    fn matches(&self, columns: &[ArrayRef], _: usize) -> Result<BooleanArray> {
        let [lows, highs] = self.ends(&columns[0])?;
        let values = self.like_ends(&columns[1])?;
        Ok(and(
            &Comparison::LessOrEqual.evaluate(&lows, &values)?,
            &Comparison::LessOrEqual.evaluate(&values, &highs)?,
        )?)
    }
}
