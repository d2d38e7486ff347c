//! Orders rows by hash partition with a counting sort, which keeps arrival order within each.

use super::hash::hash_keys;

/// The seed of a join's first partitioning; pass `n` of a repartitioning uses `seed(n)`.
pub fn seed(pass: u32) -> u64 {
    0xA076_1D64_78BD_642F_u64.wrapping_mul(u64::from(pass) + 1)
}

/// A permutation that groups rows by partition.
pub struct Partitioning {
    /// Row numbers, partition by partition.
    pub order: Vec<u32>,
    /// Partition `p` is `order[offsets[p]..offsets[p + 1]]`.
    pub offsets: Vec<u32>,
}

/// Splits rows into `2^bits` partitions by the hash of their normalised keys.
pub fn partition(norm_keys: &[u64], seed: u64, bits: u32) -> Partitioning {
    let mut homes = vec![0; norm_keys.len()];
    hash_keys(norm_keys, seed, bits, &mut homes);

    let mut offsets = vec![0_u32; (1 << bits) + 1];
    for &home in &homes {
        offsets[home as usize + 1] += 1;
    }
    for p in 1..offsets.len() {
        offsets[p] += offsets[p - 1];
    }

    let mut cursors = offsets.clone();
    let mut order = vec![0; norm_keys.len()];
    for (row, &home) in homes.iter().enumerate() {
        let cursor = &mut cursors[home as usize];
        order[*cursor as usize] = row as u32;
        *cursor += 1;
    }
    Partitioning { order, offsets }
}
