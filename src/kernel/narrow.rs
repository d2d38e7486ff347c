//! Frame-of-reference coding: wide integers as 32-bit offsets from a base.
//!
//! Identifiers, counts, prices and timestamps mostly have 64 or 128 bits, and differ within a block
//! by less than 2³². A row that is half as wide costs half as much to keep, and to spill.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, UInt32Array, make_array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type, UInt32Type};
use arrow::error::ArrowError;
use multiversion::multiversion;

use super::hash::key_bounds;
use super::prefetch::read_ahead;

/// Some rows of a column, and its base if it is narrow.
pub type Part<'a> = (&'a ArrayRef, Range<usize>, Option<i64>);

/// `column` as offsets, and their base, if it has a wide integer type and its values are within reach
/// of `base`. Without one, a base is chosen that leaves as much room below the values as above.
pub fn narrow(column: &dyn Array, base: Option<i64>) -> Option<(ArrayRef, i64)> {
    use DataType::*;
    let (offsets, base) = match column.data_type() {
        Int64 | UInt64 | Timestamp(..) | Date64 | Time64(_) | Duration(_) | Decimal64(..) => {
            offsets_of(&column.to_data().buffer::<u64>(0)[..column.len()], base)?
        }
        Decimal128(..) => {
            let values = column.as_primitive::<Decimal128Type>().values();
            let fit =
                values.iter().fold(true, |all, &value| all & (value == (value as i64).into()));
            offsets_of(
                &fit.then(|| Vec::from_iter(values.iter().map(|&value| value as u64)))?,
                base,
            )?
        }
        _ => return None,
    };
    Some((Arc::new(UInt32Array::new(offsets.into(), column.nulls().cloned())), base))
}

fn offsets_of(words: &[u64], base: Option<i64>) -> Option<(Vec<u32>, i64)> {
    let base_for = |words: &[u64]| {
        let (least, greatest) = key_bounds(words);
        let room = u64::from(u32::MAX).checked_sub(greatest.abs_diff(least))?;
        let base = base.unwrap_or(least.saturating_sub_unsigned(room / 2));
        (base <= least && least.abs_diff(base) <= room).then_some(base)
    };
    // A few values are enough to rule out hashes and other scattered keys.
    base_for(&words[..words.len().min(16)])?;
    let base = base_for(words)?;
    Some((subtract(words, base), base))
}

#[multiversion(targets("x86_64+avx2"))]
fn subtract(words: &[u64], base: i64) -> Vec<u32> {
    words.iter().map(|&word| (word as u32).wrapping_sub(base as u32)).collect()
}

#[multiversion(targets("x86_64+avx2"))]
fn add(offsets: &[u32], base: i64, words: &mut Vec<i64>) {
    words.extend(offsets.iter().map(|&offset| base + i64::from(offset)));
}

/// The rows of `parts` end to end, as `data_type` again. The parts that are not narrow have that type.
pub fn widen(
    parts: &[Part<'_>],
    data_type: &DataType,
    nulls: Option<NullBuffer>,
) -> Result<ArrayRef, ArrowError> {
    let rows = parts.iter().map(|(_, range, _)| range.len()).sum();
    let values = match data_type {
        DataType::Decimal128(..) => join(parts, rows, |offsets, base, values: &mut Vec<i128>| {
            values.extend(offsets.iter().map(|&offset| i128::from(base + i64::from(offset))));
        }),
        _ => join(parts, rows, add),
    };
    let data = ArrayData::builder(data_type.clone()).len(rows).add_buffer(values).nulls(nulls);
    Ok(make_array(data.build()?))
}

fn join<'a, T: ArrowNativeType>(
    parts: &[Part<'a>],
    rows: usize,
    add: impl Fn(&[u32], i64, &mut Vec<T>),
) -> Buffer {
    let mut values = Vec::with_capacity(rows);
    let offsets = |(column, range, base): &Part<'a>| match base {
        Some(_) => &column.as_primitive::<UInt32Type>().values()[range.clone()],
        None => &[],
    };
    read_ahead(&Vec::from_iter(parts.iter().map(offsets)), |part, offsets| match &parts[part] {
        (.., Some(base)) => add(offsets, *base, &mut values),
        (column, range, None) => {
            values.extend_from_slice(&column.to_data().buffer::<T>(0)[range.clone()]);
        }
    });
    Buffer::from_vec(values)
}

#[cfg(test)]
mod tests {
    use arrow::array::{Decimal128Array, Float64Array, Int64Array, UInt64Array};

    use super::*;

    fn round_trip(column: impl Array + 'static) -> bool {
        let column: ArrayRef = Arc::new(column);
        let Some((offsets, base)) = narrow(&column, None) else { return false };
        let all = 0..column.len();
        let parts = [(&offsets, all.clone(), Some(base)), (&column, all, None)];
        let twice = arrow::compute::concat(&[&column, &column]).unwrap();
        assert_eq!(&widen(&parts, column.data_type(), twice.nulls().cloned()).unwrap(), &twice);
        true
    }

    #[test]
    fn close_values_come_back_wherever_they_lie() {
        let span = i64::from(u32::MAX);
        for least in [i64::MIN, -7, 1 << 40, i64::MAX - span] {
            assert!(round_trip(Int64Array::from(vec![0, least + span, least]).slice(1, 2)));
            let decimals = [least + span, least].map(i128::from);
            assert!(round_trip(Decimal128Array::from(decimals.to_vec())));
        }
        assert!(round_trip(UInt64Array::from(vec![Some(u64::MAX), None, Some(5)])));
    }

    #[test]
    fn other_values_stay_wide() {
        assert!(!round_trip(Int64Array::from(vec![0, 1 << 32])));
        assert!(!round_trip(Int64Array::from_iter_values((0..40).chain([i64::MIN]))));
        assert!(!round_trip(Decimal128Array::from(vec![0, 1 << 64])));
        let seven = Int64Array::from(vec![7]);
        let reaches = |base| narrow(&seven, Some(base)).is_some();
        assert_eq!([8, 7, 8 - (1 << 32), 7 - (1 << 32)].map(reaches), [false, true, true, false]);
        assert!(!round_trip(Float64Array::from(vec![0.0])));
    }
}
