//! An index over keys that have all arrived. It is built once, and then only looked up.
//!
//! A lookup gives one *link* for each probing key: the first row with that key, plus one, or zero.
//! Repeated keys are expanded in a second step, so a probe of unique keys keeps its rows in order
//! (after Birler, Kemper and Neumann, "Robust Join Processing with Diamond Hardened Joins", 2024).
//!
//! ```text
//! row    0   1   2   3          slot (key - 7)  0  1  2  3 | 4
//! key    9   7   9  10          link            2  0  1  4 | 0   the last slot takes all other keys
//!
//! lookup(9) = link 1, and rows_of(link 1) = [0, 2]
//! ```
//!
//! How a key finds its link depends on how densely the keys fill their range: by subtraction, by
//! its rank in a bitmap of the range, or through a hash table with linear probing. Sorted keys that
//! will be looked up in order get a [`SortedIndex`] in place of the hash table.

use std::ops::Range;

use arrow::buffer::NullBuffer;
use multiversion::multiversion;

use super::hash::{hash_keys, key_bounds};
use super::sorted_index::{Ranges, SortedIndex};

const SEED: u64 = 0x5851_F42D_4C95_7F2D;
/// Keys that are hashed and looked up together, so that their cache misses overlap.
const BLOCK: usize = 512;

/// An index from normalised keys to the rows that have them.
pub struct KeyIndex {
    slots: Slots,
    /// Absent when no key repeats.
    groups: Option<Groups>,
}

enum Slots {
    Direct { least: u64, links: Vec<u32> },
    Ranked { least: u64, words: Vec<RankedWord>, links: Vec<u32> },
    Hashed { bits: u32, entries: Vec<Entry> },
    Sorted(SortedIndex),
}

/// Which of 32 consecutive keys occur, and how many distinct keys are less than all of them.
#[derive(Clone, Copy, Default)]
struct RankedWord {
    present: u32,
    before: u32,
}

/// An entry with no link is empty. At least half of them are, so every search ends.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Entry {
    key: u64,
    link: u32,
}

/// The rows of each key, side by side. Those of link `l` are at `starts[l - 1]..starts[l]`.
struct Groups {
    starts: Vec<u32>,
    rows: Vec<u32>,
}

/// The kind and size of the slots for a set of keys.
#[derive(Clone, Copy)]
pub enum Addressing {
    Direct { least: u64, span: usize },
    Ranked { least: u64, span: usize },
    Hashed { bits: u32 },
    Sorted(Ranges),
}

impl Addressing {
    /// The fastest addressing whose size is in proportion to the keys that are `valid`.
    pub fn choose(keys: &[u64], valid: Option<&NullBuffer>) -> Self {
        let (least, greatest) = match valid {
            None => key_bounds(keys),
            Some(valid) => valid.valid_indices().fold((i64::MAX, i64::MIN), |bounds, row| {
                (bounds.0.min(keys[row] as i64), bounds.1.max(keys[row] as i64))
            }),
        };
        let span = if least <= greatest { greatest.abs_diff(least) } else { 0 };
        let rows = keys.len() as u64;
        let least = least as u64;
        if span < 4 * rows + 4096 {
            Self::Direct { least, span: span as usize + 1 }
        } else if span < 96 * rows + (256 << 10) {
            Self::Ranked { least, span: span as usize + 1 }
        } else {
            // A table that fits the cache can afford to be emptier, which shortens the searches.
            let slots_each = if rows <= 8192 { 4 } else { 2 };
            Self::Hashed { bits: (rows * slots_each).next_power_of_two().ilog2() }
        }
    }

    /// The same for keys that will mostly be looked up in ascending order.
    pub fn choose_for_merge(keys: &[u64], valid: Option<&NullBuffer>) -> Self {
        let usual = Self::choose(keys, valid);
        let may_gain = usual.is_hashed() && valid.is_none();
        may_gain.then(|| Ranges::of(keys)).flatten().map_or(usual, Self::Sorted)
    }

