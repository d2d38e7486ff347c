//! A hash table from normalised keys to row numbers, which many threads fill and probe at once.
//!
//! The top bits of a key's hash choose a *shard*, and each shard has its own lock. A call groups
//! its keys by shard, so it takes each lock once, and briefly. A shard grows on its own, and is
//! small enough to be rehashed in the cache.
//!
//! A shard is open-addressed, with one slot for each distinct key. The slot's *link* is the row
//! itself while the key has only one, so that most probes touch one cache line. Further rows are
//! put in front of it, in a chain of nodes. Here key 10 has the rows 0, 2 and 5:
//!
//! ```text
//! slots                  nodes
//! key  link              node  row  next
//!  25  row 1               0    2   row 0
//!   -  empty               1    5   node 0
//!  10  node 1
//! ```
//!
//! # Invariants
//!
//! - At least a quarter of a shard's slots are empty, so every search ends.
//! - A node never moves or changes. So [`Matches`] stay valid while other threads insert, and give
//!   exactly the rows that each key had when it was looked up.

use std::hint::black_box;

use parking_lot::RwLock;

use super::hash::hash_keys;

const SEED: u64 = 0x3F84_D5B5_B547_0917;
/// How many slots are fetched into the first-level cache before any of them is used.
const PREFETCH: usize = 256;

/// A row number plus one, or the number of a node with the top bit set. Zero is empty.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Link(u32);

impl Link {
    const EMPTY: Self = Self(0);
    const NODE: u32 = 1 << 31;
}

#[derive(Clone, Copy, Default)]
#[repr(C, packed(4))]
struct Slot {
    key: u64,
    link: Link,
}

#[derive(Clone, Copy)]
struct Node {
    row: u32,
    next: Link,
}

/// A key of one call, with its position there and the bits of its hash that did not choose the
/// shard.
#[derive(Clone, Copy, Default)]
struct HashedKey {
    key: u64,
    hash: u32,
    position: u32,
}

#[derive(Default)]
struct Shard {
    slots: Vec<Slot>,
    /// How many slots are in use.
    distinct: usize,
    nodes: Vec<Node>,
}

impl Shard {
    /// Homes ascend with hashes, so growing reads and writes the slots in order.
    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.slots.len() as u64) >> 32) as usize
    }

    /// The slot that holds `key`, or the empty one where it belongs.
    #[inline]
    fn find(&self, key: u64, hash: u32) -> usize {
        let mut index = self.home(hash);
        loop {
            let slot = self.slots[index];
            if (slot.key == key) | (slot.link == Link::EMPTY) {
                return index;
            }
            index = if index + 1 == self.slots.len() { 0 } else { index + 1 };
        }
    }

    /// Reads the home of each key. No read depends on another, so their cache misses overlap.
    fn prefetch(&self, keys: &[HashedKey]) {
        black_box(keys.iter().fold(0, |any, key| any | self.slots[self.home(key.hash)].link.0));
    }

    fn grow(&mut self, distinct: usize, shard_bits: u32) {
        let old = std::mem::replace(&mut self.slots, vec![Slot::default(); distinct * 8 / 3]);
        let mut used = [Slot::default(); 256];
        let mut keys = [0; 256];
        let mut hashes = [0; 256];
        for slots in old.chunks(256) {
            // Compacting first avoids a branch on each slot that would be mispredicted half the
            // time.
            let mut count = 0;
            for &slot in slots {
                used[count % 256] = slot;
                keys[count % 256] = slot.key;
                count += usize::from(slot.link != Link::EMPTY);
            }
            hash_keys(&keys[..count], SEED, 32, &mut hashes);
            for (&slot, &hash) in used[..count].iter().zip(&hashes) {
                let index = self.find(slot.key, hash << shard_bits);
                self.slots[index] = slot;
            }
        }
    }

    fn insert(&mut self, keys: &[HashedKey], first_row: u32, shard_bits: u32) {
        if 4 * (self.distinct + keys.len()) > 3 * self.slots.len() {
            self.grow(self.distinct + keys.len(), shard_bits);
        }
        for keys in keys.chunks(PREFETCH) {
            self.prefetch(keys);
            for &HashedKey { key, hash, position } in keys {
                let index = self.find(key, hash);
                let row = first_row + position;
                let next = self.slots[index].link;
                let link = if next == Link::EMPTY {
                    self.distinct += 1;
                    Link(row + 1)
                } else {
                    self.nodes.push(Node { row, next });
                    Link(Link::NODE | (self.nodes.len() - 1) as u32)
                };
                self.slots[index] = Slot { key, link };
            }
        }
        debug_assert!(4 * self.distinct <= 3 * self.slots.len());
    }

    #[inline]
    fn follow(&self, link: Link) -> Node {
        match link.0 & Link::NODE {
            0 => Node { row: link.0 - 1, next: Link::EMPTY },
            _ => self.nodes[(link.0 ^ Link::NODE) as usize],
        }
    }
}

