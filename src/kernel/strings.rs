//! Reads and builds string and binary columns as plain bytes.
//!
//! Whole values are only ever copied between columns of the same kind, so UTF-8 stays valid.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BinaryViewArray, StringArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

/// A column of offsets into one run of bytes.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    pub offsets: &'a [i32],
    pub bytes: &'a [u8],
}

impl<'a> Packed<'a> {
    /// `array` if it is `Utf8` or `Binary`.
    pub fn of(array: &'a dyn Array) -> Option<Self> {
        let (offsets, bytes) = match array.as_string_opt::<i32>() {
            Some(text) => (text.value_offsets(), text.value_data()),
            None => array.as_binary_opt::<i32>().map(|b| (b.value_offsets(), b.value_data()))?,
        };
        Some(Self { offsets, bytes })
    }

    #[inline]
    pub fn value(&self, row: usize) -> &'a [u8] {
        &self.bytes[self.offsets[row] as usize..self.offsets[row + 1] as usize]
    }
}

/// `array` if it is `Utf8View` or `BinaryView`.
pub fn views_of(array: &dyn Array) -> Option<BinaryViewArray> {
    match array.as_string_view_opt() {
        Some(text) => Some(text.clone().to_binary_view()),
        None => array.as_binary_view_opt().cloned(),
    }
}

/// The first eight bytes as a word that orders as they do.
pub fn prefix(bytes: &[u8]) -> u64 {
    let mut word = [0; 8];
    let len = bytes.len().min(8);
    word[..len].copy_from_slice(&bytes[..len]);
    u64::from_be_bytes(word)
}

/// Runs `$body` with `$value` bound to a function from row number to bytes, or else `$other`.
macro_rules! with_strings {
    ($array:expr, |$value:ident| $body:expr, $other:expr) => {
        if let Some(packed) = $crate::kernel::strings::Packed::of($array) {
            let $value = |row: usize| packed.value(row);
            $body
        } else if let Some(views) = $crate::kernel::strings::views_of($array) {
            let $value = |row: usize| views.value(row);
            $body
        } else {
            $other
        }
    };
}
pub(crate) use with_strings;

/// Builds a `Utf8` or `Binary` column from whole values of columns of the same kind.
pub struct Packer {
    text: bool,
    offsets: Vec<i32>,
    bytes: Vec<u8>,
}

impl Packer {
    pub fn new(like: &DataType, rows: usize, bytes: usize) -> Result<Self, ArrowError> {
        if i32::try_from(bytes).is_err() {
            return Err(ArrowError::OffsetOverflowError(bytes));
        }
        let mut offsets = Vec::with_capacity(rows + 1);
        offsets.push(0);
        let text = matches!(like, DataType::Utf8 | DataType::Utf8View);
        Ok(Self { text, offsets, bytes: Vec::with_capacity(bytes) })
    }

    #[inline]
    pub fn extend<'a>(&mut self, values: impl Iterator<Item = &'a [u8]>) {
        let bytes = &mut self.bytes;
        self.offsets.extend(values.map(|value| {
            bytes.extend_from_slice(value);
            bytes.len() as i32
        }));
    }

    /// Appends consecutive values with one copy.
    pub fn extend_range(&mut self, from: Packed<'_>, rows: std::ops::Range<usize>) {
        let (start, end) = (from.offsets[rows.start], from.offsets[rows.end]);
        let shift = self.bytes.len() as i32 - start;
        self.offsets.extend(from.offsets[rows.start + 1..=rows.end].iter().map(|at| at + shift));
        self.bytes.extend_from_slice(&from.bytes[start as usize..end as usize]);
    }

    pub fn finish(self, nulls: Option<NullBuffer>) -> ArrayRef {
        assert!(i32::try_from(self.bytes.len()).is_ok(), "more bytes than were announced");
        assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() + 1 == self.offsets.len()));
        // SAFETY: the offsets start at zero, never fall and end at `bytes.len()`, which fits them.
        // Text is made of whole values of text columns. Checking this again reads every byte.
        unsafe {
            let offsets = OffsetBuffer::new_unchecked(self.offsets.into());
            if self.text {
                Arc::new(StringArray::new_unchecked(offsets, self.bytes.into(), nulls))
            } else {
                Arc::new(BinaryArray::new_unchecked(offsets, self.bytes.into(), nulls))
            }
        }
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn values_and_ranges_are_packed_end_to_end() {
        let source = StringArray::from(vec!["skipped", "ab", "", "é"]).slice(1, 3);
        let mut packer = Packer::new(&DataType::Utf8, 3, 3).unwrap();
        packer.extend([b"x".as_slice()].into_iter());
        packer.extend_range(Packed::of(&source).unwrap(), 1..3);
        let packed = packer.finish(None);
        packed.to_data().validate_full().unwrap();
        assert_eq!(packed.as_string(), &StringArray::from(vec!["x", "", "é"]));
    }

    #[test]
    fn more_bytes_than_offsets_can_address_are_refused() {
        assert!(Packer::new(&DataType::Binary, 1, 1 << 31).is_err());
    }

    #[test]
    fn prefixes_never_reverse_the_order_of_their_strings() {
        let strings = ["", "a", "ab", "abcdefgh", "abcdefghz", "b"];
        assert!(strings.map(|text| prefix(text.as_bytes())).is_sorted());
        assert!(prefix(b"a") < prefix(b"ab"));
    }
}
