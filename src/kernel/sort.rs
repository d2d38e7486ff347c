//! A stable sort of rows by one or two 64-bit words, in linear time on all but very uneven values.
//!
//! 1. A vector loop packs the 32 most significant bits in which the rows differ into a *short key*.
//!    Words that spread over many magnitudes get their logarithm instead.
//! 2. One counting pass on the top bits of that key scatters the rows into buckets of a few rows.
//! 3. No row is now more than [`REACH`] places from where it belongs. So its place is its present
//!    one, plus the smaller keys just after it, minus the greater keys just before it. A vector
//!    loop counts those, without a branch.
//!
//! ```text
//! buckets   | 13 11 12 | 25 | 38 31 |
//! moves       +2 -1 -1    0   +1 -1
//! sorted      11 12 13   25   31 38
//! ```
//!
//! A bucket too large for step 3 is sorted first, and so is any group of rows whose short keys are
//! equal afterwards. Both use this sort again, on the bits that are left.

use std::cmp::Ordering;

use multiversion::multiversion;

/// How many neighbours on each side a row is compared with.
const REACH: usize = 15;
/// Up to this many rows, a comparison sort is faster.
const FEW: usize = 48;

/// Row numbers in the order of `word ^ flip`, and then of `tie` if there is one.
pub fn sort_by_words(
    words: &[u64],
    flip: u64,
    tie: Option<impl Fn(usize, usize) -> Ordering>,
) -> Vec<u32> {
    let mut order = sort(words, flip, None);
    if let Some(tie) = tie {
        for equal in order.chunk_by_mut(|&a, &b| words[a as usize] == words[b as usize]) {
            equal.sort_unstable_by(|&a, &b| tie(a as usize, b as usize).then(a.cmp(&b)));
        }
    }
    order
}

/// Row numbers in the order of `major ^ flip`, and then of `minor`.
pub fn sort_by_word_pairs(major: &[u64], flip: u64, minor: &[u64]) -> Vec<u32> {
    sort(major, flip, Some(minor))
}

fn sort(major: &[u64], flip: u64, minor: Option<&[u64]>) -> Vec<u32> {
    let whole_key =
        |&row: &u32| (major[row as usize] ^ flip, minor.map(|minor| minor[row as usize]), row);
    if major.len() <= FEW {
        let mut order: Vec<u32> = (0..major.len() as u32).collect();
        order.sort_unstable_by_key(whole_key);
        return order;
    }
    let ShortKeys { mut keys, greatest, exact } = ShortKeys::new(major, flip, minor);
    let mut order = sort_short_keys(&mut keys, greatest);
    let mut end = 0;
    while !exact && let Some(skip) = keys[end..].windows(2).position(|pair| pair[0] == pair[1]) {
        let start = end + skip;
        end = start + keys[start..].iter().take_while(|&&key| key == keys[start]).count();
        let tied = &mut order[start..end];
        if tied.len() <= FEW {
            tied.sort_unstable_by_key(whole_key);
        } else {
            let own = |words: &[u64]| Vec::from_iter(tied.iter().map(|&row| words[row as usize]));
            let inner = sort(&own(major), flip, minor.map(own).as_deref());
            permute(tied, &inner);
        }
    }
    order
}

fn permute<T: Copy>(values: &mut [T], order: &[u32]) {
    let before = values.to_vec();
    values.iter_mut().zip(order).for_each(|(value, &from)| *value = before[from as usize]);
}

/// Keys that never reverse two rows, but may make close ones equal.
struct ShortKeys {
    keys: Vec<u32>,
    /// No key is greater.
    greatest: u32,
    /// Whether only equal rows have equal keys.
    exact: bool,
}

