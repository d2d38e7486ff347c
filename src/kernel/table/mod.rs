//! A chained hash table from normalised keys to row numbers, probed a block of rows at a time.
//!
//! # Example
//!
//! Rows 0 to 3 have the keys 10, 25, 10 and 31. Say that 10 and 31 hash to slot 1, and 25 to slot
//! 3. A *link* is a row number plus one, so that zero can end a chain.
//!
//! ```text
//! heads                   entries
//! slot  link              link  key  next
//!   0    0                  0    -    -     (unused)
//!   1    4 -----------+     1   10    0  <-----+     row 0
//!   2    0            |     2   25    0        |     row 1
//!   3    2            |     3   10    1  <--+ -+     row 2
//!                     +-->  4   31    3  ---+        row 3
//! ```
//!
//! A probe for 10 starts at link 4, where the key differs. It goes on to links 3 and 1, and so
//! finds rows 2 and 0.
//!
//! A probe takes 1,024 rows together, and moves all of them one link down their chains in each
//! pass. The loads of one pass do not depend on each other, so their cache misses overlap.
//!
//! If the keys lie close together, a *dense* table takes `key - least` as the slot, without
//! hashing. If no key repeats either, it has no entries at all, because a head is then a match.
//!
//! A table that is too large for the cache is filled [by many threads](SharedTable). Its heads are
//! *tagged*: each key of a chain sets one of the bits that the link leaves free, so that most probes
//! without a match end at the head (Leis, Boncz, Kemper and Neumann, "Morsel-Driven Parallelism",
//! 2014).
//!
//! # Invariants
//!
//! - Entry `n + 1` belongs to row `n`, since rows are only ever appended.
//! - A new row goes in at the head of its chain. So if the first `skip` rows went in before all
//!   others, the one comparison `link > skip` both ends a chain and leaves those rows out. That is
//!   how a round avoids the pairs of two old rows.
//! - A hashed table has at least two slots for each row, up to 2³¹ slots.
//! - The last slot of a dense table is empty. Keys outside its range are sent there.

mod probe;
mod shared;

pub use self::probe::Cursor;
pub use self::shared::SharedTable;
use super::hash::hash_keys;
use super::select::BLOCK;

const SEED: u64 = 0x8EBC_6AF0_9C88_C6E3;
/// Normalised keys index the table directly when they span at most this many values a row.
const DENSE_SPAN: u64 = 6;

/// A link is a row number plus one; zero ends a chain.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Entry {
    norm_key: u64,
    next: u32,
}

#[derive(Clone, Copy)]
enum Slots {
    Hashed {
        bits: u32,
    },
    /// The low `link_bits` of a head are its link, and the others its tags.
    Tagged {
        bits: u32,
        link_bits: u32,
    },
    /// The slot is `norm_key - least`. The last slot stays empty, for normalised keys out of range.
    Dense {
        least: u64,
    },
}

/// An index over the normalised keys of a set of rows.
pub struct KeyTable {
    slots: Slots,
    heads: Vec<u32>,
    /// Indexed by link. Empty when the slots are dense and no normalised key repeats: a head is
    /// then a match.
    entries: Vec<Entry>,
}

impl Default for KeyTable {
    fn default() -> Self {
        Self { slots: Slots::Hashed { bits: 0 }, heads: vec![0], entries: vec![Entry::default()] }
    }
}

impl KeyTable {
    /// What a row costs in a growing table: its entry, its slots, and their room to grow.
    pub const GROWING_ROW_BYTES: usize = 32;

    /// The most memory that a table over `rows` rows takes.
    pub fn bytes_for(rows: usize) -> usize {
        rows * size_of::<Entry>() + (4 << Self::bits_for(rows)) + 64
    }

    /// The most memory that a dense table takes, if normalised keys in `range` are dense enough for
    /// one.
    pub fn dense_bytes_for(rows: usize, (least, greatest): (i64, i64)) -> Option<usize> {
        let span = greatest.abs_diff(least);
        (rows > 0 && span < DENSE_SPAN * rows as u64 && span < u64::from(u32::MAX) - 2)
            .then(|| span as usize * 4 + rows * size_of::<Entry>() + 64)
    }

    fn bits_for(rows: usize) -> u32 {
        (rows * 2).next_power_of_two().trailing_zeros().min(31)
    }

    /// A hashed table, which can take more rows later.
    pub fn hashed(norm_keys: &[u64]) -> Self {
        let mut table = Self::default();
        table.extend(norm_keys);
        table
    }

    /// Adds rows to a hashed table, numbered after those that it holds.
    pub fn extend(&mut self, norm_keys: &[u64]) {
        debug_assert!(matches!(self.slots, Slots::Hashed { .. }), "no other table can grow");
        let bits = Self::bits_for(self.entries.len() - 1 + norm_keys.len());
        if self.heads.len() < 1 << bits {
            let old: Vec<u64> = self.entries.drain(1..).map(|entry| entry.norm_key).collect();
            self.slots = Slots::Hashed { bits };
            self.heads = vec![0; 1 << bits];
            self.insert(&old);
        }
        self.insert(norm_keys);
        debug_assert!(self.heads.len() >= (2 * (self.entries.len() - 1)).min(1 << 31));
    }

