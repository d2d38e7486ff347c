//! Measures the bytes that rows take once stored, so that blocks and batches can be bounded.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait, downcast_run_array};
use arrow::datatypes::DataType;

use super::strings::{Packed, views_of};

/// The bytes of each value of `data_type`, if all are alike.
pub fn fixed_width(data_type: &DataType) -> Option<usize> {
    match data_type {
        DataType::Null | DataType::Boolean => Some(1),
        DataType::FixedSizeBinary(width) => Some(*width as usize),
        other => other.primitive_width(),
    }
}

/// The bytes of `rows` of all `columns`.
pub fn range_bytes(columns: &[ArrayRef], rows: Range<usize>) -> usize {
    let mut bytes = [0];
    for column in columns {
        add_bytes(column, std::slice::from_ref(&rows), &mut bytes);
    }
    bytes[0]
}

/// The bytes of the `chosen` rows of `column` together, if it holds strings or binary values.
pub fn string_bytes(column: &dyn Array, chosen: &[u32]) -> Option<usize> {
    let rows = chosen.iter().map(|&row| row as usize);
    let values: usize = match Packed::of(column) {
        Some(Packed { offsets, .. }) => rows.map(|row| span(offsets, &(row..row + 1)).len()).sum(),
        None => {
            let views = views_of(column)?.views().clone();
            rows.map(|row| views[row] as u32 as usize).sum()
        }
    };
    Some(values + 4 * chosen.len())
}

/// Adds to each of `bytes` the size of the matching range of `column`.
pub fn add_bytes(column: &dyn Array, ranges: &[Range<usize>], bytes: &mut [usize]) {
    if let Some(width) = fixed_width(column.data_type()) {
        return add(ranges, bytes, |range| range.len() * width);
    }
    if let Some(Packed { offsets, .. }) = Packed::of(column) {
        return add(ranges, bytes, |range| 4 * range.len() + span(offsets, range).len());
    }
    if let Some(views) = views_of(column) {
        let length = |view: &u128| 4 + *view as u32 as usize;
        return add(ranges, bytes, |range| views.views()[range.clone()].iter().map(length).sum());
    }
    match column.data_type() {
        DataType::LargeUtf8 => add_large(column.as_string::<i64>().value_offsets(), ranges, bytes),
        DataType::LargeBinary => {
            add_large(column.as_binary::<i64>().value_offsets(), ranges, bytes)
        }
        DataType::List(_) => {
            let list = column.as_list::<i32>();
            add_list(list.value_offsets(), list.values(), ranges, bytes);
        }
        DataType::LargeList(_) => {
            let list = column.as_list::<i64>();
            add_list(list.value_offsets(), list.values(), ranges, bytes);
        }
        DataType::Map(..) => {
            let map = column.as_map();
            add_list(map.value_offsets(), map.entries(), ranges, bytes);
        }
        DataType::FixedSizeList(_, size) => {
            let size = *size as usize;
            let items: Vec<_> = ranges.iter().map(|r| r.start * size..r.end * size).collect();
            add_bytes(column.as_fixed_size_list().values(), &items, bytes);
        }
        DataType::Struct(_) => {
            for field in column.as_struct().columns() {
                add_bytes(field, ranges, bytes);
            }
        }
        DataType::ListView(_) => {
            let list = column.as_list_view::<i32>();
            let starts = list.value_offsets();
            let sizes = list.value_sizes();
            let items = |row: usize| starts[row] as usize..(starts[row] + sizes[row]) as usize;
            add_indirect(list.values(), items, ranges, bytes);
        }
        DataType::LargeListView(_) => {
            let list = column.as_list_view::<i64>();
            let starts = list.value_offsets();
            let sizes = list.value_sizes();
            let items = |row: usize| starts[row] as usize..(starts[row] + sizes[row]) as usize;
            add_indirect(list.values(), items, ranges, bytes);
        }
        DataType::Dictionary(..) if !column.as_any_dictionary().values().is_empty() => {
            let dictionary = column.as_any_dictionary();
            let keys = dictionary.normalized_keys();
            add_indirect(dictionary.values(), |row| keys[row]..keys[row] + 1, ranges, bytes);
        }
        DataType::RunEndEncoded(..) => downcast_run_array! {
            column => {
                let run = |row: usize| column.get_physical_index(row);
                add_indirect(column.values(), |row| run(row)..run(row) + 1, ranges, bytes);
            },
            _ => {}
        },
        DataType::Union(fields, _) => {
            let union = column.as_union();
            for (id, _) in fields.iter() {
                let item = |row: usize| match union.type_id(row) == id || !union.is_dense() {
                    true => union.value_offset(row)..union.value_offset(row) + 1,
                    false => 0..0,
                };
                add_indirect(union.child(id), item, ranges, bytes);
            }
        }
        _ => add(ranges, bytes, |range| 8 * range.len()),
    }
}

