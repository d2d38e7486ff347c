//! Reads and builds string and binary columns as plain bytes.
//!
//! Text is not checked again when it is copied, so the functions that make a column are `unsafe`.

use std::sync::Arc;

use arrow::array::builder::make_view;
use arrow::array::{
    Array, ArrayRef, AsArray, BinaryArray, BinaryViewArray, ByteView, StringArray, StringViewArray,
};
use arrow::buffer::{Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::DataType;
use arrow::error::ArrowError;

use super::prefetch::read_ahead;

/// A string this short is held inside its view.
pub const INLINE: u32 = 12;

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

/// A string, with the bytes that follow it in its buffer.
#[derive(Clone, Copy)]
pub struct Tailed<'a> {
    pub bytes: &'a [u8],
    pub len: usize,
}

impl<'a> Tailed<'a> {
    /// The spare capacity that appending needs.
    pub const SLACK: usize = 32;

    #[inline(always)]
    pub fn of_view(views: &'a BinaryViewArray, row: usize) -> Self {
        let ByteView { length, buffer_index, offset, .. } = views.views()[row].into();
        let bytes = match length <= INLINE {
            true => &views.views().inner()[16 * row + 4..],
            false => &views.data_buffers()[buffer_index as usize][offset as usize..],
        };
        Self { bytes, len: length as usize }
    }

    #[inline]
    pub fn of_packed(packed: Packed<'a>, row: usize) -> Self {
        let (start, end) = (packed.offsets[row] as usize, packed.offsets[row + 1] as usize);
        Self { bytes: &packed.bytes[start..], len: end - start }
    }

    /// Copying a fixed size and cutting it back is several times faster than a call of `memcpy`.
    #[inline]
    pub fn append_to(self, to: &mut Vec<u8>) {
        match self.bytes.first_chunk::<{ Tailed::SLACK }>() {
            Some(chunk) if self.len <= Self::SLACK => {
                let end = to.len() + self.len;
                to.extend_from_slice(chunk);
                to.truncate(end);
            }
            _ => to.extend_from_slice(&self.bytes[..self.len]),
        }
    }

    /// Writes it at the start of `to`, and may overwrite the bytes after it.
    #[inline(always)]
    pub fn write_to(self, to: &mut [u8]) {
        match (self.bytes.first_chunk::<{ Tailed::SLACK }>(), to.first_chunk_mut()) {
            (Some(chunk), Some(room)) if self.len <= Self::SLACK => *room = *chunk,
            _ => to[..self.len].copy_from_slice(&self.bytes[..self.len]),
        }
    }

    /// Whether both strings are the same. Short ones are compared without a call or a branch.
    #[inline(always)]
    pub fn equals(self, other: Tailed<'_>) -> bool {
        // The mask for a length starts that far before the middle.
        static MASKS: [[u8; Tailed::SLACK]; 2] = [[u8::MAX; Tailed::SLACK], [0; Tailed::SLACK]];
        let chunks = [self.bytes, other.bytes].map(<[u8]>::first_chunk::<{ Tailed::SLACK }>);
        let ([Some(a), Some(b)], Some(start)) = (chunks, Self::SLACK.checked_sub(self.len)) else {
            return self.bytes[..self.len] == other.bytes[..other.len];
        };
        let mask = &MASKS.as_flattened()[start..][..Self::SLACK];
        let word = |bytes: &[u8], at: usize| u64::from_ne_bytes(bytes.as_chunks().0[at]);
        let differences =
            (0..Self::SLACK / 8).map(|at| (word(a, at) ^ word(b, at)) & word(mask, at));
        differences.fold((self.len ^ other.len) as u64, |any, bits| any | bits) == 0
    }

    /// Its view, for a copy or the original at `offset` in buffer 0.
    #[inline]
    pub fn view(self, offset: usize) -> u128 {
        let Some(first) = self.bytes.first_chunk() else {
            return make_view(&self.bytes[..self.len], 0, offset as u32);
        };
        let first = u128::from_le_bytes(*first);
        let len = self.len as u128;
        match self.len <= INLINE as usize {
            true => len | (first & !(u128::MAX << (8 * self.len))) << 32,
            false => len | u128::from(first as u32) << 32 | (offset as u128) << 96,
        }
    }
}

