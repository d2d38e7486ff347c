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

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn equal_keys_share_a_partition_and_keep_their_order() {
        let keys: Vec<u64> = (0..1000).map(|row| row % 97).collect();
        let Partitioning { order, offsets } = partition(&keys, seed(0), 3);
        assert_eq!((offsets.len(), offsets[0], offsets[8]), (9, 0, 1000));
        let mut homes = [None; 97];
        for (home, range) in offsets.windows(2).enumerate() {
            let rows = &order[range[0] as usize..range[1] as usize];
            assert!(rows.is_sorted_by(|a, b| a < b));
            for &row in rows {
                assert_eq!(*homes[keys[row as usize] as usize].get_or_insert(home), home);
            }
        }
    }

    #[test]
    fn the_next_pass_splits_a_partition_again() {
        let first = partition(&Vec::from_iter(0..4000), seed(0), 2);
        let rows = &first.order[..first.offsets[1] as usize];
        let second = partition(&Vec::from_iter(rows.iter().map(|&row| row.into())), seed(1), 2);
        assert!(second.offsets.windows(2).all(|range| range[1] - range[0] > 150));
    }
}