    pub fn is_hashed(self) -> bool {
        matches!(self, Self::Hashed { .. })
    }

    /// The most memory that building an index of `rows` rows takes.
    pub fn bytes(self, rows: usize) -> usize {
        let groups = 3 * 4 * (rows + 1);
        groups
            + match self {
                Self::Direct { span, .. } => 4 * (span + 1),
                Self::Ranked { span, .. } => 8 * (span / 32 + 1) + 4 * (rows + 1),
                Self::Hashed { bits } => size_of::<Entry>() << bits,
                Self::Sorted(ranges) => ranges.bytes(rows),
            }
    }
}

impl KeyIndex {
    /// Indexes the `keys` that are `valid`, of which there are fewer than 2^31.
    pub fn new(keys: &[u64], valid: Option<&NullBuffer>, addressing: Addressing) -> Self {
        debug_assert!(keys.len() < 1 << 31);
        let is_valid = |row: usize| valid.is_none_or(|valid| valid.is_valid(row));
        let rows = || keys.iter().enumerate().filter(|&(row, _)| is_valid(row));
        let mut repeats = Repeats { firsts: Vec::new(), rows: keys.len() };
        let slots = match addressing {
            Addressing::Direct { least, span } => {
                let mut links = vec![0; span + 1];
                for (row, key) in rows() {
                    repeats.claim(&mut links[key.wrapping_sub(least) as usize], row);
                }
                Slots::Direct { least, links }
            }
            Addressing::Ranked { least, span } => {
                let mut words = vec![RankedWord::default(); span / 32 + 1];
                for (_, key) in rows() {
                    let offset = key.wrapping_sub(least) as usize;
                    words[offset / 32].present |= 1 << (offset % 32);
                }
                let mut distinct = 0;
                for word in &mut words {
                    word.before = distinct;
                    distinct += word.present.count_ones();
                }
                let mut links = vec![0; distinct as usize + 1];
                let mut ranks = [0; BLOCK];
                for (first, block) in (0..).step_by(BLOCK).zip(keys.chunks(BLOCK)) {
                    find_ranks(&words, least, block, &mut ranks);
                    for row in (first..first + block.len()).filter(|&row| is_valid(row)) {
                        repeats.claim(&mut links[ranks[row - first] as usize], row);
                    }
                }
                Slots::Ranked { least, words, links }
            }
            Addressing::Hashed { bits } => {
                let mut entries = vec![Entry::default(); 1 << bits];
                let mut slots = [0; BLOCK];
                for (first, block) in (0..).step_by(BLOCK).zip(keys.chunks(BLOCK)) {
                    hash_keys(block, SEED, bits, &mut slots);
                    // Reading every slot first lets the cache misses overlap.
                    let touch = |any, &slot: &u32| any | entries[slot as usize].link;
                    std::hint::black_box(slots[..block.len()].iter().fold(0, touch));
                    for row in (first..first + block.len()).filter(|&row| is_valid(row)) {
                        let key = keys[row];
                        let mut slot = slots[row - first] as usize;
                        while entries[slot].link != 0 && { entries[slot].key } != key {
                            slot = (slot + 1) & (entries.len() - 1);
                        }
                        let mut link = entries[slot].link;
                        repeats.claim(&mut link, row);
                        entries[slot] = Entry { key, link };
                    }
                }
                Slots::Hashed { bits, entries }
            }
            Addressing::Sorted(ranges) => {
                let mut link = 0;
                for row in 0..keys.len() {
                    link *= u32::from(row > 0 && keys[row] == keys[row - 1]);
                    repeats.claim(&mut link, row);
                }
                Slots::Sorted(SortedIndex::new(keys, ranges))
            }
        };
        Self { slots, groups: repeats.into_groups() }
    }

