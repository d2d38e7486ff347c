//! Fills a [`KeyTable`] of a known size from many threads at once, without locks.
//!
//! Each row has an entry of its own, and goes in at the head of its chain by one atomic operation.
//! Nothing reads the table before it is finished, so those operations need no ordering.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::{BLOCK, Entry, KeyTable, Slots, slot_and_tag};

/// A table that is being filled.
pub struct SharedTable {
    slots: Slots,
    heads: Vec<AtomicU32>,
    /// The two halves of the normalised key, and the next link.
    entries: Vec<[AtomicU32; 3]>,
    has_chains: AtomicBool,
}

impl SharedTable {
    /// The most rows. A head then has one bit left for tags.
    pub const MOST_ROWS: usize = (1 << 30) - 1;

    /// An empty table for `rows` rows. It is dense if it gets the range of their normalised keys,
    /// which [`KeyTable::dense_bytes_for`] has accepted.
    pub fn new(rows: usize, dense: Option<(i64, i64)>) -> Self {
        debug_assert!(rows <= Self::MOST_ROWS);
        let bits = KeyTable::bits_for(rows);
        let link_bits = usize::BITS - rows.leading_zeros();
        let (slots, heads) = match dense {
            Some((least, greatest)) => {
                (Slots::Dense { least: least as u64 }, greatest.abs_diff(least) as usize + 2)
            }
            None => (Slots::Tagged { bits, link_bits }, 1 << bits),
        };
        // These conversions reuse the zeroed memory, whose pages the inserting threads then fault in.
        let heads = vec![0; heads].into_iter().map(AtomicU32::new).collect();
        let entries = vec![[0; 3]; rows + 1].into_iter().map(|zeros| zeros.map(AtomicU32::new));
        Self { slots, heads, entries: entries.collect(), has_chains: false.into() }
    }

    /// Adds the rows from number `first` on.
    pub fn insert(&self, first: usize, norm_keys: &[u64]) {
        let mut slots = [0; BLOCK / 4];
        let mut tags = [0; BLOCK / 4];
        let mut chained = 0;
        let link_mask = match self.slots {
            Slots::Tagged { link_bits, .. } => (1 << link_bits) - 1,
            _ => u32::MAX,
        };
        for (first, norm_keys) in (first..).step_by(BLOCK / 4).zip(norm_keys.chunks(BLOCK / 4)) {
            let slots = &mut slots[..norm_keys.len()];
            self.slots.find(self.heads.len(), norm_keys, slots);
            if let Slots::Tagged { bits, link_bits } = self.slots {
                for (slot, tag) in slots.iter_mut().zip(&mut tags) {
                    let place = slot_and_tag(*slot, bits, link_bits);
                    *slot = place.0 as u32;
                    *tag = place.1;
                }
            }
            // An atomic operation waits out its cache miss alone. Plain reads wait together.
            let heads = slots.iter().map(|&slot| &self.heads[slot as usize]);
            black_box(heads.clone().fold(0, |any, head| any | head.load(Relaxed)));
            for (i, (head, &norm_key)) in heads.zip(norm_keys).enumerate() {
                let link = first + i + 1;
                let replace = |old| Some(old & !link_mask | tags[i] | link as u32);
                let (Ok(old) | Err(old)) = head.fetch_update(Relaxed, Relaxed, replace);
                let words = [norm_key as u32, (norm_key >> 32) as u32, old & link_mask];
                self.entries[link].iter().zip(words).for_each(|(to, word)| to.store(word, Relaxed));
                chained |= old;
            }
        }
        self.has_chains.fetch_or(chained != 0, Relaxed);
    }

    /// The table, once every row is in.
    pub fn finish(self) -> KeyTable {
        let Self { slots, heads, mut entries, has_chains } = self;
        if matches!(slots, Slots::Dense { .. }) && !has_chains.into_inner() {
            entries = Vec::new();
        }
        let entry = |words: [AtomicU32; 3]| {
            let [low, high, next] = words.map(AtomicU32::into_inner);
            Entry { norm_key: u64::from(high) << 32 | u64::from(low), next }
        };
        KeyTable {
            slots,
            heads: heads.into_iter().map(AtomicU32::into_inner).collect(),
            entries: entries.into_iter().map(entry).collect(),
        }
    }
}