/// The rows that a probing key has not been paired with yet.
#[derive(Clone, Copy, Default)]
struct Chain {
    shard: u32,
    link: Link,
    position: u32,
}

/// What is left of the result of a [lookup](ShardedTable::look_up).
pub struct Matches(Vec<Chain>);

impl Matches {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

pub struct ShardedTable {
    shards: Vec<RwLock<Shard>>,
}

impl ShardedTable {
    /// About what a row costs at most, which is just after its shard has grown.
    pub const ROW_BYTES: usize = 32;
    /// Row numbers must be less than this.
    pub const MOST_ROWS: usize = Link::NODE as usize - 1;

    /// An empty table of `2^shard_bits` shards.
    pub fn new(shard_bits: u32) -> Self {
        Self { shards: (0..1 << shard_bits).map(|_| RwLock::default()).collect() }
    }

    fn shard_bits(&self) -> u32 {
        self.shards.len().ilog2()
    }

    /// Calls `visit` with the number and the keys of each shard that has some of `keys`.
    fn by_shard(&self, keys: &[u64], mut visit: impl FnMut(usize, &[HashedKey])) {
        let bits = self.shard_bits();
        let count = self.shards.len();
        let shard_of = |hash: u32| ((u64::from(hash) << bits) >> 32) as usize;
        let mut hashes = vec![0; keys.len()];
        hash_keys(keys, SEED, 32, &mut hashes);
        let mut starts = vec![0; count + 1];
        hashes.iter().for_each(|&hash| starts[shard_of(hash) + 1] += 1);
        (0..count).for_each(|shard| starts[shard + 1] += starts[shard]);

        let mut grouped = vec![HashedKey::default(); keys.len()];
        let mut next = starts.clone();
        for ((&key, &hash), position) in keys.iter().zip(&hashes).zip(0..) {
            let place = &mut next[shard_of(hash)];
            grouped[*place] = HashedKey { key, hash: hash << bits, position };
            *place += 1;
        }
        // Calls start at different shards, so that two threads do not queue behind each other.
        let first = hashes.first().map_or(0, |&hash| shard_of(hash));
        for shard in (first..count).chain(0..first).filter(|&s| starts[s] < starts[s + 1]) {
            visit(shard, &grouped[starts[shard]..starts[shard + 1]]);
        }
    }

    /// Adds rows with these `keys`, numbered from `first_row` on.
    pub fn insert(&self, keys: &[u64], first_row: u32) {
        debug_assert!(first_row as usize + keys.len() <= Self::MOST_ROWS);
        self.by_shard(keys, |shard, keys| {
            self.shards[shard].write().insert(keys, first_row, self.shard_bits());
        });
    }

    /// Removes all rows, which makes earlier [`Matches`] invalid.
    pub fn clear(&self) {
        self.shards.iter().for_each(|shard| *shard.write() = Shard::default());
    }