impl ShortKeys {
    fn new(major: &[u64], flip: u64, minor: Option<&[u64]>) -> Self {
        let mut keys = vec![0; major.len()];
        let mut greatest = 0_u32;
        let mut exact = true;
        for (words, flip) in [(major, flip)].into_iter().chain(minor.map(|minor| (minor, 0))) {
            let room = greatest.leading_zeros();
            if room == 0 {
                return Self { keys, greatest, exact: false };
            }
            let (least, span) = word_span(words, flip);
            if minor.is_none() && spans_magnitudes(words, flip, least, span) {
                let keys = words.iter().map(|word| logarithm((word ^ flip) - least)).collect();
                return Self { keys, greatest: logarithm(span), exact: false };
            }
            let drop = (u64::BITS - span.leading_zeros()).saturating_sub(room);
            // The count of values wraps to zero only if it is 2³², and then all keys are zero yet.
            let top = (span >> drop) as u32;
            let values = top.wrapping_add(1);
            if span > 0 {
                append_digit(&mut keys, values, words, flip, least, drop);
            }
            greatest = greatest * values + top;
            exact = exact && drop == 0;
        }
        Self { keys, greatest, exact }
    }
}

/// Whether a sample shows that most words crowd near the least, and ever more closely.
fn spans_magnitudes(words: &[u64], flip: u64, least: u64, span: u64) -> bool {
    const SAMPLE: usize = 16;
    let mut sample: [u64; SAMPLE] =
        std::array::from_fn(|n| (words[n * words.len() / SAMPLE] ^ flip) - least);
    sample.sort_unstable();
    let [low, median, high] = [1, 2, 3].map(|quartile| sample[quartile * SAMPLE / 4]);
    span > words.len() as u64 && median < span / 64 && low < high / 16
}

/// The exponent and the leading digits of `word + 1` as a float.
fn logarithm(word: u64) -> u32 {
    (((word as f64 + 1.0).to_bits() - 1_f64.to_bits()) >> 27) as u32
}

/// The least `word ^ flip`, and how far the greatest is from it. There must be a word.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn word_span(words: &[u64], flip: u64) -> (u64, u64) {
    let mut least = u64::MAX;
    let mut greatest = 0;
    for &word in words {
        least = least.min(word ^ flip);
        greatest = greatest.max(word ^ flip);
    }
    (least, greatest - least)
}

/// Appends `(word ^ flip) - least`, without its low `drop` bits, to each key as a digit in `base`.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn append_digit(keys: &mut [u32], base: u32, words: &[u64], flip: u64, least: u64, drop: u32) {
    for (key, &word) in keys.iter_mut().zip(words) {
        let digit = ((word ^ flip).wrapping_sub(least) >> (drop % 64)) as u32;
        *key = key.wrapping_mul(base).wrapping_add(digit);
    }
}

/// Sorts `keys`, of which there are more than [`FEW`], and returns the row that each came from.
fn sort_short_keys(keys: &mut [u32], greatest: u32) -> Vec<u32> {
    let entries = scatter(keys, greatest);
    let mut order = vec![0; keys.len()];
    place(&entries, keys, &mut order);
    order
}

/// Each key above its row number, and within [`REACH`] of its place in the order.
pub fn scatter(keys: &[u32], greatest: u32) -> Vec<u64> {
    let shift = (u32::BITS - greatest.leading_zeros()).saturating_sub(keys.len().ilog2() - 1);
    let mut cursors = vec![0_u32; (greatest >> shift) as usize + 1];
    for &key in keys {
        cursors[(key >> shift) as usize] += 1;
    }
    let mut start = 0;
    let mut crowded = Vec::new();
    for cursor in &mut cursors {
        let rows = std::mem::replace(cursor, start as u32) as usize;
        if rows > REACH + 1 {
            crowded.push(start..start + rows);
        }
        start += rows;
    }
    let mut entries = vec![0; keys.len()];
    for (&key, row) in keys.iter().zip(0..) {
        let cursor = &mut cursors[(key >> shift) as usize];
        entries[*cursor as usize] = u64::from(key) << 32 | row;
        *cursor += 1;
    }
    for bucket in crowded {
        let bucket = &mut entries[bucket];
        if bucket.len() <= FEW {
            bucket.sort_unstable();
        } else if !bucket.is_sorted() {
            let keys: Vec<u64> = bucket.iter().map(|entry| entry >> 32).collect();
            permute(bucket, &sort(&keys, 0, None));
        }
    }
    entries
}

/// Writes the keys and the rows of [scattered](scatter) `entries` in order.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn place(entries: &[u64], keys: &mut [u32], rows: &mut [u32]) {
    place_portably(entries, keys, rows);
}

