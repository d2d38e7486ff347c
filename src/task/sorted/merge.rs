//! Merges sorted runs of both inputs, and optionally joins them, writes the result, and settles.
//!
//! The merge moves a frontier through the key space. The rows between two frontiers form a sorted
//! *slab* for each input. A slab is swept against the other input's [`Area`] and then its slab, so
//! every pair is found once, when its later row comes by, and equal keys come out in order.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;

use super::area::Area;
use super::reader::{Reader, next_frontier};
use super::run::{Run, Segment, take_smallest};
use super::sweep::Sweep;
use crate::error::Result;
use crate::kernel::order::Key;
use crate::kernel::rows::Rows;
use crate::output::Output;
use crate::spec::{Both, Side};
use crate::storage::{Held, Pending, Piece};
use crate::task::{Context, Task};

/// The most bytes in the two slabs: sorting them should stay in the second-level cache.
const SLAB_BYTES: usize = 1 << 20;

/// Over many runs a slab grows to this much for each, since every run costs a slice.
const READER_BYTES: usize = 8 << 10;

/// From `start` up to but not including `end`; `None` is open.
#[derive(Clone, Default)]
pub(crate) struct KeyRange {
    pub start: Option<Key>,
    pub end: Option<Key>,
}

enum Work {
    /// Puts rows from before the range into the area.
    Seed(Side, Piece, u64),
    Sweep(Both<Piece>),
    /// Moves the frontier past the slabs; `None` is the end.
    Pass(Both<Option<Rows>>, Option<Key>),
    Settle(Side, Piece),
}

pub(crate) struct Merge {
    context: Arc<Context>,
    readers: Both<Vec<Reader>>,
    range: KeyRange,
    tags: u64,
    /// Whether some runs have met, so that rows carry their run's tag as a last column.
    tagged: bool,
    joins: bool,
    settles: bool,
    written: Option<Both<(Run, Pending)>>,
    areas: Both<Area>,
    work: VecDeque<Work>,
    sweep: Option<Sweep>,
    at_end: bool,
}

impl Merge {
    /// A merge of `runs`, none of which has met another.
    pub fn of(context: &Arc<Context>, runs: Both<Vec<Run>>) -> Self {
        let merge = Self {
            context: Arc::clone(context),
            readers: Both::default(),
            range: KeyRange::default(),
            tags: 0,
            tagged: false,
            joins: false,
            settles: false,
            written: None,
            areas: Both::default(),
            work: VecDeque::new(),
            sweep: None,
            at_end: false,
        };
        merge.with(runs)
    }

    /// A merge of runs of one input into one.
    pub fn of_one(context: &Arc<Context>, side: Side, runs: Vec<Run>) -> Self {
        Self::of(context, Both::with(side, runs, Vec::new())).writing()
    }

    /// Adds runs that have met none.
    pub fn with(self, runs: Both<Vec<Run>>) -> Self {
        let [left, right] = runs.0;
        self.with_met(Both([left, Vec::new()])).with_met(Both([Vec::new(), right]))
    }

