//! Converts columns between the types that users see and the plain types that a join stores.
//!
//! Stored types have no dictionaries, views or runs at any depth. A stored row therefore shares
//! nothing with another: its size is known, copying it frees its source, and a spilled block can
//! be read without the blocks before it.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, UInt32Array, downcast_run_array, make_array,
    new_null_array,
};
use arrow::compute::{CastOptions, cast_with_options, take};
use arrow::datatypes::{DataType, Field, FieldRef};
use arrow::error::ArrowError;

type Result<T> = std::result::Result<T, ArrowError>;

/// The type that values of `data_type` are stored as.
pub fn stored_type(data_type: &DataType) -> DataType {
    use DataType::*;
    let field =
        |f: &FieldRef| Arc::new(f.as_ref().clone().with_data_type(stored_type(f.data_type())));
    match data_type {
        Utf8View | LargeUtf8 => Utf8,
        BinaryView | LargeBinary => Binary,
        Dictionary(_, values) => stored_type(values),
        RunEndEncoded(_, values) => stored_type(values.data_type()),
        List(item) | ListView(item) => List(field(item)),
        LargeList(item) | LargeListView(item) => LargeList(field(item)),
        FixedSizeList(item, size) => FixedSizeList(field(item), *size),
        Map(entries, sorted) => Map(field(entries), *sorted),
        Struct(fields) => Struct(fields.iter().map(field).collect()),
        Union(fields, mode) => Union(fields.iter().map(|(id, f)| (id, field(f))).collect(), *mode),
        other => other.clone(),
    }
}

/// The same values in another encoding: from a type to its stored type, or back.
///
/// Fails with [`ArrowError::DictionaryKeyOverflowError`] or
/// [`ArrowError::RunEndIndexOverflowError`] when `to` cannot hold so many values.
pub fn convert(column: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    use DataType::*;
    match (column.data_type(), to) {
        (from, to) if from == to => Ok(Arc::clone(column)),
        (Dictionary(..), _) => {
            let dictionary = column.as_any_dictionary();
            convert(&take(dictionary.values(), dictionary.keys(), None)?, to)
        }
        (RunEndEncoded(..), _) => convert(&expand_runs(column)?, to),
        (_, Dictionary(keys, values)) => encode_dictionary(&convert(column, values)?, keys, to),
        (_, RunEndEncoded(ends, values)) => {
            let ends = count(1, column.len(), ends.data_type())
                .map_err(|_| ArrowError::RunEndIndexOverflowError)?;
            let children = vec![ends.to_data(), convert(column, values.data_type())?.to_data()];
            let data = ArrayData::builder(to.clone()).len(column.len()).child_data(children);
            Ok(make_array(data.build()?))
        }
        (Utf8 | LargeUtf8 | Utf8View, Utf8 | LargeUtf8 | Utf8View)
        | (Binary | LargeBinary | BinaryView, Binary | LargeBinary | BinaryView) => {
            cast(column, to)
        }
        (ListView(item), List(_)) => convert(&cast(column, &List(Arc::clone(item)))?, to),
        (LargeListView(item), LargeList(_)) => {
            convert(&cast(column, &LargeList(Arc::clone(item)))?, to)
        }
        (List(_), ListView(item)) => cast(&convert(column, &List(Arc::clone(item)))?, to),
        (LargeList(_), LargeListView(item)) => {
            cast(&convert(column, &LargeList(Arc::clone(item)))?, to)
        }
        (List(_), List(item))
        | (LargeList(_), LargeList(item))
        | (FixedSizeList(..), FixedSizeList(item, _))
        | (Map(..), Map(item, _)) => convert_children(column, to, &[item]),
        (Struct(from), Struct(fields)) if from.len() == fields.len() => {
            convert_children(column, to, &fields.iter().collect::<Vec<_>>())
        }
        (Union(from, a), Union(fields, b)) if from.len() == fields.len() && a == b => {
            convert_children(column, to, &fields.iter().map(|(_, f)| f).collect::<Vec<_>>())
        }
        (from, to) => Err(ArrowError::SchemaError(format!("expected {to}, but got {from}"))),
    }
}

/// The fields of the child arrays of `data_type`, in their order.
pub fn child_fields(data_type: &DataType) -> Vec<FieldRef> {
    use DataType::*;
    match data_type {
        List(item)
        | LargeList(item)
        | ListView(item)
        | LargeListView(item)
        | FixedSizeList(item, _)
        | Map(item, _) => vec![Arc::clone(item)],
        Struct(fields) => fields.to_vec(),
        Union(fields, _) => fields.iter().map(|(_, field)| Arc::clone(field)).collect(),
        RunEndEncoded(ends, values) => vec![Arc::clone(ends), Arc::clone(values)],
        Dictionary(_, values) => {
            vec![Arc::new(Field::new("values", values.as_ref().clone(), true))]
        }
        _ => Vec::new(),
    }
}