/// A column of views of `values`, of the kind of `like`. The long ones are copied into one buffer,
/// unless they lie in `shared` already.
///
/// # Safety
///
/// If `like` is a type of text, each of `values` must be valid UTF-8.
pub unsafe fn view_column(
    like: &DataType,
    values: &[Tailed<'_>],
    shared: Option<&Buffer>,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    let is_long = |value: &Tailed<'_>| value.len > INLINE as usize;
    let long_bytes: usize = values.iter().filter(|value| is_long(value)).map(|v| v.len).sum();
    i32::try_from(long_bytes).map_err(|_| ArrowError::OffsetOverflowError(long_bytes))?;
    // A buffer is shared only if the column uses a good part of it.
    let (views, buffer): (Vec<_>, _) = match shared.filter(|all| all.capacity() <= 2 * long_bytes) {
        Some(shared) => {
            let view = |value: &Tailed<'_>| {
                assert_eq!(value.bytes.as_ptr_range().end, shared.as_ptr_range().end);
                value.view(shared.len() - value.bytes.len())
            };
            (values.iter().map(view).collect(), shared.clone())
        }
        None => {
            let mut bytes = Vec::with_capacity(long_bytes + Tailed::SLACK);
            let view = |value: &Tailed<'_>| {
                let view = value.view(bytes.len());
                if is_long(value) {
                    value.append_to(&mut bytes);
                }
                view
            };
            (values.iter().map(view).collect(), Buffer::from_vec(bytes))
        }
    };
    assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() == views.len()));
    let views = views.into();
    let buffers = Vec::from_iter((long_bytes > 0).then_some(buffer));
    // SAFETY: each view holds its string, or its prefix and its place in buffer 0. The caller vouches
    // for the text. Arrow's check would read every string again.
    Ok(unsafe {
        match like {
            DataType::Utf8 | DataType::Utf8View => {
                Arc::new(StringViewArray::new_unchecked(views, buffers, nulls))
            }
            _ => Arc::new(BinaryViewArray::new_unchecked(views, buffers, nulls)),
        }
    })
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
        Ok(Self { text, offsets, bytes: Vec::with_capacity(bytes + Tailed::SLACK) })
    }

    /// One whose caller has put the values in place, end to end from the start of `bytes`.
    pub(super) fn filled(like: &DataType, offsets: Vec<i32>, bytes: Vec<u8>) -> Self {
        debug_assert!(offsets[0] == 0 && offsets.is_sorted());
        debug_assert_eq!(offsets.last(), Some(&(bytes.len() as i32)));
        Self { text: matches!(like, DataType::Utf8 | DataType::Utf8View), offsets, bytes }
    }

    #[inline]
    pub fn extend<'a>(&mut self, values: impl Iterator<Item = Tailed<'a>>) {
        let bytes = &mut self.bytes;
        self.offsets.extend(values.map(|value| {
            value.append_to(bytes);
            bytes.len() as i32
        }));
    }

    /// One that holds runs of consecutive values. Each run has its `offsets`, and the `values`
    /// between the first and the last of those.
    pub fn of_runs(
        like: &DataType,
        offsets: &[&[i32]],
        values: &[&[u8]],
    ) -> Result<Self, ArrowError> {
        let rows = offsets.iter().map(|run| run.len() - 1).sum();
        let mut packer = Self::new(like, rows, values.iter().map(|run| run.len()).sum())?;
        let mut end = 0;
        read_ahead(offsets, |_, run| {
            let shift = end - run[0];
            packer.offsets.extend(run[1..].iter().map(|at| at + shift));
            end = run[run.len() - 1] + shift;
        });
        read_ahead(values, |_, run| packer.bytes.extend_from_slice(run));
        assert_eq!(end as usize, packer.bytes.len());
        Ok(packer)
    }

    /// The column.
    ///
    /// # Safety
    ///
    /// If it is one of text, each value must be valid UTF-8. The offsets that it was given must start
    /// at zero, never fall, and end with its bytes.
    pub unsafe fn finish(self, nulls: Option<NullBuffer>) -> ArrayRef {
        assert!(i32::try_from(self.bytes.len()).is_ok(), "more bytes than were announced");
        assert!(nulls.as_ref().is_none_or(|nulls| nulls.len() + 1 == self.offsets.len()));
        // SAFETY: the caller vouches for the offsets and the text. Checking them reads every byte.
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
        let (offsets, values) = ([&[9, 9, 11][..], &[4]], ["é".as_bytes(), &[]]);
        let mut packer = Packer::of_runs(&DataType::Utf8, &offsets, &values).unwrap();
        packer.extend([Tailed { bytes: &[b'x'; 40], len: 1 }].into_iter());
        // SAFETY: the runs hold whole values of text.
        let packed = unsafe { packer.finish(None) };
        packed.to_data().validate_full().unwrap();
        assert_eq!(packed.as_string(), &StringArray::from(vec!["", "é", "x"]));
    }

    #[test]
    fn strings_are_equal_whatever_follows_them() {
        for (len, tail) in (0..40).flat_map(|len| [0, 1, 40].map(|tail| (len, tail))) {
            let own = [vec![b'a'; len], vec![b'x'; tail]].concat();
            let own = Tailed { bytes: &own, len };
            for changed in 0..=len {
                let mut bytes = vec![b'a'; 80];
                bytes[changed] = b'b';
                assert_eq!(own.equals(Tailed { bytes: &bytes, len }), changed == len);
                assert!(!own.equals(Tailed { bytes: &bytes, len: len + 1 }));
            }
        }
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
