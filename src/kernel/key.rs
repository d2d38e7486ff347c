//! Turns key columns of any type into one 64-bit *normalised key* for each row.
//!
//! Equal keys always get equal normalised keys. If the key columns fit into 64 bits together, the
//! normalised key is their bits. It is then called *exact*, because equal ones prove a match.
//! Otherwise it is a hash of the key, and the columns are kept in a canonical form (64-bit words,
//! or bytes) in which [`super::equal`] confirms the candidates.

use std::hash::{BuildHasher, Hasher};
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, UInt64Array, make_array, new_null_array,
};
use arrow::buffer::{NullBuffer, ScalarBuffer};
use arrow::compute::interleave;
use arrow::datatypes::{
    ArrowNativeType, DataType, Float16Type, Float32Type, Float64Type, UInt64Type,
};
use arrow::error::ArrowError;
use arrow::row::{RowConverter, SortField};

use super::hash::fold_words;
use super::stored::{convert, stored_type};
use super::strings::{views_of, with_strings};

type Result<T> = std::result::Result<T, ArrowError>;

/// The canonical form of a key column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// A `UInt64` column, of which this many low bits matter.
    Word(u32),
    /// Strings or binary values, as they are.
    Bytes,
    /// A `Binary` column in Arrow's row format, for wide and nested types.
    Encoded,
}

impl Form {
    pub fn of(data_type: &DataType) -> Self {
        match stored_type(data_type) {
            DataType::Null | DataType::Boolean => Self::Word(1),
            DataType::Utf8 | DataType::Binary => Self::Bytes,
            other => match other.primitive_width() {
                Some(bytes @ ..=8) => Self::Word(8 * bytes as u32),
                _ => Self::Encoded,
            },
        }
    }

    /// `column` in this form, null where it is null.
    pub fn canonical(self, column: &ArrayRef) -> Result<ArrayRef> {
        if self == Self::Bytes && views_of(column).is_some() {
            return Ok(Arc::clone(column));
        }
        let column = plain(column)?;
        let nulls = column.logical_nulls();
        Ok(match self {
            Self::Bytes => column,
            Self::Word(_) => Arc::new(UInt64Array::new(words(&column), nulls)),
            Self::Encoded => {
                let (offsets, bytes, _) = sort_bytes(&[&column])?.into_parts();
                Arc::new(BinaryArray::try_new(offsets, bytes, nulls)?)
            }
        })
    }
}

/// `column` in its stored type, with one representation for values that are equal.
pub fn plain(column: &ArrayRef) -> Result<ArrayRef> {
    merge_equals(convert(column, &stored_type(column.data_type()))?)
}

/// Bytes that compare as the values of `columns` do: ascending, with nulls first.
pub fn sort_bytes(columns: &[&ArrayRef]) -> Result<BinaryArray> {
    let columns: Vec<_> = columns.iter().map(|column| plain(column)).collect::<Result<_>>()?;
    let fields = columns.iter().map(|column| SortField::new(column.data_type().clone()));
    RowConverter::new(fields.collect())?.convert_columns(&columns)?.try_into_binary()
}

/// Narrow values are sign-extended, so that small integers stay close together around zero.
fn words(column: &dyn Array) -> ScalarBuffer<u64> {
    fn widen<T: ArrowNativeType + Into<i64>>(column: &dyn Array) -> ScalarBuffer<u64> {
        let values = column.to_data();
        values.buffer::<T>(0)[..column.len()].iter().map(|&value| value.into() as u64).collect()
    }
    match column.data_type().primitive_width() {
        Some(1) => widen::<i8>(column),
        Some(2) => widen::<i16>(column),
        Some(4) => widen::<i32>(column),
        Some(_) => {
            let data = column.to_data();
            let bytes = data.buffers()[0].slice_with_length(8 * data.offset(), 8 * data.len());
            if bytes.as_ptr().cast::<u64>().is_aligned() {
                return bytes.into();
            }
            bytes.as_chunks().0.iter().map(|&word| u64::from_ne_bytes(word)).collect()
        }
        None => match column.as_boolean_opt() {
            Some(flags) => flags.values().iter().map(u64::from).collect(),
            None => vec![0; column.len()].into(),
        },
    }
}

/// Replaces `-0.0` by `0.0`, and the nulls of a union's variants by one null, at any depth. It
/// leaves the bits of NaNs alone.
fn merge_equals(column: ArrayRef) -> Result<ArrayRef> {
    macro_rules! floats {
        ($type:ty) => {{
            let zero = Default::default();
            let merge = |value| if value == zero { zero } else { value };
            Arc::new(column.as_primitive::<$type>().unary::<_, $type>(merge))
        }};
    }
    Ok(match column.data_type() {
        DataType::Float16 => floats!(Float16Type),
        DataType::Float32 => floats!(Float32Type),
        DataType::Float64 => floats!(Float64Type),
        nested if nested.is_nested() => {
            let data = merge_union_nulls(&column)?.to_data();
            let merged = |child| Ok(merge_equals(make_array(child))?.to_data());
            let children = data.child_data().iter().cloned().map(merged).collect::<Result<_>>()?;
            make_array(data.into_builder().child_data(children).build()?)
        }
        _ => column,
    })
}

