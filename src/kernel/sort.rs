//! Sorts rows by a 64-bit word, with ties left to a closure.
//!
//! The word's significant bits and the row number are packed into one integer by a vector loop, so
//! the sort itself moves and compares plain integers.

use std::cmp::Ordering;

use multiversion::multiversion;

/// Writes `(word ^ flip) - least`, without its low `drop` bits, above a row number of `row_bits`.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn pack_words(words: &[u64], flip: u64, least: u64, drop: u32, row_bits: u32, out: &mut [u64]) {
    for (row, (out, &word)) in out.iter_mut().zip(words).enumerate() {
        *out = ((word ^ flip) - least) >> drop << row_bits | row as u64;
    }
}

#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
fn word_range(words: &[u64], flip: u64) -> (u64, u64) {
    let (mut least, mut greatest) = (u64::MAX, 0);
    for &word in words {
        least = least.min(word ^ flip);
        greatest = greatest.max(word ^ flip);
    }
    (least, greatest)
}

/// Row numbers in the order of `word ^ flip`, and then of `tie` if there is one.
pub fn sort_by_words(
    words: &[u64],
    flip: u64,
    tie: Option<impl Fn(usize, usize) -> Ordering>,
) -> Vec<u32> {
    let (least, greatest) = word_range(words, flip);
    let row_bits = words.len().next_power_of_two().ilog2().max(1);
    let drop = row_bits.saturating_sub(greatest.wrapping_sub(least).leading_zeros());
    let mut packed = vec![0; words.len()];
    pack_words(words, flip, least, drop, row_bits, &mut packed);
    packed.sort_unstable();

    let row = |packed: u64| (packed & ((1 << row_bits) - 1)) as usize;
    if drop > 0 || tie.is_some() {
        for equal in packed
            .chunk_by_mut(|a, b| a >> row_bits == b >> row_bits)
            .filter(|equal| equal.len() > 1)
        {
            equal.sort_unstable_by(|&a, &b| {
                let (a, b) = (row(a), row(b));
                let by_word = (words[a] ^ flip).cmp(&(words[b] ^ flip));
                by_word.then_with(|| tie.as_ref().map_or(Ordering::Equal, |tie| tie(a, b)))
            });
        }
    }
    packed.into_iter().map(|packed| row(packed) as u32).collect()
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn it_sorts_as_a_comparison_sort_does() {
        // Wide words lose their low bits in packing, and narrow ones do not.
        let narrow: Vec<u64> = (0..500).map(|n| n * 37 % 101).collect();
        let wide: Vec<u64> = narrow.iter().map(|n| (n % 4) << 62 | n).collect();
        for (words, flip) in [(&narrow, 0), (&wide, 0), (&wide, 1 << 63), (&Vec::new(), 0)] {
            let mut expected: Vec<u32> = (0..words.len() as u32).rev().collect();
            expected.sort_by_key(|&row| words[row as usize] ^ flip);
            assert_eq!(sort_by_words(words, flip, Some(|a: usize, b: usize| b.cmp(&a))), expected);
        }
    }
}
