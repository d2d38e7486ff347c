//! Copies a column that lies in several arrays into one, grouped by partition.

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
    let (mut places, mut valid) = (split.places(), vec![u8::MAX; split.places().len().div_ceil(8)]);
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

/// Calls `visit` with the partition and the value of each row, in order.
#[inline(always)]
fn each_string(parts: &[&ArrayRef], mut homes: &[u32], mut visit: impl FnMut(usize, Tailed<'_>)) {
    for part in parts {
        let own = homes.split_off(..part.len()).expect("each row has a partition");
        let rows = own.iter().map(|&home| home as usize).enumerate();
        match Packed::of(part) {
            Some(packed) => rows.for_each(|(row, home)| visit(home, Tailed::of_packed(packed, row))),
            None => {
                let views = views_of(part).expect("all parts hold strings");
                rows.for_each(|(row, home)| visit(home, Tailed::of_view(&views, row)));
            }
        }
    }
}

fn scatter_strings(parts: &[&ArrayRef], split: &Partitioning) -> Result<ArrayRef, ArrowError> {
    let (mut homes, mut sizes) = (split.homes(), vec![0; split.offsets.len() - 1]);
    for part in parts {
        let own = homes.split_off(..part.len()).expect("each row has a partition");
        let add = |(&home, len): (&u32, usize)| sizes[home as usize] += len;
        match Packed::of(part) {
            Some(Packed { offsets, .. }) => {
                own.iter().zip(offsets.windows(2).map(|at| (at[1] - at[0]) as usize)).for_each(add);
            }
            None => {
                let views = views_of(part).expect("all parts hold strings");
                own.iter().zip(views.views().iter().map(|&view| view as u32 as usize)).for_each(add);
            }
        }
    }
    // The bytes of each partition that are still to be written.
    let (mut total, mut rooms) = (0, Vec::with_capacity(sizes.len()));
    for size in sizes {
        rooms.push(total..total + size);
        total += size;
    }
    let end = i32::try_from(total).map_err(|_| ArrowError::OffsetOverflowError(total))?;

    let (mut bytes, mut offsets) = (vec![0; total], vec![end; split.places().len() + 1]);
    let mut places = split.places().iter();
    each_string(parts, split.homes(), |home, value| {
        let room = &mut rooms[home];
        let to = &mut bytes[room.clone()];
        prefetch(to.as_ptr().wrapping_add(2 * LINE));
        value.write_to(to);
        offsets[places.next().map_or(0, |&place| place as usize)] = room.start as i32;
        room.start += value.len;
    });
    Ok(Packer::filled(parts[0].data_type(), offsets, bytes).finish(scatter_nulls(parts, split)))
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
            let mut parts = [0..3, 3..3, 3..200, 200..500].map(|at| column.slice(at.start, at.len()));
            if column.data_type() == &DataType::Utf8 {
                parts[2] = cast(&parts[2], &DataType::Utf8View).unwrap();
            }
            let ours = scatter(&parts.each_ref(), &split).unwrap();
            ours.to_data().validate_full().unwrap();
            assert_eq!(&ours, &take(column, &UInt32Array::from(split.order()), None).unwrap());
        }
    }
}
