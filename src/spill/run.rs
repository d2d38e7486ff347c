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
    span: Span,
}

/// The least low and the greatest high of some rows, whatever their groups.
#[derive(Clone, Copy)]
struct Span(u64, u64);

impl Default for Span {
    fn default() -> Self {
        Self(u64::MAX, 0)
    }
}

impl Span {
    fn with(self, other: Self) -> Self {
        Self(self.0.min(other.0), self.1.max(other.1))
    }
}

impl Segment {
    /// Describes `block_ref`, which holds `range` of the sorted `rows`.
    pub fn new(order: Order, rows: &Rows, range: Range<usize>, block_ref: BlockRef) -> Self {
        let keys = order.keys(rows);
        let (first, last) = (keys.key(range.start), keys.key(range.end - 1));
        let group = keys.group_start(range.clone(), &last)..range.end;
        let Some((lows, highs)) = keys.extent else {
            return Self { block_ref, first, last, reach: 0, span: Span(0, 0) };
        };
        let reach = highs[group.clone()].iter().copied().max().unwrap_or(0);
        let earlier = range.start..group.start;
        let earlier = lows[earlier.clone()].iter().zip(&highs[earlier]);
        let span = earlier.map(|(&low, &high)| Span(low, high));
        let span = span.fold(Span(lows[group.start], reach), Span::with);
        Self { block_ref, first, last, reach, span }
    }

    /// Whether any of its rows can match a row at `key` or after it.
    pub fn reaches(&self, key: &SortKey) -> bool {
        self.last >= *key || (self.last.same_group(key) && self.reach >= key.low)
    }
}

/// Cloning shares the segments.
#[derive(Clone, Default)]
pub(crate) struct SortedRun {
    segments: Arc<Vec<Segment>>,
    rows: u64,
    span: Span,
}

impl SortedRun {
    /// A run of sorted `rows`, and their batch, for which the caller can reserve memory.
    pub fn in_memory(rows: Rows, order: Order, block_bytes: usize) -> (Self, Arc<ReservedBatch>) {
        let mut run = Self::default();
        let batch = ReservedBatch::new(rows);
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

    /// Whether the extent of one of its rows may overlap that of a row of `other`.
    pub fn may_overlap(&self, other: &Self) -> bool {
        self.span.0 <= other.span.1 && other.span.0 <= self.span.1
    }

    pub fn is_on_disk(&self) -> bool {
        self.segments.iter().any(|segment| matches!(segment.block_ref, BlockRef::Disk(..)))
    }

    pub fn push(&mut self, segment: Segment) {
        self.rows += segment.block_ref.len() as u64;
        self.span = self.span.with(segment.span);
        Arc::make_mut(&mut self.segments).push(segment);
    }

    /// Appends a run that starts where this one ends, or later.
    pub fn append(&mut self, later: Self) {
        self.rows += later.rows;
        self.span = self.span.with(later.span);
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
pub(crate) fn take_smallest(runs: &mut Vec<SortedRun>, count: usize) -> Vec<SortedRun> {
    runs.sort_by_key(|run| std::cmp::Reverse(run.rows));
    runs.split_off(runs.len().saturating_sub(count))
}