fn add(ranges: &[Range<usize>], bytes: &mut [usize], size: impl Fn(&Range<usize>) -> usize) {
    for (bytes, range) in bytes.iter_mut().zip(ranges) {
        *bytes += size(range);
    }
}

fn span<O: OffsetSizeTrait>(offsets: &[O], rows: &Range<usize>) -> Range<usize> {
    offsets[rows.start].as_usize()..offsets[rows.end].as_usize()
}

fn add_large(offsets: &[i64], ranges: &[Range<usize>], bytes: &mut [usize]) {
    add(ranges, bytes, |range| 4 * range.len() + span(offsets, range).len());
}

fn add_list<O: OffsetSizeTrait>(
    offsets: &[O],
    values: &dyn Array,
    ranges: &[Range<usize>],
    bytes: &mut [usize],
) {
    add(ranges, bytes, |range| size_of::<O>() * range.len());
    let items: Vec<_> = ranges.iter().map(|range| span(offsets, range)).collect();
    add_bytes(values, &items, bytes);
}

/// For columns whose rows point at arbitrary `items` of `values`.
fn add_indirect(
    values: &dyn Array,
    items: impl Fn(usize) -> Range<usize>,
    ranges: &[Range<usize>],
    bytes: &mut [usize],
) {
    let items: Vec<_> = ranges.iter().flat_map(Range::clone).map(items).collect();
    let mut sizes = vec![4; items.len()];
    add_bytes(values, &items, &mut sizes);
    let mut sizes = sizes.into_iter();
    for (bytes, range) in bytes.iter_mut().zip(ranges) {
        *bytes += sizes.by_ref().take(range.len()).sum::<usize>();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{DictionaryArray, Int64Array, ListArray, StringArray, StringViewArray};
    use arrow::datatypes::{Int8Type, Int32Type};

    use super::*;

    fn bytes(column: impl Array + 'static, rows: Range<usize>) -> usize {
        range_bytes(&[Arc::new(column)], rows)
    }

    #[test]
    fn only_the_rows_in_the_range_count() {
        assert_eq!(bytes(Int64Array::from(vec![1, 2, 3]), 1..3), 16);
        assert_eq!(bytes(StringArray::from(vec!["abc", "de", "f"]), 1..3), 2 * 4 + 3);
        assert_eq!(bytes(StringViewArray::from(vec!["abc", "de", "f"]), 1..3), 2 * 4 + 3);
        let lists = [Some(vec![Some(1)]), Some(vec![Some(2), Some(3)])];
        assert_eq!(bytes(ListArray::from_iter_primitive::<Int32Type, _, _>(lists), 1..2), 4 + 8);
    }

    #[test]
    fn a_dictionary_value_counts_for_each_row_that_uses_it() {
        let long = "x".repeat(100);
        let column: DictionaryArray<Int8Type> = [long.as_str(); 10].into_iter().collect();
        assert!(bytes(column, 0..10) >= 1000);
    }
}
