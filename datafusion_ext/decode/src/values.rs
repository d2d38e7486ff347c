//! Values in Parquet's plain encoding, as a dictionary or a page holds them, and their Arrow types.

use std::sync::Arc;

use arrow::array::builder::make_view;
use arrow::array::{
    ArrayData, ArrayRef, BinaryViewArray, BooleanArray, StringViewArray, make_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType};
use bytes::Bytes;
use parquet::basic::Type as Physical;
use parquet::schema::types::ColumnDescriptor;

use super::{Picks, Result, damaged};

/// A string this short is held inside its view.
const INLINE: usize = 12;

/// How the values of a column are stored, and the Arrow type that they are read as.
#[derive(Clone)]
pub struct ValueType {
    stored: Stored,
    arrow: DataType,
}

#[derive(Clone, Copy, PartialEq)]
enum Stored {
    Boolean,
    FourBytes,
    EightBytes,
    /// A decimal of this many bytes.
    BigEndian(usize),
    Strings,
}

impl ValueType {
    /// The type for `column`, which Arrow reads as `arrow`, unless we cannot decode that.
    pub fn of(column: &ColumnDescriptor, arrow: &DataType) -> Option<Self> {
        use DataType::*;
        let stored = match (column.physical_type(), arrow) {
            _ if column.max_rep_level() > 0 || column.max_def_level() > 1 => return None,
            (Physical::BOOLEAN, Boolean) => Stored::Boolean,
            (Physical::INT32, Int8 | Int16 | Int32 | UInt8 | UInt16 | UInt32)
            | (Physical::INT32, Date32 | Time32(_) | Decimal128(..))
            | (Physical::FLOAT, Float32) => Stored::FourBytes,
            (Physical::INT64, Int64 | UInt64 | Timestamp(..) | Time64(_) | Decimal128(..))
            | (Physical::DOUBLE, Float64) => Stored::EightBytes,
            (Physical::FIXED_LEN_BYTE_ARRAY, Decimal128(..))
                if (1..=16).contains(&column.type_length()) =>
            {
                Stored::BigEndian(column.type_length() as usize)
            }
            (Physical::BYTE_ARRAY, Utf8View | BinaryView) => Stored::Strings,
            _ => return None,
        };
        Some(Self { stored, arrow: arrow.clone() })
    }

    pub fn arrow(&self) -> &DataType {
        &self.arrow
    }

    pub(super) fn is_boolean(&self) -> bool {
        self.stored == Stored::Boolean
    }
}

/// A run of values that can be picked from in any order.
pub(super) struct Values {
    value_type: ValueType,
    pub count: usize,
    /// The values at a fixed width, little-endian, or the bytes that `views` point into.
    bytes: Bytes,
    views: Vec<u128>,
}

impl Values {
    /// The first `count` values of `bytes`.
    pub fn new(value_type: &ValueType, bytes: Bytes, count: usize) -> Result<Self> {
        let fixed = |width: usize| match count.checked_mul(width) {
            Some(size) if size <= bytes.len() => Ok(bytes.slice(..size)),
            _ => Err(damaged("a page has fewer values than it says")),
        };
        let (bytes, views) = match value_type.stored {
            Stored::Boolean => (fixed(1)?, Vec::new()),
            Stored::FourBytes => (fixed(4)?, Vec::new()),
            Stored::EightBytes => (fixed(8)?, Vec::new()),
            Stored::BigEndian(width) => (widen_decimals(&fixed(width)?, width), Vec::new()),
            Stored::Strings => {
                fixed(4)?;
                let views = string_views(&bytes, count, value_type.arrow == DataType::Utf8View)?;
                let is_inline = |view: &u128| *view as u32 as usize <= INLINE;
                (if views.iter().all(is_inline) { Bytes::new() } else { bytes }, views)
            }
        };
        Ok(Self { value_type: value_type.clone(), count, bytes, views })
    }

    /// The dictionary that turns the bits of a Boolean column into values.
    pub fn false_and_true(value_type: &ValueType) -> Result<Self> {
        Self::new(value_type, Bytes::from_static(&[0, 1]), 2)
    }

