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
//! # Invariants
//!
//! - Entry `n + 1` belongs to row `n`, since rows are only ever appended.
//! - Links fall along every chain, since a new row goes in at the head. So the one comparison
//!   `link > skip` both ends a chain and leaves out the first `skip` rows, which is how a round
//!   avoids the pairs of two old rows.
//! - A hashed table has at least two slots for each row, up to 2³¹ slots.
//! - The last slot of a dense table is empty. Keys outside its range are sent there.

use super::hash::{hash_keys, key_bounds};

const SEED: u64 = 0x8EBC_6AF0_9C88_C6E3;
/// Rows hashed and probed together; their working lists fit the first-level cache.
const BLOCK: usize = 1024;
/// Links followed in one call to [`Table::probe`], which bounds its time.
const WORK: usize = 1 << 17;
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
    /// The slot is `norm_key - least`. The last slot stays empty, for normalised keys out of range.
    Dense {
        least: u64,
    },
}

/// An index over the normalised keys of a set of rows.
pub struct Table {
    slots: Slots,
    heads: Vec<u32>,
    /// Indexed by link. Empty when the slots are dense and no normalised key repeats: a head is
    /// then a match.
    entries: Vec<Entry>,
}

impl Default for Table {
    fn default() -> Self {
        Self { slots: Slots::Hashed { bits: 0 }, heads: vec![0], entries: vec![Entry::default()] }
    }
}

impl Table {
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

    /// A table indexed by normalised key, for normalised keys that [`Self::dense_bytes_for`]
    /// accepts.
    pub fn dense(norm_keys: &[u64]) -> Self {
        let (least, greatest) = key_bounds(norm_keys);
        let mut heads = vec![0; greatest.abs_diff(least) as usize + 2];
        let least = least as u64;
        let mut repeats = 0;
        for (row, &norm_key) in norm_keys.iter().enumerate() {
            let head = &mut heads[norm_key.wrapping_sub(least) as usize];
            repeats |= *head;
            *head = row as u32 + 1;
        }
        debug_assert_eq!(heads.last(), Some(&0), "keys out of range must find nothing");
        let mut table = Self { slots: Slots::Dense { least }, heads, entries: Vec::new() };
        if repeats != 0 {
            table.heads.fill(0);
            table.entries.reserve_exact(norm_keys.len() + 1);
            table.entries.push(Entry::default());
            table.insert(norm_keys);
        }
        table
    }

    /// Adds rows to a hashed table, numbered after those that it holds.
    pub fn extend(&mut self, norm_keys: &[u64]) {
        debug_assert!(matches!(self.slots, Slots::Hashed { .. }), "a dense table cannot grow");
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
            self.find_slots(norm_keys, &mut slots);
            let (first, heads) = (self.entries.len() as u32, self.heads.as_mut_slice());
            self.entries.extend(norm_keys.iter().zip(&slots).enumerate().map(
                |(i, (&norm_key, &slot))| Entry {
                    norm_key,
                    next: std::mem::replace(&mut heads[slot as usize], first + i as u32),
                },
            ));
        }
    }

    fn find_slots(&self, norm_keys: &[u64], slots: &mut [u32; BLOCK]) {
        match self.slots {
            Slots::Hashed { bits } => hash_keys(norm_keys, SEED, bits, slots),
            Slots::Dense { least } => {
                let empty = self.heads.len() as u64 - 1;
                for (slot, &norm_key) in slots.iter_mut().zip(norm_keys) {
                    *slot = norm_key.wrapping_sub(least).min(empty) as u32;
                }
            }
        }
    }

    /// Appends pairs of rows with equal normalised keys to `found` (the table's) and `probing` (of
    /// `norm_keys`), until there are about `limit` or the call has done its share of work.
    pub fn probe(
        &self,
        norm_keys: &[u64],
        cursor: &mut Cursor,
        limit: usize,
        found: &mut Vec<u32>,
        probing: &mut Vec<u32>,
    ) {
        let mut work = 0;
        while work < WORK && !cursor.is_done(norm_keys.len()) {
            if cursor.live == 0 {
                self.start_block(norm_keys, cursor);
                work += BLOCK;
            } else if !found.is_empty() && found.len() + cursor.live > limit {
                return;
            } else {
                work += cursor.live + 8;
                self.follow_links(norm_keys, cursor, found, probing);
            }
        }
    }

    fn start_block(&self, norm_keys: &[u64], cursor: &mut Cursor) {
        let start = cursor.next_row;
        let norm_keys = &norm_keys[start..norm_keys.len().min(start + BLOCK)];
        let mut slots = [0; BLOCK];
        self.find_slots(norm_keys, &mut slots);
        let (mut live, floor, lists) = (0, cursor.floor, &mut *cursor.lists);
        let slots = &mut slots[..norm_keys.len()];
        for slot in slots.iter_mut() {
            *slot = self.heads[*slot as usize];
        }
        for (i, &link) in slots.iter().enumerate() {
            lists.rows[live % BLOCK] = (start + i) as u32;
            lists.links[live % BLOCK] = link;
            live += usize::from(link > floor);
        }
        cursor.next_row += norm_keys.len();
        cursor.live = live;
    }

    fn follow_links(
        &self,
        norm_keys: &[u64],
        cursor: &mut Cursor,
        found: &mut Vec<u32>,
        probing: &mut Vec<u32>,
    ) {
        let (count, floor, lists) = (cursor.live.min(BLOCK), cursor.floor, &mut *cursor.lists);
        if self.entries.is_empty() {
            found.extend(lists.links[..count].iter().map(|link| link - 1));
            probing.extend_from_slice(&lists.rows[..count]);
            cursor.live = 0;
            return;
        }
        // The entries are loaded in a loop of their own, so that no cache miss waits for another.
        for (entry, &link) in lists.entries.iter_mut().zip(&lists.links[..count]) {
            *entry = self.entries[link as usize];
        }
        let (mut live, mut hits) = (0, 0);
        for i in 0..count {
            let (row, entry) = (lists.rows[i], lists.entries[i]);
            debug_assert!(entry.next < lists.links[i], "links fall along a chain");
            lists.hit_rows[hits % BLOCK] = row;
            lists.hit_found[hits % BLOCK] = lists.links[i] - 1;
            hits += usize::from(entry.norm_key == norm_keys[row as usize]);
            lists.rows[live % BLOCK] = row;
            lists.links[live % BLOCK] = entry.next;
            live += usize::from(entry.next > floor);
        }
        found.extend_from_slice(&lists.hit_found[..hits]);
        probing.extend_from_slice(&lists.hit_rows[..hits]);
        cursor.live = live;
    }
}