/// A union has no null of its own, so that a null can stand in any of its variants.
fn merge_union_nulls(column: &ArrayRef) -> Result<ArrayRef> {
    let Some(nulls) = column.as_union_opt().and_then(Array::logical_nulls) else {
        return Ok(Arc::clone(column));
    };
    let place = |(row, valid)| if valid { (0, row) } else { (1, 0) };
    let places: Vec<_> = nulls.iter().enumerate().map(place).collect();
    interleave(&[column, &new_null_array(column.data_type(), 1)], &places)
}

/// Whether keys of these `forms` fit into 64 bits together.
pub fn packs(forms: &[Form]) -> bool {
    forms.iter().map(|form| if let Form::Word(bits) = form { *bits } else { 65 }).sum::<u32>() <= 64
}

/// Packs canonical word columns, of `forms` that [`packs`] accepts, into exact normalised keys.
pub fn pack(columns: &[ArrayRef], forms: &[Form], rows: usize) -> ScalarBuffer<u64> {
    if let [column] = columns {
        return column.as_primitive::<UInt64Type>().values().clone();
    }
    let mut norm_keys = vec![0_u64; rows];
    for (column, form) in columns.iter().zip(forms) {
        let Form::Word(bits) = *form else { continue };
        for (norm_key, word) in
            norm_keys.iter_mut().zip(column.as_primitive::<UInt64Type>().values())
        {
            *norm_key = *norm_key << bits | word & (u64::MAX >> (64 - bits));
        }
    }
    norm_keys.into()
}

/// Hashes canonical columns into normalised keys. All nulls of a column hash alike.
pub fn hash(columns: &[ArrayRef], rows: usize) -> ScalarBuffer<u64> {
    let state = foldhash::fast::FixedState::with_seed(0x1319_8A2E_0370_7344);
    let hash_bytes = |bytes: &[u8]| {
        let mut hasher = state.build_hasher();
        hasher.write(bytes);
        hasher.finish()
    };
    let mut norm_keys = vec![0; rows];
    for column in columns {
        let words: ScalarBuffer<u64> = with_strings!(
            column.as_ref(),
            |value| (0..rows).map(|row| hash_bytes(value(row))).collect(),
            column.as_primitive::<UInt64Type>().values().clone()
        );
        match column.nulls() {
            Some(nulls) => fold_words(&blank_nulls(&words, nulls), &mut norm_keys),
            None => fold_words(&words, &mut norm_keys),
        }
    }
    norm_keys.into()
}

fn blank_nulls(words: &[u64], nulls: &NullBuffer) -> Vec<u64> {
    words.iter().zip(nulls).map(|(&word, valid)| if valid { word } else { u64::MAX }).collect()
}

#[cfg(test)]
mod tests {
    use arrow::array::{Float64Array, Int8Array, Int32Array, StringArray, StringViewArray};

    use super::*;

    fn canonical(column: impl Array + 'static) -> ArrayRef {
        Form::of(column.data_type()).canonical(&(Arc::new(column) as ArrayRef)).unwrap()
    }

    #[test]
    fn narrow_keys_pack_without_collisions() {
        let forms = [Form::Word(8), Form::Word(32)];
        assert!(
            packs(&forms) && !packs(&[Form::Word(64), Form::Word(1)]) && !packs(&[Form::Bytes])
        );
        let a = canonical(Int8Array::from(vec![0, 1, -1]));
        let b = canonical(Int32Array::from(vec![-1, -1, 0]));
        assert_eq!(pack(&[a, b], &forms, 3), [0xFFFF_FFFF, 0x1_FFFF_FFFF, 0xFF_0000_0000]);
    }

    #[test]
    fn the_two_zeros_are_one_key() {
        let floats = canonical(Float64Array::from(vec![0.0, -0.0, 1.0]));
        let keys = pack(&[floats], &[Form::Word(64)], 3);
        assert!(keys[0] == keys[1] && keys[0] != keys[2]);
    }

    #[test]
    fn a_string_hashes_alike_in_every_encoding() {
        let values = vec![Some("longer than twelve bytes"), Some(""), None];
        let keys = hash(&[canonical(StringArray::from(values.clone()))], 3);
        assert_eq!(keys, hash(&[canonical(StringViewArray::from(values))], 3));
        assert!(keys[0] != keys[1] && keys[1] != keys[2]);
    }

    #[test]
    fn sort_bytes_ascend_with_nulls_first() {
        let column: ArrayRef = Arc::new(Int32Array::from(vec![None, Some(-5), Some(0), Some(300)]));
        assert!(sort_bytes(&[&column]).unwrap().iter().is_sorted_by(|a, b| a < b));
    }
}
