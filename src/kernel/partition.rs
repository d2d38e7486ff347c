//! Groups rows by hash partition with a counting sort, which keeps arrival order within each.
//!
//! The rows may lie in several batches. Each is read once, in order, and its values are *scattered*
//! to their places. That writes to as many places at once as there are partitions, too many for the
//! processor to foresee, so each write also asks for the next line of its partition.

use std::mem::MaybeUninit;

use super::hash::hash_keys;
use super::prefetch::{LINE, prefetch};

/// The seed of a join's first partitioning; pass `n` of a repartitioning uses `seed(n)`.
pub fn seed(pass: u32) -> u64 {
    0xA076_1D64_78BD_642F_u64.wrapping_mul(u64::from(pass) + 1)
}

/// A permutation that groups rows by partition.
pub struct Partitioning {
    /// The partition of each row.
    homes: Vec<u32>,
    /// Where each row goes. Every place occurs once.
    places: Vec<u32>,
    /// Partition `p` has the places `offsets[p]..offsets[p + 1]`.
    pub offsets: Vec<u32>,
}

impl Partitioning {
    /// Splits the rows of `batches` into `2^bits` partitions by the hash of their normalised keys.
    pub fn new(batches: &[&[u64]], seed: u64, bits: u32) -> Self {
        let rows = batches.iter().map(|norm_keys| norm_keys.len()).sum();
        assert!(u32::try_from(rows).is_ok(), "a place is 32 bits");
        let mut homes = vec![0; rows];
        let mut offsets = vec![0_u32; (1 << bits) + 1];
        let mut start = 0;
        for norm_keys in batches {
            let homes = &mut homes[start..start + norm_keys.len()];
            hash_keys(norm_keys, seed, bits, homes);
            homes.iter().for_each(|&home| offsets[home as usize + 1] += 1);
            start += norm_keys.len();
        }
        for p in 1..offsets.len() {
            offsets[p] += offsets[p - 1];
        }
        let mut cursors = offsets.clone();
        let cursors = cursors.as_mut_slice();
        let place = |&home: &u32| {
            cursors[home as usize] += 1;
            cursors[home as usize] - 1
        };
        Self { places: homes.iter().map(place).collect(), homes, offsets }
    }

    pub fn homes(&self) -> &[u32] {
        &self.homes
    }

    pub fn places(&self) -> &[u32] {
        &self.places
    }

    /// Row numbers, partition by partition.
    pub fn order(&self) -> Vec<u32> {
        self.scatter(std::iter::once(0..self.places.len() as u32))
    }

    /// The values of all rows, which `batches` give in turn, at their places.
    pub fn scatter<T: Copy>(
        &self,
        batches: impl IntoIterator<Item: IntoIterator<Item = T>>,
    ) -> Vec<T> {
        let rows = self.places.len();
        let mut written = 0;
        let mut scattered = Vec::with_capacity(rows);
        let room: &mut [MaybeUninit<T>] = &mut scattered.spare_capacity_mut()[..rows];
        for values in batches {
            for (value, &place) in values.into_iter().zip(&self.places[written..]) {
                let slot = room[place as usize].write(value);
                prefetch(std::ptr::from_ref(slot).wrapping_byte_add(LINE));
                written += 1;
            }
        }
        assert_eq!(written, rows, "each row has a value");
        // SAFETY: every place below `rows` occurs once, and a value was written to each. Zeroing
        // them first would make the partitioning a fifth slower.
        unsafe { scattered.set_len(rows) };
        scattered
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn equal_keys_share_a_partition_and_keep_their_order() {
        let keys: Vec<u64> = (0..1000).map(|row| row % 97).collect();
        let split = Partitioning::new(&[&keys[..300], &[], &keys[300..]], seed(0), 3);
        let (order, offsets) = (split.order(), &split.offsets);
        assert_eq!((offsets.len(), offsets[0], offsets[8]), (9, 0, 1000));
        let mut homes = [None; 97];
        for (home, range) in offsets.windows(2).enumerate() {
            let rows = &order[range[0] as usize..range[1] as usize];
            assert!(rows.is_sorted_by(|a, b| a < b));
            for &row in rows {
                assert_eq!(*homes[keys[row as usize] as usize].get_or_insert(home), home);
            }
        }
        let scattered = split.scatter(keys.chunks(77).map(|keys| keys.iter().copied()));
        assert!(order.iter().map(|&row| keys[row as usize]).eq(scattered));
    }

    #[test]
    #[should_panic = "each row has a value"]
    fn too_few_values_leave_no_place_unwritten() {
        Partitioning::new(&[&[1, 2, 3]], seed(0), 1).scatter([[1, 2]]);
    }

    #[test]
    fn the_next_pass_splits_a_partition_again() {
        let first = Partitioning::new(&[&Vec::from_iter(0..4000)], seed(0), 2);
        let rows = &first.order()[..first.offsets[1] as usize];
        let keys = Vec::from_iter(rows.iter().map(|&row| row.into()));
        let second = Partitioning::new(&[&keys], seed(1), 2);
        assert!(second.offsets.windows(2).all(|range| range[1] - range[0] > 150));
    }
}
