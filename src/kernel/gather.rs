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

#[cfg(test)]
mod tests {
    use arrow::array::{AsArray, StringArray, StringViewArray};

    use super::*;

    #[test]
    fn views_come_out_packed_with_only_their_own_bytes() {
        let long = "x".repeat(1000);
        let views = StringViewArray::from(vec![Some(long.as_str()), None, Some("ab")]);
        let gathered = gather(&views, &UInt32Array::from(vec![2, 1, 2])).unwrap();
        assert_eq!(gathered.as_string(), &StringArray::from(vec![Some("ab"), None, Some("ab")]));
        assert_eq!(gathered.as_string::<i32>().value_data(), b"abab");
    }
}
