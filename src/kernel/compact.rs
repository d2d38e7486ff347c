//! Copies a column that keeps much more memory alive than its values take.
//!
//! A slice holds the buffers of the whole array, and chosen rows of views or of a dictionary hold
//! the values of all others. Whoever keeps such a column pays for them, and Arrow IPC writes them.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array, make_array,
};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Field};
use arrow::error::ArrowError;
use arrow_select::dictionary::garbage_collect_any_dictionary;

use super::measure::range_bytes;
use super::stored::child_fields;
use super::strings::views_of;

type Result<T> = std::result::Result<T, ArrowError>;

/// A column may hold this many bytes beyond twice those of its values.
const SLACK: usize = 1024;
const VIEW_BYTES: usize = 16;

/// The same rows, in columns that hold at most about twice the bytes of their values. An ordered
/// dictionary stays whole, since its unused values say how to order the others.
pub fn compact_batch(batch: RecordBatch) -> Result<RecordBatch> {
    let (schema, mut columns, rows) = batch.into_parts();
    for (column, field) in columns.iter_mut().zip(schema.fields()) {
        *column = compact(column, field)?;
    }
    let options =
        RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
    RecordBatch::try_new_with_options(schema, columns, &options)
}

/// The same for one column, of which `field` says whether its dictionaries are ordered.
pub fn compact(column: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    if is_compact(column) {
        return Ok(Arc::clone(column));
    }
    let copy = match column.data_type() {
        DataType::Utf8View => return own_rows(Arc::new(column.as_string_view().gc())),
        DataType::BinaryView => return own_rows(Arc::new(column.as_binary_view().gc())),
        DataType::ListView(item) | DataType::LargeListView(item) => {
            let lists = cast(column, &DataType::LargeList(Arc::clone(item)))?;
            return cast(&compact(&lists, field)?, column.data_type());
        }
        DataType::Dictionary(..) if field.dict_is_ordered() != Some(true) => {
            garbage_collect_any_dictionary(all_rows(column)?.as_any_dictionary())?
        }
        _ => all_rows(column)?,
    };
    let mut copy = compact_children(copy)?;
    copy.shrink_to_fit();
    Ok(copy)
}

fn is_compact(column: &ArrayRef) -> bool {
    let held = column.get_buffer_memory_size().saturating_sub(SLACK);
    match views_of(column) {
        Some(views) => {
            let beyond_views = held.saturating_sub(2 * VIEW_BYTES * views.len());
            beyond_views == 0 || beyond_views <= 2 * views.total_buffer_bytes_used()
        }
        // No row takes less than a byte, which spares most dictionaries from being measured.
        None if held <= 2 * column.len() => true,
        None => held <= 2 * range_bytes(std::slice::from_ref(column), 0..column.len()),
    }
}

fn all_rows(column: &ArrayRef) -> Result<ArrayRef> {
    take(column, &UInt32Array::from_iter_values(0..column.len() as u32), None)
}

/// Views whose strings have been copied may still be a slice of longer ones.
fn own_rows(views: ArrayRef) -> Result<ArrayRef> {
    if is_compact(&views) { Ok(views) } else { all_rows(&views) }
}

fn compact_children(column: ArrayRef) -> Result<ArrayRef> {
    let fields = child_fields(column.data_type());
    if fields.is_empty() {
        return Ok(column);
    }
    let data = column.to_data();
    let children = data.child_data().iter().zip(&fields);
    let children = children
        .map(|(child, field)| Ok(compact(&make_array(child.clone()), field)?.to_data()))
        .collect::<Result<_>>()?;
    Ok(make_array(data.into_builder().child_data(children).build()?))
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, ListArray, StringArray, StructArray};
    use arrow::buffer::OffsetBuffer;

    use super::*;

    fn dictionary() -> DataType {
        DataType::Dictionary(Box::new(DataType::Int32), Box::new(DataType::Utf8View))
    }

    fn texts(data_type: &DataType) -> ArrayRef {
        let texts = (0..4000).map(|row| (row % 7 != 0).then(|| format!("{row:0100}")));
        cast(&StringArray::from_iter(texts), data_type).unwrap()
    }

    #[test]
    fn a_few_rows_of_any_type_let_go_of_the_others() {
        let flat = [DataType::Utf8, DataType::Utf8View, DataType::BinaryView, dictionary()];
        let mut columns = Vec::from(flat.each_ref().map(texts));
        columns.push(Arc::new(Int64Array::from_iter_values(0..4000)));
        for values in columns.clone() {
            let item = Arc::new(Field::new("item", values.data_type().clone(), true));
            let offsets = OffsetBuffer::from_lengths([2; 2000]);
            let lists = ListArray::new(Arc::clone(&item), offsets, Arc::clone(&values), None);
            columns.push(cast(&lists, &DataType::ListView(Arc::clone(&item))).unwrap());
            columns.push(Arc::new(lists));
            columns.push(Arc::new(StructArray::from(vec![(item, values)])));
        }
        for column in columns {
            let field = Field::new("", column.data_type().clone(), true);
            let chosen = take(&column, &UInt32Array::from(vec![1500, 7, 3, 3]), None).unwrap();
            for few in [column.slice(699, 4), chosen] {
                let compacted = compact(&few, &field).unwrap();
                assert_eq!(&compacted, &few);
                assert!(compacted.get_buffer_memory_size() < 4000, "{field}");
            }
        }
    }

    #[test]
    fn an_ordered_dictionary_keeps_its_unused_values() {
        let column = texts(&dictionary());
        let field = Field::new("", dictionary(), true).with_dict_is_ordered(true);
        let compacted = compact(&column.slice(1, 2), &field).unwrap();
        assert_eq!(compacted.as_any_dictionary().values(), column.as_any_dictionary().values());
    }
}