/// [`place`] with the instructions that every processor of the target has.
#[inline(always)]
pub fn place_portably(entries: &[u64], keys: &mut [u32], rows: &mut [u32]) {
    const BLOCK: usize = 256;
    const LANES: usize = 32;
    // The keys of a block and its neighbours, as signed integers, which compare faster.
    let mut window = [0_i32; BLOCK + 2 * REACH];
    let mut moves = [0_i32; BLOCK];
    for (block, start) in entries.chunks(BLOCK).zip((0_usize..).step_by(BLOCK)) {
        let near = &entries[start.saturating_sub(REACH)..entries.len().min(start + BLOCK + REACH)];
        let (before, rest) = window.split_at_mut(REACH.saturating_sub(start));
        let (known, after) = rest.split_at_mut(near.len());
        before.fill(i32::MIN);
        after.fill(i32::MAX);
        for (key, entry) in known.iter_mut().zip(near) {
            *key = (entry >> 32) as i32 ^ i32::MIN;
        }
        for first in (0..block.len()).step_by(LANES) {
            let near = &window[first..first + LANES + 2 * REACH];
            let mut sums = [0; LANES];
            let own = &near[REACH..][..LANES];
            for offset in 0..REACH {
                let earlier = &near[offset..];
                let later = &near[REACH + 1 + offset..];
                for lane in 0..LANES {
                    sums[lane] +=
                        i32::from(later[lane] < own[lane]) - i32::from(earlier[lane] > own[lane]);
                }
            }
            moves[first..first + LANES].copy_from_slice(&sums);
        }
        for (at, (&entry, &moved)) in (start..).zip(block.iter().zip(&moves)) {
            let place = at.wrapping_add_signed(moved as isize);
            keys[place] = (entry >> 32) as u32;
            rows[place] = entry as u32;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// Constant, narrow, just too wide for a short key, wide, uneven, and clustered with outliers.
    const SHAPES: [fn(&mut StdRng) -> u64; 8] = [
        |_| 7,
        |rng| rng.random_range(0..100),
        |rng| [0, u32::MAX, rng.random()][rng.random_range(0..3)].into(),
        |rng| rng.random_range(0..1 << 33),
        |rng| rng.random(),
        |rng| rng.random::<u64>() >> rng.random_range(0..64),
        |rng| rng.random_range(0..4) << 62 | rng.random_range(0..300),
        |rng| if rng.random_bool(0.01) { u64::MAX } else { rng.random_range(0..5000) },
    ];

    #[test]
    fn it_sorts_as_a_stable_comparison_sort_does() {
        let rng = &mut StdRng::seed_from_u64(1);
        for (major, minor) in SHAPES.into_iter().flat_map(|a| SHAPES.map(|b| (a, b))) {
            for (rows, flip) in [(0, 0), (FEW + 1, 0), (256, 1 << 63), (260, 0), (3000, 1 << 63)] {
                let major: Vec<_> = (0..rows).map(|_| major(rng)).collect();
                let minor: Vec<_> = (0..rows).map(|_| minor(rng)).collect();
                let mut expected: Vec<u32> = (0..rows as u32).collect();
                expected.sort_by_key(|&row| (major[row as usize] ^ flip, minor[row as usize]));
                assert_eq!(sort_by_word_pairs(&major, flip, &minor), expected);
                let tie = |a: usize, b: usize| minor[a].cmp(&minor[b]);
                assert_eq!(sort_by_words(&major, flip, Some(tie)), expected);
            }
        }
    }

    #[test]
    fn the_portable_twin_places_rows_alike() {
        let rng = &mut StdRng::seed_from_u64(2);
        let keys: Vec<u32> = (0..1000).map(|_| rng.random()).collect();
        let entries = scatter(&keys, u32::MAX);
        let [chosen, portable] = [place, place_portably].map(|place| {
            let (mut keys, mut rows) = (vec![0; 1000], vec![0; 1000]);
            place(&entries, &mut keys, &mut rows);
            (keys, rows)
        });
        assert!(chosen.0.is_sorted() && chosen == portable);
    }
}
