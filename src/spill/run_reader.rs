//! Reads the part of a run that lies in a key range, a window at a time.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;

use super::block_ref::BlockRef;
use super::run::Run;
use crate::error::Result;
use crate::row::{KeyRange, Order, Rows, SortKey};

pub(crate) struct RunReader {
    run: Run,
    /// Runs of the two inputs with the same tag have met.
    pub tag: u64,
    /// The segments not loaded yet.
    unread: Range<usize>,
    /// What is left of the loaded segments: at most two.
    window: VecDeque<Rows>,
    /// How many rows of the window are on offer.
    offered: usize,
}

/// Has `readers` offer about `bytes` of rows in all. Returns the least key at which one of them
/// would have to read more.
pub(crate) fn next_frontier(
    mut readers: Vec<&mut RunReader>,
    order: Order,
    range: &KeyRange,
    bytes: usize,
) -> Result<Option<SortKey>> {
    // The frontier moves by the shortest offer, so a long run must offer more than a short one.
    let rows: u64 = readers.iter().map(|reader| reader.run.rows()).sum();
    readers.iter_mut().try_fold(None, |frontier, reader| {
        let share = (bytes as f64 * reader.run.rows() as f64 / rows as f64) as usize;
        Ok(reader.offer(order, range, share)?.into_iter().chain(frontier).min())
    })
}

impl RunReader {
    pub fn new(run: Run, tag: u64) -> Self {
        Self { unread: 0..run.segments().len(), run, tag, window: VecDeque::new(), offered: 0 }
    }

    /// Skips the segments outside `range`, and returns the earlier blocks that reach into it.
    pub fn narrow(&mut self, range: &KeyRange) -> Vec<BlockRef> {
        let segments = self.run.segments();
        if let Some(end) = &range.end {
            self.unread.end = segments.partition_point(|segment| segment.first < *end);
        }
        let Some(start) = &range.start else { return Vec::new() };
        self.unread.start = segments.partition_point(|segment| segment.last < *start);
        let earlier = &segments[..segments.partition_point(|segment| segment.first < *start)];
        earlier
            .iter()
            .filter(|segment| segment.reaches(start))
            .map(|segment| segment.block_ref.clone())
            .collect()
    }

    pub fn is_done(&self) -> bool {
        self.window.is_empty() && self.unread.is_empty()
    }

    /// Offers about `bytes` of rows. Returns the last key on offer, unless no row comes after it.
    fn offer(&mut self, order: Order, range: &KeyRange, bytes: usize) -> Result<Option<SortKey>> {
        let held = |window: &VecDeque<Rows>| {
            window.iter().map(|rows| rows.range_bytes(0..rows.len())).sum::<usize>()
        };
        while self.window.len() < 2 && (self.window.is_empty() || held(&self.window) < bytes) {
            let Some(next) = self.unread.next() else { break };
            let rows = BlockRef::load(std::slice::from_ref(&self.run.segments()[next].block_ref))?;
            let place =
                |key: &SortKey| order.keys(&rows).search(0..rows.len(), key, Ordering::is_lt);
            let inside =
                range.start.as_ref().map_or(0, place)..range.end.as_ref().map_or(rows.len(), place);
            if !inside.is_empty() {
                self.window.push_back(rows.slice(inside));
            }
        }
        let rows: usize = self.window.iter().map(Rows::len).sum();
        self.offered = (rows * bytes / held(&self.window).max(1)).max(1).min(rows);
        if self.offered == rows && self.unread.is_empty() {
            return Ok(None);
        }
        let (first, last) = (&self.window[0], self.offered - 1);
        Ok(Some(match last.checked_sub(first.len()) {
            Some(row) => order.keys(&self.window[1]).key(row),
            None => order.keys(first).key(last),
        }))
    }

    /// Takes the offered rows up to and including `frontier`.
    pub fn take(&mut self, order: Order, frontier: Option<&SortKey>, taken: &mut Vec<(Rows, u64)>) {
        while let Some(rows) = self.window.front_mut() {
            let most = self.offered.min(rows.len());
            let len =
                frontier.map_or(most, |key| order.keys(rows).search(0..most, key, Ordering::is_le));
            self.offered -= len;
            if len > 0 {
                taken.push((rows.slice(0..len), self.tag));
            }
            if len < rows.len() {
                *rows = rows.slice(len..rows.len());
                return;
            }
            self.window.pop_front();
        }
    }
}