    /// Adds runs whose left and right rows have all met each other.
    pub fn with_met(mut self, runs: Both<Vec<Run>>) -> Self {
        self.tags += 1;
        self.tagged |= runs.iter().all(|runs| runs.iter().any(|run| run.rows() > 0));
        for (readers, runs) in self.readers.0.iter_mut().zip(runs.0) {
            readers.extend(runs.into_iter().map(|run| Reader::new(run, self.tags)));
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
    pub fn settling(self) -> Self {
        Self { settles: true, ..self }
    }

    /// Takes only the rows in `range`, and the pairs whose later row is there. Call it last.
    pub fn within(mut self, range: KeyRange) -> Self {
        for side in Side::BOTH {
            for reader in &mut self.readers[side] {
                let earlier = reader.narrow(&range).into_iter().filter(|_| self.joins);
                self.work.extend(earlier.map(|piece| Work::Seed(side, piece, reader.tag)));
            }
        }
        Self { range, ..self }
    }

    /// The merged runs; empty ones unless it was [writing](Self::writing).
    pub fn finish(self) -> Both<Run> {
        Both(self.written.unwrap_or_default().0.map(|(run, _)| run))
    }

    fn tag(&self, rows: Rows, tags: impl Iterator<Item = (usize, u64)>) -> Rows {
        if !self.tagged {
            return rows;
        }
        let mut words = Vec::with_capacity(rows.len());
        tags.for_each(|(len, tag)| words.resize(words.len() + len, tag));
        rows.with_words(words)
    }

    fn settles(&self, side: Side) -> bool {
        self.settles && self.context.plan.join_type.returns_unmatched(side)
    }

    fn next_slabs(&mut self) -> Result<()> {
        let order = self.context.order();
        self.readers.0.iter_mut().for_each(|readers| readers.retain(|reader| !reader.is_done()));
        for side in Side::BOTH {
            let no_partner =
                self.readers[side.other()].is_empty() && self.areas[side.other()].is_empty();
            if no_partner && self.written.is_none() && !self.settles(side) {
                self.readers[side].clear();
            }
        }
        let count: usize = self.readers.iter().map(Vec::len).sum();
        let slab = SLAB_BYTES.max(count * READER_BYTES).min(self.context.unit / 2);
        let readers = self.readers.0.iter_mut().flatten().collect();
        let frontier = next_frontier(readers, order, &self.range, slab)?;
        self.at_end = frontier.is_none();

        let mut slabs = Both::<Option<Rows>>::default();
        for side in Side::BOTH {
            let mut taken = Vec::new();
            self.readers[side]
                .iter_mut()
                .for_each(|reader| reader.take(order, frontier.as_ref(), &mut taken));
            if !taken.is_empty() {
                let rows = Rows::concat_ranges(
                    &taken.iter().map(|(rows, _)| (rows, 0..rows.len())).collect::<Vec<_>>(),
                )?;
                let rows = self.tag(rows, taken.into_iter().map(|(rows, tag)| (rows.len(), tag)));
                slabs[side] = Some(order.merge(&[rows])?);
            }
            self.write(side, slabs[side].as_ref())?;
        }
        if self.joins {
            let pieces =
                Both::from_fn(|side| slabs[side].clone().map(|rows| Piece::from(Held::new(rows))));
            for side in Side::BOTH {
                let Some(slab) = &pieces[side] else { continue };
                let older = self.areas[side.other()].pieces();
                self.work
                    .extend(older.map(|older| Work::Sweep(Both::with(side, slab.clone(), older))));
            }
            if let [Some(left), Some(right)] = pieces.0 {
                self.work.push_back(Work::Sweep(Both([left, right])));
            }
            self.work.push_back(Work::Pass(slabs, frontier));
        }
        Ok(())
    }

    /// Adds a slab to the merged run, in blocks of an even size.
    fn write(&mut self, side: Side, slab: Option<&Rows>) -> Result<()> {
        let Some(written) = &mut self.written else { return Ok(()) };
        let (context, (run, pending)) = (&self.context, &mut written[side]);
        if let Some(slab) = slab {
            pending.push(if self.tagged { slab.without_last() } else { slab.clone() })?;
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
            let piece = context.set_aside(side, &rows.slice(block.clone()))?;
            run.push(Segment::new(context.order(), &rows, block, piece));
        }
        Ok(())
    }

    fn start_sweep(&mut self, pieces: Both<Piece>, out: &mut Output) -> Result<()> {
        let load = |side: Side| Piece::load(std::slice::from_ref(&pieces[side]));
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
    context: &Arc<Context>,
    runs: &mut Both<Vec<Run>>,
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
                    let [left, right] = rows.0.map(Rows::last_words);
                    pairs.retain(|l, r| left[l] != right[r]);
                }
            })?;
            self.sweep.take_if(|sweep| sweep.is_done());
            return Ok(());
        }
        match self.work.pop_front() {
            None if self.at_end => {}
            None => self.next_slabs()?,
            Some(Work::Sweep(pieces)) => self.start_sweep(pieces, out)?,
            Some(Work::Settle(side, piece)) => out.settle(side, &Piece::load(&[piece])?),
            Some(Work::Pass(slabs, frontier)) => {
                for (side, slab) in Side::BOTH.into_iter().zip(slabs.0) {
                    let expired = self.areas[side].advance(
                        &self.context,
                        side,
                        slab,
                        frontier.as_ref(),
                        out,
                    )?;
                    if self.settles(side) {
                        self.work
                            .extend(expired.into_iter().map(|piece| Work::Settle(side, piece)));
                    }
                }
            }
            Some(Work::Seed(side, piece, tag)) => {
                let (rows, start) = (Piece::load(&[piece])?, self.range.start.as_ref());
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
