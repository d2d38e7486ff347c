//! Copies chosen rows of a column into a new one that shares no buffer with it.

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::take;
use arrow::error::ArrowError;

use super::strings::{Packed, Packer, Tailed, view_column, views_of};

/// The given `rows` of `column`. Views come out packed, so they keep no foreign buffer alive.
pub fn gather(column: &dyn Array, rows: &UInt32Array) -> Result<ArrayRef, ArrowError> {
    let at = rows.values().iter().map(|&row| row as usize);
    let views = views_of(column);
    let values: Vec<_> = match (Packed::of(column), &views) {
        (Some(packed), _) => at.map(|row| Tailed::of_packed(packed, row)).collect(),
        (_, Some(views)) => at.map(|row| Tailed::of_view(views, row)).collect(),
        _ => return take(column, rows, None),
    };
    let bytes = values.iter().map(|value| value.len).sum();
    let mut packer = Packer::new(column.data_type(), values.len(), bytes)?;
    packer.extend(values.into_iter());
    // SAFETY: it holds whole values of a column of its own kind.
    Ok(unsafe { packer.finish(gather_nulls(column, rows.values())) })
}

/// The given `rows` of `column` as views, if it is packed. They share its bytes if they use most of
/// them, and have a copy otherwise.
pub fn gather_views(column: &dyn Array, rows: &[u32]) -> Option<Result<ArrayRef, ArrowError>> {
    let packed = Packed::of(column)?;
    let data = column.to_data();
    let values: Vec<_> = rows.iter().map(|&row| Tailed::of_packed(packed, row as usize)).collect();
    let nulls = gather_nulls(column, rows);
    // SAFETY: the values are whole ones of a column of that type.
    Some(unsafe { view_column(column.data_type(), &values, data.buffers().get(1), nulls) })
}

fn gather_nulls(column: &dyn Array, rows: &[u32]) -> Option<NullBuffer> {
    let nulls = column.nulls().filter(|nulls| nulls.null_count() > 0)?;
    Some(BooleanBuffer::collect_bool(rows.len(), |i| nulls.is_valid(rows[i] as usize)).into())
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

    #[test]
    fn packed_strings_of_every_length_become_valid_views() {
        let strings: Vec<_> = (0..70)
            .map(|len| (len != 5).then(|| "é".repeat(len / 2) + &"x".repeat(len % 2)))
            .collect();
        let column = StringArray::from(strings.clone());
        for rows in [Vec::from_iter((0..70).rev().chain(0..70)), vec![69, 0, 5, 12, 13, 33]] {
            let views = gather_views(&column, &rows).unwrap().unwrap();
            views.to_data().validate_full().unwrap();
            let expected = rows.iter().map(|&row| strings[row as usize].as_deref());
            assert!(views.as_string_view().iter().eq(expected.clone()));
            let all = UInt32Array::from_iter_values(0..rows.len() as u32);
            assert!(gather(&views, &all).unwrap().as_string::<i32>().iter().eq(expected));
        }
    }
}
