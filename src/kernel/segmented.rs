//! Copies chosen values out of a column that lies in many arrays.
//!
//! Arrow's `interleave` examines every array in every call, which costs more than the copying when
//! there are thousands. Here that is done once. The values are mostly not in the cache, so each loop
//! makes one load for a row, and asks for it ahead of time.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, AsArray, BinaryArray, BinaryViewArray, BooleanArray,
    ByteView, PrimitiveArray, StringViewArray, downcast_primitive,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{ArrowNativeType, DataType};
use arrow::error::ArrowError;

use super::coded::take_apart;
use super::prefetch::{LINE, prefetch};
use super::strings::{INLINE, Packed, Packer, Tailed, views_of};

/// The number of an array, and a row of it.
pub type Place = (u32, u32);

/// A value is asked for while the one so many places before it is copied.
const AHEAD: usize = 32;

/// Copies the values at some places, unless they take more than so many bytes.
type Copier = Box<dyn Fn(&[Place], Option<NullBuffer>, usize) -> Option<ArrayRef> + Send + Sync>;

/// One column in many arrays.
pub struct Segmented {
    /// Empty if no array has nulls.
    nulls: Vec<Option<NullBuffer>>,
    copy: Copier,
}

impl Segmented {
    /// For one or more `columns` of one type, if that is primitive, Boolean or strings. Any of them
    /// may be [coded](super::coded).
    pub fn new(columns: &[&ArrayRef]) -> Result<Option<Self>, ArrowError> {
        let (arrays, codes): (Vec<_>, Vec<_>) = columns.iter().map(|c| take_apart(c)).unzip();
        let arrays = &arrays[..];
        let codes = Codes::new(codes);
        macro_rules! fixed {
            ($type:ty) => {
                fixed::<$type>(arrays, codes)
            };
        }
        let data_type = arrays[0].data_type();
        let copy = downcast_primitive! {
            data_type => (fixed),
            DataType::Boolean => flags(arrays),
            DataType::Utf8View | DataType::BinaryView => views(arrays, codes),
            DataType::Utf8 | DataType::Binary => packed(arrays)?,
            _ => return Ok(None),
        };
        let has_nulls = columns.iter().any(|array| array.null_count() > 0);
        let nulls = columns.iter().filter(|_| has_nulls).map(|array| array.nulls().cloned());
        Ok(Some(Self { nulls: nulls.collect(), copy }))
    }

    /// The values at `places`, in buffers of their own, unless strings would exceed `most_bytes`.
    pub fn gather(&self, places: &[Place], most_bytes: usize) -> Option<ArrayRef> {
        let is_valid = |i: usize| {
            let (array, row) = places[i];
            self.nulls[array as usize].as_ref().is_none_or(|nulls| nulls.is_valid(row as usize))
        };
        let nulls = (!self.nulls.is_empty())
            .then(|| NullBuffer::new(BooleanBuffer::collect_bool(places.len(), is_valid)));
        (self.copy)(places, nulls, most_bytes.min(i32::MAX as usize))
    }
}

/// The codes of each array that has them. It is empty if none has.
struct Codes(Vec<Option<ScalarBuffer<u8>>>);

impl Codes {
    fn new(codes: Vec<Option<ScalarBuffer<u8>>>) -> Self {
        Self(if codes.iter().any(Option::is_some) { codes } else { Vec::new() })
    }

    /// Where the values of the rows at `places` are.
    fn follow<'a>(&self, places: &'a [Place]) -> Cow<'a, [Place]> {
        if self.0.is_empty() {
            return places.into();
        }
        let follow = |(array, row): Place| match &self.0[array as usize] {
            Some(codes) => (array, codes[row as usize].into()),
            None => (array, row),
        };
        let address = |(array, row): Place| {
            let codes = self.0[array as usize].as_deref().unwrap_or_default();
            codes.as_ptr().wrapping_add(row as usize)
        };
        ahead(places, address).map(follow).collect()
    }
}

/// `items` in order. The memory at the `address` of each has been asked for a while before.
#[inline(always)]
fn ahead<I: Copy, T>(items: &[I], address: impl Fn(I) -> *const T) -> impl Iterator<Item = I> {
    items.iter().enumerate().map(move |(number, &item)| {
        if let Some(&later) = items.get(number + AHEAD) {
            prefetch(address(later));
        }
        item
    })
}

/// The values at `places`.
fn pick<T: ArrowNativeType>(arrays: &[ScalarBuffer<T>], places: &[Place]) -> Vec<T> {
    let address = |(array, row): Place| arrays[array as usize].as_ptr().wrapping_add(row as usize);
    ahead(places, address).map(|(array, row)| arrays[array as usize][row as usize]).collect()
}

fn fixed<T: ArrowPrimitiveType>(arrays: &[&ArrayRef], codes: Codes) -> Copier {
    let values: Vec<_> = arrays.iter().map(|a| a.as_primitive::<T>().values().clone()).collect();
    let data_type = arrays[0].data_type().clone();
    Box::new(move |places, nulls, _| {
        let picked = PrimitiveArray::<T>::new(pick(&values, &codes.follow(places)).into(), nulls);
        Some(Arc::new(picked.with_data_type(data_type.clone())))
    })
}

fn flags(arrays: &[&ArrayRef]) -> Copier {
    let flags: Vec<_> = arrays.iter().map(|array| array.as_boolean().values().clone()).collect();
    Box::new(move |places, nulls, _| {
        let flag = |i: usize| flags[places[i].0 as usize].value(places[i].1 as usize);
        Some(Arc::new(BooleanArray::new(BooleanBuffer::collect_bool(places.len(), flag), nulls)))
    })
}

