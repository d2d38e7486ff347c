//! A compact set of normalised keys, to test rows against before they reach a join.
//!
//! A set never rejects a key that was put in. Keys that fill their range densely get a bitmap,
//! which is exact. Others get a Bloom filter with four bits of one word for each key, so that a
//! test costs one cache miss (Lang, Neumann, Kemper and Boncz, "Performance-Optimal Filtering", 2019).

use arrow::buffer::BooleanBuffer;
use multiversion::multiversion;

use super::hash::key_bounds;

const SEED: u64 = 0x2545_F491_4F6C_DD1D;
/// With this many bits for each key, about one absent key in 130 passes a Bloom filter.
const BLOOM_BITS: usize = 16;
/// With fewer, it passes too many to be worth testing.
const LEAST_BLOOM_BITS: usize = 4;

pub enum KeySet {
    /// Bit `key - least` is set. The last bit never is, and stands for all other keys.
    Bitmap {
        least: u64,
        words: Vec<u64>,
    },
    Bloom {
        words: Vec<u64>,
    },
}

impl KeySet {
    /// The set of all `keys`, in at most `most_bytes`.
    pub fn of(keys: &[impl AsRef<[u64]>], most_bytes: usize) -> Self {
        let parts = || keys.iter().map(AsRef::as_ref);
        let count: usize = parts().map(<[u64]>::len).sum();
        let (least, greatest) = (parts().map(key_bounds))
            .fold((i64::MAX, i64::MIN), |all, part| (all.0.min(part.0), all.1.max(part.1)));
        let span = if count == 0 { 0 } else { greatest.abs_diff(least) };
        let mut set = match span / 8 <= (16 * count + (256 << 10)).min(most_bytes) as u64 {
            true => {
                Self::Bitmap { least: least as u64, words: vec![0; (span as usize + 1) / 64 + 1] }
            }
            false => Self::bloom((count * BLOOM_BITS / 8).max(32 << 10).min(most_bytes)),
        };
        parts().for_each(|part| set.insert(part));
        set
    }

    /// An empty set that can take any keys.
    pub fn bloom(bytes: usize) -> Self {
        Self::Bloom { words: vec![0; (bytes / 8).clamp(1, u32::MAX as usize)] }
    }

    /// Adds `keys`, which for a bitmap lie within its range.
    pub fn insert(&mut self, keys: &[u64]) {
        match self {
            Self::Bitmap { least, words } => {
                for offset in keys.iter().map(|key| key.wrapping_sub(*least)) {
                    words[(offset / 64) as usize] |= 1 << (offset % 64);
                }
            }
            Self::Bloom { words } => {
                for &key in keys {
                    let (word, bits) = bloom_place(key, words.len());
                    words[word] |= bits;
                }
            }
        }
    }

    /// Whether it would pass most absent keys once it holds `keys` distinct ones.
    pub fn is_saturated_by(&self, keys: usize) -> bool {
        matches!(self, Self::Bloom { words } if 64 * words.len() < keys * LEAST_BLOOM_BITS)
    }

    pub fn bytes(&self) -> usize {
        let (Self::Bitmap { words, .. } | Self::Bloom { words }) = self;
        size_of_val(&words[..])
    }

    /// Which of `keys` may be in the set.
    pub fn test(&self, keys: &[u64]) -> BooleanBuffer {
        let mut passed = vec![0; keys.len().div_ceil(64)];
        match self {
            Self::Bitmap { least, words } => test_bitmap(words, *least, keys, &mut passed),
            Self::Bloom { words } => test_bloom(words, keys, &mut passed),
        }
        BooleanBuffer::new(passed.into(), 0, keys.len())
    }
}

/// The word of a key, and its bits there. One wide multiplication mixes well enough for a filter.
#[inline(always)]
fn bloom_place(key: u64, words: usize) -> (usize, u64) {
    let product = u128::from(key ^ SEED) * 0x9E37_79B9_7F4A_7C15;
    let hash = (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xD6E8_FEB8_6659_FD93);
    (
        (((hash >> 32) * words as u64) >> 32) as usize,
        PATTERNS[(hash >> 21) as usize % PATTERNS.len()],
    )
}

/// Words with four bits set. Looking one up is quicker than making it.
static PATTERNS: [u64; 2048] = {
    let mut patterns = [0_u64; 2048];
    let mut number = 0;
    let mut state = SEED;
    while number < patterns.len() {
        state = state.wrapping_mul(0x5851_F42D_4C95_7F2D).wrapping_add(1);
        patterns[number] |= 1 << (state >> 58);
        number += (patterns[number].count_ones() == 4) as usize;
    }
    patterns
};

#[multiversion(targets("x86_64+avx2+bmi2"))]
fn test_bitmap(words: &[u64], least: u64, keys: &[u64], passed: &mut [u64]) {
    let last = 64 * words.len() as u64 - 1;
    for (passed, keys) in passed.iter_mut().zip(keys.chunks(64)) {
        let mut verdicts = 0;
        for (i, key) in keys.iter().enumerate() {
            let offset = key.wrapping_sub(least).min(last);
            verdicts |= (words[(offset / 64) as usize] >> (offset % 64) & 1) << i;
        }
        *passed = verdicts.to_le();
    }
}

#[multiversion(targets("x86_64+avx2+bmi2"))]
fn test_bloom(words: &[u64], keys: &[u64], passed: &mut [u64]) {
    let mut found = [0; 256];
    let mut wanted = [0; 256];
    for (passed, keys) in passed.chunks_mut(4).zip(keys.chunks(256)) {
        for ((found, wanted), &key) in found.iter_mut().zip(&mut wanted).zip(keys) {
            let (place, bits) = bloom_place(key, words.len());
            *found = place as u64;
            *wanted = bits;
        }
        // The words are loaded in a loop of their own, so that many cache misses overlap.
        found[..keys.len()].iter_mut().for_each(|found| *found = words[*found as usize]);
        let groups = found.as_chunks::<64>().0.iter().zip(wanted.as_chunks::<64>().0);
        for (passed, (found, wanted)) in passed.iter_mut().zip(groups) {
            let verdict = |i: usize| u64::from(wanted[i] & !found[i] == 0) << i;
            *passed = (0..64).fold(0, |verdicts, i| verdicts | verdict(i)).to_le();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bitmap_passes_its_keys_and_no_other() {
        for span in [0_i64, 1, 62, 63, 64, 127, 1000] {
            let keys = [vec![-5_i64 as u64], vec![(span - 5) as u64]];
            let probes: Vec<_> =
                (-200..1200).chain([i64::MIN, i64::MAX]).map(|k| k as u64).collect();
            let passed = KeySet::of(&keys, 1 << 20).test(&probes);
            assert!(passed.iter().eq(probes.iter().map(|probe| keys.concat().contains(probe))));
        }
        assert_eq!(KeySet::of(&[[]], 1 << 20).test(&[0, 1, i64::MAX as u64]).count_set_bits(), 0);
    }

    #[test]
    fn a_bloom_filter_passes_its_keys_and_few_others() {
        for step in [1 << 20, 1_000_003, 0x9E37_79B9_7F4A_7C15] {
            let every = |first: u64| (first..100_000).step_by(2).map(move |k| k.wrapping_mul(step));
            let (keys, absent): (Vec<_>, Vec<_>) = (every(0).collect(), every(1).collect());
            let set = KeySet::of(&[&keys], 1 << 20);
            assert!(matches!(set, KeySet::Bloom { .. }));
            assert_eq!(set.test(&keys).count_set_bits(), keys.len());
            assert!(set.test(&absent).count_set_bits() < absent.len() / 70);
        }
    }
}
