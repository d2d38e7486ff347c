//! Turns the verdicts of a filter into the rows that are still to be decoded.

use arrow::array::UInt32Array;
use arrow::buffer::{BooleanBuffer, ScalarBuffer};

use super::Picks;

/// The `count` of `rows` that have `passed`: their positions in `rows`, and their numbers.
pub fn passed_rows(
    rows: &Picks<'_>,
    passed: &BooleanBuffer,
    count: usize,
) -> (UInt32Array, ScalarBuffer<u32>) {
    let mut kept = Vec::with_capacity(count);
    kept.extend(passed.set_indices_u32());
    let numbers = match rows {
        Picks::List(rows) => kept.iter().map(|&i| rows[i as usize]).collect(),
        Picks::Range(rows) => kept.iter().map(|i| rows.start + i).collect(),
    };
    (kept.into(), numbers)
}

/// The verdict, zero or one, for each of `indexes`.
pub fn look_up(verdicts: &[u8], indexes: &[u32]) -> BooleanBuffer {
    let (groups, rest) = indexes.as_chunks::<8>();
    let verdict = |index: u32| verdicts[index as usize];
    // The multiplication moves the lowest bit of each byte into the highest byte.
    let pack = |bytes: [u8; 8]| {
        (u64::from_le_bytes(bytes).wrapping_mul(0x0102_0408_1020_4080) >> 56) as u8
    };
    let mut bits = Vec::with_capacity(groups.len() + 1);
    bits.extend(groups.iter().map(|&[a, b, c, d, e, f, g, h]| {
        pack([
            verdict(a),
            verdict(b),
            verdict(c),
            verdict(d),
            verdict(e),
            verdict(f),
            verdict(g),
            verdict(h),
        ])
    }));
    bits.push(pack(std::array::from_fn(|i| rest.get(i).map_or(0, |&index| verdict(index)))));
    BooleanBuffer::new(bits.into(), 0, indexes.len())
}
