//! Merges sorted runs of both inputs, and optionally joins them, writes the merged runs, and emits
//! the unmatched rows.
//!
//! The merge moves a frontier through the key space. The rows between two frontiers form a sorted
//! *slab* for each input. A slab is swept against the other input's [`Area`] and then its slab, so
//! every pair is found once, when its later row comes by, and equal keys come out in order.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;

use super::area::Area;
use super::sweep::Sweep;
use crate::error::Result;
use crate::join::shared::algorithm::Task;
use crate::join::shared::context::JoinContext;
use crate::memory::ReservedBatch;
use crate::output::Output;
use crate::row::{Annotation, KeyRange, Pending, Rows, SortKey};
use crate::side::{Both, Side};
use crate::spill::{BlockRef, RunReader, Segment, SortedRun, next_frontier, take_smallest};

/// The most bytes in the two slabs: sorting them should stay in the second-level cache.
const SLAB_BYTES: usize = 1 << 20;

/// Over many runs a slab grows to this much for each, since every run costs a slice.
const READER_BYTES: usize = 8 << 10;

enum MergeStep {
    /// Puts rows from before the range into the area.
    Seed(Side, BlockRef, u64),
    Sweep(Both<BlockRef>),
    /// Moves the frontier past the slabs; `None` is the end.
    Pass(Both<Option<Rows>>, Option<SortKey>),
    EmitUnmatched(Side, BlockRef),
}

pub(crate) struct Merge {
    context: Arc<JoinContext>,
    readers: Both<Vec<RunReader>>,
    range: KeyRange,
    tags: u64,
    /// Whether some runs have met, so that rows are annotated with the tag of their run.
    tagged: bool,
    joins: bool,
    emits_unmatched: bool,
    written: Option<Both<(SortedRun, Pending)>>,
    areas: Both<Area>,
    work: VecDeque<MergeStep>,
    sweep: Option<Sweep>,
    at_end: bool,
}

impl Merge {
    /// A merge of `runs`, none of which has met another.
    pub fn of(context: &Arc<JoinContext>, runs: Both<Vec<SortedRun>>) -> Self {
        let merge = Self {
            context: Arc::clone(context),
            readers: Both::default(),
            range: KeyRange::default(),
            tags: 0,
            tagged: false,
            joins: false,
            emits_unmatched: false,
            written: None,
            areas: Both::default(),
            work: VecDeque::new(),
            sweep: None,
            at_end: false,
        };
        merge.with(runs)
    }

    /// A merge of runs of one input into one.
    pub fn of_one(context: &Arc<JoinContext>, side: Side, runs: Vec<SortedRun>) -> Self {
        Self::of(context, Both::with(side, runs, Vec::new())).writing()
    }

    /// Adds runs that have met none.
    pub fn with(self, runs: Both<Vec<SortedRun>>) -> Self {
        let [left, right] = runs.0;
        self.with_met(Both([left, Vec::new()])).with_met(Both([Vec::new(), right]))
    }

    /// Adds runs whose left and right rows have all met each other.
    pub fn with_met(mut self, runs: Both<Vec<SortedRun>>) -> Self {
        self.tags += 1;
        self.tagged |= runs.iter().all(|runs| runs.iter().any(|run| run.rows() > 0));
        for (readers, runs) in self.readers.0.iter_mut().zip(runs.0) {
            readers.extend(runs.into_iter().map(|run| RunReader::new(run, self.tags)));
        }
        self
    }

    pub fn joining(self) -> Self {
        Self { joins: true, ..self }
    }

    /// Keeps the merged runs, for [`Self::finish`].
    pub fn writing(self) -> Self {
        Self { written: Some(Both::default()), ..self }
    }

    /// These rows will meet no others afterwards.
    pub fn emitting_unmatched(self) -> Self {
        Self { emits_unmatched: true, ..self }
    }

    /// Takes only the rows in `range`, and the pairs whose later row is there. Call it last.
    pub fn within(mut self, range: KeyRange) -> Self {
        for side in Side::BOTH {
            for reader in &mut self.readers[side] {
                let earlier = reader.narrow(&range).into_iter().filter(|_| self.joins);
                self.work
                    .extend(earlier.map(|block_ref| MergeStep::Seed(side, block_ref, reader.tag)));
            }
        }
        Self { range, ..self }
    }

    /// The merged runs; empty ones unless it was [writing](Self::writing).
    pub fn finish(self) -> Both<SortedRun> {
        Both(self.written.unwrap_or_default().0.map(|(run, _)| run))
    }

    fn tag(&self, rows: Rows, tags: impl Iterator<Item = (usize, u64)>) -> Rows {
        if !self.tagged {
            return rows;
        }
        let mut words = Vec::with_capacity(rows.len());
        tags.for_each(|(len, tag)| words.resize(words.len() + len, tag));
        rows.annotate(Annotation::RunTag, words)
    }

    fn emits_unmatched(&self, side: Side) -> bool {
        self.emits_unmatched && self.context.plan.join_type.returns_unmatched(side)
    }

