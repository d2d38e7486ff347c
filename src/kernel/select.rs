//! Keeps the pairs of two lists whose first value is above a floor, without branches.
//!
//! It is the step of a batched probe that drops the rows whose chains have ended. With AVX2 it moves
//! eight pairs at once, through a table of shuffles. `cargo bench --bench hashing` times both forms.

/// The pairs of one block.
pub const BLOCK: usize = 1024;

/// Two parallel lists, with room for a vector that is stored at their end.
pub struct Selected {
    pub values: [u32; BLOCK + 8],
    pub rows: [u32; BLOCK + 8],
}

impl Default for Selected {
    fn default() -> Self {
        Self { values: [0; BLOCK + 8], rows: [0; BLOCK + 8] }
    }
}

/// Writes the pairs whose value is above `floor` to `kept` in order, and counts them. There are at
/// most [`BLOCK`].
pub fn select_above(values: &[u32], rows: &[u32], floor: u32, kept: &mut Selected) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt") {
        // SAFETY: the processor has the features that the function is compiled for.
        return unsafe { avx2::select_above(values, rows, floor, kept) };
    }
    select_above_portably(values, rows, floor, kept, 0)
}

/// The same for any processor. It appends to the first `count` pairs of `kept`.
#[inline]
pub fn select_above_portably(
    values: &[u32],
    rows: &[u32],
    floor: u32,
    kept: &mut Selected,
    mut count: usize,
) -> usize {
    for (&value, &row) in values.iter().zip(rows) {
        kept.values[count % BLOCK] = value;
        kept.rows[count % BLOCK] = row;
        count += usize::from(value > floor);
    }
    count
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;

    use super::{Selected, select_above_portably};

    /// For each set of eight flags, the positions of those that are clear, one in each byte.
    static SHUFFLES: [i64; 256] = {
        let mut shuffles = [0; 256];
        let mut i = 0;
        while i < 8 * 256 {
            let flags = i / 8;
            let position = 7 - i % 8;
            if flags >> position & 1 == 0 {
                shuffles[flags] = shuffles[flags] << 8 | position as i64;
            }
            i += 1;
        }
        shuffles
    };

    #[target_feature(enable = "avx2,popcnt")]
    pub fn select_above(values: &[u32], rows: &[u32], floor: u32, kept: &mut Selected) -> usize {
        let (values, last_values) = values.as_chunks();
        let (rows, last_rows) = rows.as_chunks();
        let floors = _mm256_set1_epi32(floor as i32);
        let mut count = 0;
        for (values, rows) in values.iter().zip(rows) {
            // SAFETY: any 32 bytes are a vector.
            let load = |lanes: &[u32; 8]| unsafe { std::mem::transmute::<_, __m256i>(*lanes) };
            let values = load(values);
            let rows = load(rows);
            let low = _mm256_cmpeq_epi32(_mm256_max_epu32(values, floors), floors);
            let low = _mm256_movemask_ps(_mm256_castsi256_ps(low)) as u8;
            let shuffle = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SHUFFLES[usize::from(low)]));
            for (lanes, list) in [(values, &mut kept.values), (rows, &mut kept.rows)] {
                let lanes = _mm256_permutevar8x32_epi32(lanes, shuffle);
                // SAFETY: any 32 bytes are eight integers.
                let lanes = unsafe { std::mem::transmute::<__m256i, [u32; 8]>(lanes) };
                list[count..count + 8].copy_from_slice(&lanes);
            }
            count += low.count_zeros() as usize;
        }
        select_above_portably(last_values, last_rows, floor, kept, count)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn both_forms_keep_what_a_filter_keeps() {
        let mut random = StdRng::seed_from_u64(1);
        for len in (0..40).chain([BLOCK - 1, BLOCK]) {
            let values: Vec<u32> = (0..len).map(|_| random.random::<u32>() | 1).collect();
            let rows: Vec<u32> = (0..len as u32).collect();
            for floor in [0, 1 << 30, 3 << 30, u32::MAX, values.first().copied().unwrap_or(0)] {
                let expected: Vec<_> = values.iter().zip(&rows).filter(|p| *p.0 > floor).collect();
                let (mut fast, mut plain) = Default::default();
                let counts = [
                    select_above(&values, &rows, floor, &mut fast),
                    select_above_portably(&values, &rows, floor, &mut plain, 0),
                ];
                for (kept, count) in [fast, plain].iter().zip(counts) {
                    assert_eq!(
                        Vec::from_iter(kept.values[..count].iter().zip(&kept.rows)),
                        expected
                    );
                }
            }
        }
    }
}
