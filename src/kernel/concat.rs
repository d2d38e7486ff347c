//! Joins ranges of many columns end to end, without making an array of each range.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, NullBufferBuilder, PrimitiveArray,
    downcast_primitive,
};
use arrow::buffer::NullBuffer;
use arrow::error::ArrowError;

use super::prefetch::read_ahead;
use super::strings::{Packed, Packer};

/// Some consecutive rows of a column.
pub type ColumnRange<'a> = (&'a ArrayRef, Range<usize>);

/// The rows of one or more `parts`, all of one type, in order.
pub fn concat_ranges(parts: &[ColumnRange<'_>]) -> Result<ArrayRef, ArrowError> {
    if let [(column, range)] = parts {
        return Ok(column.slice(range.start, range.len()));
    }
    let rows = parts.iter().map(|(_, range)| range.len()).sum();
    macro_rules! fixed {
        ($type:ty) => {
            Ok(concat_fixed::<$type>(parts, rows))
        };
    }
    downcast_primitive! {
        parts[0].0.data_type() => (fixed),
        _ => concat_varying(parts, rows),
    }
}

fn concat_fixed<T: ArrowPrimitiveType>(parts: &[ColumnRange<'_>], rows: usize) -> ArrayRef {
    // Finding every slice first lets the misses on the arrays' headers overlap.
    let slices: Vec<&[T::Native]> = parts
        .iter()
        .map(|(column, range)| &column.as_primitive::<T>().values()[range.clone()])
        .collect();
    let mut values = Vec::with_capacity(rows);
    read_ahead(&slices, |_, slice| values.extend_from_slice(slice));
    let array = PrimitiveArray::<T>::new(values.into(), concat_nulls(parts, rows));
    Arc::new(array.with_data_type(parts[0].0.data_type().clone()))
}

fn concat_varying(parts: &[ColumnRange<'_>], rows: usize) -> Result<ArrayRef, ArrowError> {
    let packed: Option<Vec<_>> =
        parts.iter().map(|(column, range)| Some((Packed::of(column.as_ref())?, range))).collect();
    let Some(packed) = packed else {
        let slices: Vec<_> =
            parts.iter().map(|(c, range)| c.slice(range.start, range.len())).collect();
        return arrow::compute::concat(&slices.iter().map(AsRef::as_ref).collect::<Vec<_>>());
    };
    let offsets: Vec<_> = packed.iter().map(|(p, at)| &p.offsets[at.start..=at.end]).collect();
    let values = packed
        .iter()
        .map(|(p, at)| &p.bytes[p.offsets[at.start] as usize..p.offsets[at.end] as usize]);
    let values: Vec<_> = values.collect();
    let packer = Packer::of_runs(parts[0].0.data_type(), &offsets, &values)?;
    let is_text = parts[0].0.data_type().is_string();
    assert!(parts.iter().all(|(part, _)| part.data_type().is_string() == is_text));
    // SAFETY: the runs are whole values of valid columns of that kind.
    Ok(unsafe { packer.finish(concat_nulls(parts, rows)) })
}

/// The nulls of `parts`, which have `rows` rows together.
pub fn concat_nulls(parts: &[ColumnRange<'_>], rows: usize) -> Option<NullBuffer> {
    parts.iter().find(|(column, _)| column.nulls().is_some())?;
    let mut builder = NullBufferBuilder::new(rows);
    for (column, range) in parts {
        match column.nulls() {
            Some(nulls) => builder.append_buffer(&nulls.slice(range.start, range.len())),
            None => builder.append_n_non_nulls(range.len()),
        }
    }
    builder.finish()
}

#[cfg(test)]
mod tests {
    use arrow::array::{BooleanArray, Int32Array, StringArray};

    use super::*;

    #[test]
    fn it_equals_arrows_concatenation_of_the_slices() {
        let columns: [ArrayRef; 3] = [
            Arc::new(Int32Array::from(vec![Some(1), None, Some(3), Some(4)])),
            Arc::new(StringArray::from(vec![Some("a"), None, Some(""), Some("déjà")])),
            Arc::new(BooleanArray::from(vec![Some(true), None, Some(false), Some(true)])),
        ];
        for column in columns {
            let tail = column.slice(1, 3);
            let ours = concat_ranges(&[(&column, 2..4), (&column, 1..1), (&tail, 0..2)]).unwrap();
            let arrows = arrow::compute::concat(&[&column.slice(2, 2), &column.slice(1, 2)]);
            assert_eq!(&ours, &arrows.unwrap());
        }
    }
}