    fn next_slabs(&mut self) -> Result<()> {
        let order = self.context.order();
        self.readers.0.iter_mut().for_each(|readers| readers.retain(|reader| !reader.is_done()));
        for side in Side::BOTH {
            let no_partner =
                self.readers[side.other()].is_empty() && self.areas[side.other()].is_empty();
            if no_partner && self.written.is_none() && !self.emits_unmatched(side) {
                self.readers[side].clear();
            }
        }
        let count: usize = self.readers.iter().map(Vec::len).sum();
        let slab = SLAB_BYTES.max(count * READER_BYTES).min(self.context.morsel_bytes / 2);
        let readers = self.readers.0.iter_mut().flatten().collect();
        let frontier = next_frontier(readers, order, &self.range, slab)?;
        self.at_end = frontier.is_none();

        let mut slabs = Both::<Option<Rows>>::default();
        for side in Side::BOTH {
            let mut taken = Vec::new();
            for reader in &mut self.readers[side] {
                let tag = reader.tag;
                reader
                    .take(order, frontier.as_ref(), |rows, at| taken.push((rows.clone(), at, tag)));
            }
            if !taken.is_empty() {
                let parts: Vec<_> = taken.iter().map(|(rows, at, _)| (rows, at.clone())).collect();
                let tags = taken.iter().map(|(_, at, tag)| (at.len(), *tag));
                slabs[side] = Some(order.sorted(self.tag(order.concat(&parts)?, tags))?);
            }
            self.write(side, slabs[side].as_ref())?;
        }
        if self.joins {
            let block_refs = Both::from_fn(|side| {
                slabs[side].clone().map(|rows| BlockRef::from(ReservedBatch::new(rows)))
            });
            for side in Side::BOTH {
                let Some(slab) = &block_refs[side] else { continue };
                let older = self.areas[side.other()].block_refs();
                self.work.extend(
                    older.map(|older| MergeStep::Sweep(Both::with(side, slab.clone(), older))),
                );
            }
            if let [Some(left), Some(right)] = block_refs.0 {
                self.work.push_back(MergeStep::Sweep(Both([left, right])));
            }
            self.work.push_back(MergeStep::Pass(slabs, frontier));
        }
        Ok(())
    }

    /// Adds a slab to the merged run, in blocks of an even size.
    fn write(&mut self, side: Side, slab: Option<&Rows>) -> Result<()> {
        let Some(written) = &mut self.written else { return Ok(()) };
        let context = &self.context;
        let (run, pending) = &mut written[side];
        if let Some(slab) = slab {
            pending.push(slab.without(Annotation::RunTag))?;
        }
        if !self.at_end && pending.bytes() < context.block_bytes() {
            return Ok(());
        }
        let Some(rows) = pending.take()? else { return Ok(()) };
        let mut blocks = rows.cut(context.block_bytes());
        if !self.at_end && blocks.len() > 1 {
            blocks.pop().map(|rest| pending.push(rows.slice(rest))).transpose()?;
        }
        for block in blocks {
            let block_ref = context.set_aside(side, &rows.slice(block.clone()))?;
            run.push(Segment::new(context.order(), &rows, block, block_ref));
        }
        Ok(())
    }

    fn start_sweep(&mut self, block_refs: Both<BlockRef>, out: &mut Output) -> Result<()> {
        let load = |side: Side| BlockRef::load(std::slice::from_ref(&block_refs[side]));
        let tested = out.plan().join_type.tested();
        let first = tested.unwrap_or(Side::Left);
        let rows = load(first)?;
        if tested.is_none() || !out.unmatched(first, &rows).is_empty() {
            self.sweep = Some(Sweep::new(Both::with(first, rows, load(first.other())?), out));
        }
        Ok(())
    }
}

/// A merge that brings the runs of both inputs together closer to `fan_in`, if they are more.
pub(crate) fn reduce_runs(
    context: &Arc<JoinContext>,
    runs: &mut Both<Vec<SortedRun>>,
    fan_in: usize,
) -> Option<Merge> {
    let excess = runs
        .iter()
        .map(Vec::len)
        .sum::<usize>()
        .checked_sub(fan_in)
        .filter(|&excess| excess > 0)?;
    let side = runs.least(Vec::len).other();
    Some(Merge::of_one(context, side, take_smallest(&mut runs[side], fan_in.min(excess + 1))))
}

impl Task for Merge {
    fn is_done(&self) -> bool {
        self.at_end && self.work.is_empty() && self.sweep.is_none()
    }

    fn step(&mut self, out: &mut Output) -> Result<()> {
        if let Some(sweep) = &mut self.sweep {
            sweep.step(out, |rows, pairs| {
                if self.tagged {
                    let [left, right] =
                        rows.0.map(|rows| rows.expect_annotation(Annotation::RunTag));
                    pairs.retain(|l, r| left[l] != right[r]);
                }
            })?;
            self.sweep.take_if(|sweep| sweep.is_done());
            return Ok(());
        }
        match self.work.pop_front() {
            None if self.at_end => {}
            None => self.next_slabs()?,
            Some(MergeStep::Sweep(block_refs)) => self.start_sweep(block_refs, out)?,
            Some(MergeStep::EmitUnmatched(side, block_ref)) => {
                out.emit_unmatched(side, &BlockRef::load(&[block_ref])?)
            }
            Some(MergeStep::Pass(slabs, frontier)) => {
                for (side, slab) in Side::BOTH.into_iter().zip(slabs.0) {
                    let expired = self.areas[side].advance(
                        &self.context,
                        side,
                        slab,
                        frontier.as_ref(),
                        out,
                    )?;
                    if self.emits_unmatched(side) {
                        self.work.extend(
                            expired
                                .into_iter()
                                .map(|block_ref| MergeStep::EmitUnmatched(side, block_ref)),
                        );
                    }
                }
            }
            Some(MergeStep::Seed(side, block_ref, tag)) => {
                let rows = BlockRef::load(&[block_ref])?;
                let start = self.range.start.as_ref();
                let len = start.map_or(0, |key| {
                    self.context.order().keys(&rows).search(0..rows.len(), key, Ordering::is_lt)
                });
                let rows = self.tag(rows.slice(0..len), std::iter::once((len, tag)));
                self.areas[side].advance(&self.context, side, Some(rows), start, out)?;
            }
        }
        Ok(())
    }
}
