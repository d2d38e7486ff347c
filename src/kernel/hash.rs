//! Hashes a column of 64-bit normalised keys, with vector instructions chosen at run time.
//!
//! Each use takes a seed of its own, so that rows which share a partition still spread over a
//! table.

use multiversion::multiversion;

/// Hashes one key. It folds and multiplies twice, because once leaves arithmetic progressions
/// clustered.
#[inline(always)]
pub fn mix(norm_key: u64, seed: u64) -> u64 {
    let x = norm_key ^ seed;
    let x = (x ^ (x >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (x ^ (x >> 29)).wrapping_mul(0xD6E8_FEB8_6659_FD93)
}

/// Writes the top `bits` (at most 32) of each normalised key's hash.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn hash_keys(norm_keys: &[u64], seed: u64, bits: u32, out: &mut [u32]) {
    for (out, &norm_key) in out.iter_mut().zip(norm_keys) {
        *out = ((mix(norm_key, seed) >> 32) >> (32 - bits)) as u32;
    }
}

/// Folds one more key column into running hashes. Equal hashes stay equal only with equal words.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn fold_words(words: &[u64], hashes: &mut [u64]) {
    for (hash, &word) in hashes.iter_mut().zip(words) {
        *hash = mix(*hash, 0x243F_6A88_85A3_08D3).rotate_left(32) ^ word;
    }
}

/// The least and greatest normalised key, read as signed integers.
#[multiversion(targets("x86_64+avx512f+avx512dq+avx512vl", "x86_64+avx2"))]
pub fn key_bounds(norm_keys: &[u64]) -> (i64, i64) {
    let mut least = i64::MAX;
    let mut greatest = i64::MIN;
    for &norm_key in norm_keys {
        least = least.min(norm_key as i64);
        greatest = greatest.max(norm_key as i64);
    }
    (least, greatest)
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn the_vector_loop_takes_the_top_bits_of_each_hash() {
        let (keys, mut out) = (Vec::from_iter(0..100), [1; 100]);
        hash_keys(&keys, 5, 10, &mut out);
        assert!(keys.iter().zip(out).all(|(&key, out)| u64::from(out) == mix(key, 5) >> 54));
        hash_keys(&keys, 5, 0, &mut out);
        assert_eq!(out, [0; 100]);
    }

    #[test]
    fn arithmetic_progressions_spread_evenly() {
        for step in [1, 1000, 1 << 20, 1 << 32, 1 << 48] {
            let mut counts = [0; 64];
            (0..64_000).for_each(|n| counts[(mix(n * step, 1) >> 58) as usize] += 1);
            assert!(counts.iter().all(|count| (850..1150).contains(count)), "step {step}");
        }
    }

    #[test]
    fn the_order_of_key_columns_counts() {
        let mut hashes = [0, 0];
        fold_words(&[1, 2], &mut hashes);
        fold_words(&[2, 1], &mut hashes);
        assert_ne!(hashes[0], hashes[1]);
    }

    #[test]
    fn bounds_are_signed() {
        assert_eq!(key_bounds(&[3, -4_i64 as u64, 9]), (-4, 9));
    }
}
