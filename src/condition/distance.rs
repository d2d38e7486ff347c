//! Points within a Euclidean distance of each other.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type};

use super::Condition;
use super::extent::Extent;
use crate::error::{Error, Result};
use crate::side::{Both, Side};

/// The coordinates that get an extent; the others are left to the exact test.
const SWEPT: usize = 3;

/// The distance between two points is at most ε, computed in `f64`. A point with a null or a
/// coordinate that is not finite matches nothing.
///
/// ```
/// use earlyjoin::condition::Distance;
///
/// let by_coordinates = Distance::within(0.5, [0, 1], [3, 4]);
/// let by_vectors = Distance::within(0.5, [2], [2]); // `FixedSizeList` columns
/// ```
#[derive(Debug, Clone)]
pub struct Distance {
    epsilon: f64,
    columns: Both<Vec<usize>>,
}

impl Distance {
    /// Each side's point is made of its columns, which are numbers or `FixedSizeList`s of numbers.
    pub fn within(
        epsilon: f64,
        left: impl IntoIterator<Item = usize>,
        right: impl IntoIterator<Item = usize>,
    ) -> Self {
        Self { epsilon, columns: Both([left.into_iter().collect(), right.into_iter().collect()]) }
    }
}

/// One column for each coordinate, null where the point cannot match.
fn coordinates<'a>(columns: impl Iterator<Item = &'a ArrayRef>) -> Result<Vec<Float64Array>> {
    let mut all = Vec::new();
    for column in columns {
        let (values, size) = match column.as_fixed_size_list_opt() {
            Some(list) => (list.values(), list.value_length() as usize),
            None => (column, 1),
        };
        if !values.data_type().is_numeric() {
            return Err(Error::Invalid(format!(
                "a distance needs numbers, not {}",
                column.data_type()
            )));
        }
        let values = cast(values, &DataType::Float64)?;
        let values = values.as_primitive::<Float64Type>();
        for offset in 0..size {
            let own: Vec<f64> =
                values.values().iter().skip(offset).step_by(size).copied().collect();
            let usable = BooleanBuffer::collect_bool(own.len(), |row| {
                own[row].is_finite() && values.is_valid(row * size + offset)
            });
            all.push(Float64Array::new(
                own.into(),
                NullBuffer::union(Some(&usable.into()), column.nulls()),
            ));
        }
    }
    Ok(all)
}

impl Condition for Distance {
    fn extents(&self, side: Side, batch: &RecordBatch) -> Result<Vec<Extent>> {
        let coordinates =
            coordinates(self.columns[side].iter().map(|&column| batch.column(column)))?;
        let extent = |values| {
            Extent::around(&(std::sync::Arc::new(values) as ArrayRef), self.epsilon / 2.0, |_| {
                false
            })
        };
        coordinates.into_iter().take(SWEPT).map(extent).collect()
    }

    fn columns(&self) -> Vec<(Side, usize)> {
        Side::BOTH
            .into_iter()
            .flat_map(|side| self.columns[side].iter().map(move |&column| (side, column)))
            .collect()
    }

    fn matches(&self, columns: &[ArrayRef], pairs: usize) -> Result<BooleanArray> {
        let (left, right) = columns.split_at(self.columns[Side::Left].len());
        let (left, right) = (coordinates(left.iter())?, coordinates(right.iter())?);
        if left.len() != right.len() {
            return Err(Error::Invalid(format!(
                "left points have {} coordinates, and right points {}",
                left.len(),
                right.len()
            )));
        }
        let mut squares = vec![0.0; pairs];
        let mut valid = None;
        for (a, b) in left.iter().zip(&right) {
            for (square, (a, b)) in squares.iter_mut().zip(a.values().iter().zip(b.values())) {
                *square += (a - b) * (a - b);
            }
            valid =
                NullBuffer::union(valid.as_ref(), NullBuffer::union(a.nulls(), b.nulls()).as_ref());
        }
        Ok(BooleanArray::new(
            BooleanBuffer::collect_bool(pairs, |pair| f64::sqrt(squares[pair]) <= self.epsilon),
            valid,
        ))
    }
}
