//! Copies a column that lies in several arrays into one, grouped by partition.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    ArrayRef, ArrowPrimitiveType, AsArray, PrimitiveArray, UInt32Array, downcast_primitive,
};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::error::ArrowError;

use super::concat::concat_ranges;
use super::gather::gather;
use super::partition::Partitioning;
use super::prefetch::{LINE, prefetch};
use super::strings::{Packed, Packer, Tailed, views_of};

/// The rows of one or more `parts` at their places in `split`, in buffers of their own. The parts
/// have one type, but that strings may be views in some. Views come out packed.
pub fn scatter(parts: &[&ArrayRef], split: &Partitioning) -> Result<ArrayRef, ArrowError> {
    macro_rules! fixed {
        ($type:ty) => {
            Ok(scatter_fixed::<$type>(parts, split))
        };
    }
    downcast_primitive! {
        parts[0].data_type() => (fixed),
        _ if Packed::of(parts[0]).is_some() || views_of(parts[0]).is_some() => {
            scatter_strings(parts, split)
        }
        _ => {
            let whole = concat_ranges(&Vec::from_iter(parts.iter().map(|&p| (p, 0..p.len()))))?;
            gather(&whole, &UInt32Array::from(split.order()))
        }
    }
}

fn scatter_fixed<T: ArrowPrimitiveType>(parts: &[&ArrayRef], split: &Partitioning) -> ArrayRef {
    let values = parts.iter().map(|part| part.as_primitive::<T>().values().iter().copied());
    let array = PrimitiveArray::<T>::new(split.scatter(values).into(), scatter_nulls(parts, split));
    Arc::new(array.with_data_type(parts[0].data_type().clone()))
}

fn scatter_nulls(parts: &[&ArrayRef], split: &Partitioning) -> Option<NullBuffer> {
    parts.iter().find(|part| part.null_count() > 0)?;
    let mut places = split.places();
    let mut valid = vec![u8::MAX; split.places().len().div_ceil(8)];
    for part in parts {
        if let Some(nulls) = part.nulls() {
            for row in (!nulls.inner()).set_indices() {
                valid[places[row] as usize / 8] &= !(1 << (places[row] % 8));
            }
        }
        places = &places[part.len()..];
    }
    Some(BooleanBuffer::new(valid.into(), 0, split.places().len()).into())
}

/// The parts of a column of strings, each with its rows among all.
fn with_rows<'a>(parts: &[&'a ArrayRef]) -> impl Iterator<Item = (&'a ArrayRef, Range<usize>)> {
    parts.iter().scan(0, |end, &part| {
        *end += part.len();
        Some((part, *end - part.len()..*end))
    })
}

fn scatter_strings(parts: &[&ArrayRef], split: &Partitioning) -> Result<ArrayRef, ArrowError> {
    let views = |part: &ArrayRef| views_of(part).expect("all parts hold strings");
    let mut sizes = vec![0; split.offsets.len() - 1];
    for (part, rows) in with_rows(parts) {
        let homes = split.homes()[rows].iter();
        let add = |(&home, len): (&u32, usize)| sizes[home as usize] += len;
        match Packed::of(part) {
            Some(Packed { offsets, .. }) => {
                homes.zip(offsets.windows(2).map(|at| (at[1] - at[0]) as usize)).for_each(add);
            }
            None => homes.zip(views(part).views().iter().map(|&v| v as u32 as usize)).for_each(add),
        }
    }
    let mut total = 0;
    let mut rooms = Vec::with_capacity(sizes.len());
    for size in sizes {
        rooms.push(total..total + size);
        total += size;
    }
    let end = i32::try_from(total).map_err(|_| ArrowError::OffsetOverflowError(total))?;

    let bytes = vec![0; total];
    let offsets = vec![end; split.places().len() + 1];
    let mut column = Strings { rooms, offsets, bytes };
    for (part, rows) in with_rows(parts) {
        let homes = &split.homes()[rows.clone()];
        let places = &split.places()[rows];
        match Packed::of(part) {
            Some(packed) => column.write(homes, places, |row| Tailed::of_packed(packed, row)),
            None => {
                let views = views(part);
                column.write(homes, places, |row| Tailed::of_view(&views, row));
            }
        }
    }
    let packer = Packer::filled(parts[0].data_type(), column.offsets, column.bytes);
    let is_text = parts[0].data_type().is_string();
    assert!(parts.iter().all(|part| part.data_type().is_string() == is_text));
    // SAFETY: each row has been written to its place, as a whole value of a column of that kind.
    Ok(unsafe { packer.finish(scatter_nulls(parts, split)) })
}

/// A column of strings that is being filled in all its partitions at once.
struct Strings {
    /// The bytes of each partition that are still to be written.
    rooms: Vec<Range<usize>>,
    offsets: Vec<i32>,
    bytes: Vec<u8>,
}

impl Strings {
    fn write<'a>(&mut self, homes: &[u32], places: &[u32], value: impl Fn(usize) -> Tailed<'a>) {
        let rooms = &mut self.rooms[..];
        let offsets = &mut self.offsets[..];
        let bytes = &mut self.bytes[..];
        for (row, (&home, &place)) in homes.iter().zip(places).enumerate() {
            let room = &mut rooms[home as usize];
            let value = value(row);
            let to = &mut bytes[room.clone()];
            prefetch(to.as_ptr().wrapping_add(2 * LINE));
            value.write_to(to);
            offsets[place as usize] = room.start as i32;
            room.start += value.len;
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{BooleanArray, Int16Array, StringArray};
    use arrow::compute::{cast, take};
    use arrow::datatypes::DataType;

    use super::*;

    #[test]
    fn it_equals_arrows_take_in_the_order_of_the_partitions() {
        let rows = || (0..500_usize).map(|row| (row % 7 != 3).then_some(row));
        let text = rows().map(|row| row.map(|row| "é".repeat(row % 23) + &"x".repeat(row % 2)));
        let columns: [ArrayRef; 3] = [
            Arc::new(Int16Array::from_iter(rows().map(|row| row.map(|row| row as i16)))),
            Arc::new(BooleanArray::from_iter(rows().map(|row| row.map(|row| row % 3 == 0)))),
            Arc::new(StringArray::from_iter(text)),
        ];
        for (column, bits) in columns.iter().flat_map(|column| [0, 3, 10].map(|b| (column, b))) {
            let split = Partitioning::new(&[&Vec::from_iter(0..500)], 1, bits);
            let mut parts =
                [0..3, 3..3, 3..200, 200..500].map(|at| column.slice(at.start, at.len()));
            if column.data_type() == &DataType::Utf8 {
                parts[2] = cast(&parts[2], &DataType::Utf8View).unwrap();
            }
            let ours = scatter(&parts.each_ref(), &split).unwrap();
            ours.to_data().validate_full().unwrap();
            assert_eq!(&ours, &take(column, &UInt32Array::from(split.order()), None).unwrap());
        }
    }
}