fn packed(arrays: &[&ArrayRef]) -> Result<Copier, ArrowError> {
    let as_bytes = |array: &&ArrayRef| Ok(cast(array, &DataType::Binary)?.as_binary().clone());
    let parts: Vec<BinaryArray> = arrays.iter().map(as_bytes).collect::<Result<_, ArrowError>>()?;
    let data_type = arrays[0].data_type().clone();
    assert!(arrays.iter().all(|array| *array.data_type() == data_type));
    Ok(Box::new(move |places, nulls, most_bytes| {
        let address = |(array, row): Place| {
            parts[array as usize].value_offsets().as_ptr().wrapping_add(row as usize)
        };
        let value = |(array, row): Place| {
            let part = &parts[array as usize];
            let packed = Packed { offsets: part.value_offsets(), bytes: part.value_data() };
            Tailed::of_packed(packed, row as usize)
        };
        let values: Vec<_> = ahead(places, address).map(value).collect();
        let bytes = total_bytes(&values, most_bytes)?;
        let mut packer = Packer::new(&data_type, values.len(), bytes).ok()?;
        packer.extend(read_ahead(&values));
        // SAFETY: it holds whole values of columns of its own type.
        Some(unsafe { packer.finish(nulls) })
    }))
}

fn views(arrays: &[&ArrayRef], codes: Codes) -> Copier {
    let parts: Vec<_> = arrays.iter().filter_map(|array| views_of(array)).collect();
    let all_views: Vec<_> = parts.iter().map(|part| part.views().clone()).collect();
    let is_text = arrays[0].data_type() == &DataType::Utf8View;
    assert!(arrays.iter().all(|array| array.data_type() == arrays[0].data_type()));
    Box::new(move |places, nulls, most_bytes| {
        let places = &*codes.follow(places);
        let mut views = pick(&all_views, places);
        if let Some(nulls) = &nulls {
            assert_eq!(nulls.len(), views.len());
            (!nulls.inner()).set_indices().for_each(|i| views[i] = 0);
        }
        let is_long = |view: u128| view as u32 > INLINE;
        let long = views.iter().zip(places).filter(|&(&view, _)| is_long(view));
        let value = |(&view, &(array, _)): (&u128, &Place)| {
            let ByteView { length, buffer_index, offset, .. } = view.into();
            let buffer = &parts[array as usize].data_buffers()[buffer_index as usize];
            Tailed { bytes: &buffer[offset as usize..], len: length as usize }
        };
        let values: Vec<_> = long.map(value).collect();
        let mut bytes = Vec::with_capacity(total_bytes(&values, most_bytes)? + Tailed::SLACK);
        let long = views.iter_mut().filter(|view| is_long(**view));
        for (value, view) in read_ahead(&values).zip(long) {
            // The low half of a view is the length and a prefix, and the high half the place.
            *view = u128::from(*view as u64) | (bytes.len() as u128) << 96;
            value.append_to(&mut bytes);
        }
        let buffers = Vec::from_iter((!bytes.is_empty()).then(|| Buffer::from_vec(bytes)));
        // SAFETY: each view is empty, or is a valid one of an array of the same type. A long one now
        // points at a copy of its own bytes in buffer 0. Arrow's check would read every string again.
        Some(unsafe {
            match is_text {
                true => Arc::new(StringViewArray::new_unchecked(views.into(), buffers, nulls)),
                false => Arc::new(BinaryViewArray::new_unchecked(views.into(), buffers, nulls)),
            }
        })
    })
}

fn total_bytes(values: &[Tailed<'_>], most: usize) -> Option<usize> {
    Some(values.iter().map(|value| value.len).sum()).filter(|&bytes| bytes <= most)
}

/// `values` in order. The first two lines of each have been asked for a while before.
fn read_ahead<'a>(values: &[Tailed<'a>]) -> impl Iterator<Item = Tailed<'a>> {
    ahead(values, |Tailed { bytes, len }| {
        prefetch(bytes.as_ptr());
        bytes.as_ptr().wrapping_add(len.clamp(Tailed::SLACK, LINE))
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int16Array, StringArray};
    use arrow::compute::interleave;

    use super::*;

    #[test]
    fn it_gathers_what_arrow_interleaves() {
        let text = [Some("skipped"), Some("longer than twelve bytes"), None, Some(""), Some("é")];
        let text: ArrayRef = Arc::new(StringArray::from(text.to_vec()));
        let types = [DataType::Utf8, DataType::Utf8View, DataType::Binary, DataType::BinaryView];
        let mut columns = types.map(|data_type| cast(&text, &data_type).unwrap()).to_vec();
        columns.push(Arc::new(Int16Array::from(vec![Some(0), Some(1), None, Some(3), Some(4)])));
        let places = [(1, 0), (0, 1), (0, 0), (1, 1), (0, 0), (2, 1)];
        for column in columns {
            let parts = [column.slice(1, 2), column.slice(3, 2), column.slice(0, 2)];
            let segmented = Segmented::new(&parts.each_ref()).unwrap().unwrap();
            let ours = segmented.gather(&places, 100).unwrap();
            ours.to_data().validate_full().unwrap();
            let wide = places.map(|(array, row)| (array as usize, row as usize));
            assert_eq!(&ours, &interleave(&parts.each_ref().map(AsRef::as_ref), &wide).unwrap());
            let is_fixed = column.data_type().is_primitive();
            assert_eq!(segmented.gather(&places, 50).is_some(), is_fixed);
        }
    }
}