struct Lists {
    rows: [u32; BLOCK],
    links: [u32; BLOCK],
    entries: [Entry; BLOCK],
    hit_rows: [u32; BLOCK],
    hit_found: [u32; BLOCK],
}

/// How far a probe has come.
pub struct Cursor {
    floor: u32,
    next_row: usize,
    /// How many rows of the current block are part way down a chain.
    live: usize,
    lists: Box<Lists>,
}

impl Cursor {
    /// A probe that passes over the table's first `skip` rows.
    pub fn new(skip: usize) -> Self {
        let lists = Box::new(Lists {
            rows: [0; BLOCK],
            links: [0; BLOCK],
            entries: [Entry::default(); BLOCK],
            hit_rows: [0; BLOCK],
            hit_found: [0; BLOCK],
        });
        Self { floor: skip as u32, next_row: 0, live: 0, lists }
    }

    pub fn is_done(&self, rows: usize) -> bool {
        self.live == 0 && self.next_row == rows
    }

    /// Gives up the rest of the chain for each probing row that `keep` rejects.
    pub fn retain(&mut self, keep: impl Fn(u32) -> bool) {
        let (mut live, lists) = (0, &mut *self.lists);
        for i in 0..self.live {
            let row = lists.rows[i];
            (lists.rows[live], lists.links[live]) = (row, lists.links[i]);
            live += usize::from(keep(row));
        }
        self.live = live;
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    /// The sorted pairs of a table's row and a probing row.
    fn pairs(table: &Table, probes: &[u64], skip: usize, limit: usize) -> Vec<(u32, u32)> {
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
        let table = Table::hashed(&[10, 25, 10, 31]);
        assert_eq!(pairs(&table, &[10, 7, 31], 0, 100), [(0, 0), (2, 0), (3, 2)]);
        assert_eq!(pairs(&table, &[10, 7, 31], 1, 100), [(2, 0), (3, 2)]);
    }

    #[test]
    fn every_kind_of_table_finds_what_nested_loops_find() {
        let probes: Vec<u64> = (-1200_i64..2000).map(|key| key as u64).collect();
        for distinct in [7, 900, 2500] {
            let keys: Vec<u64> = (0..2500_i64).map(|n| (n * 13 % distinct - 700) as u64).collect();
            let mut grown = Table::default();
            keys.chunks(333).for_each(|keys| grown.extend(keys));
            for (skip, limit) in [(0, usize::MAX), (1000, 50)] {
                let rows = (0..).zip(&keys).skip(skip);
                let equal = |(row, key)| {
                    let matches = (0..).zip(&probes).filter(move |(_, probe)| *probe == key);
                    matches.map(move |(probe, _)| (row, probe))
                };
                let expected: Vec<(u32, u32)> = rows.flat_map(equal).collect();
                for table in [&Table::hashed(&keys), &Table::dense(&keys), &grown] {
                    assert_eq!(pairs(table, &probes, skip, limit), expected);
                }
            }
        }
    }

    #[test]
    fn only_keys_that_lie_close_together_are_dense() {
        assert!(Table::dense_bytes_for(100, (-50, 400)).is_some());
        assert!(Table::dense_bytes_for(100, (0, 600)).is_none());
        assert!(Table::dense_bytes_for(100, (i64::MIN, i64::MAX)).is_none());
    }
}
