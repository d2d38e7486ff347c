//! Copies chosen rows of a column into a new one that shares no buffer with it.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::take;
use arrow::error::ArrowError;

use super::strings::{Packer, with_strings};

/// The given `rows` of `column`. Views come out packed, so they keep no foreign buffer alive.
pub fn gather(column: &dyn Array, rows: &UInt32Array) -> Result<ArrayRef, ArrowError> {
    let at = rows.values();
    with_strings!(
        column,
        |value| {
            let values: Vec<&[u8]> = at.iter().map(|&row| value(row as usize)).collect();
            let bytes = values.iter().map(|value| value.len()).sum();
            let mut packer = Packer::new(column.data_type(), at.len(), bytes)?;
            packer.extend(values.into_iter());
            let nulls = column.nulls().filter(|nulls| nulls.null_count() > 0).map(|nulls| {
                let valid = |i: usize| nulls.is_valid(at[i] as usize);
                NullBuffer::new(BooleanBuffer::collect_bool(at.len(), valid))
            });
            Ok(packer.finish(nulls))
        },
        take(column, rows, None)
    )
}