    /// The memory that it holds.
    pub fn bytes(&self) -> usize {
        let groups = self.groups.as_ref().map_or(0, |g| 4 * (g.starts.len() + g.rows.len()));
        groups
            + match &self.slots {
                Slots::Direct { links, .. } => size_of_val(&links[..]),
                Slots::Ranked { words, links, .. } => size_of_val(&words[..]) + 4 * links.len(),
                Slots::Hashed { entries, .. } => size_of_val(&entries[..]),
                Slots::Sorted(index) => index.bytes(),
            }
    }

    pub fn is_unique(&self) -> bool {
        self.groups.is_none()
    }

    /// How many rows share the key of an average row.
    pub fn rows_per_key(&self) -> f64 {
        let Some(Groups { starts, rows }) = &self.groups else { return 1.0 };
        let squares = starts.windows(2).map(|ends| f64::from(ends[1] - ends[0]).powi(2));
        squares.sum::<f64>() / rows.len() as f64
    }

    /// The link of each of `keys`.
    pub fn lookup(&self, keys: &[u64]) -> Vec<u32> {
        match &self.slots {
            Slots::Sorted(index) => index.lookup(keys),
            Slots::Direct { least, links } => {
                let last = links.len() as u64 - 1;
                keys.iter().map(|key| links[key.wrapping_sub(*least).min(last) as usize]).collect()
            }
            Slots::Ranked { least, words, links } => {
                let mut found = vec![0; keys.len()];
                find_ranks(words, *least, keys, &mut found);
                found.iter_mut().for_each(|rank| *rank = links[*rank as usize]);
                found
            }
            Slots::Hashed { bits, entries } => {
                let mut found = vec![0; keys.len()];
                for (keys, found) in keys.chunks(BLOCK).zip(found.chunks_mut(BLOCK)) {
                    search(entries, *bits, keys, found);
                }
                found
            }
        }
    }

    /// The positions of the rows of `link`, which is not zero, for [`Self::append_rows`].
    #[inline]
    pub fn rows_of(&self, link: u32) -> Range<u32> {
        match &self.groups {
            Some(groups) => groups.starts[link as usize - 1]..groups.starts[link as usize],
            None => link - 1..link,
        }
    }

    #[inline]
    pub fn row_at(&self, position: u32) -> u32 {
        self.groups.as_ref().map_or(position, |groups| groups.rows[position as usize])
    }

    #[inline]
    pub fn append_rows(&self, positions: Range<u32>, rows: &mut Vec<u32>) {
        match &self.groups {
            Some(groups) if positions.len() > 4 => {
                rows.extend_from_slice(&groups.rows[positions.start as usize..][..positions.len()]);
            }
            _ => rows.extend(positions.map(|position| self.row_at(position))),
        }
    }
}

/// Finds the repeated keys while an index is built.
struct Repeats {
    /// For each row, the first row with its key. It stays empty until a key repeats.
    firsts: Vec<u32>,
    rows: usize,
}

impl Repeats {
    /// Gives `row` the slot of its key, unless an earlier row has it.
    #[inline]
    fn claim(&mut self, link: &mut u32, row: usize) {
        if *link == 0 {
            *link = row as u32 + 1;
            return;
        }
        if self.firsts.is_empty() {
            self.firsts = (0..self.rows as u32).collect();
        }
        self.firsts[row] = *link - 1;
    }

    fn into_groups(self) -> Option<Groups> {
        if self.firsts.is_empty() {
            return None;
        }
        // Each group's end is counted at its link, and moves back to its start as the group fills.
        let mut ends = vec![0; self.rows + 1];
        self.firsts.iter().for_each(|&first| ends[first as usize] += 1);
        let mut total = 0;
        for end in &mut ends {
            total += *end;
            *end = total;
        }
        let mut rows = vec![0; self.rows];
        for (row, &first) in self.firsts.iter().enumerate().rev() {
            ends[first as usize] -= 1;
            rows[ends[first as usize] as usize] = row as u32;
        }
        Some(Groups { starts: ends, rows })
    }
}

