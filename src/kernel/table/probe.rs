//! Looks keys up in a [`KeyTable`], a block at a time.

use super::super::select::{BLOCK, Selected, select_above};
use super::{Entry, KeyTable, Slots, slot_and_tag};

/// Links followed in one call to [`KeyTable::probe`], which bounds its time.
const WORK: usize = 1 << 17;

/// The working lists of a block, which fit the first-level cache together.
struct Lists {
    /// The probing rows that are part way down a chain, and their next links.
    live: Selected,
    hits: Selected,
    rows: [u32; BLOCK],
    links: [u32; BLOCK],
    /// For each row, its link if the keys are equal there, and otherwise zero.
    equal: [u32; BLOCK],
}

/// How far a probe has come.
pub struct Cursor {
    floor: u32,
    next_row: usize,
    /// How many rows of the current block are part way down a chain.
    live: usize,
    lists: Box<Lists>,
}

impl KeyTable {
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
        let lists = &mut *cursor.lists;
        let norm_keys = &norm_keys[start..norm_keys.len().min(start + BLOCK)];
        let links = &mut lists.links[..norm_keys.len()];
        let rows = &mut lists.rows[..norm_keys.len()];
        self.slots.find(self.heads.len(), norm_keys, links);
        if let Slots::Tagged { bits, link_bits } = self.slots {
            // The heads are loaded in a loop of their own, so that many cache misses overlap.
            for (link, tag) in links.iter_mut().zip(rows.iter_mut()) {
                let place = slot_and_tag(*link, bits, link_bits);
                *link = place.0 as u32;
                *tag = place.1;
            }
            links.iter_mut().for_each(|link| *link = self.heads[*link as usize]);
            for (link, tag) in links.iter_mut().zip(&*rows) {
                *link = if *link & tag == 0 { 0 } else { *link & ((1 << link_bits) - 1) };
            }
        } else {
            links.iter_mut().for_each(|link| *link = self.heads[*link as usize]);
        }
        rows.iter_mut().zip(0..).for_each(|(row, i)| *row = start as u32 + i);
        cursor.live = select_above(links, rows, cursor.floor, &mut lists.live);
        cursor.next_row += norm_keys.len();
    }

    fn follow_links(
        &self,
        norm_keys: &[u64],
        cursor: &mut Cursor,
        found: &mut Vec<u32>,
        probing: &mut Vec<u32>,
    ) {
        let count = cursor.live;
        let Lists { live, hits, rows, links, equal } = &mut *cursor.lists;
        if self.entries.is_empty() {
            found.extend(live.values[..count].iter().map(|link| link - 1));
            probing.extend_from_slice(&live.rows[..count]);
            cursor.live = 0;
            return;
        }
        let rows = &mut rows[..count];
        let links = &mut links[..count];
        let equal = &mut equal[..count];
        rows.copy_from_slice(&live.rows[..count]);
        for (i, &link) in live.values[..count].iter().enumerate() {
            let Entry { norm_key, next } = self.entries[link as usize];
            equal[i] = link * u32::from(norm_key == norm_keys[rows[i] as usize]);
            links[i] = next;
        }
        let matches = select_above(equal, rows, 0, hits);
        found.extend(hits.values[..matches].iter().map(|link| link - 1));
        probing.extend_from_slice(&hits.rows[..matches]);
        cursor.live = select_above(links, rows, cursor.floor, live);
    }
}

impl Cursor {
    /// A probe that passes over the table's first `skip` rows.
    pub fn new(skip: usize) -> Self {
        let lists = Box::new(Lists {
            live: Selected::default(),
            hits: Selected::default(),
            rows: [0; BLOCK],
            links: [0; BLOCK],
            equal: [0; BLOCK],
        });
        Self { floor: skip as u32, next_row: 0, live: 0, lists }
    }

    pub fn is_done(&self, rows: usize) -> bool {
        self.live == 0 && self.next_row == rows
    }

    /// Gives up the rest of the chain for each probing row that `keep` rejects.
    pub fn retain(&mut self, keep: impl Fn(u32) -> bool) {
        let mut kept = 0;
        let Selected { values, rows } = &mut self.lists.live;
        for i in 0..self.live {
            let row = rows[i];
            rows[kept] = row;
            values[kept] = values[i];
            kept += usize::from(keep(row));
        }
        self.live = kept;
    }
}
