//! Reads the part of a run that lies in a key range, a window at a time.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::ops::Range;

use super::block_ref::BlockRef;
use super::run::SortedRun;
use crate::error::Result;
use crate::row::{KeyRange, Order, Rows, SortKey};

pub(crate) struct RunReader {
    run: SortedRun,
    /// Runs of the two inputs with the same tag have met.
    pub tag: u64,
    /// The segments not loaded yet.
    unread: Range<usize>,
    /// What is left of the loaded segments: at most two. Slicing the rows would cost more than
    /// copying the few that a merge of many runs takes at once.
    window: VecDeque<(Rows, Range<usize>)>,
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
    pub fn new(run: SortedRun, tag: u64) -> Self {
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
        let held = |window: &VecDeque<(Rows, Range<usize>)>| {
            window.iter().map(|(rows, range)| rows.range_bytes(range.clone())).sum::<usize>()
        };
        while self.window.len() < 2 && (self.window.is_empty() || held(&self.window) < bytes) {
            let Some(next) = self.unread.next() else { break };
            let segment = &self.run.segments()[next];
            let (rows, all) = match &segment.block_ref {
                BlockRef::Memory(batch, all) => (batch.rows.clone(), all.clone()),
                on_disk => (BlockRef::load(std::slice::from_ref(on_disk))?, 0..on_disk.len()),
            };
            let place = |key: &SortKey| order.keys(&rows).search(all.clone(), key, Ordering::is_lt);
            let start = range.start.as_ref().filter(|&start| segment.first < *start);
            let end = range.end.as_ref().filter(|&end| segment.last >= *end);
            let inside = start.map_or(all.start, place)..end.map_or(all.end, place);
            if !inside.is_empty() {
                self.window.push_back((rows, inside));
            }
        }
        let rows: usize = self.window.iter().map(|(_, range)| range.len()).sum();
        self.offered = (rows * bytes / held(&self.window).max(1)).max(1).min(rows);
        if self.offered == rows && self.unread.is_empty() {
            return Ok(None);
        }
        let last = self.offered - 1;
        let ((rows, range), row) = match last.checked_sub(self.window[0].1.len()) {
            Some(row) => (&self.window[1], row),
            None => (&self.window[0], last),
        };
        Ok(Some(order.keys(rows).key(range.start + row)))
    }

    /// Takes the offered rows up to and including `frontier`, and gives them to `taken`.
    pub fn take(
        &mut self,
        order: Order,
        frontier: Option<&SortKey>,
        mut taken: impl FnMut(&Rows, Range<usize>),
    ) {
        while let Some((rows, left)) = self.window.front_mut() {
            let offer = left.start..left.end.min(left.start + self.offered);
            let search = |key| order.keys(rows).search(offer.clone(), key, Ordering::is_le);
            left.start = frontier.map_or(offer.end, search);
            self.offered -= left.start - offer.start;
            if left.start > offer.start {
                taken(rows, offer.start..left.start);
            }
            if left.start < left.end {
                return;
            }
            self.window.pop_front();
        }
    }
}