/// Whether `data_type`, or a type at any depth within it, `is_wanted`.
pub fn contains(data_type: &DataType, is_wanted: fn(&DataType) -> bool) -> bool {
    is_wanted(data_type)
        || child_fields(data_type).iter().any(|field| contains(field.data_type(), is_wanted))
}

/// So many nulls of `data_type`. Like [`convert`], it fails if run ends cannot count that far.
pub fn nulls(data_type: &DataType, len: usize) -> Result<ArrayRef> {
    match contains(data_type, |part| matches!(part, DataType::RunEndEncoded(..))) {
        // Arrow would panic at a length that the run ends cannot hold.
        true => convert(&new_null_array(&stored_type(data_type), len), data_type),
        false => Ok(new_null_array(data_type, len)),
    }
}

/// The same bits under another fixed-width type of the same width.
pub fn retype(column: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(make_array(column.to_data().into_builder().data_type(to.clone()).build()?))
}

fn cast(column: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    cast_with_options(column, to, &CastOptions { safe: false, ..CastOptions::default() })
}

fn count(from: u32, len: usize, as_type: &DataType) -> Result<ArrayRef> {
    cast(&UInt32Array::from_iter_values(from..from + len as u32), as_type)
}

fn expand_runs(column: &dyn Array) -> Result<ArrayRef> {
    downcast_run_array! {
        column => {
            let runs = (0..column.len()).map(|row| column.get_physical_index(row) as u32);
            take(column.values(), &UInt32Array::from_iter_values(runs), None)
        },
        other => Err(ArrowError::SchemaError(format!("{other} is not run-end encoded"))),
    }
}

fn encode_dictionary(values: &ArrayRef, keys: &DataType, to: &DataType) -> Result<ArrayRef> {
    let value_type = values.data_type();
    if value_type.is_integer() || stored_type(value_type) == DataType::Utf8 {
        let mut encoded = cast(values, to)?;
        // Its builder starts with more room than a few values need.
        encoded.shrink_to_fit();
        return Ok(encoded);
    }
    // Other types get an entry for each row, which needs no notion of equal values, unless the keys
    // cannot count so many.
    let Ok(keys) = count(0, values.len(), keys) else {
        return cast(values, to).map_err(|_| ArrowError::DictionaryKeyOverflowError);
    };
    let data = keys.to_data().into_builder().data_type(to.clone()).nulls(values.logical_nulls());
    Ok(make_array(data.child_data(vec![values.to_data()]).build()?))
}

fn convert_children(column: &ArrayRef, to: &DataType, fields: &[&FieldRef]) -> Result<ArrayRef> {
    // A slice keeps the children of the whole array; copy it so that only its own are converted.
    let data =
        take(column, &UInt32Array::from_iter_values(0..column.len() as u32), None)?.to_data();
    let children = data.child_data().iter().zip(fields);
    let children = children
        .map(|(child, field)| Ok(convert(&make_array(child.clone()), field.data_type())?.to_data()))
        .collect::<Result<_>>()?;
    Ok(make_array(data.into_builder().data_type(to.clone()).child_data(children).build()?))
}

#[cfg(test)]
mod tests {
    use arrow::array::{DictionaryArray, RunArray, StringArray, StringViewArray};
    use arrow::datatypes::{Int8Type, Int16Type};

    use super::*;

    #[test]
    fn encodings_of_strings_are_stored_alike_and_come_back() {
        let values = [Some("a"), Some("a"), None, Some("b")];
        let plain: ArrayRef = Arc::new(StringArray::from(values[1..].to_vec()));
        let columns: [ArrayRef; 3] = [
            Arc::new(StringViewArray::from_iter(values)),
            Arc::new(DictionaryArray::<Int8Type>::from_iter(values)),
            Arc::new(RunArray::<Int16Type>::from_iter(values)),
        ];
        for column in columns {
            assert_eq!(stored_type(column.data_type()), DataType::Utf8);
            assert_eq!(&convert(&column.slice(1, 3), &DataType::Utf8).unwrap(), &plain);
            let back = convert(&plain, column.data_type()).unwrap();
            assert_eq!(back.data_type(), column.data_type());
            assert_eq!(&convert(&back, &DataType::Utf8).unwrap(), &plain);
        }
    }

    #[test]
    fn a_full_dictionary_says_so() {
        let many: ArrayRef =
            Arc::new(StringArray::from_iter_values((0..200).map(|n| n.to_string())));
        let narrow = DataType::Dictionary(DataType::Int8.into(), DataType::Utf8.into());
        assert!(matches!(convert(&many, &narrow), Err(ArrowError::DictionaryKeyOverflowError)));
    }
}
