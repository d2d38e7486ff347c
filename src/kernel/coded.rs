//! Dictionary coding for a column with few distinct values: one byte for each row.
//!
//! Flags, categories, quantities and rates are such columns. Coded, they take a fraction of the
//! memory, and a lookup by row number misses the cache less often.

use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, DictionaryArray, UInt8Array, make_array};
use arrow::buffer::{Buffer, ScalarBuffer};
use arrow::compute::take;
use arrow::datatypes::{ArrowNativeType, DataType, UInt8Type};
use arrow::error::ArrowError;

/// With fewer rows for each value, the values would take much of what the codes save.
const ROWS_EACH: usize = 4;
/// The log of the slots that the values are hashed to. With so many, they hardly ever collide.
const SLOT_BITS: u32 = 12;

/// `column` as a dictionary, if it has views or wide numbers, and up to 256 distinct ones.
pub fn encode(column: &dyn Array) -> Option<ArrayRef> {
    let data = column.to_data();
    let has_views = matches!(column.data_type(), DataType::Utf8View | DataType::BinaryView);
    let (codes, values) = match column.data_type().primitive_width() {
        // Equal views are equal strings. Other views of the same string only get another code.
        None if has_views => codes_of::<u128>(&data, |view| view as u64 ^ (view >> 61) as u64)?,
        Some(4) => codes_of::<u32>(&data, u64::from)?,
        Some(8) => codes_of::<u64>(&data, |word| word)?,
        Some(16) => codes_of::<u128>(&data, |number| number as u64)?,
        _ => return None,
    };
    let count = codes.iter().max().map_or(0, |&code| usize::from(code) + 1);
    let values = ArrayData::builder(column.data_type().clone()).len(count).add_buffer(values);
    let values = make_array(values.add_buffers(data.buffers()[1..].to_vec()).build().ok()?);
    let values: ArrayRef = match values.data_type() {
        DataType::Utf8View => Arc::new(values.as_string_view().gc()),
        DataType::BinaryView => Arc::new(values.as_binary_view().gc()),
        _ => values,
    };
    let codes = UInt8Array::new(codes.into(), column.nulls().cloned());
    Some(Arc::new(DictionaryArray::try_new(codes, values).ok()?))
}

/// The code of each row of `column`, and the bits of the value for each code.
fn codes_of<T: ArrowNativeType>(
    column: &ArrayData,
    word: impl Fn(T) -> u64,
) -> Option<(Vec<u8>, Buffer)> {
    let bits = &column.buffers()[0];
    bits.as_ptr().cast::<T>().is_aligned().then_some(())?;
    let mut slots = [u16::MAX; 1 << SLOT_BITS];
    let mut values = Vec::new();
    let mut codes = vec![0; column.len()];
    for (code, &value) in codes.iter_mut().zip(column.buffer::<T>(0)) {
        let folded = word(value) ^ word(value) >> 32;
        let mut slot = (folded.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (64 - SLOT_BITS)) as usize;
        *code = loop {
            match values.get(usize::from(slots[slot])) {
                Some(known) if *known == value => break slots[slot] as u8,
                Some(_) => slot = (slot + 1) % slots.len(),
                None => {
                    slots[slot] = u8::try_from(values.len()).ok()?.into();
                    values.push(value);
                }
            }
        };
    }
    (values.len() * ROWS_EACH <= codes.len()).then(|| (codes, Buffer::from_vec(values)))
}

/// The array that holds the values of `column`, and the codes that point into it if it is coded.
pub fn take_apart(column: &ArrayRef) -> (&ArrayRef, Option<ScalarBuffer<u8>>) {
    match column.as_dictionary_opt::<UInt8Type>() {
        Some(coded) => (coded.values(), Some(coded.keys().values().clone())),
        None => (column, None),
    }
}

/// `column` as it was before [`encode`], whether or not that has coded it.
pub fn decode(column: &ArrayRef) -> Result<ArrayRef, ArrowError> {
    match column.as_dictionary_opt::<UInt8Type>() {
        Some(coded) => take(coded.values(), coded.keys(), None),
        None => Ok(Arc::clone(column)),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, Int32Array, StringViewArray};
    use arrow::compute::cast;

    use super::*;

    #[test]
    fn up_to_256_values_are_coded_and_come_back() {
        for (distinct, is_coded) in [(1, true), (255, true), (257, false)] {
            let numbers = (0..3001).map(|row| (row % 11 != 0).then_some(row % distinct));
            let numbers = Int32Array::from_iter(numbers);
            let short = numbers.iter().map(|number| number.map(|number| number.to_string()));
            let long = (0..distinct).map(|number| format!("{number} has more than twelve bytes"));
            let columns: [ArrayRef; 5] = [
                Arc::new(StringViewArray::from_iter(short)),
                take(&StringViewArray::from_iter_values(long), &numbers, None).unwrap(),
                cast(&numbers, &DataType::Float64).unwrap(),
                cast(&numbers, &DataType::Decimal128(20, 2)).unwrap(),
                Arc::new(numbers),
            ];
            // The slot of a null holds a value too, which may be one more.
            for column in columns.map(|column| column.slice(1, 3000)) {
                let coded = encode(&column);
                assert!(coded.is_some() == is_coded, "{}", column.data_type());
                assert_eq!(&decode(&coded.unwrap_or(Arc::clone(&column))).unwrap(), &column);
            }
        }
    }

    #[test]
    fn floats_keep_their_bits() {
        let floats = [0.0, -0.0, f64::NAN, -f64::NAN].repeat(ROWS_EACH);
        let column: ArrayRef = Arc::new(Float64Array::from(floats));
        assert_eq!(&decode(&encode(&column).unwrap()).unwrap(), &column);
    }
}
