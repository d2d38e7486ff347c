//! What a join can compute over its result in place of returning it.

use arrow::datatypes::DataType;

/// An aggregate over a column of a join's output. All but `Rows` pass over nulls.
#[derive(Debug, Clone, PartialEq)]
#[allow(missing_docs)]
pub enum Total {
    Rows,
    Count(usize),
    /// The values are widened to this type first, in which integers and decimals wrap around.
    Sum(usize, DataType),
    Min(usize),
    Max(usize),
}