    pub fn look_up(&self, keys: &[u64]) -> Matches {
        let mut chains = vec![Chain::default(); keys.len()];
        let mut count = 0;
        self.by_shard(keys, |number, keys| {
            let shard = self.shards[number].read();
            for keys in keys.chunks(PREFETCH).filter(|_| shard.distinct > 0) {
                shard.prefetch(keys);
                for &HashedKey { key, hash, position } in keys {
                    let link = shard.slots[shard.find(key, hash)].link;
                    chains[count] = Chain { shard: number as u32, link, position };
                    count += usize::from(link != Link::EMPTY);
                }
            }
        });
        chains.truncate(count);
        Matches(chains)
    }

    /// Takes up to `limit` pairs out of `matches`. Returns the table's row of each, and the
    /// position of its key in the lookup.
    pub fn take_pairs(&self, matches: &mut Matches, limit: usize) -> (Vec<u32>, Vec<u32>) {
        let chains = &mut matches.0;
        let capacity = limit.min(2 * chains.len());
        let mut rows = Vec::with_capacity(capacity);
        let mut positions = Vec::with_capacity(capacity);
        // A pass moves many chains on by one link each, so that their cache misses overlap.
        while !chains.is_empty() && rows.len() < limit {
            let mut next = chains.len().saturating_sub(limit - rows.len());
            let mut kept = next;
            while let Some(&Chain { shard: number, .. }) = chains.get(next) {
                let shard = self.shards[number as usize].read();
                while let Some(&chain) = chains.get(next).filter(|chain| chain.shard == number) {
                    let node = shard.follow(chain.link);
                    rows.push(node.row);
                    positions.push(chain.position);
                    chains[kept] = Chain { link: node.next, ..chain };
                    kept += usize::from(node.next != Link::EMPTY);
                    next += 1;
                }
            }
            chains.truncate(kept);
        }
        (rows, positions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The sorted pairs of a row and the position of a probing key.
    fn pairs(table: &ShardedTable, mut matches: Matches, limit: usize) -> Vec<(u32, u32)> {
        let mut all = Vec::new();
        while !matches.is_empty() {
            let (rows, positions) = table.take_pairs(&mut matches, limit);
            assert!((1..=limit).contains(&rows.len()));
            all.extend(rows.into_iter().zip(positions));
        }
        all.sort_unstable();
        all
    }

    #[test]
    fn rows_from_many_threads_are_found_as_by_nested_loops() {
        let probes: Vec<u64> = (0..1500).collect();
        for (distinct, shard_bits) in [(1, 2), (700, 0), (700, 6), (4000, 3)] {
            let keys: Vec<u64> = (0..4000).map(|row| row * 13 % distinct).collect();
            let table = &ShardedTable::new(shard_bits);
            std::thread::scope(|scope| {
                for (keys, first) in keys.chunks(1000).zip((0..).step_by(1000)) {
                    let batches = keys.chunks(37).zip((first..).step_by(37));
                    scope
                        .spawn(move || batches.for_each(|(keys, first)| table.insert(keys, first)));
                }
            });
            let matching = (0..).zip(&keys).filter(|(_, key)| probes.contains(key));
            let expected: Vec<_> = matching.map(|(row, &key)| (row, key as u32)).collect();
            for limit in [1, 100, usize::MAX] {
                assert_eq!(pairs(table, table.look_up(&probes), limit), expected);
            }
        }
    }

    #[test]
    fn matches_outlast_later_inserts_and_growth() {
        let table = ShardedTable::new(1);
        assert!(table.look_up(&[0, 10]).is_empty());
        table.insert(&[10, 25, 10], 0);
        let matches = table.look_up(&[0, 10, 25]);
        table.insert(&Vec::from_iter(0..1000), 3);
        assert_eq!(pairs(&table, matches, 2), [(0, 1), (1, 2), (2, 1)]);
        table.clear();
        assert!(table.look_up(&[10]).is_empty());
    }
}
