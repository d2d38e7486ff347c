//! A sorted run: segments in memory or on disk, each with the keys at its ends.

use std::ops::Range;
use std::sync::Arc;

use super::block_ref::BlockRef;
use crate::memory::ReservedBatch;
use crate::row::{Order, Rows, SortKey};

#[derive(Clone)]
pub(crate) struct Segment {
    pub block_ref: BlockRef,
    pub first: SortKey,
    pub last: SortKey,
    /// The greatest high among the rows of its last group.
    reach: u64,
}

impl Segment {
    /// Describes `block_ref`, which holds `range` of the sorted `rows`.
    pub fn new(order: Order, rows: &Rows, range: Range<usize>, block_ref: BlockRef) -> Self {
        let keys = order.keys(rows);
        let (first, last) = (keys.key(range.start), keys.key(range.end - 1));
        let group = keys.group_start(range.clone(), &last)..range.end;
        let reach =
            keys.extent.and_then(|(_, highs)| highs[group].iter().copied().max()).unwrap_or(0);
        Self { block_ref, first, last, reach }
    }

    /// Whether any of its rows can match a row at `key` or after it.
    pub fn reaches(&self, key: &SortKey) -> bool {
        self.last >= *key || (self.last.same_group(key) && self.reach >= key.low)
    }
}

/// Cloning shares the segments.
#[derive(Clone, Default)]
pub(crate) struct Run {
    segments: Arc<Vec<Segment>>,
    rows: u64,
}

impl Run {
    /// A run of sorted `rows`, and their batch, for which the caller can reserve memory.
    pub fn in_memory(rows: Rows, order: Order, block_bytes: usize) -> (Self, Arc<ReservedBatch>) {
        let (mut run, batch) = (Self::default(), ReservedBatch::new(rows));
        for range in batch.rows.cut(block_bytes) {
            run.push(Segment::new(
                order,
                &batch.rows,
                range.clone(),
                BlockRef::Memory(Arc::clone(&batch), range),
            ));
        }
        (run, batch)
    }

    pub fn segments(&self) -> &[Segment] {
        &self.segments
    }

    pub fn into_segments(self) -> Vec<Segment> {
        Arc::unwrap_or_clone(self.segments)
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    pub fn is_on_disk(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment.block_ref, BlockRef::Disk(..)))
    }

    pub fn push(&mut self, segment: Segment) {
        self.rows += segment.block_ref.len() as u64;
        Arc::make_mut(&mut self.segments).push(segment);
    }

    /// Appends a run that starts where this one ends, or later.
    pub fn append(&mut self, later: Self) {
        self.rows += later.rows;
        Arc::make_mut(&mut self.segments).extend(Arc::unwrap_or_clone(later.segments));
    }

    /// Adds this run to `runs`, as the tail of one if it can be: sorted input stays a single run.
    pub fn add_to(self, runs: &mut Vec<Self>) {
        let Some(start) = self.segments.first() else { return };
        let precedes =
            |run: &&mut Self| run.segments.last().is_some_and(|end| end.last <= start.first);
        match runs.iter_mut().rev().take(8).find(precedes) {
            Some(run) => run.append(self),
            None => runs.push(self),
        }
    }
}

/// Removes the `count` shortest of `runs`, which are the cheapest to merge.
pub(crate) fn take_smallest(runs: &mut Vec<Run>, count: usize) -> Vec<Run> {
    runs.sort_by_key(|run| std::cmp::Reverse(run.rows));
    runs.split_off(runs.len().saturating_sub(count))
}