/// Writes the rank of each key among the distinct ones, from one, or zero if it does not occur.
#[multiversion(targets("x86_64+avx2+bmi2+popcnt"))]
fn find_ranks(words: &[RankedWord], least: u64, keys: &[u64], ranks: &mut [u32]) {
    // The last bit of the last word is beyond the span, so it is never set.
    let last = 32 * words.len() as u64 - 1;
    for (rank, key) in ranks.iter_mut().zip(keys) {
        let offset = key.wrapping_sub(least).min(last) as usize;
        let word = words[offset / 32];
        let up_to_key = word.present << (31 - offset % 32);
        *rank = (word.before + up_to_key.count_ones()) * (up_to_key >> 31);
    }
}

/// Looks up one block of keys. Each pass moves every search that has not ended one slot on.
fn search(entries: &[Entry], bits: u32, keys: &[u64], links: &mut [u32]) {
    let mut slots = [0; BLOCK];
    let mut loaded = [Entry::default(); BLOCK];
    let mut rows: [u16; BLOCK] = std::array::from_fn(|row| row as u16);
    hash_keys(keys, SEED, bits, &mut slots);
    let mut live = keys.len();
    let mask = entries.len() as u32 - 1;
    while live > 0 {
        for (entry, &slot) in loaded.iter_mut().zip(&slots[..live]) {
            *entry = entries[(slot & mask) as usize];
        }
        let searching = std::mem::take(&mut live);
        for i in 0..searching.min(BLOCK) {
            let row = rows[i];
            let Entry { key, link } = loaded[i];
            let equal = key == keys[usize::from(row)];
            links[usize::from(row)] = link * u32::from(equal);
            rows[live % BLOCK] = row;
            slots[live % BLOCK] = slots[i].wrapping_add(1);
            live += usize::from(!equal & (link != 0));
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn every_addressing_finds_exactly_the_valid_rows_of_a_key() {
        let mut seen = [0; 4];
        for seed in 0..600 {
            let mut random = StdRng::seed_from_u64(seed);
            let step = [1, 31, 400, 1 << 40, u64::MAX / 3][seed as usize % 5];
            let (rows, distinct) = (random.random_range(0..1500), random.random_range(1..3000_u64));
            let origin = [0, -50_i64 as u64, i64::MAX as u64 - 20][random.random_range(0..3)];
            let key = |number: u64| number.wrapping_mul(step).wrapping_add(origin);
            let mut keys: Vec<_> = (0..rows)
                .map(|row| key(if seed % 2 == 0 { row } else { random.random_range(0..distinct) }))
                .collect();
            if seed >= 300 {
                keys.sort_by_key(|&key| key as i64);
            }
            let valid = (seed % 3 == 0)
                .then(|| keys.iter().map(|_| random.random_bool(0.8)).collect::<NullBuffer>());
            let addressing = Addressing::choose_for_merge(&keys, valid.as_ref());
            seen[match addressing {
                Addressing::Direct { .. } => 0,
                Addressing::Ranked { .. } => 1,
                Addressing::Hashed { .. } => 2,
                Addressing::Sorted(_) => 3,
            }] += 1;
            let index = KeyIndex::new(&keys, valid.as_ref(), addressing);
            assert!(index.bytes() <= addressing.bytes(keys.len()));

            let probes: Vec<_> = (0..700)
                .map(|_| key(random.random_range(0..distinct + 40)).wrapping_sub(seed % 7 / 6))
                .chain([0, u64::MAX])
                .collect();
            for (probe, link) in probes.iter().zip(index.lookup(&probes)) {
                let mut found = Vec::new();
                if link != 0 {
                    index.append_rows(index.rows_of(link), &mut found);
                }
                let is_valid = |row: u32| valid.as_ref().is_none_or(|v| v.is_valid(row as usize));
                let expected =
                    (0..rows as u32).filter(|&r| keys[r as usize] == *probe && is_valid(r));
                assert_eq!(found, expected.collect::<Vec<_>>(), "seed {seed}");
            }
        }
        assert!(seen.iter().all(|&count| count > 20), "{seen:?}");
    }
}