    fn insert(&mut self, norm_keys: &[u64]) {
        debug_assert!(
            u32::try_from(self.entries.len() + norm_keys.len()).is_ok(),
            "a link is 32 bits"
        );
        if self.entries.spare_capacity_mut().len() < norm_keys.len() {
            self.entries.reserve_exact(norm_keys.len().max(self.entries.len() / 4));
        }
        let mut slots = [0; BLOCK];
        for norm_keys in norm_keys.chunks(BLOCK) {
            self.slots.find(self.heads.len(), norm_keys, &mut slots);
            let first = self.entries.len() as u32;
            let heads = self.heads.as_mut_slice();
            self.entries.extend(norm_keys.iter().zip(&slots).enumerate().map(
                |(i, (&norm_key, &slot))| Entry {
                    norm_key,
                    next: std::mem::replace(&mut heads[slot as usize], first + i as u32),
                },
            ));
        }
    }

    /// The normalised keys of `rows`, unless the table has no entries.
    pub fn norm_keys(&self, rows: &[u32]) -> Option<Vec<u64>> {
        let norm_key = |&row: &u32| self.entries[row as usize + 1].norm_key;
        (!self.entries.is_empty()).then(|| rows.iter().map(norm_key).collect())
    }
}

impl Slots {
    /// Writes the slot of each key among `heads`. For tagged heads it writes 32 bits of the hash,
    /// which [`slot_and_tag`] takes apart.
    fn find(self, heads: usize, norm_keys: &[u64], slots: &mut [u32]) {
        match self {
            Self::Hashed { bits } => hash_keys(norm_keys, SEED, bits, slots),
            Self::Tagged { .. } => hash_keys(norm_keys, SEED, 32, slots),
            Self::Dense { least } => {
                for (slot, &norm_key) in slots.iter_mut().zip(norm_keys) {
                    *slot = norm_key.wrapping_sub(least).min(heads as u64 - 1) as u32;
                }
            }
        }
    }
}

/// The top `bits` of a hash choose the slot, and the rest one of the bits above the link.
#[inline(always)]
fn slot_and_tag(hash: u32, bits: u32, link_bits: u32) -> (usize, u32) {
    let wide = u64::from(hash) << bits;
    let tag = (u64::from(wide as u32) * u64::from(32 - link_bits)) >> 32;
    ((wide >> 32) as usize, 1 << (link_bits + tag as u32))
}

#[cfg(test)]
mod tests {

    use super::super::hash::key_bounds;
    use super::*;

    /// The sorted pairs of a table's row and a probing row.
    fn pairs(table: &KeyTable, probes: &[u64], skip: usize, limit: usize) -> Vec<(u32, u32)> {
        let (mut cursor, mut all) = (Cursor::new(skip), Vec::new());
        while !cursor.is_done(probes.len()) {
            let (mut found, mut probing) = (Vec::new(), Vec::new());
            table.probe(probes, &mut cursor, limit, &mut found, &mut probing);
            assert!(found.len() <= limit.max(BLOCK));
            all.extend(found.into_iter().zip(probing));
        }
        all.sort_unstable();
        all
    }

    #[test]
    fn the_example_finds_both_rows_of_a_key() {
        let table = KeyTable::hashed(&[10, 25, 10, 31]);
        assert_eq!(pairs(&table, &[10, 7, 31], 0, 100), [(0, 0), (2, 0), (3, 2)]);
        assert_eq!(pairs(&table, &[10, 7, 31], 1, 100), [(2, 0), (3, 2)]);
    }

    #[test]
    fn every_kind_of_table_finds_what_nested_loops_find() {
        let probes: Vec<u64> = (-1200_i64..2000).map(|key| key as u64).collect();
        for distinct in [7, 900, 2500] {
            let keys: Vec<u64> = (0..2500_i64).map(|n| (n * 13 % distinct - 700) as u64).collect();
            let mut grown = KeyTable::default();
            keys.chunks(333).for_each(|keys| grown.extend(keys));
            let [tagged, dense] = [None, Some(key_bounds(&keys))].map(|range| {
                let table = SharedTable::new(keys.len(), range);
                for phase in [0..1000, 1000..keys.len()] {
                    std::thread::scope(|scope| {
                        for first in phase.step_by(250) {
                            let (table, keys) = (&table, &keys[first..first + 250]);
                            scope.spawn(move || table.insert(first, keys));
                        }
                    });
                }
                table.finish()
            });
            for (skip, limit) in [(0, usize::MAX), (1000, 50)] {
                let rows = (0..).zip(&keys).skip(skip);
                let equal = |(row, key)| {
                    let matches = (0..).zip(&probes).filter(move |(_, probe)| *probe == key);
                    matches.map(move |(probe, _)| (row, probe))
                };
                let expected: Vec<(u32, u32)> = rows.flat_map(equal).collect();
                for table in [&KeyTable::hashed(&keys), &tagged, &dense, &grown] {
                    assert_eq!(pairs(table, &probes, skip, limit), expected);
                }
            }
        }
    }

    #[test]
    fn only_keys_that_lie_close_together_are_dense() {
        assert!(KeyTable::dense_bytes_for(100, (-50, 400)).is_some());
        assert!(KeyTable::dense_bytes_for(100, (0, 600)).is_none());
        assert!(KeyTable::dense_bytes_for(100, (i64::MIN, i64::MAX)).is_none());
    }
}