    /// The values at `picks`, which are all less than the count.
    pub fn gather(&self, picks: &Picks<'_>, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
        use DataType::*;
        let bytes = &self.bytes[..];
        let arrow = &self.value_type.arrow;
        let buffer = match (self.value_type.stored, arrow) {
            (Stored::Strings, _) => return Ok(self.gather_strings(picks, nulls)),
            (Stored::Boolean, _) => {
                let flags = pick(bytes, picks, |flag| flag);
                let flags = BooleanBuffer::collect_bool(flags.len(), |i| flags[i] != 0);
                return Ok(Arc::new(BooleanArray::new(flags, nulls)));
            }
            (Stored::FourBytes, Int8 | UInt8) => {
                fixed(bytes, picks, |v| i32::from_le_bytes(v) as i8)
            }
            (Stored::FourBytes, Int16 | UInt16) => {
                fixed(bytes, picks, |v| i32::from_le_bytes(v) as i16)
            }
            (Stored::FourBytes, Decimal128(..)) => {
                fixed(bytes, picks, |v| i128::from(i32::from_le_bytes(v)))
            }
            (Stored::FourBytes, _) => fixed(bytes, picks, i32::from_le_bytes),
            (Stored::EightBytes, Decimal128(..)) => {
                fixed(bytes, picks, |v| i128::from(i64::from_le_bytes(v)))
            }
            (Stored::EightBytes, _) => fixed(bytes, picks, i64::from_le_bytes),
            (Stored::BigEndian(_), _) => fixed(bytes, picks, i128::from_le_bytes),
        };
        let data = ArrayData::builder(arrow.clone()).len(picks.len()).add_buffer(buffer);
        Ok(make_array(data.nulls(nulls).build()?))
    }

    fn gather_strings(&self, picks: &Picks<'_>, nulls: Option<NullBuffer>) -> ArrayRef {
        assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() == picks.len()));
        let views = pick(&self.views, picks, |view| view).into();
        let buffers = Vec::from_iter((!self.bytes.is_empty()).then(|| self.bytes.clone().into()));
        // SAFETY: `string_views` made every view from a range of `bytes`, which is buffer 0 unless
        // all views are inline, and checked that range for UTF-8 if the type is text. Arrow's own
        // check would read every string again each time that a dictionary entry is picked.
        unsafe {
            match self.value_type.arrow {
                DataType::Utf8View => {
                    Arc::new(StringViewArray::new_unchecked(views, buffers, nulls))
                }
                _ => Arc::new(BinaryViewArray::new_unchecked(views, buffers, nulls)),
            }
        }
    }
}

fn pick<S: Copy, T>(values: &[S], picks: &Picks<'_>, convert: impl Fn(S) -> T) -> Vec<T> {
    match picks {
        Picks::Range(range) => {
            values[range.start as usize..range.end as usize].iter().map(|&v| convert(v)).collect()
        }
        Picks::List(list) => list.iter().map(|&at| convert(values[at as usize])).collect(),
    }
}

fn fixed<const WIDTH: usize, T: ArrowNativeType>(
    bytes: &[u8],
    picks: &Picks<'_>,
    convert: impl Fn([u8; WIDTH]) -> T,
) -> Buffer {
    Buffer::from_vec(pick(bytes.as_chunks().0, picks, convert))
}

/// Big-endian integers of `width` bytes as little-endian ones of sixteen.
fn widen_decimals(bytes: &[u8], width: usize) -> Bytes {
    let widen = |number: usize| {
        let rest = &bytes[number * width..];
        let first = rest
            .first_chunk()
            .copied()
            .unwrap_or_else(|| std::array::from_fn(|byte| rest.get(byte).copied().unwrap_or(0)));
        (i128::from_be_bytes(first) >> (8 * (16 - width))).to_le_bytes()
    };
    (0..bytes.len() / width).map(widen).collect::<Vec<_>>().into_flattened().into()
}

/// Views of `count` strings, each of which is stored after its length.
fn string_views(bytes: &[u8], count: usize, is_text: bool) -> Result<Vec<u128>> {
    // Lengths below 128 are ASCII too, so most pages need no closer look.
    let must_check = is_text && !bytes.is_ascii();
    let mut views = Vec::with_capacity(count);
    let mut at = 0;
    for _ in 0..count {
        let value = bytes[at..]
            .split_first_chunk()
            .and_then(|(len, rest)| rest.get(..u32::from_le_bytes(*len) as usize))
            .ok_or_else(|| damaged("a string runs past the end of its page"))?;
        if must_check && std::str::from_utf8(value).is_err() {
            return Err(damaged("a string is not UTF-8"));
        }
        views.push(make_view(value, 0, at as u32 + 4));
        at += 4 + value.len();
    }
    Ok(views)
}
