//! Adds up, counts and compares chosen rows of a column where they lie, without copying them.
//!
//! Each result is a column of one row, which is null if no chosen row has a value.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, PrimitiveArray,
    downcast_primitive,
};
use arrow::datatypes::*;

/// Those of `rows` that are not null in `column`, unless all are.
pub fn valid_rows(column: &dyn Array, rows: &[u32]) -> Option<Vec<u32>> {
    let nulls = column.logical_nulls().filter(|nulls| nulls.null_count() > 0)?;
    Some(rows.iter().copied().filter(|&row| nulls.is_valid(row as usize)).collect())
}

/// Sums some rows of a column, none of them null, into a column of the given type.
pub type Summer = fn(&dyn Array, &[u32], &DataType) -> ArrayRef;

/// The function that sums values of type `from` as `to`, if there is one. A sum of integers or
/// decimals wraps around.
pub fn summer(from: &DataType, to: &DataType) -> Option<Summer> {
    macro_rules! pairs {
        ($($from:pat => $own:ty as [$($to:pat => $total:ty),*];)*) => {
            match (from, to) {
                $($(($from, $to) => Some(|column, rows, to| {
                    sum::<$own, $total>(column, rows, to, |value| value as _)
                }),)*)*
                _ => None,
            }
        };
    }
    use DataType::*;
    if let (Decimal128(_, own), Decimal128(_, total)) = (from, to)
        && own != total
    {
        return None;
    }
    pairs! {
        Int32 => Int32Type as [Int64 => Int64Type, Float64 => Float64Type];
        Int64 => Int64Type as [Int64 => Int64Type, Float64 => Float64Type];
        UInt32 => UInt32Type as [UInt64 => UInt64Type, Float64 => Float64Type];
        UInt64 => UInt64Type as [UInt64 => UInt64Type, Float64 => Float64Type];
        Float32 => Float32Type as [Float64 => Float64Type];
        Float64 => Float64Type as [Float64 => Float64Type];
        Decimal128(..) => Decimal128Type as [Decimal128(..) => Decimal128Type];
    }
}

fn sum<T: ArrowPrimitiveType, U: ArrowPrimitiveType>(
    column: &dyn Array,
    rows: &[u32],
    to: &DataType,
    widen: impl Fn(T::Native) -> U::Native,
) -> ArrayRef {
    let values = &column.as_primitive::<T>().values()[..];
    // An addition of floats has to wait for the one before it, so there are several sums.
    let mut sums = [U::Native::ZERO; 4];
    let (quads, rest) = rows.as_chunks::<4>();
    let mut add = |rows: &[u32]| {
        for (sum, &row) in sums.iter_mut().zip(rows) {
            *sum = sum.add_wrapping(widen(values[row as usize]));
        }
    };
    quads.iter().for_each(|rows| add(rows));
    add(rest);
    let total = sums.into_iter().reduce(ArrowNativeTypeOp::add_wrapping);
    Arc::new(
        PrimitiveArray::<U>::from_iter([total.filter(|_| !rows.is_empty())])
            .with_data_type(to.clone()),
    )
}

/// The least or the `greatest` of some rows of a primitive column, none of them null. Floats have
/// Arrow's total order.
pub fn extreme(column: &dyn Array, rows: &[u32], greatest: bool) -> ArrayRef {
    fn of<T: ArrowPrimitiveType>(column: &dyn Array, rows: &[u32], greatest: bool) -> ArrayRef {
        let values = &column.as_primitive::<T>().values()[..];
        let best = rows
            .iter()
            .map(|&row| values[row as usize])
            .reduce(|best, value| if value.is_gt(best) == greatest { value } else { best });
        Arc::new(PrimitiveArray::<T>::from_iter([best]).with_data_type(column.data_type().clone()))
    }
    macro_rules! typed {
        ($type:ty) => {
            of::<$type>(column, rows, greatest)
        };
    }
    downcast_primitive! {
        column.data_type() => (typed),
        other => unreachable!("{other} is not primitive"),
    }
}
